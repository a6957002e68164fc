//! Hosts on each version of OpenTelemetry. The older ones need this crate's features of the same
//! names as the exporter's; with only one of them on, the other shows the warning.

use tracing::info_span;
use tracing_subscriber::prelude::*;
use waitchain::{Hold, Wait};
use waitchain_tests::otlp::Receiver;

use crate::child::{is_child, run_child};

const WARNING: &str = "waitchain: this program has OpenTelemetry traces, but their ids cannot be";

fn report_twice(checkout: &tracing::Span) {
    for _ in 0..2 {
        let wait = checkout.in_scope(|| Wait::begin("ledger"));
        wait.end(info_span!("reindex").in_scope(|| Hold::begin().stamp()));
    }
}

/// The child prints the ids of its waiter's span, and its `tracestate` is `a=b`.
#[track_caller]
fn assert_chains_join_or_warn(can_join: bool) {
    let receiver = Receiver::start();
    let stderr = run_child(&receiver, &[]);
    let (ids, rest) = stderr.split_once('\n').unwrap();
    let got = receiver.received();
    let chain = got.named("wait_chain")[0];
    if can_join {
        assert_eq!(format!("{} {}", chain.trace_id, chain.parent_id.as_ref().unwrap()), ids);
        assert_eq!(chain.context.trace_state, "a=b");
        assert_eq!(
            (got.hops_under(chain)[0].links.len(), got.named("blocked_waiter").len()),
            (1, 2)
        );
        assert_eq!(rest, "");
    } else {
        assert_eq!(chain.parent_id, None);
        assert!(rest.starts_with(WARNING) && rest.lines().count() == 1, "{rest}");
    }
}

macro_rules! host {
    ($name:ident: $api:ident, $sdk:ident, $bridge:ident, can_join: $can_join:expr) => {
        mod $name {
            use std::collections::HashMap;

            use $api::propagation::TextMapPropagator;
            use $api::trace::{TraceContextExt, TracerProvider};
            use $bridge::OpenTelemetrySpanExt;
            use $sdk::propagation::TraceContextPropagator;
            use $sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};

            use super::*;

            #[derive(Debug)]
            struct Discard;

            impl SpanExporter for Discard {
                async fn export(&self, _: Vec<SpanData>) -> $sdk::error::OTelSdkResult {
                    Ok(())
                }
            }

            fn serve_a_request() {
                let headers = HashMap::from([
                    ("traceparent".to_owned(), format!("00-{:032x}-{:016x}-01", 1, 2)),
                    ("tracestate".to_owned(), "a=b".to_owned()),
                ]);
                let checkout = info_span!("checkout");
                checkout.set_parent(TraceContextPropagator::new().extract(&headers)).unwrap();
                let ids = checkout.context().span().span_context().clone();
                eprintln!("{} {}", ids.trace_id(), ids.span_id());
                report_twice(&checkout);
            }

            fn run_with_ours_last(activates_contexts: bool) {
                let tracer = SdkTracerProvider::builder().build().tracer("host");
                let theirs = $bridge::layer().with_tracer(tracer);
                let theirs = theirs.with_context_activation(activates_contexts);
                let (ours, _guard) = waitchain_otlp::init().unwrap();
                tracing_subscriber::registry().with(theirs).with(ours).init();
                serve_a_request();
            }

            #[test]
            fn chains_join_its_traces_or_say_why_not() {
                if is_child() {
                    run_with_ours_last(true)
                } else {
                    assert_chains_join_or_warn($can_join)
                }
            }

            #[test]
            fn without_context_activation_there_is_a_warning() {
                if is_child() {
                    run_with_ours_last(false)
                } else {
                    assert_chains_join_or_warn(false)
                }
            }

            #[test]
            #[cfg(target_os = "linux")]
            fn it_is_noticed_when_its_layer_is_added_after_ours() {
                if !is_child() {
                    return assert_chains_join_or_warn(false);
                }
                let provider = SdkTracerProvider::builder().with_batch_exporter(Discard).build();
                // Its thread has a name only once it runs.
                provider.force_flush().unwrap();
                let theirs = $bridge::layer().with_tracer(provider.tracer("host"));
                let (ours, _guard) = waitchain_otlp::init().unwrap();
                tracing_subscriber::registry()
                    .with(ours)
                    .with(theirs.with_context_activation(false))
                    .init();
                serve_a_request();
            }
        }
    };
}

host!(v0_33: opentelemetry, opentelemetry_sdk, tracing_opentelemetry, can_join: true);
#[cfg(feature = "older-opentelemetry")]
host!(v0_32: api_0_32, sdk_0_32, bridge_0_32, can_join: cfg!(feature = "opentelemetry-0-32"));
#[cfg(feature = "older-opentelemetry")]
host!(v0_31: api_0_31, sdk_0_31, bridge_0_31, can_join: cfg!(feature = "opentelemetry-0-31"));

#[test]
fn a_host_without_opentelemetry_gets_no_warning() {
    if !is_child() {
        let receiver = Receiver::start();
        assert_eq!(run_child(&receiver, &[]), "");
        return assert_eq!(receiver.received().named("wait_chain").len(), 2);
    }
    let (ours, _guard) = waitchain_otlp::init().unwrap();
    tracing_subscriber::registry().with(ours).init();
    report_twice(&info_span!("checkout"));
}
