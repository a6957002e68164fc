//! An OTLP receiver on loopback, which decodes what it gets and can be told to misbehave.
//!
//! One port serves HTTP/protobuf and gRPC, with or without gzip. It runs on a thread of its own.
//!
//! ```
//! use waitchain_tests::otlp::{Receiver, Reply, Signal};
//!
//! let receiver = Receiver::start();
//! receiver.script(Signal::Traces, [Reply::Http(503), Reply::Accept]);
//! // Give `receiver.endpoint()` to an exporter, then `receiver.wait_for_span(..)`.
//! assert!(receiver.spans().is_empty());
//! ```

mod decoded;
mod record;
mod server;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::TcpSocket;

pub use decoded::{Attributes, Context, Data, Link, Point, Span, Value, hex};
pub use record::{Received, Reply, Request, Signal};

use record::Record;
use server::Server;

/// How long the `wait_*` methods wait before they panic.
const PATIENCE: Duration = Duration::from_secs(60);

/// The receiver. Dropping it stops it.
pub struct Receiver {
    address: SocketAddr,
    tls: Option<Arc<rustls::ServerConfig>>,
    record: Arc<Record>,
    /// Keeps the port ours, and refuses connections, until the server takes it.
    socket: Mutex<Option<TcpSocket>>,
    server: Mutex<Option<Server>>,
}

impl Receiver {
    /// Listens on a free port, and accepts everything.
    pub fn start() -> Self {
        let receiver = Self::absent();
        receiver.listen();
        receiver
    }

    /// As [`start`](Self::start), behind TLS.
    pub fn start_tls(mut config: rustls::ServerConfig) -> Self {
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let receiver = Self { tls: Some(Arc::new(config)), ..Self::absent() };
        receiver.listen();
        receiver
    }

    /// Takes a free port, and refuses connections to it until [`listen`](Self::listen).
    pub fn absent() -> Self {
        let socket = TcpSocket::new_v4().expect("a socket");
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).expect("a free loopback port");
        Self {
            address: socket.local_addr().expect("a bound socket"),
            tls: None,
            record: Arc::default(),
            socket: Mutex::new(Some(socket)),
            server: Mutex::default(),
        }
    }

    /// Starts an [`absent`](Self::absent) receiver.
    pub fn listen(&self) {
        let socket = self.socket.lock().unwrap().take().expect("not listening yet");
        let server = Server::start(socket, self.tls.clone(), Arc::clone(&self.record));
        *self.server.lock().unwrap() = Some(server);
    }

    /// The value for `OTEL_EXPORTER_OTLP_ENDPOINT`, with either protocol.
    pub fn endpoint(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Answers the next requests of `signal` with `replies`, in order.
    pub fn script(&self, signal: Signal, replies: impl IntoIterator<Item = Reply>) {
        self.record.script(signal, replies);
    }

    /// Answers every request that no script covers with `reply`.
    pub fn always(&self, reply: Reply) {
        self.record.always(reply);
    }

    /// Everything so far.
    pub fn received(&self) -> Received {
        self.wait_until("nothing", |received| Some(received.clone()))
    }

    /// The spans accepted so far.
    pub fn spans(&self) -> Vec<Span> {
        self.received().spans
    }

    /// Blocks until `find` finds something, and panics, naming `what`, if it has not in a minute.
    #[track_caller]
    pub fn wait_until<T>(&self, what: &str, find: impl FnMut(&Received) -> Option<T>) -> T {
        match self.record.wait_until(PATIENCE, find) {
            Ok(found) => found,
            Err(got) => {
                let spans: Vec<_> = got.spans.iter().map(|s| (s.service(), &s.name)).collect();
                let requests = got.requests.len();
                panic!("waited in vain for {what}; got {requests} requests and the spans {spans:?}")
            }
        }
    }

    /// The first span that is `wanted`, once it has come.
    #[track_caller]
    pub fn wait_for_span(&self, wanted: impl Fn(&Span) -> bool) -> Span {
        self.wait_until("a span", |got| got.spans.iter().find(|span| wanted(span)).cloned())
    }

    /// The latest point of the metric `name` that is `wanted`, once one has come.
    #[track_caller]
    pub fn wait_for_point(&self, name: &str, wanted: impl Fn(&Point) -> bool) -> Point {
        self.wait_until(name, |got| {
            got.points.iter().rfind(|point| point.name == name && wanted(point)).cloned()
        })
    }
}
