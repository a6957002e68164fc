//! The staged incident, as printed and as exported.

use std::process::Command;

use waitchain_tests::otlp::{Received, Receiver, Span};

use crate::shop;

const HOPS: [(&str, &str); 5] = [
    ("cart held by shop", "PUT /cart"),
    ("reply held by stock", "GET /units"),
    ("bins held by stock", "GET /offer"),
    ("reply held by bank", "Bank/Balance"),
    ("ledger held by bank", "reindex"),
];

/// The services share stderr, so this returns only once all of them have exited.
fn printed_by(shop: &mut Command) -> String {
    let output = shop.output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

fn exported_with(variable: &str, value: &str) -> Received {
    let receiver = Receiver::start();
    printed_by(shop().env("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.endpoint()).env(variable, value));
    receiver.received()
}

/// The checkout's chain and its hops, once they are seen to tell the whole story.
fn checkouts_chain(got: &Received) -> (&Span, Vec<&Span>) {
    let mut chains = got.named("wait_chain");
    chains.retain(|chain| chain.service() == "shop");
    let [chain] = chains.try_into().unwrap();
    assert_eq!(chain.attributes["waitchain.operation"], "POST /checkout");
    assert_eq!(chain.attributes["waitchain.length"], 3);
    assert_eq!(chain.attributes["waitchain.culprit.service"], "bank");
    assert_eq!(chain.attributes["waitchain.culprit.operation"], "reindex");

    let hops = got.hops_under(chain);
    assert_eq!(hops.len(), HOPS.len());
    for (hop, (name, operation)) in hops.iter().zip(HOPS) {
        assert!(hop.name.starts_with(name), "{} is not {name}", hop.name);
        assert_eq!(hop.attributes["waitchain.holder.operation"], operation);
    }
    assert!(hops.windows(2).all(|pair| pair[1].is_child_of(pair[0])));
    (chain, hops)
}

#[test]
fn it_prints_the_checkouts_chain() {
    let printed = printed_by(&mut shop());

    let [heading, hops @ ..]: [&str; 6] = printed.lines().collect::<Vec<_>>().try_into().unwrap();
    assert!(heading.starts_with("shop (POST /checkout) waited "), "{printed}");
    assert!(heading.ends_with(" for cart: granted, length 3"), "{printed}");
    for (line, (hop, operation)) in hops.into_iter().zip(HOPS) {
        assert!(line.contains(&format!("{hop} ({operation})")), "{printed}");
        assert_eq!(line.contains("culprit"), operation == "reindex", "{printed}");
    }
}

#[test]
fn each_exported_hop_links_to_its_holders_own_span() {
    for protocol in ["http/protobuf", "grpc"] {
        let got = exported_with("OTEL_EXPORTER_OTLP_PROTOCOL", protocol);
        let only = |name| <[_; 1]>::try_from(got.named(name)).unwrap()[0];

        let (chain, hops) = checkouts_chain(&got);
        assert!(chain.is_child_of(only("POST /checkout")));
        for (hop, (_, operation)) in hops.into_iter().zip(HOPS) {
            assert!(hop.links_to(only(operation)), "{} over {protocol}", hop.name);
        }
        assert!(only("GET /units").is_child_of(only("PUT /cart")));
        assert!(only("GET /offer").is_child_of(only("GET /quote")));
        assert!(only("Bank/Balance").is_child_of(only("GET /offer")));
        for other in ["PUT /cart", "GET /quote", "reindex"] {
            assert_ne!(only(other).trace_id, chain.trace_id);
        }
        assert!(got.requests.iter().all(|request| request.is_grpc == (protocol == "grpc")));
    }
}

#[test]
fn the_chain_is_exported_when_the_services_sample_nothing() {
    let got = exported_with("OTEL_TRACES_SAMPLER", "always_off");

    let (chain, _) = checkouts_chain(&got);
    assert_eq!(chain.parent_id, None);
    assert!(got.named("POST /checkout").is_empty());
}

#[test]
fn the_settings_reach_the_services() {
    let printed = printed_by(shop().env("WAITCHAIN_MAX_LENGTH", "2"));
    assert!(printed.contains("length 3, too long"), "{printed}");

    let printed = printed_by(shop().env("WAITCHAIN_MIN_WAIT", "1h"));
    assert_eq!(printed, "The checkout's wait was under WAITCHAIN_MIN_WAIT: no report.\n");
}

#[test]
fn a_bad_setting_is_named() {
    for (variable, value) in [("WAITCHAIN_MAX_DEPTH", "many"), ("WAITCHAIN_TOKEN", " ")] {
        let output = shop().env(variable, value).output().unwrap();

        let errors = String::from_utf8(output.stderr).unwrap();
        assert!(errors.starts_with("error: bank: ") && errors.contains(variable), "{errors}");
        assert_eq!(output.status.code(), Some(1));
    }
}
