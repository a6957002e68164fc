//! The program that a measurement runs inside.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, Span, SpanData, SpanProcessor};
use tokio::runtime::Runtime;
use tracing_subscriber::layer::Identity;
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Host {
    /// A bare Registry.
    Registry,
    /// A Registry with the exporter's Layer.
    Exporter,
    /// The same with tracing-opentelemetry sampling everything, so that holds record trace ids.
    Traced,
}

impl Host {
    pub fn install(self) {
        let registry = tracing_subscriber::registry();
        match self {
            // With no layer at all it never frees a closed span, and the leak makes it slower.
            Self::Registry => registry.with(Identity::new()).init(),
            Self::Exporter => registry.with(exporter()).init(),
            Self::Traced => {
                let traces = tracing_opentelemetry::layer()
                    .with_tracer(discarding_provider().tracer("bench"));
                registry.with(traces).with(exporter()).init();
            }
        }
    }
}

/// The real exporter, pointed at a loopback port of ours that never answers.
fn exporter<S>() -> waitchain::Layer<S> {
    let collector = TcpListener::bind("127.0.0.1:0").expect("a loopback port");
    let endpoint = format!("http://{}", collector.local_addr().expect("its address"));
    let (layer, guard) =
        waitchain_otlp::Builder::new().endpoint(endpoint).build().expect("the exporter starts");
    // Both last until the process ends, and there is nothing to flush.
    std::mem::forget((collector, guard));
    layer
}

/// An SDK that samples every span, and exports none.
pub fn discarding_provider() -> SdkTracerProvider {
    #[derive(Debug)]
    struct Discard;

    impl SpanProcessor for Discard {
        fn on_start(&self, _: &mut Span, _: &opentelemetry::Context) {}

        fn on_end(&self, span: SpanData) {
            std::hint::black_box(span);
        }

        fn force_flush(&self) -> OTelSdkResult {
            Ok(())
        }

        fn shutdown_with_timeout(&self, _: Duration) -> OTelSdkResult {
            Ok(())
        }
    }

    SdkTracerProvider::builder().with_span_processor(Discard).build()
}

pub fn runtime(workers: usize) -> Runtime {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .enable_time()
        .build()
        .expect("a runtime")
}

/// Times `operations` calls of `operation`, after a few to warm up.
pub fn time(operations: u64, mut operation: impl FnMut()) -> Duration {
    (0..1000).for_each(|_| operation());
    let start = Instant::now();
    (0..operations).for_each(|_| operation());
    start.elapsed()
}

/// As [`time`] for statements that await, in one task and inside one span.
macro_rules! time_in_task {
    ($host:expr, $operations:expr, $($set_up:stmt);+ => $operation:expr) => {{
        $host.install();
        let operations: u64 = $operations;
        let task = async move {
            $($set_up)+
            let mut start = std::time::Instant::now();
            for round in 0..operations + 1000 {
                if round == 1000 {
                    start = std::time::Instant::now();
                }
                $operation;
            }
            start.elapsed()
        };
        let runtime = $crate::host::runtime(1);
        let task = runtime.spawn(tracing::Instrument::instrument(task, tracing::info_span!("request")));
        runtime.block_on(task).expect("the task ends")
    }};
}
pub(crate) use time_in_task;
