//! A chain crosses each real client and server.

use std::convert::Infallible;
use std::net::SocketAddr;

use axum::body::Body;
use axum::http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use waitchain::Outcome;

use crate::support::*;

async fn serve_with_hyper(bank: &Node, clock: Clock) -> SocketAddr {
    let service = trusting_server().layer(service_fn(move |_: Request<Incoming>| {
        let charge = charge(clock.clone());
        async {
            charge.await;
            Ok::<_, Infallible>(Response::new(String::new()))
        }
    }));
    bank.listen(|listener| async move {
        let connection = TokioIo::new(listener.accept().await.unwrap().0);
        let server = auto::Builder::new(TokioExecutor::new());
        let _ = server.serve_connection(connection, TowerToHyperService::new(service)).await;
    })
    .await
}

#[tokio::test]
async fn reqwest_to_axum() {
    let clock = Clock::default();
    let (shop, bank) = (clock.node("shop"), clock.node("bank"));
    let address = bank.serve(bank_routes(&clock).layer(trusting_server())).await;

    let call = async move { trusting_client().send(get(address)).await.unwrap() };
    let (chain, reply) = checkout_behind(&shop, call).await;

    assert_eq!(hops(&chain), THROUGH_THE_BANK);
    assert_eq!((chain.outcome, chain.length), (Outcome::Granted, 2));
    assert_eq!(chain.culprit().unwrap().holder.operation(), "reindex");
    assert_eq!(reply.url().as_str(), format!("http://{address}/"));
    assert_eq!(ours(reply.headers()), [""; 0]);
}

#[tokio::test]
async fn hyper_to_hyper_over_each_version() {
    for is_http2 in [false, true] {
        let clock = Clock::default();
        let (shop, bank) = (clock.node("shop"), clock.node("bank"));
        let address = serve_with_hyper(&bank, clock).await;
        let client = Client::builder(TokioExecutor::new()).http2_only(is_http2).build_http();
        let request = Request::get(format!("http://{address}/")).body(Body::empty()).unwrap();

        let call = trusting_client().layer(client).oneshot(request);
        let (chain, reply) = checkout_behind(&shop, call).await;

        assert_eq!(hops(&chain), THROUGH_THE_BANK, "HTTP/2: {is_http2}");
        assert_eq!(ours(reply.unwrap().headers()), [""; 0]);
    }
}

#[tokio::test]
async fn tonic_to_tonic_whether_the_call_succeeds_or_fails() {
    let clock = Clock::default();
    let (shop, bank) = (clock.node("shop"), clock.node("bank"));
    let address = grpc::serve_bank(&bank, &clock).await;
    let call = |account| grpc::call_bank(trusting_client(), address, account);

    let (chain, reply) = checkout_behind(&shop, call("open")).await;
    assert_eq!(hops(&chain), THROUGH_THE_BANK);
    assert_eq!(ours(reply.unwrap().metadata().as_ref()), [""; 0]);

    let (chain, reply) = checkout_behind(&shop, call("closed")).await;
    let status = reply.unwrap_err();
    assert_eq!(hops(&chain), THROUGH_THE_BANK);
    assert_eq!(status.code(), tonic::Code::NotFound);
    assert_eq!(ours(status.metadata().as_ref()), [""; 0]);
}

#[tokio::test]
async fn behind_a_buffer_the_wait_is_still_the_callers() {
    let clock = Clock::default();
    let (shop, bank) = (clock.node("shop"), clock.node("bank"));
    let address = serve_with_hyper(&bank, clock).await;

    let (chain, _) = checkout_behind(&shop, async move {
        let client = Client::builder(TokioExecutor::new()).build_http();
        let client = ServiceBuilder::new().buffer(1).layer(trusting_client()).service(client);
        let request = Request::get(format!("http://{address}/")).body(Body::empty()).unwrap();
        client.oneshot(request).await.unwrap()
    })
    .await;

    assert_eq!(hops(&chain), THROUGH_THE_BANK);
}

#[tokio::test]
async fn a_request_is_not_blamed_for_the_one_before_it_on_the_connection() {
    let clock = Clock::default();
    let (shop, bank) = (clock.node("shop"), clock.node("bank"));
    let slow = clock.clone();
    let audit = move || async move {
        tracing::info_span!("audit").in_scope(|| slow.advance_micros(300_000));
    };
    let routes = bank_routes(&clock).route("/audit", axum::routing::get(audit));
    let address = bank.serve(routes.layer(trusting_server())).await;
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let call = |path| {
        let request = client.get(format!("http://{address}/{path}"));
        async { trusting_client().send(request).await.unwrap().text().await.unwrap() }
    };

    checkout_behind(&shop, call("")).await;
    let (chain, _) = checkout_behind(&shop, call("audit")).await;

    assert_eq!(hops(&chain), [THROUGH_THE_BANK[0], "reply held by bank (audit) 300 ms"]);
    assert_eq!(chain.length, 1);
}
