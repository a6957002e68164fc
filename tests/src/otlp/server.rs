//! The receiver's thread. gRPC is served by tonic, so that it shares no code with the exporter.

use std::io::Read;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use bytes::Bytes;
use flate2::read::GzDecoder;
use http::Response;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, RETRY_AFTER};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use opentelemetry_proto::tonic::collector::metrics::v1 as metrics;
use opentelemetry_proto::tonic::collector::metrics::v1::metrics_service_server::{
    MetricsService, MetricsServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1 as trace;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use prost::Message;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;
use tokio_rustls::TlsAcceptor;
use tonic::body::Body;
use tonic::codec::CompressionEncoding::Gzip;
use tonic_types::{ErrorDetails, StatusExt};
use tower::Service;

use super::decoded;
use super::record::{Record, Reply, Request, Signal};

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(super) struct Server(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Server {
    /// Returns once it listens.
    pub(super) fn start(
        socket: TcpSocket,
        tls: Option<Arc<rustls::ServerConfig>>,
        record: Arc<Record>,
    ) -> Self {
        let (stop, stopped) = oneshot::channel();
        let (listening, is_listening) = mpsc::channel();
        let thread = thread::spawn(move || {
            let _unseen = tracing::dispatcher::set_default(&tracing::Dispatch::none());
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.expect("a runtime").block_on(async {
                let listener = socket.listen(1024).expect("a bound socket");
                listening.send(()).expect("a caller");
                tokio::spawn(accept(listener, tls.map(TlsAcceptor::from), record));
                let _ = stopped.await;
            });
        });
        is_listening.recv().expect("a listening server");
        Self(Some((stop, thread)))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, record: Arc<Record>) {
    while let Ok((stream, _)) = listener.accept().await {
        let (tls, record) = (tls.clone(), Arc::clone(&record));
        tokio::spawn(async move {
            stream.set_nodelay(true)?;
            match tls {
                Some(tls) => serve(tls.accept(stream).await?, record).await,
                None => serve(stream, record).await,
            }
        });
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    record: Arc<Record>,
) -> Result<(), Failure> {
    let service = hyper::service::service_fn(move |request| answer(request, Arc::clone(&record)));
    auto::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(stream), service).await
}

async fn answer(
    request: http::Request<Incoming>,
    record: Arc<Record>,
) -> Result<Response<Body>, Failure> {
    let (head, body) = request.into_parts();
    let body = body.collect().await?.to_bytes();
    let path = head.uri.path().to_owned();
    let signal = if path.contains("trace") { Signal::Traces } else { Signal::Metrics };
    let is_grpc = match head.headers.get(CONTENT_TYPE).map(|value| value.as_bytes()) {
        Some(b"application/grpc") => true,
        Some(b"application/x-protobuf") => false,
        _ => return Ok(Response::builder().status(415).body(Body::empty())?),
    };
    let reply = record.next_reply(signal);
    let (headers, bytes, at) = (head.headers.clone(), body.len(), Instant::now());
    record.add(|got| got.requests.push(Request { signal, is_grpc, path, headers, bytes, at }));

    let response = Response::builder();
    let rejected = match reply {
        Reply::Accept => 0,
        Reply::Partial(rejected) => rejected,
        Reply::Slow(delay) => {
            tokio::time::sleep(delay).await;
            0
        }
        Reply::Http(status) => return Ok(response.status(status).body(Body::empty())?),
        Reply::RetryAfter(status, delay) => {
            return Ok(response.status(status).header(RETRY_AFTER, delay).body(Body::empty())?);
        }
        Reply::Grpc(code, delay) => {
            let details = delay.map(Some).map(ErrorDetails::with_retry_info).unwrap_or_default();
            return Ok(tonic::Status::with_error_details(code, "scripted", details).into_http());
        }
        Reply::Raw(headers, body) => {
            let response = headers.into_iter().fold(response, |r, (name, v)| r.header(name, v));
            return Ok(response.body(full(body))?);
        }
        Reply::HangUp => return Err("hung up".into()),
        Reply::Silent => std::future::pending().await,
    };
    let keeper = Keeper { record, rejected };
    let request = http::Request::from_parts(head, body);
    if is_grpc {
        keeper.over_grpc(signal, request).await
    } else {
        keeper.over_http(signal, request)
    }
}

fn full(bytes: impl Into<Bytes>) -> Body {
    Body::new(Full::new(bytes.into()))
}

/// Keeps what is in one request.
struct Keeper {
    record: Arc<Record>,
    rejected: usize,
}

impl Keeper {
    async fn over_grpc(
        self,
        signal: Signal,
        request: http::Request<Bytes>,
    ) -> Result<Response<Body>, Failure> {
        let request = request.map(full);
        let response = match signal {
            Signal::Traces => {
                TraceServiceServer::new(self).accept_compressed(Gzip).call(request).await
            }
            Signal::Metrics => {
                MetricsServiceServer::new(self).accept_compressed(Gzip).call(request).await
            }
        };
        Ok(response?)
    }

    fn over_http(
        self,
        signal: Signal,
        request: http::Request<Bytes>,
    ) -> Result<Response<Body>, Failure> {
        let mut message = Vec::new();
        match request.headers().get(CONTENT_ENCODING) {
            Some(_) => GzDecoder::new(&request.body()[..]).read_to_end(&mut message)?,
            None => (&request.body()[..]).read_to_end(&mut message)?,
        };
        let answer = match signal {
            Signal::Traces => self.keep_spans(Message::decode(&*message)?).encode_to_vec(),
            Signal::Metrics => self.keep_points(Message::decode(&*message)?).encode_to_vec(),
        };
        Ok(Response::builder().header(CONTENT_TYPE, "application/x-protobuf").body(full(answer))?)
    }

    fn keep_spans(
        &self,
        request: trace::ExportTraceServiceRequest,
    ) -> trace::ExportTraceServiceResponse {
        let (spans, rejected) = self.sift(decoded::spans(request));
        self.record.add(|got| got.spans.extend(spans));
        let partial = |rejected_spans| trace::ExportTracePartialSuccess {
            rejected_spans,
            error_message: "scripted".to_owned(),
        };
        trace::ExportTraceServiceResponse { partial_success: rejected.map(partial) }
    }

    fn keep_points(
        &self,
        request: metrics::ExportMetricsServiceRequest,
    ) -> metrics::ExportMetricsServiceResponse {
        let (points, rejected) = self.sift(decoded::points(request));
        self.record.add(|got| got.points.extend(points));
        let partial = |rejected_data_points| metrics::ExportMetricsPartialSuccess {
            rejected_data_points,
            error_message: "scripted".to_owned(),
        };
        metrics::ExportMetricsServiceResponse { partial_success: rejected.map(partial) }
    }

    /// What is kept, and how many are not, if any.
    fn sift<T>(&self, mut items: Vec<T>) -> (Vec<T>, Option<i64>) {
        let rejected = self.rejected.min(items.len());
        items.truncate(items.len() - rejected);
        (items, (rejected > 0).then_some(rejected as i64))
    }
}

#[tonic::async_trait]
impl TraceService for Keeper {
    async fn export(
        &self,
        request: tonic::Request<trace::ExportTraceServiceRequest>,
    ) -> tonic::Result<tonic::Response<trace::ExportTraceServiceResponse>> {
        Ok(self.keep_spans(request.into_inner()).into())
    }
}

#[tonic::async_trait]
impl MetricsService for Keeper {
    async fn export(
        &self,
        request: tonic::Request<metrics::ExportMetricsServiceRequest>,
    ) -> tonic::Result<tonic::Response<metrics::ExportMetricsServiceResponse>> {
        Ok(self.keep_points(request.into_inner()).into())
    }
}
