//! Installs the Layer, and the exporters if there is a collector to send to.

use std::thread;
use std::time::Duration;

use tokio::sync::mpsc;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;
use waitchain::{Chain, DropCause, Handle};

use super::own_spans::{OwnSpans, otlp_setting, variable};
use crate::report::{Failure, Losses, Report};

/// A table makes thousands of chains a second, and whoever reads them may pause.
const QUEUE_CAPACITY: usize = 65_536;
/// Only a pager on our output takes long, and its user is in no hurry.
const READER_PATIENCE: Duration = Duration::from_secs(3600);

pub(super) struct Telemetry {
    handle: Handle,
    exporter: Option<waitchain_otlp::Guard>,
    own_spans: OwnSpans,
}

impl Telemetry {
    pub(super) fn install(name: &str, reports: mpsc::Sender<Report>) -> Result<Self, Failure> {
        let settings = settings().service(name).sink(move |chain: &Chain| {
            let _ = reports.blocking_send(Report::of_chain(chain));
        });
        let is = |name, value| variable(name).is_some_and(|set| set.eq_ignore_ascii_case(value));
        let endpoint = otlp_setting("ENDPOINT").filter(|_| !is("OTEL_SDK_DISABLED", "true"));
        let (layer, handle, exporter) = if endpoint.is_some() {
            let (layer, guard) = exporter().layer(settings).build().map_err(Failure::new)?;
            (layer, guard.handle().clone(), Some(guard))
        } else {
            let settings = settings.span_context(waitchain_otlp::span_context);
            let (layer, guard) = settings.build().map_err(Failure::new)?;
            (layer, guard.into_handle(), None)
        };

        let endpoint = endpoint.filter(|_| !is("OTEL_TRACES_EXPORTER", "none"));
        let own_spans = OwnSpans::new(handle.node(), endpoint.as_deref()).map_err(Failure::new)?;
        // Only ours: the gRPC client's spans would be exported, and so make more of themselves.
        let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), LevelFilter::INFO);
        let otel = tracing_opentelemetry::layer().with_tracer(own_spans.tracer()).with_filter(ours);
        tracing_subscriber::registry().with(layer).with(otel).try_init().map_err(Failure::new)?;
        Ok(Self { handle, exporter, own_spans })
    }

    pub(super) fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Blocks. The two exporters flush side by side, so a dead collector costs one timeout.
    pub(super) fn shut_down(self) -> Losses {
        self.handle.flush(READER_PATIENCE);
        let counters = self.handle.counters();
        let mut chains = None;
        let (unexported_spans, span_error) = thread::scope(|scope| {
            scope.spawn(|| chains = self.exporter.map(waitchain_otlp::Guard::shutdown));
            self.own_spans.shut_down()
        });
        let chains = chains.unwrap_or_default();
        Losses {
            unreported_chains: counters.dropped(DropCause::QueueFull) + counters.queued,
            unexported_chains: chains.dropped(),
            unexported_spans,
            unexported_metrics: chains.metrics_lost,
            export_error: chains.last_error.or(span_error),
        }
    }
}

/// A builder's method wins over its variable, so each is called only if that is not set.
fn settings() -> waitchain::Builder {
    let mut settings = waitchain::Builder::new();
    if variable("WAITCHAIN_MIN_WAIT").is_none() {
        settings = settings.min_wait(Duration::ZERO);
    }
    // The table's reports are of forks, however slow the machine is.
    if variable("WAITCHAIN_WATCH_WORKERS").is_none() {
        settings = settings.watch_workers(false);
    }
    if variable("WAITCHAIN_CAUSAL").is_none() {
        settings = settings.causal(true);
    }
    if variable("WAITCHAIN_RATE_LIMIT").is_none() {
        settings = settings.rate_limit(None);
    }
    if variable("WAITCHAIN_QUEUE_CAPACITY").is_none() {
        settings = settings.queue_capacity(QUEUE_CAPACITY);
    }
    settings
}

fn exporter() -> waitchain_otlp::Builder {
    let mut exporter = waitchain_otlp::Builder::new();
    // Given only an endpoint for traces, the metrics would go to a default address.
    let endpoints = ["OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_METRICS_ENDPOINT"];
    if endpoints.into_iter().all(|name| variable(name).is_none()) {
        exporter = exporter.metrics(false);
    }
    if variable("OTEL_BSP_MAX_QUEUE_SIZE").is_none() {
        exporter = exporter.queue_capacity(QUEUE_CAPACITY);
    }
    exporter
}
