//! Clipping, relays, transit, and waits that get no good stamp.

use std::time::Duration;

use tracing::info_span;
use waitchain::clock::Causality;
use waitchain::{Chain, DropCause, Hold, Outcome, Stamp, StampError, Wait};

use crate::network::{Network, deliver};

pub(crate) fn root_and_culprit(chain: &Chain) -> (&str, Option<&str>) {
    (chain.root().unwrap().holder.service(), chain.culprit().map(|hop| hop.holder.service()))
}

pub(crate) fn cells(chain: &Chain) -> String {
    let cells = chain.clock.iter();
    let cells = cells.map(|cell| format!("{}:{}={}", cell.depth, cell.node.service(), cell.time));
    cells.collect::<Vec<_>>().join(" ")
}

/// Each hop's service, and its offset, duration and own time in milliseconds.
pub(crate) fn hops(chain: &Chain) -> Vec<(&str, [u128; 3])> {
    let hops = chain.hops.iter().map(|hop| {
        (
            hop.holder.service(),
            [hop.offset, hop.duration, hop.self_time].map(|time| time.as_millis()),
        )
    });
    hops.collect()
}

/// b holds from 0 to 1,000 ms and waits for c until 700 ms. a waits for b from `start`.
fn joining_at(start: u64) -> Chain {
    let network = Network::default();
    let [a, b, c] = ["a", "b", "c"].map(|service| network.process(service));
    let (b_holds, b_waits, c_holds) = (b.run(Hold::begin), b.wait("inner"), c.hold());
    network.at(start.min(700));
    let early = (start <= 700).then(|| a.wait("outer"));
    network.at(700);
    deliver(b_waits, &c.stamp(c_holds));
    network.at(start.max(700));
    let a_waits = early.unwrap_or_else(|| a.wait("outer"));
    network.at(1000);
    deliver(a_waits, &b.stamp(b_holds));
    a.chain()
}

#[test]
fn hops_are_clipped_to_the_wait() {
    let whole = joining_at(0);
    assert_eq!(hops(&whole), [("b", [0, 1000, 300]), ("c", [0, 700, 700])]);
    assert_eq!(root_and_culprit(&whole), ("c", Some("c")));

    let late = joining_at(600);
    assert_eq!(hops(&late), [("b", [0, 400, 300]), ("c", [0, 100, 100])]);
    assert_eq!((late.length, root_and_culprit(&late)), (2, ("c", Some("b"))));
    assert_eq!(late.hops[1].held, Duration::from_millis(700));
}

#[test]
fn a_hop_that_was_over_when_the_wait_began_does_not_count() {
    for start in [700, 800] {
        let chain = joining_at(start);
        assert_eq!((chain.length, chain.truncated, cells(&chain)), (1, false, "1:b=2".into()));
        assert_eq!(root_and_culprit(&chain), ("b", Some("b")));
    }
}

#[test]
fn a_tie_goes_to_the_deeper_hop() {
    assert_eq!(root_and_culprit(&joining_at(400)), ("c", Some("c")));
}

#[test]
fn a_hold_takes_only_the_waits_of_its_own_work_and_time() {
    let network = Network::default();
    let [a, b, c] = ["a", "b", "c"].map(|service| network.process(service));
    let [request, other] = [0; 2].map(|_| b.run(|| info_span!("request")));
    let _audience = b.hold();
    let (a_waits, earlier) = (a.wait("outer"), request.in_scope(|| b.wait("earlier")));
    let unrelated = other.in_scope(|| b.wait("unrelated"));
    let [first, second] = [c.hold(), c.hold()];
    network.at(10);
    deliver(earlier, &c.stamp(first));
    network.at(20);
    let b_holds = request.in_scope(|| b.hold());
    network.at(90);
    deliver(unrelated, &c.stamp(second));
    network.at(100);
    deliver(a_waits, &request.in_scope(|| b.stamp(b_holds)));
    assert_eq!(hops(&a.chain()), [("b", [0, 100, 100])]);
}

#[test]
fn transit_goes_to_the_hop_that_was_in_transit() {
    let network = Network::default();
    let [a, b, c] = ["a", "b", "c"].map(|service| network.process(service));
    let a_waits = a.wait("outer");
    network.at(50);
    let (b_holds, b_waits) = (b.hold(), b.wait("inner"));
    network.at(60);
    let c_holds = c.hold();
    network.at(260);
    let text = c.stamp(c_holds);
    network.at(270);
    deliver(b_waits, &text);
    network.at(300);
    let text = b.stamp(b_holds);
    network.at(350);
    deliver(a_waits, &text);
    assert_eq!(hops(&a.chain()), [("b", [0, 350, 130]), ("c", [50, 220, 220])]);
}

#[test]
fn without_a_request_transit_is_taken_as_zero() {
    let network = Network::default();
    let [a, b] = ["a", "b"].map(|service| network.process(service));
    let a_waits = a.wait("lease");
    network.at(20);
    let b_holds = b.run(Hold::begin);
    network.at(90);
    let text = b.stamp(b_holds);
    network.at(100);
    deliver(a_waits, &text);
    assert_eq!(hops(&a.chain()), [("b", [30, 70, 70])]);
}

#[test]
fn a_call_is_drawn_but_adds_no_length_and_has_no_report() {
    let network = Network::default();
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|service| network.process(service));
    let (a_waits, b_holds) = (a.wait("cart"), b.hold());
    let (b_calls, c_replies) = (b.run(|| Wait::call("c")), c.hold());
    let (c_waits, d_holds) = (c.wait("ledger"), d.hold());
    network.at(100);
    deliver(c_waits, &d.stamp(d_holds));
    network.at(110);
    deliver(b_calls, &c.stamp(c_replies));
    let unanswered = b.run(|| Wait::call("mail"));
    network.at(130);
    unanswered.end(None);
    deliver(a_waits, &b.stamp(b_holds));

    let chain = a.chain();
    let rows: Vec<_> = chain
        .hops
        .iter()
        .map(|hop| (hop.holder.service(), hop.number, hop.depth, hop.relay))
        .collect();
    assert_eq!(
        rows,
        [("b", 1, 1, false), ("c", 2, 1, true), ("d", 3, 2, false), ("mail", 2, 1, true)]
    );
    assert_eq!((chain.length, cells(&chain)), (2, "1:b=2 2:d=1".into()));
    assert_eq!(root_and_culprit(&chain), ("d", Some("d")));
    assert!(b.chains().is_empty());
}

#[test]
fn a_dropped_wait_is_cancelled_and_its_time_is_not_the_holders_own() {
    let network = Network::default();
    let [a, b] = ["a", "b"].map(|service| network.process(service));
    let (a_waits, b_holds, b_waits) = (a.wait("outer"), b.hold(), b.wait("inner"));
    network.at(90);
    drop(b_waits);
    let cancelled = b.chain();
    assert_eq!((cancelled.outcome, cancelled.waited.as_millis()), (Outcome::Cancelled, 90));
    assert_eq!((b.handle.counters().open_waits, b.handle.process_clock().time()), (0, 0));

    network.at(100);
    deliver(a_waits, &b.stamp(b_holds));
    let chain = a.chain();
    assert_eq!(hops(&chain), [("b", [0, 100, 10]), ("unknown", [0, 90, 90])]);
    assert_eq!((chain.length, chain.culprit().is_none()), (2, true));
}

#[test]
fn a_missing_or_bad_stamp_ends_the_wait_and_a_bad_one_is_counted_by_cause() {
    let network = Network::default();
    let good = network.process("b");
    let good = good.stamp(good.hold());
    let corrupt = Some((StampError::Corrupt, DropCause::StampCorrupt));
    let oversized = Some((StampError::Oversized, DropCause::StampOversized));
    let cases = [
        (None, None),
        (Some(Stamp::from_text("")), corrupt),
        (Some(Stamp::from_text("not a stamp")), corrupt),
        (Some(Stamp::from_text(&good[..good.len() - 4])), corrupt),
        (Some(Stamp::from_text(good + "AAAA")), corrupt),
        (Some(Stamp::from_bytes(&[0, 0])), corrupt),
        (Some(Stamp::from_text("A".repeat(2049))), oversized),
        (Some(Stamp::from_bytes(&[1; 1537])), oversized),
        (
            Some(Stamp::from_bytes(&[2])),
            Some((StampError::NewerVersion, DropCause::StampNewerVersion)),
        ),
    ];
    for (stamp, expected) in cases {
        assert_eq!(stamp.as_ref().and_then(Stamp::error), expected.map(|(error, _)| error));
        let a = network.process("a");
        a.wait("lease").end(stamp);
        let chain = a.chain();
        assert_eq!((chain.outcome, chain.length), (Outcome::Granted, 1));
        assert_eq!(root_and_culprit(&chain), ("unknown", None));
        let counters = a.handle.counters();
        let counted: Vec<_> = counters.dropped_by_cause().filter(|&(_, count)| count > 0).collect();
        assert_eq!(counted, Vec::from_iter(expected.map(|(_, cause)| (cause, 1))));
    }
}

#[test]
fn a_request_orders_events_only_with_causal_on() {
    for (causal, expected) in [(true, Causality::Before), (false, Causality::Unknown)] {
        let network = Network::default();
        let a = network.process_with("a", |set| set.causal(causal));
        let b = network.process_with("b", |set| set.causal(true));
        a.stamp(a.hold());
        let request = a.wait("lease").request().unwrap().to_text();
        assert_eq!(request == "AQA", !causal);
        let _hold = b.run(|| Hold::on_request(Some(Stamp::from_text(request))));
        assert_eq!(a.handle.process_clock().compare(&b.handle.process_clock()), expected);
    }
}
