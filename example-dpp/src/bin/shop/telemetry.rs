//! The tracing that the services have with or without waitchain: tracing-opentelemetry, OTLP and
//! `traceparent`.

use std::env;

use anyhow::Result;
use axum::http::{HeaderMap, Request};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TracerProvider;
use opentelemetry_http::{HeaderExtractor, HeaderInjector};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tonic::body::Body;
use tower::util::MapRequest;
use tracing::{Level, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::{Layer, Registry};

/// Flushes the service's spans when it is dropped.
pub(crate) struct Flush(SdkTracerProvider);

impl Drop for Flush {
    fn drop(&mut self) {
        if let Err(error) = self.0.shutdown() {
            eprintln!("the service's own spans were not all sent: {error}");
        }
    }
}

/// The layer for the service's own spans, set up by the `OTEL_*` variables.
pub(crate) fn init() -> Result<(impl Layer<Registry>, Flush)> {
    let is = |name, value| env::var(name).is_ok_and(|given| given.eq_ignore_ascii_case(value));
    let mut provider = SdkTracerProvider::builder();
    if !is("OTEL_TRACES_EXPORTER", "none") && !is("OTEL_SDK_DISABLED", "true") {
        provider = provider.with_batch_exporter(SpanExporter::builder().build()?);
    }
    let provider = provider.build();
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("shop"));
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::INFO);
    Ok((layer.with_filter(ours), Flush(provider)))
}

/// Makes `span` part of the caller's trace.
pub(crate) fn continuing(headers: &HeaderMap, span: Span) -> Span {
    let _ = span.set_parent(TraceContextPropagator::new().extract(&HeaderExtractor(headers)));
    span
}

/// The headers that carry the current trace to the next service.
pub(crate) fn traceparent() -> HeaderMap {
    let mut headers = HeaderMap::new();
    let context = Span::current().context();
    TraceContextPropagator::new().inject_context(&context, &mut HeaderInjector(&mut headers));
    headers
}

pub(crate) type Propagating<S> = MapRequest<S, fn(Request<Body>) -> Request<Body>>;

/// A tower layer that adds [`traceparent`] to each gRPC call.
pub(crate) fn propagation<S>() -> impl tower::Layer<S, Service = Propagating<S>> {
    let propagate: fn(Request<Body>) -> Request<Body> = |mut request| {
        request.headers_mut().extend(traceparent());
        request
    };
    tower::util::MapRequestLayer::new(propagate)
}
