//! Incidents that cross processes, and healthy calls that look like them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::HeaderMap;
use axum::routing::any;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tokio::sync::{Barrier, Notify, oneshot};
use tracing::{Instrument, Span, info_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use waitchain::sync::Semaphore;
use waitchain::tower::ClientLayer;
use waitchain::{Chain, Outcome, Party};

use crate::support::*;

fn verdict(chain: &Chain) -> (Outcome, usize, String) {
    (chain.outcome, chain.length, chain.culprit().unwrap().holder.service().to_owned())
}

#[tokio::test]
async fn a_call_to_a_server_that_knows_nothing_of_waitchain_is_the_culprit() {
    let clock = Clock::default();
    let (shop, storage) = (clock.node("shop"), Node::without_waitchain());
    let address = storage.serve(bank_routes(&clock)).await;

    for client in [ClientLayer::new(), trusting_client()] {
        let call = async move { client.send(get(address)).await.unwrap() };
        let (chain, reply) = checkout_behind(&shop, call).await;

        assert_eq!(reply.status(), 200);
        assert_eq!(hops(&chain), stopped_at(address));
        assert_eq!(verdict(&chain), (Outcome::Granted, 1, address.to_string()));
        assert_eq!(chain.culprit().unwrap().holder.instance(), None);
    }
}

#[tokio::test]
async fn a_grpc_call_that_brings_no_stamp_is_the_culprit() {
    let clock = Clock::default();
    let (shop, storage) = (clock.node("shop"), Node::without_waitchain());
    let address = grpc::serve_bank(&storage, &clock).await;

    let call = grpc::call_bank(trusting_client().peer("storage"), address, "open");
    let (chain, reply) = checkout_behind(&shop, call).await;

    reply.unwrap();
    assert_eq!(hops(&chain), stopped_at("storage"));
    assert_eq!(verdict(&chain), (Outcome::Granted, 1, "storage".to_owned()));
}

#[tokio::test]
async fn a_call_that_is_given_up_is_still_the_culprit() {
    let clock = Clock::default();
    let (shop, bank) = (clock.node("shop"), clock.node("bank"));
    let timed_out = Arc::new(Notify::new());
    let (slow, timer) = (clock.clone(), Arc::clone(&timed_out));
    let hangs = move || async move {
        slow.advance_micros(700_000);
        timer.notify_one();
        std::future::pending::<()>().await;
    };
    let address = bank.serve(Router::new().route("/", any(hangs)).layer(trusting_server())).await;

    let (chain, ()) = checkout_behind(&shop, async move {
        let client = trusting_client();
        tokio::select! {
            reply = client.send(get(address)) => panic!("the server answered: {reply:?}"),
            () = timed_out.notified() => {}
        }
    })
    .await;

    assert_eq!(hops(&chain), stopped_at(address));
    assert_eq!(verdict(&chain), (Outcome::Granted, 1, address.to_string()));
}

/// Serves `node`'s one permit. A `transfer` takes it, and then calls the peer for that one's.
async fn hold_and_call(
    node: &Node,
    peer: &'static str,
    both_hold: Arc<Barrier>,
) -> (SocketAddr, oneshot::Sender<SocketAddr>) {
    let permits = Arc::new(Semaphore::new(1).named("permit"));
    let wanted = Arc::clone(&permits);
    let lend = move |headers: HeaderMap| async move {
        let parent = headers["traceparent"].to_str().unwrap().to_owned();
        let carrier = HashMap::from([("traceparent".to_owned(), parent)]);
        let span = info_span!("lend");
        span.set_parent(TraceContextPropagator::new().extract(&carrier)).unwrap();
        async { drop(wanted.acquire().await) }.instrument(span).await;
    };
    let (introduce, peer_address) = oneshot::channel();
    let transfer = async move {
        let _permit = permits.acquire().await.unwrap();
        both_hold.wait().await;
        let mut carrier = HashMap::new();
        TraceContextPropagator::new().inject_context(&Span::current().context(), &mut carrier);
        let request = get(peer_address.await.unwrap()).headers((&carrier).try_into().unwrap());
        let _ = trusting_client().peer(peer).send(request).await;
    };
    node.spawn(async { transfer.instrument(info_span!("transfer")).await });
    (node.serve(Router::new().route("/", any(lend)).layer(trusting_server())).await, introduce)
}

#[tokio::test]
async fn each_half_of_a_cycle_across_processes_stalls_and_leads_to_the_other() {
    let clock = Clock::default();
    let (east, west) = (clock.node("east"), clock.node("west"));
    let both_hold = Arc::new(Barrier::new(2));
    let (east_address, tell_east) = hold_and_call(&east, "west", Arc::clone(&both_hold)).await;
    let (west_address, tell_west) = hold_and_call(&west, "east", both_hold).await;
    tell_east.send(west_address).unwrap();
    tell_west.send(east_address).unwrap();
    east.until_waiting_for("permit").await;
    west.until_waiting_for("permit").await;

    clock.advance_micros(6_000_000);

    let half = |node: &Node, here: &str, peer: &str| {
        let [chain] = node.reports().try_into().expect("one report");
        let expected = [
            format!("permit held by {here} (transfer) 0 ms"),
            format!("reply held by {peer} (unknown) 6000 ms"),
        ];
        assert_eq!(hops(&chain), expected);
        assert_eq!(verdict(&chain), (Outcome::Stalled, 1, peer.to_owned()));
        assert_eq!((&*chain.waiter.operation(), chain.cycle), ("lend", None));
        assert!(chain.hops[0].still_held, "{chain}");
        chain
    };
    let (in_east, in_west) = (half(&east, "east", "west"), half(&west, "west", "east"));
    let trace = |party: &Party| party.span().unwrap().trace_id;
    assert_ne!(trace(&in_east.waiter), trace(&in_west.waiter));
    assert_eq!(trace(&in_east.hops[0].holder), trace(&in_west.waiter));
    assert_eq!(trace(&in_west.hops[0].holder), trace(&in_east.waiter));
}

#[tokio::test]
async fn slow_calls_in_a_row_above_a_brief_wait_report_nothing() {
    let clock = Clock::default();
    let nodes = ["e", "d", "c", "b", "a"].map(|service| clock.node(service));
    let mut next = None;
    for node in &nodes {
        let clock = clock.clone();
        let handler = move || async move {
            clock.advance_micros(2_000_000);
            match next {
                Some(address) => drop(trusting_client().send(get(address)).await.unwrap()),
                None => wait_for_reindex(&clock, 50).await,
            }
        };
        let routes = Router::new().route("/", any(handler)).layer(trusting_server());
        next = Some(node.serve(routes).await);
    }

    assert_eq!(get(next.unwrap()).send().await.unwrap().status(), 200);

    for node in &nodes {
        assert_eq!(node.reports().iter().map(hops).collect::<Vec<_>>(), [[""; 0]; 0]);
    }
    // The silence is a judgement: each caller did read a stamp from the service below it.
    for pair in nodes.windows(2) {
        assert!(pair[1].handle().process_clock().get(1, pair[0].handle().node()) > 0);
    }
}
