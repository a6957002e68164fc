//! What a chain calls the peer and the handler.

use axum::Router;
use axum::extract::Request;
use axum::http::Response;
use axum::middleware::{self, Next};
use axum::routing::any;
use opentelemetry::trace::TraceContextExt;
use tokio::sync::mpsc;
use tower::{Layer, ServiceExt};
use tracing::level_filters::LevelFilter;
use tracing::{Instrument, info_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use waitchain::Chain;
use waitchain::tower::{ClientLayer, ServerLayer};

use crate::support::*;

async fn chain_through(clock: &Clock, bank: &Node, routes: Router) -> Chain {
    let address = bank.serve(routes).await;
    let call = async move { trusting_client().send(get(address)).await.unwrap() };
    checkout_behind(&clock.node("shop"), call).await.0
}

#[tokio::test]
async fn a_peer_is_named_by_the_user_or_else_by_its_authority_without_credentials() {
    let clock = Clock::default();
    let shop = clock.node("shop");
    let cases = [
        (ClientLayer::new(), Request::get("http://me:hush@stock:8080/?key=hush"), "stock:8080"),
        (ClientLayer::new(), Request::get("/price").header("host", "stock"), "stock"),
        (ClientLayer::new(), Request::get("/price"), "unknown"),
        (ClientLayer::new().peer("bank"), Request::get("http://stock/"), "bank"),
    ];
    for (layer, request, name) in cases {
        let clock = clock.clone();
        let fails_slowly = tower::service_fn(move |_| {
            let clock = clock.clone();
            async move {
                clock.advance_micros(700_000);
                Err::<Response<()>, _>("refused")
            }
        });

        let call = layer.layer(fails_slowly).oneshot(request.body(()).unwrap());
        let (chain, reply) = checkout_behind(&shop, call).await;

        assert_eq!(hops(&chain), stopped_at(name));
        assert_eq!(reply.unwrap_err(), "refused");
    }
}

#[tokio::test]
async fn the_holder_is_the_requests_span_on_either_side_of_the_layer() {
    let clock = Clock::default();
    let bank = clock.node("bank");
    let (made, mut span_ids) = mpsc::unbounded_channel();
    let trace = middleware::from_fn(move |request: Request, next: Next| {
        let span = info_span!("request");
        made.send(span.context().span().span_context().span_id().to_bytes()).unwrap();
        next.run(request).instrument(span)
    });
    let outside = bank_routes(&clock).layer(trace.clone()).layer(trusting_server());
    let inside = bank_routes(&clock).layer(trusting_server()).layer(trace);

    for routes in [outside, inside] {
        let chain = chain_through(&clock, &bank, routes).await;

        let [cart, _, ledger] = THROUGH_THE_BANK;
        assert_eq!(hops(&chain), [cart, "reply held by bank (request) 0 ms", ledger]);
        assert_eq!(chain.hops[1].holder.span().unwrap().span_id, span_ids.try_recv().unwrap());
    }
}

#[tokio::test]
async fn a_span_that_is_only_a_step_of_the_handler_is_not_blamed_for_all_of_it() {
    let clock = Clock::default();
    let bank = clock.node("bank");
    let slow = clock.clone();
    let handler = move || async move {
        tokio::task::yield_now().instrument(info_span!("authenticate")).await;
        slow.advance_micros(700_000);
        tokio::task::yield_now().await;
        info_span!("render").in_scope(|| "done")
    };
    let (layer, line) = (ServerLayer::new().token(token()), line!());

    let routes = Router::new().route("/", any(handler)).layer(layer);
    let chain = chain_through(&clock, &bank, routes).await;

    assert_eq!(chain.culprit().unwrap().holder.operation(), format!("{}:{line}", file!()));
}

#[tokio::test]
async fn under_a_global_filter_call_sites_stand_in_for_span_names() {
    let clock = Clock::default();
    let node = |service| Node::new(clock.builder(service), LevelFilter::WARN);
    let (shop, bank) = (node("shop"), node("bank"));
    let address = bank.serve(bank_routes(&clock).layer(trusting_server())).await;

    let (call, line) = (async move { trusting_client().send(get(address)).await }, line!());
    let (chain, _) = checkout_behind(&shop, call).await;

    let holders: Vec<_> = chain.hops.iter().map(|hop| hop.holder.service()).collect();
    assert_eq!((holders, chain.length), (vec!["shop", "bank", "bank"], 2));
    for hop in &chain.hops {
        assert!(hop.holder.operation().starts_with("tests/tests/http/support/mod.rs:"), "{chain}");
    }
    let asked_at = chain.hops[1].asked_at.as_ref().unwrap();
    assert_eq!((asked_at.file(), asked_at.line()), (file!(), line));
}
