//! What the application's own OpenTelemetry gives to waitchain: span ids, and carriers for stamps.

mod current;
mod missing_ids;
pub(crate) mod tags;

use opentelemetry::propagation::{Extractor, Injector};
use waitchain::Stamp;

pub use current::span_context;
pub(crate) use missing_ids::MissingIds;

/// Puts a stamp in a carrier under [`Stamp::KEY`], beside `traceparent`. A stamp that could not be
/// read is left out.
///
/// ```
/// use std::collections::HashMap;
/// use waitchain::{Hold, Wait};
///
/// let wait = Wait::begin("ledger");
///
/// // The holder, in another process:
/// let hold = Hold::begin();
/// let mut headers = HashMap::<String, String>::new();
/// if let Some(stamp) = hold.stamp() {
///     waitchain_otlp::inject(&stamp, &mut headers);
/// }
///
/// wait.end(waitchain_otlp::extract(&headers));
/// ```
pub fn inject(stamp: &Stamp, carrier: &mut dyn Injector) {
    if stamp.error().is_none() {
        carrier.set(Stamp::KEY, stamp.to_text());
    }
}

/// Reads the stamp that [`inject`] put in a carrier; `None` if there is none. A bad stamp is still
/// returned, for the wait that gets it to count.
pub fn extract(carrier: &dyn Extractor) -> Option<Stamp> {
    carrier.get(Stamp::KEY).map(Stamp::from_text)
}
