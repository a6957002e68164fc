//! Two services that deadlock on any order, set up by the `OTEL_*` and `WAITCHAIN_*` variables.
//!
//! `callback shop` serves HTTP: `/order` holds the cart and calls the bank over gRPC. `callback bank`
//! then calls the shop's `/confirm`, which wants the cart. Each prints its address, and reads its
//! peer's from stdin. The health service stands in for the bank's API, as it comes already generated.

use std::error::Error;
use std::{env, io};

use axum::Router;
use axum::routing::post;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tokio::net::TcpListener;
use tonic::codegen::BoxStream;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic::{Request, Response, Status};
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tower::Layer;
use tracing::{Instrument, info_span};
use tracing_subscriber::prelude::*;
use waitchain::sync::Mutex;
use waitchain::tower::{ClientLayer, FollowingLayer, ServerLayer, Token};

static CART: Mutex<()> = Mutex::const_new(()).named("cart");

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    // Its own spans are sampled but never sent, as a stuck request's are.
    let tracer = SdkTracerProvider::builder().build().tracer("callback");
    let (waits, _guard) = waitchain_otlp::init()?;
    let spans = tracing_opentelemetry::layer().with_tracer(tracer);
    tracing_subscriber::registry().with(spans).with(waits).init();

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?);
    let peer = format!("http://{}", io::stdin().lines().next().ok_or("no peer was given")??);
    let calls = ClientLayer::new().trust(|_| true).token(Token::from_env()?).follow_stalls();
    let server = ServerLayer::new().token(Token::from_env()?).answer_stalls();

    if env::args().nth(1).is_some_and(|role| role == "bank") {
        let http = reqwest::Client::builder().no_proxy().build()?;
        let bank = HealthServer::new(Bank { http, calls, shop: peer });
        let server = Server::builder().layer(server).add_service(bank);
        return Ok(server.serve_with_incoming(TcpIncoming::from(listener)).await?);
    }
    let bank = HealthClient::new(calls.layer(Endpoint::from_shared(peer)?.connect_lazy()));
    let order = move || {
        let order = async move {
            let _cart = CART.lock().await;
            let _ = { bank }.check(HealthCheckRequest::default()).await;
        };
        // In a task of its own, so that it goes on when the customer hangs up.
        tokio::spawn(order.instrument(info_span!("order")));
        async {}
    };
    let confirm = || async { drop(CART.lock().await) }.instrument(info_span!("confirm"));
    let routes = Router::new().route("/order", post(order)).route("/confirm", post(confirm));
    Ok(axum::serve(listener, routes.layer(server)).await?)
}

struct Bank {
    http: reqwest::Client,
    calls: FollowingLayer,
    shop: String,
}

#[tonic::async_trait]
impl Health for Bank {
    type WatchStream = BoxStream<HealthCheckResponse>;

    async fn check(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let confirm = self.calls.send(self.http.post(format!("{}/confirm", self.shop)));
        let reply = confirm.instrument(info_span!("charge")).await;
        reply
            .map(|_| Response::new(HealthCheckResponse::default()))
            .map_err(|error| Status::from_error(error.into()))
    }

    async fn watch(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        Err(Status::unimplemented("watch"))
    }
}
