//! One neighbour, and the fork shared with it. All of waitchain's instrumentation is here.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanContext, TraceContextExt};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tokio::io::{BufReader, WriteHalf};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use waitchain::{Hold, Wait};

use super::wire::{Connection, Message};
use crate::lines;
use crate::report::Failure;
use crate::seat::Seat;
use crate::table::fork_name;

/// A neighbour's index, and what came from it. `None` is the end of its connection.
pub(super) type Arrival = (usize, io::Result<Option<Message>>);

pub(super) struct Neighbour {
    pub(super) name: String,
    pub(super) is_ready: bool,
    pub(super) takes_interims: bool,
    pub(super) is_full: bool,
    /// The span that gave us the fork, until a meal links to it.
    pub(super) giver: Option<SpanContext>,
    fork: String,
    writer: WriteHalf<Connection>,
    patience: Duration,
    /// From our request until the fork comes.
    wait: Option<Wait>,
    /// From its request until the fork goes.
    hold: Option<Hold>,
}

impl Neighbour {
    /// Starts passing the messages of `seat`'s peer number `index` to `inbox`.
    pub(super) fn new(
        seat: &Seat,
        index: usize,
        connection: Connection,
        inbox: mpsc::Sender<Arrival>,
    ) -> Self {
        let (reader, writer) = tokio::io::split(connection);
        tokio::spawn(async move {
            let mut reader = BufReader::new(reader);
            loop {
                let arrival = lines::read(&mut reader).await;
                let is_last = !matches!(arrival, Ok(Some(_)));
                if inbox.send((index, arrival)).await.is_err() || is_last {
                    break;
                }
            }
        });
        let name = seat.peers[index].name.clone();
        Self {
            fork: fork_name(&seat.name, &name),
            name,
            is_ready: false,
            takes_interims: false,
            is_full: false,
            giver: None,
            writer,
            patience: seat.habits.starve_after,
            wait: None,
            hold: None,
        }
    }

    pub(super) async fn request_fork(&mut self) -> Result<(), Failure> {
        self.wait = Some(Wait::begin(&self.fork));
        self.send(&Message::Request).await
    }

    pub(super) fn request_arrived(&mut self) {
        self.hold = Some(Hold::on_request(None));
    }

    /// If it is waiting for our fork, tells it what we are waiting for in turn.
    pub(super) async fn send_interim(&mut self) -> Result<(), Failure> {
        let hold = self.hold.as_ref().filter(|_| self.takes_interims);
        let Some(stamp) = hold.and_then(Hold::interim) else { return Ok(()) };
        let mut headers = HashMap::new();
        waitchain_otlp::inject(&stamp, &mut headers);
        self.send(&Message::Holding { headers }).await
    }

    pub(super) fn interim_arrived(&self, headers: &HashMap<String, String>) {
        if let (Some(wait), Some(stamp)) = (&self.wait, waitchain_otlp::extract(headers)) {
            wait.update(stamp);
        }
    }

    pub(super) async fn give_fork(&mut self) -> Result<(), Failure> {
        let mut headers = HashMap::new();
        TraceContextPropagator::new().inject_context(&Span::current().context(), &mut headers);
        if let Some(stamp) = self.hold.take().and_then(Hold::stamp) {
            waitchain_otlp::inject(&stamp, &mut headers);
        }
        self.send(&Message::Fork { headers }).await
    }

    pub(super) fn fork_arrived(&mut self, headers: &HashMap<String, String>) {
        if let Some(wait) = self.wait.take() {
            wait.end(waitchain_otlp::extract(headers));
        }
        let giver = TraceContextPropagator::new().extract_with_context(&Context::new(), headers);
        self.giver = Some(giver.span().span_context().clone());
    }

    pub(super) async fn send(&mut self, message: &Message) -> Result<(), Failure> {
        match timeout(self.patience, lines::write(&mut self.writer, message)).await {
            Ok(written) => written.map_err(|_| self.left()),
            Err(_) => Err(Failure::new(format!("{} has stopped reading", self.name))),
        }
    }

    pub(super) fn left(&self) -> Failure {
        Failure { reason: format!("{} left the table", self.name), is_knock_on: true }
    }
}
