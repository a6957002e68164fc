//! The end of the exporter's life.

use std::fmt;
use std::time::Duration;

use waitchain::Handle;
use waitchain::metrics::Metrics;

use crate::pipeline::Pipeline;
use crate::summary::Summary;
use crate::warnings::say;

/// Flushes when it is dropped, for at most 5 seconds by default, and prints one line to stderr if
/// anything was lost. Keep it until `main` ends.
///
/// Dropping it early, as `let (layer, _) = init()?` does, gives up only that last flush: the
/// exporter works on for as long as the Layer lives.
#[must_use = "reports that are still queued at exit are lost unless this is dropped first"]
pub struct Guard {
    handle: Handle,
    /// `None` once it is shut down.
    pipeline: Option<Pipeline>,
    timeout: Duration,
}

impl Guard {
    pub(crate) fn new(handle: Handle, pipeline: Pipeline, timeout: Duration) -> Self {
        Self { handle, pipeline: Some(pipeline), timeout }
    }

    /// The Layer's handle.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Sends what is queued and the last metrics, stops the exporter, and says what became of every
    /// report. It blocks for at most the [`shutdown_timeout`](crate::Builder::shutdown_timeout),
    /// needs nothing from the application's runtime, and does not print the summary.
    ///
    /// ```no_run
    /// # use tracing_subscriber::prelude::*;
    /// let (layer, guard) = waitchain_otlp::init()?;
    /// tracing_subscriber::registry().with(layer).init();
    /// // ...
    /// let summary = guard.shutdown();
    /// if summary.dropped() > 0 {
    ///     tracing::warn!(%summary, "chains were lost");
    /// }
    /// # Ok::<(), waitchain_otlp::Error>(())
    /// ```
    pub fn shutdown(mut self) -> Summary {
        self.pipeline.take().map_or_else(Summary::default, |pipeline| {
            let summary = pipeline.flush(&self.handle, self.timeout);
            pipeline.stop();
            summary
        })
    }

    fn has_counted_nothing(&self) -> bool {
        let counters = self.handle.counters();
        counters.reports == 0
            && counters.dropped_by_cause().all(|(_, count)| count == 0)
            && self.handle.metrics() == Metrics::default()
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        // A guard that is dropped at start-up must not make the program wait for the collector.
        let Some(pipeline) = self.pipeline.take().filter(|_| !self.has_counted_nothing()) else {
            return;
        };
        let summary = pipeline.flush(&self.handle, self.timeout);
        if summary.has_loss() {
            say(summary);
        }
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("node", self.handle.node()).finish_non_exhaustive()
    }
}
