//! What a chain looks like in a trace.

use std::collections::HashMap;
use std::time::Duration;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::Sampler;
use tracing::{Instrument, info_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use waitchain::sync::Mutex;
use waitchain::{Hold, SpanContext, Stamp, StampError, Wait};
use waitchain_otlp::{Protocol, extract, inject};
use waitchain_tests::otlp::{Context, Link, Received, Receiver, Signal, Span, Value};

use crate::rig::{Clock, PROTOCOLS, START, Service, exporter, ids};

/// `checkout` in shop waits for stock's `reserve`, which calls `pay` in bank, which waits for
/// `reindex` in a second bank. Gives what was exported, and the ids of those four spans.
fn checkout(protocol: Protocol, sampler: &Sampler) -> (Received, [Link; 4]) {
    let (receiver, clock) = (Receiver::start(), Clock::default());
    let [shop, stock, bank, replica] = ["shop", "stock", "bank", "bank"].map(|name| {
        let layer = clock.layer(name).max_length(1).causal(true);
        let exporter = exporter(&receiver, protocol).layer(layer).traces(name == "shop");
        Service::on(&clock, exporter.resource_attribute("region", "north"), sampler.clone())
    });
    let checkout = shop.run(|| info_span!("checkout"));
    let reserve = stock.run(|| info_span!("reserve"));
    let pay = bank.run(|| info_span!("pay"));
    let reindex = replica.run(|| info_span!("reindex"));

    let ledger = replica.run(|| reindex.in_scope(Hold::begin));
    clock.pass_ms(10);
    let for_bins = shop.run(|| checkout.in_scope(|| Wait::begin("bins")));
    let (bins, call) = stock.run(|| reserve.in_scope(|| (Hold::begin(), Wait::call("bank"))));
    clock.pass(Duration::from_nanos(999));
    let (reply, for_ledger) = bank.run(|| pay.in_scope(|| (Hold::begin(), Wait::begin("ledger"))));
    clock.pass(Duration::from_millis(760) - Duration::from_nanos(999));

    let mut carrier = HashMap::<String, String>::new();
    let mut hand_off = |from: &Service, span: &tracing::Span, hold: Hold, wait: Wait| {
        inject(&from.run(|| span.in_scope(|| hold.stamp())).unwrap(), &mut carrier);
        wait.end(extract(&carrier));
        clock.pass_ms(20);
    };
    hand_off(&replica, &reindex, ledger, for_ledger);
    hand_off(&bank, &pay, reply, call);
    hand_off(&stock, &reserve, bins, for_bins);

    let instance = format!("{:016x}", shop.guard.handle().node().instance());
    assert_eq!(shop.shutdown().exported, 1);
    let received = receiver.received();
    for span in &received.spans {
        assert_eq!(span.service(), "shop");
        assert_eq!(span.resource["service.instance.id"], instance);
        assert_eq!(span.resource["region"], "north");
    }
    (received, [&checkout, &reserve, &pay, &reindex].map(ids))
}

fn parent(span: &Span) -> Option<Link> {
    Some(Link { trace_id: span.trace_id.clone(), span_id: span.parent_id.clone()? })
}

#[test]
fn a_chain_is_nested_spans_in_the_waiters_trace() {
    for protocol in PROTOCOLS {
        let (got, [checkout, reserve, pay, reindex]) = checkout(protocol, &Sampler::AlwaysOn);
        assert!(got.requests.iter().all(|each| each.is_grpc == (protocol == Protocol::Grpc)));
        assert_eq!(got.spans.len(), 5);

        let chain = got.named("wait_chain")[0];
        assert_eq!((parent(chain), chain.links.len()), (Some(checkout), 0));
        assert_eq!(chain.start, START * 1_000_000_000 + 10_000_000);
        assert_eq!((chain.duration(), chain.is_error), (Duration::from_millis(800), true));
        let texts = [
            ("waitchain.resource", "bins"),
            ("waitchain.operation", "checkout"),
            ("waitchain.outcome", "granted"),
            ("waitchain.root.service", "bank"),
            ("waitchain.root.operation", "reindex"),
            ("waitchain.culprit.service", "bank"),
            ("waitchain.culprit.operation", "reindex"),
            ("waitchain.culprit.resource", "ledger"),
            ("waitchain.culprit.trace_id", &reindex.trace_id),
            ("code.file.path", file!()),
        ];
        for (key, text) in texts {
            assert_eq!(chain.attributes[key], text, "{key}");
        }
        assert_eq!(chain.attributes["waitchain.length"], 2);
        assert_eq!(chain.attributes["waitchain.too_long"], true);
        assert_eq!(chain.attributes["waitchain.overflow"], Value::Missing);
        assert_eq!(chain.attributes["waitchain.clock"].texts(), ["1:stock=2", "2:bank=1"]);

        let hops = got.hops_under(chain);
        let names: Vec<_> = hops.iter().map(|hop| hop.name.as_str()).collect();
        assert_eq!(
            names,
            [
                "bins held by stock, culprit bank: reindex",
                "reply held by bank",
                "ledger held by bank"
            ]
        );
        let holders = [reserve, pay, reindex.clone()];
        for (index, above) in [chain, hops[0], hops[1]].into_iter().enumerate() {
            let hop = hops[index];
            assert!(hop.is_child_of(above) && above.start <= hop.start && hop.end <= above.end);
            assert_eq!((hop.start % 1000, hop.end % 1000), (0, 0));
            assert_eq!(hop.attributes["waitchain.hop"], index as i64 + 1);
            assert_eq!(hop.links, holders[index..=index]);
            assert!(hop.link_contexts[0].is_remote && !hop.context.is_remote);
            assert_eq!(hop.attributes["waitchain.relay"] == true, index == 1);
            assert_eq!(hop.attributes["waitchain.is_culprit"] == true, index == 2);
            assert_eq!(hop.is_error, index == 2);
            assert!(hop.attributes["waitchain.asked_at"].text().starts_with(file!()));
        }
        assert_eq!(hops[2].attributes["waitchain.held_time"], 0.77);
        let own = &hops[2].attributes["waitchain.self_time"];
        assert!(matches!(own, Value::Float(seconds) if (seconds - 0.76).abs() < 1e-5), "{own:?}");

        let replica = hops[2].attributes["waitchain.holder.instance"].text();
        let process_clock = chain.attributes["waitchain.process_clock"].texts();
        assert!(process_clock.contains(&&*format!("1:bank#{}=1", &replica[8..])));

        let marker = got.named("blocked_waiter")[0];
        assert!(parent(marker) == Some(reindex) && marker.links_to(chain));
        assert!(marker.context.is_remote && !marker.link_contexts[0].is_remote);
        assert_eq!((marker.start, marker.end), (hops[2].end, hops[2].end + 1));
        assert_eq!(marker.attributes["waitchain.waiter.operation"], "checkout");
        assert_eq!(marker.attributes["waitchain.waiter.wait_time"], 0.8);
    }
}

#[test]
fn an_unsampled_waiters_chain_is_a_trace_of_its_own() {
    let (got, [checkout, ..]) = checkout(Protocol::HttpProtobuf, &Sampler::AlwaysOff);
    let chain = got.named("wait_chain")[0];
    assert!(chain.parent_id.is_none() && chain.trace_id != checkout.trace_id);
    assert_eq!(chain.links, [checkout]);
    assert_eq!((got.hops_under(chain).len(), got.spans.len()), (3, 4));
}

#[tokio::test]
async fn spans_and_links_have_the_tracestate_of_their_own_trace() {
    let (receiver, clock) = (Receiver::start(), Clock::default());
    let exporter = exporter(&receiver, Protocol::HttpProtobuf).layer(clock.layer("shop"));
    let shop = Service::on(&clock, exporter, Sampler::ParentBased(Box::new(Sampler::AlwaysOn)));
    let _default = tracing::dispatcher::set_default(&shop.dispatch);
    let continued = |span: tracing::Span, trace: u8, state: &str| {
        let headers = HashMap::from([
            ("traceparent".to_owned(), format!("00-{trace:032x}-{trace:016x}-01")),
            ("tracestate".to_owned(), state.to_owned()),
        ]);
        span.set_parent(TraceContextPropagator::new().extract(&headers)).unwrap();
        span
    };
    let (waiters, holders) = ("ot=th:8,vendor=a", "vendor=b");
    let ledger = Mutex::new(());
    let hold = async {
        let _held = ledger.lock().await;
        tokio::task::yield_now().await;
        // The stall is reported from outside the waiter's span, and from the holder's slot.
        clock.pass_ms(6000);
        shop.guard.handle().step();
    };
    let wait = async { drop(ledger.lock().await) };
    tokio::join!(
        biased;
        hold.instrument(continued(info_span!("reindex"), 1, holders)),
        wait.instrument(continued(info_span!("checkout"), 2, waiters)),
    );
    assert_eq!(shop.shutdown().exported, 2);

    let local = |state: &str| Context { trace_state: state.to_owned(), is_remote: false };
    for report in receiver.spans().chunks(3) {
        let [chain, hop, marker] = report else { panic!("{report:?}") };
        assert_eq!([&chain.context, &hop.context], [&local(waiters); 2]);
        assert_eq!((&hop.link_contexts[0], &marker.context), (&local(holders), &local(holders)));
        assert_eq!(marker.link_contexts, [local(waiters)]);
    }
}

#[test]
fn a_span_context_that_the_user_gave_the_layer_is_kept() {
    let (receiver, clock) = (Receiver::start(), Clock::default());
    let layer = clock.layer("shop").span_context(|| Some(SpanContext::new([1; 16], [2; 8], true)));
    let exporter = exporter(&receiver, Protocol::HttpProtobuf).layer(layer);
    let shop = Service::on(&clock, exporter, Sampler::AlwaysOn);
    shop.report("ledger");
    shop.shutdown();
    let theirs = Link { trace_id: "01".repeat(16), span_id: "02".repeat(8) };
    assert_eq!(parent(&receiver.spans()[0]), Some(theirs));
}

#[test]
fn a_hop_of_no_length_gets_a_nanosecond_inside_its_parent() {
    let receiver = Receiver::start();
    let shop = Service::new(exporter(&receiver, Protocol::HttpProtobuf));
    shop.run(|| {
        let wait = info_span!("checkout").in_scope(|| Wait::begin("cart"));
        let stamp = info_span!("refresh").in_scope(|| {
            let hold = Hold::begin();
            shop.clock.pass_ms(200);
            let brief = Wait::begin("ledger");
            shop.clock.pass(Duration::from_nanos(500));
            brief.end(None);
            hold.stamp()
        });
        wait.end(stamp);
    });
    shop.shutdown();

    let got = receiver.received();
    let chain = got.named("wait_chain")[0];
    let [cart, ledger] = got.hops_under(chain).try_into().unwrap();
    assert_eq!(cart.name, "cart held by shop (culprit: refresh)");
    assert_eq!(ledger.duration(), Duration::from_nanos(1));
    assert_eq!((cart.end, chain.end), (ledger.end, ledger.end));
}

#[test]
fn sampling_loses_no_chain() {
    for sampler in [Sampler::TraceIdRatioBased(0.01), Sampler::AlwaysOff] {
        let (receiver, clock) = (Receiver::start(), Clock::default());
        let exporter = exporter(&receiver, Protocol::HttpProtobuf).layer(clock.layer("shop"));
        let shop = Service::on(&clock, exporter, sampler);
        (0..600).for_each(|_| shop.report("ledger"));
        assert_eq!(shop.shutdown().exported, 600);
        assert_eq!(receiver.received().named("wait_chain").len(), 600);
    }
}

#[test]
fn the_next_report_says_how_many_were_skipped() {
    let (receiver, clock) = (Receiver::start(), Clock::default());
    let layer = clock.layer("shop").rate_limit(Some(1));
    let exporter = exporter(&receiver, Protocol::HttpProtobuf).layer(layer);
    let shop = Service::on(&clock, exporter, Sampler::AlwaysOn);
    (0..30).for_each(|_| shop.report("ledger"));
    assert_eq!(shop.shutdown().dropped(), 0);
    receiver.wait_for_span(|span| span.attributes["waitchain.skipped"] == 4);
}

#[test]
fn a_backlog_goes_in_bounded_requests_of_whole_chains() {
    let receiver = Receiver::absent();
    let shop = Service::new(exporter(&receiver, Protocol::Grpc).queue_capacity(5000));
    (0..5000).for_each(|_| shop.report("ledger"));
    receiver.listen();
    let mut counts = Vec::new();
    receiver.wait_until("the backlog", |got| {
        counts.push(got.spans.len());
        (got.spans.len() == 15_000).then_some(())
    });
    assert!(counts.iter().all(|spans| spans % 3 == 0), "{counts:?}");
    let got = receiver.received();
    let sizes: Vec<_> = got.requests_of(Signal::Traces).iter().map(|each| each.bytes).collect();
    assert!(sizes.iter().sum::<usize>() > 4 << 20, "{sizes:?}");
    assert!(sizes.iter().all(|&bytes| bytes < 1 << 20), "{sizes:?}");
    assert_eq!(shop.shutdown().exported, 5000);
}

#[test]
fn a_peers_absurd_times_and_damaged_stamps_stay_inside_the_wait() {
    let (receiver, clock) = (Receiver::start(), Clock::default());
    let peer = Service::on(
        &clock,
        exporter(&receiver, Protocol::HttpProtobuf).layer(clock.layer("peer")).traces(false),
        Sampler::AlwaysOn,
    );
    let good = peer.run(|| {
        let _entered = info_span!("reindex").entered();
        let (outer, wait, inner) = (Hold::begin(), Wait::begin("inner"), Hold::begin());
        clock.pass(Duration::from_secs(60 * 365 * 24 * 3600));
        wait.end(inner.stamp());
        outer.stamp().unwrap().to_bytes()
    });

    let shop = Service::new(exporter(&receiver, Protocol::HttpProtobuf));
    for (index, byte) in (0..good.len()).flat_map(|index| [0, 0x7f, 0xff].map(|b| (index, b))) {
        let mut damaged = good.clone();
        damaged[index] = byte;
        let wait = shop.run(|| Wait::begin("ledger"));
        shop.clock.pass_ms(200);
        wait.end(Some(Stamp::from_bytes(&damaged)));
        shop.guard.handle().step();
    }
    let summary = shop.shutdown();
    assert!(summary.dropped() == 0 && summary.exported > good.len() as u64, "{summary:?}");

    let got = receiver.received();
    let by_id: HashMap<_, _> = got.spans.iter().map(|span| (&span.span_id, span)).collect();
    assert!(got.spans.iter().any(|span| span.attributes["waitchain.hop"] == 2));
    for span in &got.spans {
        assert!(span.start < span.end && span.end <= i64::MAX as u64);
        if span.attributes["waitchain.hop"] != Value::Missing {
            let above = by_id[span.parent_id.as_ref().unwrap()];
            assert!(above.start <= span.start && span.end <= above.end);
        }
    }
}

#[test]
fn a_bad_stamp_is_extracted_to_be_counted_but_never_injected() {
    let mut carrier = HashMap::<String, String>::new();
    assert!(extract(&carrier).is_none());
    inject(&Stamp::from_text("?"), &mut carrier);
    assert!(carrier.is_empty());
    carrier.insert("waitchain".into(), "?".into());
    assert_eq!(extract(&carrier).unwrap().error(), Some(StampError::Corrupt));
}

#[test]
fn hops_that_are_no_plain_holds_say_so() {
    use std::task::{Context, Waker};

    use waitchain::sync::Semaphore;

    let receiver = Receiver::start();
    let shop = Service::new(exporter(&receiver, Protocol::HttpProtobuf));
    let cx = &mut Context::from_waker(Waker::noop());
    let slots = std::sync::Arc::new(Semaphore::new(2).named("slots"));
    let (bucket, lock) = (Semaphore::new(1).named("bucket"), Mutex::new(()).named("lock"));
    shop.run(|| {
        let _caller = info_span!("caller").entered();
        let mut accepts = [(); 3].map(|()| Box::pin(slots.clone().acquire_owned()));
        let _permits = accepts.each_mut().map(|accept| accept.as_mut().poll(cx));

        let guard = lock.try_lock().unwrap();
        let mut parked = Box::pin(lock.lock());
        assert!(parked.as_mut().poll(cx).is_pending());
        drop(guard);

        bucket.try_acquire().unwrap().forget();
        let mut token = Box::pin(bucket.acquire());
        assert!(token.as_mut().poll(cx).is_pending());
        shop.clock.pass_ms(200);
        std::thread::scope(|threads| {
            threads.spawn(|| shop.run(|| info_span!("ticker").in_scope(|| bucket.add_permits(1))));
        });
        assert!(token.as_mut().poll(cx).is_ready());
        shop.clock.pass_ms(6000);
        shop.guard.handle().step();
        std::mem::forget((parked, accepts));
    });
    shop.shutdown();

    let spans = receiver.received().spans;
    let hop = |name: &str| &spans.iter().find(|span| span.name == name).expect(name).attributes;
    assert_eq!(hop("slots held by shop (2 passed on by caller)")["waitchain.passed_on"], 2);
    assert_eq!(hop("lock held by shop (caller)")["waitchain.not_polled"], true);
    assert_eq!(hop("bucket held by shop (refill by ticker)")["waitchain.refill"], true);
}
