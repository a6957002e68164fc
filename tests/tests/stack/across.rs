//! A deadlock between an axum and a tonic service, through nginx, to Jaeger and the alert.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Stdio};

use serde_json::Value;

use crate::jaeger::{find_chain, follow, search};
use crate::nginx::Nginx;
use crate::programs::{Protocol, exporting};
use crate::servers::{eventually, get_json, http, steady_collector, variable};

/// A running `tests/stack/callback.rs`. Dropping it kills the process.
struct Service {
    child: Child,
    address: SocketAddr,
}

impl Service {
    fn start(role: &str) -> Self {
        let mut command = exporting(Path::new(env!("CARGO_BIN_EXE_callback")), Protocol::Http);
        command.arg(role).env("OTEL_SERVICE_NAME", format!("callback-{role}"));
        command.env("WAITCHAIN_TOKEN", "open-sesame");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let address = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap();
        Self { child, address: address.unwrap().parse().unwrap() }
    }

    fn introduce(&mut self, peer: &Nginx) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{}", peer.address).unwrap();
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn deadlock_alerts() -> Vec<Value> {
    let alerts = get_json(&format!("{}/api/v2/alerts", variable("STACK_ALERTMANAGER_URL")));
    let is_ours = |alert: &&Value| {
        let service = alert["labels"]["service_name"].as_str().unwrap_or_default();
        service.starts_with("callback-") && alert["labels"]["alertname"] == "WaitchainDeadlock"
    };
    alerts.as_array().unwrap().iter().filter(is_ours).cloned().collect()
}

#[test]
fn a_call_back_through_one_of_three_replicas_is_one_deadlock_and_one_critical_alert() {
    let _collector = steady_collector();
    let (mut shop, mut banks) = (Service::start("shop"), ["bank"; 3].map(Service::start));
    let replicas = banks.each_ref().map(|bank| format!("server {};", bank.address)).concat();
    let upstream = format!("upstream banks {{ {replicas} }}");
    // A timeout at the proxy would break the cycle.
    let to_banks = Nginx::with(&upstream, "http2", "grpc_pass grpc://banks; grpc_read_timeout 1h;");
    let to_shop = format!("proxy_pass http://{}; proxy_read_timeout 1h;", shop.address);
    let to_shop = Nginx::start("", &to_shop);
    shop.introduce(&to_banks);
    banks.iter_mut().for_each(|bank| bank.introduce(&to_shop));

    let ordered = http().post(format!("http://{}/order", to_shop.address)).send_empty().unwrap();
    assert_eq!(ordered.status(), 200);

    let (trace, chain) = find_chain("callback-shop", &["waitchain.outcome:deadlock"]);
    assert_eq!(chain.tag("waitchain.cycle"), "certain");
    let path = trace.path_under(&chain);
    let hops = Vec::from_iter(path.iter().map(|hop| {
        let [resource, service, operation] = ["resource", "holder.service", "holder.operation"]
            .map(|key| hop.tag(&format!("waitchain.{key}")));
        (resource, service, operation, !hop.tag("waitchain.age").is_empty())
    }));
    let round = [
        ("cart", "callback-shop", "order", false),
        ("reply", "callback-bank", "charge", true),
        ("reply", "callback-shop", "confirm", true),
    ];
    assert_eq!(hops, round);

    let alerts = eventually("the alert", || Some(deadlock_alerts()).filter(|all| !all.is_empty()));
    let [alert] = alerts.try_into().unwrap();
    assert_eq!(alert["labels"]["severity"], "critical");
    let found = follow(alert["annotations"]["jaeger"].as_str().unwrap());
    let spans = found.into_iter().flat_map(|trace| trace.0);
    let deadlocks = spans.filter(|span| span.tag("waitchain.outcome") == "deadlock");
    assert_eq!(Vec::from_iter(deadlocks.map(|span| span.id)), [chain.id]);
    assert!(search("callback-bank", &[]).is_none());
}
