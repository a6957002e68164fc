//! What the Layer, its threads and its handles share.

use std::sync::Arc;

use tracing::level_filters::LevelFilter;

use super::hidden_spans::HiddenSpans;
use crate::base::Mutex;
use crate::instrument::span_fields::SpanResources;
use crate::report::sink::Sink;
use crate::track::engine::Engine;

pub(super) struct Shared {
    pub(super) engine: Arc<Engine>,
    pub(super) span_resources: SpanResources,
    pub(super) span_level: LevelFilter,
    pub(super) hidden_spans: HiddenSpans,
    /// The sinks of a simulated Layer, which has no thread to own them.
    pub(super) stepped_sinks: Mutex<Option<Vec<Box<dyn Sink>>>>,
}

impl Shared {
    pub(super) fn new(engine: Engine, span_level: LevelFilter) -> Self {
        Self {
            engine: Arc::new(engine),
            span_resources: SpanResources::default(),
            span_level,
            hidden_spans: HiddenSpans::default(),
            stepped_sinks: Mutex::default(),
        }
    }

    /// Runs a simulated Layer's sinks on this thread.
    pub(super) fn deliver_stepped(&self) {
        // Taken out of the lock, in case a sink steps or flushes too.
        let Some(mut sinks) = self.stepped_sinks.lock().take() else { return };
        self.deliver(&mut sinks);
        *self.stepped_sinks.lock() = Some(sinks);
    }

    /// Hands every queued report to `sinks`.
    pub(super) fn deliver(&self, sinks: &mut [Box<dyn Sink>]) {
        while self
            .engine
            .reporter
            .outbox
            .deliver_one(sinks, || self.hidden_spans.warn_once(&self.engine, self.span_level))
        {
        }
    }
}
