//! The philosopher's own spans, through the OpenTelemetry SDK, as any service would send them.

use std::env;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry::{Context, KeyValue};
use opentelemetry_http::{Bytes, HttpClient, HttpError, Request, Response};
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{ExporterBuildError, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{
    BatchConfigBuilder, BatchSpanProcessor, SdkTracer, SdkTracerProvider, Span, SpanData,
    SpanExporter, SpanProcessor,
};
use ureq::tls::{RootCerts, TlsConfig};
use waitchain::Node;

const QUEUE_CAPACITY: usize = 16_384;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct OwnSpans {
    provider: SdkTracerProvider,
    tally: Arc<Tally>,
}

/// The SDK's batch processor does not say what it lost, so spans are counted on both sides of it.
#[derive(Debug, Default)]
struct Tally {
    ended: AtomicU64,
    exported: AtomicU64,
    first_error: OnceLock<String>,
}

#[derive(Debug)]
struct Counted<T>(T, Arc<Tally>);

/// The batch processor's thread has no runtime, so its HTTP client blocks.
#[derive(Debug)]
struct BlockingClient(ureq::Agent);

/// `OTEL_EXPORTER_OTLP_TRACES_{name}`, or else the variable for all signals.
pub(super) fn otlp_setting(name: &str) -> Option<String> {
    ["TRACES_", ""]
        .iter()
        .find_map(|signal| variable(&format!("OTEL_EXPORTER_OTLP_{signal}{name}")))
}

pub(super) fn variable(name: &str) -> Option<String> {
    Some(env::var(name).ok()?.trim().to_owned()).filter(|value| !value.is_empty())
}

impl OwnSpans {
    /// With no endpoint the spans still get ids, and go nowhere. gRPC needs the current runtime.
    pub(super) fn new(node: &Node, endpoint: Option<&str>) -> Result<Self, ExporterBuildError> {
        let resource =
            Resource::builder().with_service_name(node.service().to_owned()).with_attribute(
                KeyValue::new("service.instance.id", format!("{:016x}", node.instance())),
            );
        let tally = Arc::<Tally>::default();
        let mut provider = SdkTracerProvider::builder().with_resource(resource.build());
        if let Some(endpoint) = endpoint {
            let batches = BatchSpanProcessor::builder(Counted(exporter(endpoint)?, tally.clone()))
                .with_batch_config(
                    BatchConfigBuilder::default().with_max_queue_size(QUEUE_CAPACITY).build(),
                );
            provider = provider.with_span_processor(Counted(batches.build(), tally.clone()));
        }
        Ok(Self { provider: provider.build(), tally })
    }

    pub(super) fn tracer(&self) -> SdkTracer {
        self.provider.tracer(env!("CARGO_PKG_NAME"))
    }

    /// Blocks for a bounded time. Gives the number of spans lost, and the first export's error.
    pub(super) fn shut_down(self) -> (u64, Option<String>) {
        let _ = self.provider.shutdown_with_timeout(SHUTDOWN_TIMEOUT);
        let Tally { ended, exported, first_error } = &*self.tally;
        (ended.load(Relaxed) - exported.load(Relaxed), first_error.get().cloned())
    }
}

fn exporter(endpoint: &str) -> Result<opentelemetry_otlp::SpanExporter, ExporterBuildError> {
    // ring lacks post-quantum key exchange, but builds in seconds.
    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = opentelemetry_otlp::SpanExporter::builder();
    // As waitchain's exporter decides.
    let is_grpc = match otlp_setting("PROTOCOL") {
        Some(protocol) => protocol.eq_ignore_ascii_case("grpc"),
        None => endpoint.trim_end_matches('/').ends_with(":4317"),
    };
    if !is_grpc {
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .timeout_global(Some(REQUEST_TIMEOUT))
            .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build());
        builder.with_http().with_http_client(BlockingClient(agent.build().into())).build()
    } else if endpoint.starts_with("https:") {
        builder.with_tonic().with_tls_config(ClientTlsConfig::new().with_native_roots()).build()
    } else {
        builder.with_tonic().build()
    }
}

#[async_trait::async_trait]
impl HttpClient for BlockingClient {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let (head, mut body) = self.0.run(request.map(Vec::from))?.into_parts();
        Ok(Response::from_parts(head, body.read_to_vec()?.into()))
    }
}

impl<P: SpanProcessor> SpanProcessor for Counted<P> {
    fn on_start(&self, span: &mut Span, context: &Context) {
        self.0.on_start(span, context);
    }

    fn on_end(&self, span: SpanData) {
        self.1.ended.fetch_add(1, Relaxed);
        self.0.on_end(span);
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.0.force_flush()
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.0.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.0.set_resource(resource);
    }
}

impl<E: SpanExporter> SpanExporter for Counted<E> {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let spans = batch.len() as u64;
        let result = self.0.export(batch).await;
        match &result {
            Ok(()) => drop(self.1.exported.fetch_add(spans, Relaxed)),
            Err(error) => drop(self.1.first_error.set(error.to_string())),
        }
        result
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.0.set_resource(resource);
    }
}
