//! The bank over tonic. The health service stands in for its API, as it comes already generated.

use std::net::SocketAddr;

use tonic::codegen::BoxStream;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic::{Request, Response, Status};
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tower::Layer;
use waitchain::tower::ClientLayer;

use super::{Clock, Node, charge, ours, trusting_server};

struct Bank(Clock);

#[tonic::async_trait]
impl Health for Bank {
    type WatchStream = BoxStream<HealthCheckResponse>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        assert_eq!(ours(request.metadata().as_ref()), [""; 0]);
        charge(self.0.clone()).await;
        match request.into_inner().service.as_str() {
            "open" => Ok(Response::new(HealthCheckResponse::default())),
            account => Err(Status::not_found(account)),
        }
    }

    async fn watch(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        Err(Status::unimplemented("watch"))
    }
}

pub(crate) async fn serve_bank(bank: &Node, clock: &Clock) -> SocketAddr {
    let service = HealthServer::new(Bank(clock.clone()));
    bank.listen(|listener| async {
        let server = Server::builder().layer(trusting_server()).add_service(service);
        server.serve_with_incoming(TcpIncoming::from(listener)).await.unwrap();
    })
    .await
}

/// The call fails for any account but `open`.
pub(crate) async fn call_bank(
    layer: ClientLayer,
    address: SocketAddr,
    account: &str,
) -> Result<Response<HealthCheckResponse>, Status> {
    let channel = Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy();
    let mut client = HealthClient::new(layer.layer(channel));
    client.check(HealthCheckRequest { service: account.to_owned() }).await
}
