//! The receiver that Alertmanager calls.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::post;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use crate::servers::{eventually, variable};

pub(crate) struct Webhook {
    alerts: Arc<Mutex<Vec<Value>>>,
    _server: Runtime,
}

impl Webhook {
    pub(crate) fn start() -> Self {
        let alerts = Arc::<Mutex<Vec<Value>>>::default();
        let inbox = Arc::clone(&alerts);
        let receive = async move |body: String| {
            let message: Value = serde_json::from_str(&body).unwrap();
            inbox.lock().unwrap().extend_from_slice(message["alerts"].as_array().unwrap());
        };
        let server = Runtime::new().unwrap();
        let listener = server.block_on(TcpListener::bind(variable("STACK_WEBHOOK_ADDR"))).unwrap();
        let routes = Router::new().route("/alerts", post(receive));
        server.spawn(async { axum::serve(listener, routes).await });
        Self { alerts, _server: server }
    }

    /// Every notice so far about `service`.
    pub(crate) fn about(&self, service: &str) -> Vec<Value> {
        let alerts = self.alerts.lock().unwrap();
        alerts.iter().filter(|alert| alert["labels"]["service_name"] == service).cloned().collect()
    }

    /// Waits for the alert with exactly these labels to be `firing` or `resolved`.
    pub(crate) fn wait_for(&self, status: &str, labels: &Value) -> Value {
        eventually(&format!("{labels} to be {status}"), || {
            let alerts = self.alerts.lock().unwrap();
            alerts.iter().find(|it| it["status"] == status && it["labels"] == *labels).cloned()
        })
    }
}
