//! Stock keeps a set of bins locked while it asks the bank what the customer can afford.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use tokio::net::TcpListener;
use tonic::transport::{Channel, Endpoint};
use tower::Layer;
use tracing::{Instrument, info_span};
use tracing_subscriber::prelude::*;
use waitchain::sync::Mutex;
use waitchain::tower::{ClientLayer, ClientService, ServerLayer, Token};

use crate::bank_api::{Account, BankClient};
use crate::telemetry::{self, Propagating};

const AISLES: usize = 1000;
const UNITS_IN_AN_AISLE: u64 = 40;
const CENTS_A_UNIT: u64 = 250;

struct Stock {
    bins: Vec<Mutex<u64>>,
    bank: BankClient<Propagating<ClientService<Channel>>>,
}

pub(crate) async fn serve(listener: TcpListener, bank_url: String) -> anyhow::Result<()> {
    let (traces, _flush) = telemetry::init()?;
    let (waits, _guard) = waitchain_otlp::init()?;
    tracing_subscriber::registry().with(traces).with(waits).init();

    let channel = Endpoint::from_shared(bank_url)?.connect_lazy();
    let channel =
        ClientLayer::new().peer("bank").trust(|_| true).token(Token::from_env()?).layer(channel);
    let stock = Stock {
        bins: (0..AISLES).map(|_| Mutex::new(UNITS_IN_AN_AISLE).named("bins")).collect(),
        bank: BankClient::new(telemetry::propagation().layer(channel)),
    };
    let routes = Router::new()
        .route("/units/{customer}", get(units))
        .route("/offer/{customer}", get(offer))
        .with_state(Arc::new(stock));
    Ok(axum::serve(listener, routes.layer(ServerLayer::new().token(Token::from_env()?))).await?)
}

async fn units(
    State(stock): State<Arc<Stock>>,
    Path(customer): Path<u32>,
    headers: HeaderMap,
) -> String {
    let count = async { format!("{} units\n", stock.aisle_of(customer).lock().await) };
    count.instrument(telemetry::continuing(&headers, info_span!("GET /units"))).await
}

async fn offer(
    State(stock): State<Arc<Stock>>,
    Path(customer): Path<u32>,
    headers: HeaderMap,
) -> Result<String, StatusCode> {
    let offer = async {
        let units = stock.aisle_of(customer).lock().await;
        let balance = stock.bank.clone().balance(Account { customer }).await;
        let cents = balance.map_err(|_| StatusCode::BAD_GATEWAY)?.into_inner().cents;
        Ok(format!("{} units\n", units.min(cents / CENTS_A_UNIT)))
    };
    offer.instrument(telemetry::continuing(&headers, info_span!("GET /offer"))).await
}

impl Stock {
    fn aisle_of(&self, customer: u32) -> &Mutex<u64> {
        &self.bins[customer as usize % AISLES]
    }
}
