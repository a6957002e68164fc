//! The six metrics.

use std::time::Duration;

use waitchain::Wait;
use waitchain_otlp::Protocol;
use waitchain_tests::otlp::{Data, Point, Receiver, Reply, Signal};

use crate::rig::{PROTOCOLS, Service, exporter};

fn labels(point: &Point) -> String {
    let label = |(key, value)| format!("{key}={value:?}").replace("waitchain.", "");
    point.attributes.0.iter().map(label).collect::<Vec<_>>().join(" ")
}

#[test]
fn shutdown_sends_the_totals() {
    for protocol in PROTOCOLS {
        let receiver = Receiver::start();
        let shop = Service::new(exporter(&receiver, protocol).gzip(true));
        shop.report("ledger");
        shop.report("ledger");
        let _open = shop.run(|| Wait::begin("cart"));
        shop.clock.pass_ms(6000);
        shop.guard.handle().step();
        assert!(!shop.shutdown().metrics_lost);

        let points = receiver.received().points;
        for point in &points {
            assert!(!point.is_delta && 0 < point.start && point.start <= point.time);
            assert_eq!(point.resource["service.name"], "shop");
        }
        let find = |name: &str, wanted: &str| {
            let point = points.iter().find(|each| each.name == name && labels(each) == wanted);
            let point = point.unwrap_or_else(|| panic!("no {name} with {wanted} in {points:#?}"));
            (point.unit.as_str(), point.data.clone())
        };
        let granted = r#"outcome=Text("granted") resource=Text("ledger") root.service=Text("shop") too_long=Bool(false)"#;
        assert_eq!(find("waitchain.chains", granted), ("{chain}", Data::Sum(2.0)));
        let stalled =
            r#"outcome=Text("stalled") resource=Text("cart") root.service=Text("unknown")"#;
        assert_eq!(find("waitchain.stalled", stalled), ("{wait}", Data::Gauge(1.0)));
        let culprit = r#"culprit.operation=Text("reindex") culprit.service=Text("shop")"#;
        assert_eq!(find("waitchain.blocked.time", culprit), ("s", Data::Sum(0.4)));
        for cause in ["queue_full", "export_failed", "rate_limited"] {
            let cause = format!("cause=Text({cause:?})");
            assert_eq!(find("waitchain.dropped", &cause), ("{item}", Data::Sum(0.0)));
        }
        let histograms = [
            ("waitchain.wait.duration", "s", 0.4, 0.25),
            ("waitchain.chain.length", "{hop}", 2.0, 1.0),
        ];
        for (name, expected_unit, total, bound) in histograms {
            let (unit, Data::Histogram { count, sum, bounds, buckets }) =
                find(name, r#"resource=Text("ledger")"#)
            else {
                panic!("{name} is not a histogram");
            };
            assert_eq!((unit, count, sum), (expected_unit, 2, total));
            assert_eq!(buckets.len(), bounds.len() + 1);
            assert_eq!(buckets[bounds.iter().position(|&each| each == bound).unwrap()], 2);
        }
    }
}

#[test]
fn deltas_add_up_to_the_total_across_a_failed_export() {
    let receiver = Receiver::start();
    let exporter = exporter(&receiver, Protocol::HttpProtobuf).delta_metrics(true);
    let shop = Service::new(exporter.metric_interval(Duration::from_millis(20)));
    shop.report("ledger");
    receiver.wait_for_point("waitchain.chains", |point| point.data == Data::Sum(0.0));

    receiver.always(Reply::Http(500));
    shop.report("ledger");
    let before = receiver.received().requests_of(Signal::Metrics).len();
    receiver.wait_until("failed exports", |got| {
        (got.requests_of(Signal::Metrics).len() >= before + 3).then_some(())
    });
    receiver.always(Reply::Accept);
    shop.shutdown();

    let points = receiver.received().points;
    let total = |name: &str| -> f64 {
        let amount = |point: &Point| match point.data {
            Data::Sum(amount) | Data::Gauge(amount) => amount,
            Data::Histogram { count, .. } => count as f64,
        };
        points.iter().filter(|point| point.name == name && point.is_delta).map(amount).sum()
    };
    assert_eq!((total("waitchain.chains"), total("waitchain.wait.duration")), (2.0, 2.0));
    let series: Vec<_> = points.iter().filter(|point| point.name == "waitchain.chains").collect();
    assert!(series.windows(2).all(|pair| pair[0].time == pair[1].start));
}

#[test]
fn a_delta_that_is_acknowledged_in_text_is_not_sent_again() {
    let receiver = Receiver::start();
    let text = Reply::Raw(vec![("content-type", "text/plain")], b"OK".to_vec());
    receiver.always(text);
    let exporter = exporter(&receiver, Protocol::HttpProtobuf).delta_metrics(true).traces(false);
    let shop = Service::new(exporter.metric_interval(Duration::from_millis(20)));
    shop.report("ledger");
    let before = receiver.received().requests.len();
    receiver.wait_until("two exports", |got| got.requests.get(before + 1).map(drop));
    receiver.always(Reply::Accept);
    shop.shutdown();
    let points = receiver.received().points;
    let first = points.iter().find(|point| point.name == "waitchain.chains").unwrap();
    assert_eq!(first.data, Data::Sum(0.0));
}

#[test]
fn endless_names_still_fit_one_request() {
    let receiver = Receiver::start();
    let shop = Service::new(exporter(&receiver, Protocol::Grpc).traces(false));
    (0..3000).for_each(|index| shop.report(&format!("{index:064}")));
    let summary = shop.shutdown();
    assert_eq!((summary.reports, summary.metrics_lost), (0, false));
    let requests = receiver.received().requests;
    assert!(requests.len() == 1 && requests[0].bytes < 1 << 20, "{requests:?}");
}
