//! The middleware through a real nginx, with its default buffer sizes.

#[path = "stack/nginx.rs"]
mod server;
#[expect(dead_code, reason = "these tests need only part of it")]
#[path = "http/support/mod.rs"]
mod support;

use server::Nginx;
use support::*;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;
use waitchain::{Hold, Stamp};

const STAMP_LIMIT: usize = 2048;

/// A node that sends its process clock, and has heard from more peers than a stamp can name.
async fn well_connected(clock: &Clock, service: &str) -> Node {
    let node = Node::new(clock.builder(service).causal(true), LevelFilter::INFO);
    for peer in 0..120 {
        let (layer, _guard) = clock.builder(&format!("{service}{peer}")).build().unwrap();
        let subscriber = tracing_subscriber::registry().with(layer);
        let stamp = tracing::subscriber::with_default(subscriber, || Hold::begin().stamp());
        node.run(async { drop(Hold::on_request(stamp)) }).await;
    }
    node
}

/// A clock's second row fills only from a clock that a peer sent.
fn assert_have_heard_each_other(shop: &Node, bank: &Node) {
    for node in [shop, bank] {
        let clock = node.handle().process_clock();
        let columns = clock.nodes().iter().filter(|peer| clock.get(2, peer) > 0).count();
        assert!(columns > 40, "{:?} got {columns} columns", node.handle().node());
    }
}

#[tokio::test]
async fn full_stamps_cross_both_ways_over_http() {
    let clock = Clock::default();
    let (shop, bank) = (well_connected(&clock, "shop").await, well_connected(&clock, "bank").await);
    let wire = Tap::default();
    let upstream = bank.serve(wire.round(bank_routes(&clock).layer(trusting_server()))).await;
    let nginx = Nginx::start("", &format!("proxy_pass http://{upstream};"));
    let request = get(nginx.address);

    let call = async { trusting_client().send(request).await.unwrap() };
    let (chain, reply) = checkout_behind(&shop, call).await;

    assert_eq!(reply.status(), 200);
    assert_eq!(hops(&chain), THROUGH_THE_BANK);
    for headers in [wire.request(), wire.reply()] {
        // One more column of the clock would not have fitted.
        let length = headers[Stamp::KEY].len();
        assert!((STAMP_LIMIT - 48..=STAMP_LIMIT).contains(&length), "{length}");
    }
    assert_have_heard_each_other(&shop, &bank);
}

#[tokio::test]
async fn full_stamps_cross_both_ways_over_grpc() {
    let clock = Clock::default();
    let (shop, bank) = (well_connected(&clock, "shop").await, well_connected(&clock, "bank").await);
    let upstream = grpc::serve_bank(&bank, &clock).await;
    let nginx = Nginx::start("http2", &format!("grpc_pass grpc://{upstream};"));

    let call = grpc::call_bank(trusting_client(), nginx.address, "open");
    let (chain, reply) = checkout_behind(&shop, call).await;

    reply.unwrap();
    assert_eq!(hops(&chain), THROUGH_THE_BANK);
    assert_have_heard_each_other(&shop, &bank);
}

#[tokio::test]
async fn a_stamp_at_the_limit_leaves_room_for_the_services_own_headers() {
    let (stamp, own) = ("A".repeat(STAMP_LIMIT), "b".repeat(1800));
    let headers = [(Stamp::KEY, stamp.clone()), ("x-own", own.clone())];
    let (server, wire) = (Node::without_waitchain(), Tap::default());
    let routes = axum::Router::new().fallback(move || async move { headers });
    let upstream = server.serve(wire.round(routes)).await;
    let nginx = Nginx::start("", &format!("proxy_pass http://{upstream};"));

    let request = get(nginx.address).header(Stamp::KEY, &stamp).header("x-own", own);
    let reply = request.send().await.unwrap();

    assert_eq!(wire.request()[Stamp::KEY], stamp);
    assert_eq!(reply.headers()[Stamp::KEY], stamp);
}

#[tokio::test]
async fn a_cache_that_stores_everything_can_be_told_to_skip_stamped_replies() {
    let clock = Clock::default();
    let (shop, bank) = (clock.node("shop"), clock.node("bank"));
    let upstream = bank.serve(bank_routes(&clock).layer(trusting_server())).await;

    for (guard, leaks) in [("", true), ("proxy_no_cache $upstream_http_waitchain;", false)] {
        let caching = "proxy_cache replies; proxy_cache_valid 200 1h;";
        let nginx = Nginx::start("", &format!("proxy_pass http://{upstream}; {caching} {guard}"));
        let request = get(nginx.address);
        shop.run(async { trusting_client().send(request).await.unwrap() }).await;

        let to_a_stranger = get(nginx.address).send().await.unwrap();

        assert_eq!(to_a_stranger.headers().contains_key(Stamp::KEY), leaks, "{guard}");
    }
}
