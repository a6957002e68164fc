//! Who is asked, who is answered and who is believed.

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::HeaderMap;
use axum::response::Redirect;
use axum::routing::any;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::{Layer, ServiceExt};
use tracing::level_filters::LevelFilter;
use waitchain::tower::{ClientLayer, ServerLayer, Token};
use waitchain::{DropCause, Hold};

use crate::support::*;

const NONE: [&str; 0] = [];

fn stamps_every_reply() -> Node {
    Node::new(Clock::default().builder("bank").brief_reply(Duration::ZERO), LevelFilter::INFO)
}

/// The headers of `server`'s reply to a request with `headers`, and those that its handler saw.
async fn exchange(
    node: &Node,
    server: ServerLayer,
    headers: &[(&str, &str)],
) -> (HeaderMap, HeaderMap) {
    let handler = Tap::default();
    let copies_a_stamp = Router::new().route("/", any(async || [("waitchain", "copied")]));
    let address = node.serve(handler.round(copies_a_stamp).layer(server)).await;
    let add = |request: reqwest::RequestBuilder, &(name, value)| request.header(name, value);
    let reply = headers.iter().fold(get(address), add).send().await.unwrap();
    assert_eq!(reply.status(), 200);
    (reply.headers().clone(), handler.request())
}

/// A server that takes 700 ms, and stamps for everyone with `stamp` or else a real one.
async fn serve_eager(node: &Node, clock: &Clock, stamp: Option<String>) -> (SocketAddr, Tap) {
    let (clock, wire) = (clock.clone(), Tap::default());
    let handler = move || async move {
        let hold = Hold::on_request(None);
        charge(clock).await;
        [("waitchain", stamp.unwrap_or_else(|| hold.stamp().unwrap().to_text()))]
    };
    (node.serve(wire.round(Router::new().route("/", any(handler)))).await, wire)
}

#[tokio::test]
async fn a_server_stamps_only_for_a_trusted_caller_that_asked() {
    let bank = stamps_every_reply();
    let inside = ("x-inside", "yes");
    let is_inside = |request: &axum::http::request::Parts| request.headers.contains_key("x-inside");
    let by_predicate = || ServerLayer::new().trust(is_inside);
    let rotating = ServerLayer::new().token(Token::new("the-last-one").unwrap()).token(token());
    let cases: [(ServerLayer, &[_], bool); 12] = [
        (ServerLayer::new(), &[ASK, TOKEN], false),
        (trusting_server(), &[ASK, TOKEN], true),
        (trusting_server(), &[TOKEN], false),
        (trusting_server(), &[ASK], false),
        (trusting_server(), &[ASK, (TOKEN.0, "waitchain=open")], false),
        (trusting_server(), &[ASK, (TOKEN.0, "")], false),
        (rotating, &[ASK, TOKEN], true),
        (by_predicate(), &[ASK, inside], true),
        (by_predicate(), &[ASK, TOKEN], false),
        (by_predicate().token(token()), &[ASK, TOKEN, inside], true),
        (by_predicate().token(token()), &[ASK, TOKEN], false),
        (by_predicate().token(token()), &[ASK, inside], false),
    ];
    for (server, headers, is_stamped) in cases {
        let case = format!("{server:?} given {headers:?}");
        let (reply, seen) = exchange(&bank, server, headers).await;
        let errors = reply.get_all("waitchain").iter().map(waitchain::Stamp::from_text);
        let errors: Vec<_> = errors.map(|stamp| stamp.error()).collect();
        assert_eq!(errors, vec![None; is_stamped.into()], "{case}");
        assert_eq!(ours(&seen), NONE, "{case}");
    }
}

#[tokio::test]
async fn a_header_shared_with_the_token_keeps_its_other_values() {
    let bank = stamps_every_reply();
    let headers = [ASK, ("cookie2", "$Version=1"), ("cookie2", TOKEN.1)];

    let (reply, seen) = exchange(&bank, trusting_server(), &headers).await;

    assert_eq!(ours(&reply), ["waitchain"]);
    assert_eq!(seen.get_all("cookie2").iter().collect::<Vec<_>>(), ["$Version=1"]);
}

#[tokio::test]
async fn a_bad_ask_is_counted_from_a_trusted_caller_and_unread_from_any_other() {
    let bank = stamps_every_reply();
    let corrupt = || bank.handle().counters().dropped(DropCause::StampCorrupt);

    exchange(&bank, trusting_server(), &[("waitchain", "?")]).await;
    assert_eq!(corrupt(), 0);
    exchange(&bank, trusting_server(), &[("waitchain", "?"), TOKEN]).await;
    assert_eq!(corrupt(), 1);
}

#[tokio::test]
async fn an_untrusted_peer_is_not_asked_nor_given_the_token_nor_believed() {
    let clock = Clock::default();
    let (shop, bank) = (clock.node("shop"), clock.node("bank"));
    let (address, wire) = serve_eager(&bank, &clock, None).await;
    let elsewhere = ClientLayer::new().trust(|call| call.uri.host() == Some("stock"));

    for client in [ClientLayer::new().token(token()), elsewhere.token(token())] {
        let forwarded = get(address).header(ASK.0, ASK.1).header(TOKEN.0, TOKEN.1);
        let (chain, reply) =
            checkout_behind(&shop, async move { client.send(forwarded).await.unwrap() }).await;

        assert_eq!(ours(&wire.request()), NONE);
        assert_eq!(ours(&wire.reply()), ["waitchain"]);
        assert_eq!(hops(&chain), stopped_at(address));
        assert_eq!(ours(reply.headers()), NONE);
    }
}

#[tokio::test]
async fn a_bad_stamp_is_counted_and_does_not_fail_the_call() {
    let clock = Clock::default();
    let (shop, bank) = (clock.node("shop"), clock.node("bank"));
    let cases = [
        ("not a stamp".to_owned(), DropCause::StampCorrupt),
        ("A".repeat(2049), DropCause::StampOversized),
        ("AgA".to_owned(), DropCause::StampNewerVersion),
    ];
    for (stamp, cause) in cases {
        let (address, _) = serve_eager(&bank, &clock, Some(stamp)).await;

        let call = async move { trusting_client().send(get(address)).await.unwrap() };
        let (chain, reply) = checkout_behind(&shop, call).await;

        assert_eq!(reply.status(), 200);
        assert_eq!(hops(&chain), stopped_at(address));
        assert_eq!(shop.handle().counters().dropped(cause), 1, "{cause:?}");
    }
}

#[tokio::test]
async fn trust_follows_a_redirect_only_within_the_origin() {
    let clock = Clock::default();
    let (shop, bank, outsider) = (clock.node("shop"), clock.node("bank"), clock.node("outsider"));
    let (outside, wire) = serve_eager(&outsider, &clock, None).await;
    let routes = bank_routes(&clock)
        .route("/moved", any(async || Redirect::to("/")))
        .route("/away", any(async move || Redirect::to(&format!("http://{outside}/"))));
    let address = bank.serve(routes.layer(trusting_server())).await;
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let call = |path| {
        let request = client.get(format!("http://{address}/{path}"));
        async { trusting_client().send(request).await.unwrap() }
    };

    let (chain, _) = checkout_behind(&shop, call("moved")).await;
    assert_eq!(hops(&chain), THROUGH_THE_BANK);

    let (chain, reply) = checkout_behind(&shop, call("away")).await;
    assert_eq!(hops(&chain), stopped_at(address));
    assert_eq!(ours(&wire.request()), [ASK.0]);
    assert_eq!(ours(reply.headers()), NONE);
}

#[tokio::test]
async fn a_proxy_reads_the_stamp_and_gives_its_own() {
    let clock = Clock::default();
    let (shop, edge, bank) = (clock.node("shop"), clock.node("edge"), clock.node("bank"));
    let upstream = bank.serve(bank_routes(&clock).layer(trusting_server())).await;
    let client = trusting_client().layer(Client::builder(TokioExecutor::new()).build_http());
    let forward = move |mut request: Request<Body>| {
        *request.uri_mut() = format!("http://{upstream}/").parse().unwrap();
        let reply = async move { client.oneshot(request).await.unwrap() };
        async { tracing::Instrument::instrument(reply, tracing::info_span!("forward")).await }
    };
    let address = edge.serve(Router::new().fallback(forward).layer(trusting_server())).await;

    let call = async move { trusting_client().send(get(address)).await.unwrap() };
    let (chain, _) = checkout_behind(&shop, call).await;
    let [cart, reply, ledger] = THROUGH_THE_BANK;
    assert_eq!(hops(&chain), [cart, "reply held by edge (forward) 0 ms", reply, ledger]);

    let to_a_stranger = get(address).header(ASK.0, ASK.1).send().await.unwrap();
    assert_eq!(ours(to_a_stranger.headers()), NONE);
}

#[tokio::test]
async fn with_no_layer_nothing_is_asked_or_stamped() {
    let clock = Clock::default();
    let (plain, bank) = (Node::without_waitchain(), clock.node("bank"));
    let (address, wire) = serve_eager(&bank, &clock, None).await;

    let reply = plain.run(async move { trusting_client().send(get(address)).await.unwrap() }).await;
    assert_eq!(ours(&wire.request()), NONE);
    assert_eq!(ours(reply.headers()), NONE);

    let (reply, seen) = exchange(&plain, trusting_server(), &[ASK, TOKEN]).await;
    assert_eq!(ours(&reply), NONE);
    assert_eq!(ours(&seen), NONE);
}

#[tokio::test]
async fn a_caller_without_waitchain_gets_the_same_reply() {
    let clock = Clock::default();
    let bank = clock.node("bank");
    let (with, without) = (Tap::default(), Tap::default());
    let routes = bank_routes(&clock);

    get(bank.serve(without.round(routes.clone())).await).send().await.unwrap();
    get(bank.serve(with.round(routes.layer(trusting_server()))).await).send().await.unwrap();

    assert_eq!(with.reply(), without.reply());
}

#[test]
fn a_token_that_cannot_serve_is_refused() {
    let refusal = |secret: &str| Token::new(secret).unwrap_err().to_string();
    let expected = |fault| format!("the token {fault}: expected 1 to 256 visible ASCII characters");

    assert_eq!(refusal(""), expected("is empty"));
    assert_eq!(refusal(" \n"), expected("is empty"));
    assert_eq!(refusal(&"a".repeat(257)), expected("is too long"));
    for secret in ["a\r\nb", "a b", "é"] {
        assert_eq!(refusal(secret), expected("has a character that is not accepted"));
    }
    assert!(Token::new(format!("{}\n", "a".repeat(256))).is_ok());
}
