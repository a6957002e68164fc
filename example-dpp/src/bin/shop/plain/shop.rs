//! The shop faces the public. It keeps a cart locked while it asks stock what to put in it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{get, post, put};
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tracing::{Instrument, info_span};
use tracing_subscriber::prelude::*;

use crate::telemetry;

const CARTS: usize = 1024;

struct Shop {
    carts: Vec<Mutex<String>>,
    next_guest: AtomicUsize,
    http: reqwest::Client,
    stock_url: String,
}

pub(crate) async fn serve(listener: TcpListener, stock_url: String) -> anyhow::Result<()> {
    let (traces, _flush) = telemetry::init()?;
    tracing_subscriber::registry().with(traces).init();

    let shop = Shop {
        carts: (0..CARTS).map(|_| Mutex::new(String::new())).collect(),
        next_guest: AtomicUsize::new(0),
        http: reqwest::Client::builder().no_proxy().build()?,
        stock_url,
    };
    let routes = Router::new()
        .route("/quote", get(quote))
        .route("/quote/{customer}", get(quote))
        .route("/cart/{customer}", put(refresh))
        .route("/checkout/{customer}", post(checkout))
        .with_state(Arc::new(shop));
    Ok(axum::serve(listener, routes).await?)
}

async fn quote(
    State(shop): State<Arc<Shop>>,
    customer: Option<Path<usize>>,
    headers: HeaderMap,
) -> Result<String, StatusCode> {
    let next_guest = || shop.next_guest.fetch_add(1, Relaxed) % CARTS;
    let customer = customer.map_or_else(next_guest, |Path(customer)| customer);
    let span = telemetry::continuing(&headers, info_span!("GET /quote"));
    shop.fill_cart(customer, "offer").instrument(span).await.map_err(|_| StatusCode::BAD_GATEWAY)
}

async fn refresh(
    State(shop): State<Arc<Shop>>,
    Path(customer): Path<usize>,
    headers: HeaderMap,
) -> Result<String, StatusCode> {
    let span = telemetry::continuing(&headers, info_span!("PUT /cart"));
    shop.fill_cart(customer, "units").instrument(span).await.map_err(|_| StatusCode::BAD_GATEWAY)
}

async fn checkout(
    State(shop): State<Arc<Shop>>,
    Path(customer): Path<usize>,
    headers: HeaderMap,
) -> String {
    let checkout = async { std::mem::take(&mut *shop.carts[customer % CARTS].lock().await) };
    checkout.instrument(telemetry::continuing(&headers, info_span!("POST /checkout"))).await
}

impl Shop {
    async fn fill_cart(&self, customer: usize, route: &str) -> reqwest::Result<String> {
        let mut cart = self.carts[customer % CARTS].lock().await;
        let url = format!("{}/{route}/{customer}", self.stock_url);
        let request = self.http.get(url).headers(telemetry::traceparent());
        let reply = request.send().await?;
        *cart = reply.error_for_status()?.text().await?;
        Ok(cart.clone())
    }
}
