//! What a collector gets.

use std::process::Command;

use waitchain_tests::otlp::{Received, Receiver, Span, Value};

use crate::program::{assert_no_warning, command, succeed};

const PROTOCOLS: [&str; 2] = ["http/protobuf", "grpc"];

fn exporting(arguments: &str, receiver: &Receiver, protocol: &str) -> Command {
    let mut command = command(arguments);
    command.env("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.endpoint());
    command.env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol);
    command
}

/// Runs the program to its end, by which time it must have sent everything.
fn export(arguments: &str, protocol: &str) -> Received {
    let receiver = Receiver::start();
    let mut command = exporting(arguments, &receiver, protocol);
    assert_no_warning(&succeed(command.env("WAITCHAIN_SHUTDOWN_TIMEOUT", "60s")));
    let received = receiver.received();
    assert!(received.requests.iter().all(|request| request.is_grpc == (protocol == "grpc")));
    received
}

fn text<'a>(span: &'a Span, attribute: &str) -> &'a str {
    span.attributes[attribute].text()
}

/// The span that `hop` links to, which its holder's own process must have exported.
fn linked<'a>(received: &'a Received, hop: &Span) -> &'a Span {
    let target = received.spans.iter().find(|span| hop.links_to(span));
    let target = target.unwrap_or_else(|| panic!("a link to nothing: {hop:#?}"));
    assert_eq!(target.service(), text(hop, "waitchain.holder.service"));
    assert_eq!(target.resource["service.instance.id"], hop.attributes["waitchain.holder.instance"]);
    assert_eq!(target.name, text(hop, "waitchain.holder.operation"));
    target
}

fn check_the_six_node_chain(protocol: &str) {
    let received = export("", protocol);
    let is_wanted = |span: &&Span| {
        span.service() == "p1"
            && text(span, "waitchain.resource") == "fork p1-p2"
            && text(span, "waitchain.outcome") == "granted"
    };
    let chain = received.named("wait_chain").into_iter().find(is_wanted).unwrap();
    assert_eq!(chain.attributes["waitchain.length"], Value::Int(5));
    assert_eq!(chain.attributes["waitchain.too_long"], Value::Bool(true));
    assert_eq!(text(chain, "waitchain.root.service"), "p6");
    assert_eq!(text(chain, "waitchain.culprit.service"), "p6");
    assert!(chain.attributes["waitchain.clock"].texts().contains(&"5:p6=2"), "{chain:#?}");
    assert!(chain.is_error);
    assert!(received.named("dine").iter().any(|s| s.service() == "p1" && chain.is_child_of(s)));

    // A link on a trace's top span would cost it Jaeger's critical path.
    assert!(received.spans.iter().all(|span| span.parent_id.is_some() || span.links.is_empty()));
    let meal = received.named("eat").into_iter().find(|eat| eat.service() == "p1").unwrap();
    let mut givers: Vec<_> =
        received.spans.iter().filter(|span| meal.links_to(span)).map(Span::service).collect();
    givers.sort_unstable();
    assert_eq!(givers, ["p2", "p3", "p6"]);

    let hops = received.hops_under(chain);
    let mut parent = chain;
    for holder in ["p2", "p3", "p4", "p5", "p6"] {
        let is_next = |hop: &&&Span| {
            hop.is_child_of(parent) && text(hop, "waitchain.holder.service") == holder
        };
        let hop = hops.iter().find(is_next).unwrap_or_else(|| panic!("no {holder} in {hops:#?}"));
        assert!(parent.start <= hop.start && hop.end <= parent.end);
        assert_eq!(linked(&received, hop).name, "dine");
        parent = hop;
    }
    assert_eq!(linked(&received, parent).trace_id, text(chain, "waitchain.culprit.trace_id"));
}

#[test]
fn the_six_node_chain_arrives_over_http() {
    check_the_six_node_chain("http/protobuf");
}

#[test]
fn the_six_node_chain_arrives_over_grpc() {
    check_the_six_node_chain("grpc");
}

#[test]
fn the_one_deadlock_arrives_and_each_hop_links_to_a_stuck_meal() {
    let received = export("--deadlock --nodes 3", "http/protobuf");
    let mut chains = received.named("wait_chain");
    chains.retain(|chain| text(chain, "waitchain.outcome") == "deadlock");
    let [chain] = chains.try_into().unwrap();
    assert!(chain.is_error && received.named("dine").iter().any(|dine| chain.is_child_of(dine)));
    let hops = received.hops_under(chain);
    let holders: Vec<_> = hops.iter().map(|hop| linked(&received, hop).service()).collect();
    assert_eq!(holders, ["p2", "p3", "p1"]);
    assert!(received.named("eat").is_empty());
}

#[test]
fn in_a_busy_run_every_hop_links_to_the_span_that_handed_the_fork_over() {
    let received = export("--table complete --nodes 4 --meals 15", "grpc");
    assert_eq!(received.named("eat").len(), 60);
    for chain in received.named("wait_chain") {
        if text(chain, "waitchain.outcome") == "granted" {
            received.hops_under(chain).iter().for_each(|hop| _ = linked(&received, hop));
        }
    }
    // Each of these marks a hand-off, at the holder's own time.
    let marks = received.named("blocked_waiter");
    assert!(!marks.is_empty());
    for mark in marks {
        let holder = received.spans.iter().find(|span| mark.is_child_of(span)).unwrap();
        // The Layer and the SDK read the wall clock separately.
        let slack = 50_000_000;
        assert!((holder.start - slack..holder.end + slack).contains(&mark.start), "{mark:#?}");
    }
}

#[test]
fn with_the_collector_down_the_run_ends_and_says_what_was_lost() {
    let receiver = Receiver::absent();
    for protocol in PROTOCOLS {
        let mut command = exporting("", &receiver, protocol);
        command.env("WAITCHAIN_SHUTDOWN_TIMEOUT", "200ms").env("WAITCHAIN_STALL_AFTER", "1h");
        let ended = succeed(&mut command);
        assert!(ended.stdout.contains("length 5"));
        let warning = "warning: not exported: 8 chains, 18 spans of the philosophers' own";
        assert!(ended.stderr.contains(warning), "{}", ended.stderr);
    }
}

/// Only Linux takes the system's authorities from a variable on both protocols.
#[cfg(target_os = "linux")]
#[test]
fn both_exporters_speak_tls() {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let authority =
        &format!("{}/collector-{}.pem", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    std::fs::write(authority, identity.cert.pem()).unwrap();
    let key = identity.signing_key.serialize_der().try_into().unwrap();
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    let config = rustls::ServerConfig::builder_with_provider(provider.into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = config.with_single_cert(vec![identity.cert.der().clone()], key).unwrap();
    for protocol in PROTOCOLS {
        let receiver = Receiver::start_tls(config.clone());
        let mut command = exporting("--nodes 2 --meals 1", &receiver, protocol);
        command.env("SSL_CERT_FILE", authority).env_remove("SSL_CERT_DIR");
        assert_no_warning(&succeed(&mut command));
        let received = receiver.received();
        assert!(received.named("dine").len() == 2 && !received.named("wait_chain").is_empty());
    }
}

#[test]
fn a_disabled_sdk_sends_nothing() {
    let receiver = Receiver::start();
    let mut command = exporting("--nodes 2 --meals 2", &receiver, "grpc");
    succeed(command.env("OTEL_SDK_DISABLED", "true"));
    assert!(receiver.received().requests.is_empty());
}
