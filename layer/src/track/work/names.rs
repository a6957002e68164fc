//! What a span's fields say of its name.

use tracing::Metadata;
use tracing_subscriber::registry::Extensions;

use super::scope::SpanMetadata;

pub(crate) const WAIT: &str = "waitchain.wait";
pub(crate) const HOLD: &str = "waitchain.hold";
/// Where OpenTelemetry's middleware gives a span the name that people know it by.
pub(crate) const GIVEN_NAME: &str = "otel.name";

/// In the extensions of a span that has been given a name: its metadata, under that name.
pub(crate) struct Renamed(pub(crate) SpanMetadata);

/// Such a span is a wait or a hold, and names the work only if no other span does.
pub(crate) fn is_for_resource(span: &Metadata<'_>) -> bool {
    span.fields().iter().any(|field| matches!(field.name(), WAIT | HOLD))
}

pub(crate) fn takes_name(span: &Metadata<'_>) -> bool {
    span.fields().field(GIVEN_NAME).is_some()
}

/// `span` under the name that it has now.
pub(crate) fn latest<'a>(
    span: SpanMetadata,
    extensions: impl FnOnce() -> Extensions<'a>,
) -> SpanMetadata {
    let given = takes_name(span).then(|| extensions().get::<Renamed>().map(|renamed| renamed.0));
    given.flatten().unwrap_or(span)
}
