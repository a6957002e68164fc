//! Says, once, that chains cannot join the host's traces.

use std::any::type_name;
use std::fs;

use waitchain::{Chain, Party, Sink};

use super::current::has_found_ids;
use crate::warnings::say;

const WARNING: &str = "this program has OpenTelemetry traces, but their ids cannot be read, so each \
    chain is a trace of its own and has no links. With opentelemetry 0.31 or 0.32, enable \
    waitchain-otlp's feature opentelemetry-0-31 or opentelemetry-0-32. With 0.33, leave \
    tracing-opentelemetry's context activation on, and let its filter pass the spans that wait. With \
    another version, give the ids through waitchain::Builder::span_context";

/// Looks at reports until one settles the matter.
pub(crate) struct MissingIds {
    is_above_opentelemetry: bool,
    is_settled: bool,
}

impl MissingIds {
    /// For a Layer that is added to the subscriber `S`.
    pub(crate) fn new<S>() -> Self {
        let is_above_opentelemetry = type_name::<S>().contains("tracing_opentelemetry::");
        Self { is_above_opentelemetry, is_settled: false }
    }
}

impl Sink for MissingIds {
    fn report(&mut self, chain: &Chain) {
        // Outside a span there are no ids to read.
        if self.is_settled || !is_in_a_span(&chain.waiter) {
            return;
        }
        self.is_settled = true;
        let has_ids = chain.waiter.span().is_some() || has_found_ids();
        if !has_ids && (self.is_above_opentelemetry || has_a_batch_processor()) {
            say(WARNING);
        }
    }
}

fn is_in_a_span(party: &Party) -> bool {
    party.call_site().is_some_and(|site| party.operation() != site.to_string())
}

/// A layer that is boxed, or added after ours, does not show in our type, and that of another
/// version cannot be asked for. But the SDK names its threads, which Linux cuts to 15 bytes.
fn has_a_batch_processor() -> bool {
    let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    threads
        .filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok())
        .any(|name| name.starts_with("OpenTelemetry.T"))
}
