//! Chains, from the Layer's sink to the collector. All of a chain's spans go in one request.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_ENCODING;
use http::{Request, Response};
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{RetryPolicy, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_proto::tonic::trace::v1::Span;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{SpanData, SpanExporter as _};
use prost::Message;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Mutex, mpsc};
use waitchain::{Chain, Sink};

use super::courier::Courier;
use super::ledger::Ledger;
use super::orders::Inbox;
use crate::encode::spans;
use crate::error::Error;
use crate::transport::{Payload, Transport};

/// How long a chain waits for others to share its request.
const LINGER: Duration = Duration::from_millis(100);
/// Long enough for a collector to restart.
const PATIENCE: Duration = Duration::from_secs(30);
/// A request takes no more chains once it is this big. The largest chain and the largest resource
/// add less than as much again, so it stays far below the 4 MiB that a Collector takes.
const FULL_REQUEST_BYTES: usize = 512 * 1024;

/// Never waits, so that a slow collector does not hold up the Layer's other sinks.
pub(crate) struct Intake {
    queue: mpsc::Sender<Chain>,
    ledger: Arc<Ledger>,
}

impl Intake {
    pub(super) fn new(capacity: usize, ledger: &Arc<Ledger>) -> (Self, mpsc::Receiver<Chain>) {
        let (queue, receiver) = mpsc::channel(capacity);
        (Self { queue, ledger: Arc::clone(ledger) }, receiver)
    }
}

impl Sink for Intake {
    fn report(&mut self, chain: &Chain) {
        let room = match self.queue.try_reserve() {
            Ok(room) => Some(room),
            Err(TrySendError::Full(())) => None,
            // The exporter is shut down, or turned off.
            Err(TrySendError::Closed(())) => return,
        };
        self.ledger.update(|accounts| match room {
            Some(_) => accounts.accepted += 1,
            None => accounts.queue_full += 1,
        });
        if let Some(room) = room {
            room.send(chain.clone());
        }
    }
}

pub(super) struct Traces {
    exporter: SpanExporter,
    client: Client,
    ledger: Arc<Ledger>,
    inbox: Inbox,
}

impl Traces {
    pub(super) fn new(
        transport: Transport,
        ledger: &Arc<Ledger>,
        inbox: &Inbox,
    ) -> Result<Self, Error> {
        let origin = transport.origin();
        let courier = Courier::new(transport, Arc::clone(ledger), inbox.clone(), PATIENCE);
        let client = Client(Arc::new(Mutex::new(Delivery { courier, rejected_spans: 0 })));
        // The protocol and the client are named, as the defaults depend on the host's features.
        let exporter = SpanExporter::builder()
            .with_http()
            .with_protocol(opentelemetry_otlp::Protocol::HttpBinary)
            .with_endpoint(origin)
            .with_http_client(client.clone())
            .with_retry_policy(RetryPolicy::disabled())
            .build()
            .map_err(Error::new)?;
        Ok(Self { exporter, client, ledger: Arc::clone(ledger), inbox: inbox.clone() })
    }

    /// Ends once the sink is gone and the queue is empty.
    pub(super) async fn run(mut self, mut queue: mpsc::Receiver<Chain>, resource: &Resource) {
        self.exporter.set_resource(resource);
        while let Some(first) = queue.recv().await {
            if queue.is_empty() {
                let flush = self.inbox.until(|orders| orders.flush_by.is_some());
                let _ = tokio::time::timeout(LINGER, flush).await;
            }
            let (spans, chains) = Self::batch(first, &mut queue);
            let failed = match self.exporter.export(spans).await {
                // The collector does not say which spans it rejected: each may have spoilt a chain.
                Ok(()) => self.client.0.lock().await.rejected_spans.min(chains),
                Err(_) => chains,
            };
            self.ledger.update(|accounts| {
                accounts.export_failed += failed;
                accounts.exported += chains - failed;
            });
        }
    }

    /// The spans of one request, and how many chains they are.
    fn batch(first: Chain, queue: &mut mpsc::Receiver<Chain>) -> (Vec<SpanData>, u64) {
        let (mut batch, mut chains, mut bytes) = (Vec::new(), 0, 0);
        let mut next = Some(first);
        while let Some(chain) = next {
            for span in spans::of_chain(&chain) {
                bytes += Span::from(span.clone()).encoded_len();
                batch.push(span);
            }
            chains += 1;
            next = (bytes < FULL_REQUEST_BYTES).then(|| queue.try_recv().ok()).flatten();
        }
        (batch, chains)
    }
}

/// Carries opentelemetry-otlp's requests, over gRPC too: its own clients hide a partial success.
#[derive(Clone)]
struct Client(Arc<Mutex<Delivery>>);

struct Delivery {
    courier: Courier,
    /// In the latest request that the collector took.
    rejected_spans: u64,
}

#[async_trait::async_trait]
impl HttpClient for Client {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        // It compresses if the variables say so, whatever our builder was told.
        let is_gzip = request.headers().contains_key(CONTENT_ENCODING);
        let payload = Payload { bytes: request.into_body(), is_gzip };
        let mut delivery = self.0.lock().await;
        delivery.rejected_spans = delivery.courier.deliver(payload).await.ok_or("not delivered")?;
        Ok(Response::default())
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
