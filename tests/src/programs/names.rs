//! A name for each span and resource, so that a report can be matched with the log.

use std::sync::Mutex;

use tracing::field::FieldSet;
use tracing::metadata::Kind;
use tracing::{Level, Metadata, Span};

use super::log::SpanId;

pub(super) const RESOURCES: [&str; 9] = ["a", "b", "c", "d", "e", "f", "g", "h", "i"];
pub(super) const RELAY: &str = "result";

pub(super) fn resource_index(name: &str) -> Option<usize> {
    RESOURCES.iter().position(|&known| known == name)
}

pub(super) fn span_id(name: &str) -> Option<SpanId> {
    name.strip_prefix("span")?.parse().ok()
}

/// A child of the current span. The macros take only a constant as a name, so this makes its own
/// metadata, once for each id.
pub(super) fn span(id: SpanId) -> Span {
    static MADE: Mutex<Vec<&'static Metadata<'static>>> = Mutex::new(Vec::new());
    let mut made = MADE.lock().unwrap();
    while made.len() <= id {
        let model = tracing::info_span!("model").metadata().expect("the Layer enables INFO spans");
        let name = format!("span{}", made.len()).leak();
        let fields = FieldSet::new(&[], model.callsite());
        let metadata =
            Metadata::new(name, model.target(), Level::INFO, None, None, None, fields, Kind::SPAN);
        made.push(Box::leak(Box::new(metadata)));
    }
    Span::new(made[id], &made[id].fields().value_set(&[]))
}
