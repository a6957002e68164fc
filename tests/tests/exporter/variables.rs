//! The `OTEL_*` variables are set for the host's own SDK, and no value of theirs stops the host.

use waitchain_tests::otlp::{Receiver, Signal};

use crate::child::{init_and_report, is_child, run_child};
use crate::tls::Authority;

/// How many requests of traces and of metrics a child sent, which warned once, of `name`.
#[track_caller]
fn requests_despite(receiver: &Receiver, name: &str, variables: &[(&str, &str)]) -> [usize; 2] {
    let stderr = run_child(receiver, variables);
    assert!(stderr.starts_with(&format!("waitchain: {name}")), "{name}: {stderr}");
    assert_eq!(stderr.lines().count(), 1, "{stderr}");
    let got = receiver.received();
    [Signal::Traces, Signal::Metrics].map(|signal| got.requests_of(signal).len())
}

#[test]
fn a_value_that_cannot_be_followed_is_named_once_and_the_service_runs() {
    if is_child() {
        return drop(init_and_report());
    }
    let cases = [
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json", [1, 1]),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "zstd", [1, 1]),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "10s", [1, 1]),
        ("OTEL_EXPORTER_OTLP_HEADERS", "a=1,b", [1, 1]),
        ("OTEL_RESOURCE_ATTRIBUTES", "a=1,b", [1, 1]),
        ("OTEL_SDK_DISABLED", "0", [1, 1]),
        ("OTEL_METRICS_EXPORTER", "prometheus", [1, 0]),
        ("OTEL_TRACES_EXPORTER", "console", [0, 1]),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "not a URL", [0, 1]),
    ];
    for (name, value, requests) in cases {
        let receiver = Receiver::start();
        assert_eq!(requests_despite(&receiver, name, &[(name, value)]), requests, "{name}");
        assert_eq!(receiver.spans().is_empty(), requests[0] == 0, "{name}");
    }
}

#[test]
fn nothing_is_sent_without_the_tls_that_was_asked_for() {
    if is_child() {
        return drop(init_and_report());
    }
    const AUTHORITIES: &str = "OTEL_EXPORTER_OTLP_CERTIFICATE";
    const KEY: &str = "OTEL_EXPORTER_OTLP_CLIENT_KEY";
    let authority = Authority::new("lenient");
    let files = ["ca.pem", "client.pem", "missing.pem"].map(|name| authority.file(name));
    let [ca, client, missing] = files.each_ref().map(|file| file.to_str().unwrap());
    // With these as the system's roots, a fallback would get through.
    let roots = ("SSL_CERT_FILE", ca);
    let identity = ("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", client);
    let cases = [
        (AUTHORITIES, vec![roots, (AUTHORITIES, missing)]),
        (KEY, vec![roots, identity, (KEY, missing)]),
        (identity.0, vec![roots, identity]),
        ("OTEL_EXPORTER_OTLP_ENDPOINT", vec![("SSL_CERT_FILE", missing)]),
    ];
    for (name, variables) in cases {
        let receiver = authority.receiver("127.0.0.1", false);
        assert_eq!(requests_despite(&receiver, name, &variables), [0, 0], "{name}");
    }
    let receiver = authority.receiver("127.0.0.1", false);
    assert_eq!(run_child(&receiver, &[roots]), "");
    assert_eq!(receiver.received().requests.len(), 2);
}
