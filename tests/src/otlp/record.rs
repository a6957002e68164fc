//! What the receiver has got, and what it is to answer.

use std::collections::{HashMap, VecDeque};
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

use http::HeaderMap;

use super::decoded::{Point, Span};

/// A kind of request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Signal {
    Traces,
    Metrics,
}

/// What to do with a request. Only the first three keep what is in it.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Reply {
    /// Full success.
    #[default]
    Accept,
    /// Full success, after this long.
    Slow(Duration),
    /// Partial success: this many spans or points, from the end, are rejected.
    Partial(usize),
    /// This HTTP status, over either protocol.
    Http(u16),
    /// This HTTP status with this `Retry-After`.
    RetryAfter(u16, String),
    /// This gRPC status, with a `RetryInfo` if there is a delay.
    Grpc(tonic::Code, Option<Duration>),
    /// HTTP 200 with these headers and this body.
    Raw(Vec<(&'static str, &'static str)>, Vec<u8>),
    /// The connection or stream is closed with no answer.
    HangUp,
    /// No answer, ever.
    Silent,
}

/// One request, whatever was answered.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Request {
    pub signal: Signal,
    pub is_grpc: bool,
    pub path: String,
    pub headers: HeaderMap,
    /// The body's size as it was sent.
    pub bytes: usize,
    pub at: Instant,
}

/// Every request, and the spans and points that were accepted, each in order of arrival.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct Received {
    pub requests: Vec<Request>,
    pub spans: Vec<Span>,
    pub points: Vec<Point>,
}

impl Received {
    /// The requests of one kind.
    pub fn requests_of(&self, signal: Signal) -> Vec<&Request> {
        self.requests.iter().filter(|request| request.signal == signal).collect()
    }

    /// The spans with this name.
    pub fn named(&self, name: &str) -> Vec<&Span> {
        self.spans.iter().filter(|span| span.name == name).collect()
    }

    /// The hop spans under `parent`, each before those under it.
    pub fn hops_under(&self, parent: &Span) -> Vec<&Span> {
        let is_hop = |span: &Span| span.attributes.0.contains_key("waitchain.hop");
        let children = self.spans.iter().filter(|span| span.is_child_of(parent) && is_hop(span));
        children.flat_map(|hop| [hop].into_iter().chain(self.hops_under(hop))).collect()
    }
}

#[derive(Default)]
pub(super) struct Record {
    received: Mutex<Received>,
    changed: Condvar,
    scripts: Mutex<HashMap<Signal, VecDeque<Reply>>>,
    unscripted: Mutex<Reply>,
}

impl Record {
    pub(super) fn script(&self, signal: Signal, replies: impl IntoIterator<Item = Reply>) {
        self.scripts.lock().unwrap().entry(signal).or_default().extend(replies);
    }

    pub(super) fn always(&self, reply: Reply) {
        *self.unscripted.lock().unwrap() = reply;
    }

    pub(super) fn next_reply(&self, signal: Signal) -> Reply {
        let scripted = self.scripts.lock().unwrap().entry(signal).or_default().pop_front();
        scripted.unwrap_or_else(|| self.unscripted.lock().unwrap().clone())
    }

    pub(super) fn add(&self, change: impl FnOnce(&mut Received)) {
        change(&mut self.received.lock().unwrap());
        self.changed.notify_all();
    }

    /// On a timeout, gives what there is.
    pub(super) fn wait_until<T>(
        &self,
        timeout: Duration,
        mut find: impl FnMut(&Received) -> Option<T>,
    ) -> Result<T, Received> {
        let mut found = None;
        let (received, _) = (self.changed)
            .wait_timeout_while(self.received.lock().unwrap(), timeout, |received| {
                found = find(received);
                found.is_none()
            })
            .unwrap();
        found.ok_or_else(|| received.clone())
    }
}
