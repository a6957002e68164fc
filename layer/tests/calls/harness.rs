//! Services without a network.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, UNIX_EPOCH};

use http::{Request, Response};
use tokio::time::Instant;
use tower_layer::Layer;
use tower_service::Service;
use tracing::instrument::WithSubscriber;
use tracing::{Dispatch, Instrument, info_span};
use tracing_subscriber::prelude::*;
use waitchain::tower::{ClientLayer, ServerLayer};
use waitchain::{Builder, Chain, Handle};

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) async fn sleep(millis: u64) {
    if millis > 0 {
        tokio::time::sleep(ms(millis)).await;
    }
}

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) handle: Handle,
    pub(crate) dispatch: Dispatch,
    chains: Arc<Mutex<Vec<Chain>>>,
}

impl Node {
    pub(crate) fn new(service: &str, builder: Builder) -> Self {
        let (start, chains) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
        let sink = Arc::clone(&chains);
        let (layer, guard) = (builder.service(service).rate_limit(None))
            .simulated(UNIX_EPOCH, move || start.elapsed())
            .sink(move |chain: &Chain| sink.lock().unwrap().push(chain.clone()))
            .build()
            .unwrap();
        let dispatch = tracing_subscriber::registry().with(layer).into();
        Self { handle: guard.into_handle(), dispatch, chains }
    }

    /// Runs `work` as a task of this node, in the span `request`.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<T> {
        let task = async { work.instrument(info_span!("request")).await };
        tokio::spawn(task.with_subscriber(self.dispatch.clone()))
    }

    /// Answers `request` through the server's layer, once `handler` is done.
    pub(crate) async fn serve(
        self,
        request: Request<()>,
        handler: impl Future<Output = ()> + Send + 'static,
    ) -> Response<()> {
        self.spawn(through(ServerLayer::new().trust(|_| true), request, |_| reply_after(handler)))
            .await
            .unwrap()
    }

    pub(crate) fn chains(&self) -> Vec<Chain> {
        self.handle.step();
        std::mem::take(&mut self.chains.lock().unwrap())
    }
}

pub(crate) async fn reply_after(work: impl Future<Output = ()>) -> Response<()> {
    work.await;
    Response::new(())
}

/// Calls `peer`, which does what `answer` does, through the client's layer.
pub(crate) async fn call<F: Future<Output = Response<()>>>(
    peer: &str,
    answer: impl FnOnce(Request<()>) -> F,
) {
    through(ClientLayer::new().peer(peer).trust(|_| true), Request::new(()), answer).await;
}

/// Calls a database that knows nothing of waitchain.
pub(crate) async fn query(millis: u64) {
    call("database", |_| reply_after(sleep(millis))).await;
}

pub(crate) async fn through<L, A, F>(layer: L, request: Request<()>, answer: A) -> Response<()>
where
    A: FnOnce(Request<()>) -> F,
    L: Layer<Once<A>, Service: Service<Request<()>, Response = Response<()>, Error = Infallible>>,
{
    let reply = layer.layer(Once(Some(answer))).call(request);
    let Ok(reply) = reply.await;
    reply
}

/// A service for one request.
pub(crate) struct Once<A>(Option<A>);

impl<A: FnOnce(Request<()>) -> F, F: Future<Output = Response<()>>> Service<Request<()>>
    for Once<A>
{
    type Response = Response<()>;
    type Error = Infallible;
    type Future = futures_util::future::NeverError<F>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<()>) -> Self::Future {
        futures_util::FutureExt::never_error(self.0.take().unwrap()(request))
    }
}

/// The chain of a waiter that comes `late` milliseconds after `work` has taken the cart.
pub(crate) async fn chain_behind(
    shop: &Node,
    late: u64,
    work: impl Future<Output = ()> + Send + 'static,
) -> Chain {
    let cart = Arc::new(waitchain::sync::Mutex::new(()).named("cart"));
    let wanted = Arc::clone(&cart);
    shop.spawn(async move {
        let _held = cart.lock().await;
        work.await;
    });
    let waiter = shop.spawn(async move {
        sleep(late).await;
        drop(wanted.lock().await);
    });
    waiter.await.unwrap();
    shop.chains().pop().expect("a report")
}

/// Each hop, with its own time.
pub(crate) fn hops(chain: &Chain) -> Vec<String> {
    let describe = |hop: &waitchain::Hop| {
        let (service, operation) = (hop.holder.service(), hop.holder.operation());
        format!("{}: {service} ({operation}) {}", hop.resource, hop.self_time.as_millis())
    };
    chain.hops.iter().map(describe).collect()
}
