//! The Collector, stopped and started again.

use std::net::TcpListener;

use serde_json::json;

use crate::jaeger::{Trace, find_chain, search};
use crate::programs::{Protocol, Trouble, run_example};
use crate::servers::{OwnCollector, eventually, http};

/// No request ever times out, so a call that waited for one, or for room in a queue, would hang.
const NO_WAY_OUT: [(&str, &str); 5] = [
    ("OTEL_EXPORTER_OTLP_TIMEOUT", "3600000"),
    ("OTEL_METRICS_EXPORTER", "none"),
    ("OTEL_BSP_MAX_QUEUE_SIZE", "32"),
    ("WAITCHAIN_QUEUE_CAPACITY", "32"),
    ("WAITCHAIN_RATE_LIMIT", "off"),
];
const MORE_THAN_THE_QUEUES_HOLD: &str = "chain during 1 1000";

#[test]
fn the_application_works_through_an_outage_and_later_chains_arrive() {
    let collector = OwnCollector::new();
    for protocol in Protocol::ALL {
        let service = format!("outage-{protocol:?}");
        let mut application = Trouble::start(&service, protocol, &NO_WAY_OUT);
        application.carry_out("chain before 1 1");
        find_chain(&service, &["waitchain.resource:before"]);

        collector.stop();
        application.carry_out(MORE_THAN_THE_QUEUES_HOLD);

        // Worse than a refusal: the Collector's port takes the exporter's call and never answers.
        let silent = TcpListener::bind(protocol.endpoint().trim_start_matches("http://")).unwrap();
        silent.set_nonblocking(true).unwrap();
        let unanswered = eventually("the exporter's next try", || {
            application.carry_out("chain during 1 1");
            silent.accept().ok()
        });
        application.carry_out(MORE_THAN_THE_QUEUES_HOLD);
        drop((silent, unanswered));

        collector.start(&[]);
        find_chain(&service, &["waitchain.resource:during"]);
        eventually("a chain from after the outage", || {
            application.carry_out("chain after 1 1");
            search(&service, &["waitchain.resource:after"])
        });
        application.exit();
    }
}

#[test]
fn tail_sampling_keeps_the_victims_and_the_culprits_traces() {
    let collector = OwnCollector::new();
    collector.stop();
    collector.start(&[("KEEP_OTHER_TRACES_PERCENT", "0")]);
    let chainless = send_a_trace_without_a_chain();
    let run = run_example("shop", Protocol::Http, &[]);

    let (trace, chain) = find_chain("shop", &[&run]);
    assert_eq!(Trace::with(chain.parent.as_ref().unwrap()).1.name, "POST /checkout");
    let culprit = trace.path_under(&chain).pop().unwrap();
    assert_eq!(Trace::with(&culprit.links[0]).1.name, "reindex");
    assert!(Trace::get(chainless).is_none());
}

fn send_a_trace_without_a_chain() -> &'static str {
    let trace = "c4a171e55c4a171e55c4a171e55c4a17";
    let span = json!({ "traceId": trace, "spanId": &trace[..16], "name": "GET /health" });
    let body = json!({ "resourceSpans": [{ "scopeSpans": [{ "spans": [span] }] }] });
    let request = http().post(format!("{}/v1/traces", Protocol::Http.endpoint()));
    let response = request.content_type("application/json").send(body.to_string()).unwrap();
    assert_eq!(response.status(), 200);
    trace
}
