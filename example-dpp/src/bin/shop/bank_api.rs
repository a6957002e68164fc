//! The bank's gRPC API, in the shape that tonic generates, so that building needs no `protoc`.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::http::{self, uri::PathAndQuery};
use tonic::body::Body;
use tonic::client::GrpcService;
use tonic::codegen::BoxFuture;
use tonic::server::NamedService;
use tonic::{Request, Response, Status};
use tonic_prost::ProstCodec;

const BALANCE: &str = "/shop.Bank/Balance";

#[derive(Clone, prost::Message)]
pub(crate) struct Account {
    #[prost(uint32, tag = "1")]
    pub(crate) customer: u32,
}

#[derive(Clone, prost::Message)]
pub(crate) struct Money {
    #[prost(uint64, tag = "1")]
    pub(crate) cents: u64,
}

pub(crate) trait Bank: Send + Sync + 'static {
    fn balance(
        self: Arc<Self>,
        request: Request<Account>,
    ) -> impl Future<Output = Result<Response<Money>, Status>> + Send;
}

#[derive(Clone)]
pub(crate) struct BankClient<T>(tonic::client::Grpc<T>);

impl<T: GrpcService<Body, ResponseBody = Body>> BankClient<T> {
    pub(crate) fn new(channel: T) -> Self {
        Self(tonic::client::Grpc::new(channel))
    }

    pub(crate) async fn balance(&mut self, account: Account) -> Result<Response<Money>, Status> {
        self.0.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let path = PathAndQuery::from_static(BALANCE);
        self.0.unary(Request::new(account), path, ProstCodec::default()).await
    }
}

pub(crate) struct BankServer<T>(pub(crate) Arc<T>);

impl<T> Clone for BankServer<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> NamedService for BankServer<T> {
    const NAME: &'static str = "shop.Bank";
}

impl<T: Bank> tower::Service<http::Request<Body>> for BankServer<T> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let bank = Arc::clone(&self.0);
        Box::pin(async move {
            if request.uri().path() != BALANCE {
                return Ok(Status::unimplemented(request.uri().path()).into_http());
            }
            let balance = tower::service_fn(move |request| Arc::clone(&bank).balance(request));
            Ok(tonic::server::Grpc::new(ProstCodec::default()).unary(balance, request).await)
        })
    }
}
