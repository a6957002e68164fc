//! Spans that touch no resource.

use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry::trace::{Span, Tracer, TracerProvider};

use crate::host::{Host, discarding_provider, runtime, time};

/// Creates, enters, leaves and closes a span.
pub fn plain(host: Host, operations: u64) -> Duration {
    host.install();
    time_spans(operations)
}

/// As [`plain`] in a task, where the Layer takes each span for a poll.
pub fn on_worker(host: Host, operations: u64) -> Duration {
    host.install();
    let runtime = runtime(1);
    runtime.block_on(runtime.spawn(async move { time_spans(operations) })).expect("the task ends")
}

fn time_spans(operations: u64) -> Duration {
    time(operations, || drop(tracing::info_span!("request").entered()))
}

/// The SDK starts and ends one sampled span with three attributes. Nothing is encoded or sent.
pub fn sampled(operations: u64) -> Duration {
    let provider = discarding_provider();
    let tracer = provider.tracer("bench");
    time(operations, || {
        let attributes = [
            KeyValue::new("http.request.method", "POST"),
            KeyValue::new("http.route", "/checkout"),
            KeyValue::new("http.response.status_code", 200),
        ];
        tracer.span_builder("POST /checkout").with_attributes(attributes).start(&tracer).end();
    })
}
