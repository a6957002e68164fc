//! The server's side: holds the reply while the handler runs, and stamps it.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::request::Parts;
use http::{HeaderValue, Request, Response};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;
use tracing::Metadata;

use super::follow::answer::Followed;
use super::headers::Taken;
use super::trust::{Predicate, Token};
use super::{cache, headers};
use crate::base::party::LocalParty;
use crate::instrument::reply::ReplyHold;
use crate::report::counters::DropCause;
use crate::track::engine::Engine;
use crate::track::this_thread::{self, observe_span};
use crate::track::work::scope::{Scope, SpanMetadata};

/// Stamps the reply to each trusted caller that asks, with whatever the handler waited for.
///
/// Say whom to trust with a [token](Self::token), a [predicate](Self::trust), or both; a caller
/// must then pass both. The layer may sit on either side of the one that makes the request's span.
///
/// The hold ends with the reply's head, so waits in a streamed body are not covered. A reply is not
/// stamped if it is [brief](crate::Builder::brief_reply), or invites a shared cache to store it.
///
/// ```
/// use tower_layer::Layer;
/// use waitchain::tower::{ServerLayer, Token};
///
/// # fn example<Service>(service: Service) -> Result<(), waitchain::tower::TokenError> {
/// let service = ServerLayer::new().token(Token::from_env()?).layer(service);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ServerLayer(Arc<Settings>);

#[derive(Clone, Debug)]
struct Settings {
    predicate: Option<Predicate>,
    tokens: Vec<Token>,
    built_at: &'static Location<'static>,
}

impl ServerLayer {
    /// A layer that trusts no caller.
    #[track_caller]
    pub fn new() -> Self {
        let built_at = Location::caller();
        Self(Arc::new(Settings { predicate: None, tokens: Vec::new(), built_at }))
    }

    /// Trusts the caller of each request for which `predicate` is true, in place of any earlier
    /// one. Behind a proxy, an address proves nothing.
    pub fn trust(mut self, predicate: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        Arc::make_mut(&mut self.0).predicate = Some(Predicate(Arc::new(predicate)));
        self
    }

    /// Trusts callers that have `token`. Call it again to accept another while you change over.
    pub fn token(mut self, token: Token) -> Self {
        Arc::make_mut(&mut self.0).tokens.push(token);
        self
    }
}

impl Settings {
    fn trusts(&self, request: &Parts, shown: &Taken) -> bool {
        let passes = |trusts: &Predicate| trusts.0(request);
        if self.tokens.is_empty() {
            return self.predicate.as_ref().is_some_and(passes);
        }
        if !shown.proves(&self.tokens) {
            this_thread::with_engine(|engine, _| {
                engine.reporter.losses.add(DropCause::TokenRefused, 1);
                Some(())
            });
            return false;
        }
        self.predicate.as_ref().is_none_or(passes)
    }
}

impl Default for ServerLayer {
    #[track_caller]
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for ServerLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        ServerService { inner, settings: Arc::clone(&self.0) }
    }
}

/// The service that [`ServerLayer`] makes.
#[derive(Clone, Debug)]
pub struct ServerService<S> {
    inner: S,
    settings: Arc<Settings>,
}

impl<S, B, R> Service<Request<B>> for ServerService<S>
where
    S: Service<Request<B>, Response = Response<R>>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ServerFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        let shown = headers::take(&mut head.headers);
        let is_trusted =
            shown.ask.is_some() && Engine::any_exists() && self.settings.trusts(&head, &shown);
        let followed = shown.mention.and_then(|mention| {
            Followed::read(&mut head, &mention, is_trusted.then_some(&self.settings.tokens))
        });
        let is_question = followed.as_deref().is_some_and(Followed::is_question);
        let reply = (shown.ask.filter(|_| is_trusted && !is_question))
            .map_or(Reply::Unstamped, |ask| Reply::Asked(ask, self.settings.built_at));
        let is_cacheable = cache::stores_replies_to(&head.method);
        let inner = self.inner.call(Request::from_parts(head, body));
        ServerFuture { inner, reply, is_cacheable, followed }
    }
}

pin_project! {
    /// The reply of a [`ServerService`].
    #[must_use = "futures do nothing unless they are polled"]
    pub struct ServerFuture<F> {
        #[pin]
        inner: F,
        reply: Reply,
        is_cacheable: bool,
        followed: Option<Box<Followed>>,
    }
}

#[allow(clippy::large_enum_variant, reason = "a box would cost each request an allocation")]
enum Reply {
    Unstamped,
    /// The hold begins at the first poll: with HTTP/2, another task makes the call.
    Asked(HeaderValue, &'static Location<'static>),
    /// With the span in which the handler last paused.
    Held(ReplyHold, Option<SpanMetadata>),
}

impl<F, R, E> Future for ServerFuture<F>
where
    F: Future<Output = Result<Response<R>, E>>,
{
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let is_first_poll = matches!(this.reply, Reply::Asked(..));
        if let Reply::Asked(ask, site) = this.reply {
            let hold = ReplyHold::begin(headers::read_ask(ask), site);
            *this.reply = hold.map_or(Reply::Unstamped, |hold| Reply::Held(hold, None));
        }
        let (poll, span) = match this.reply {
            Reply::Held(hold, _) => hold.poll(|| observe_span(|| this.inner.poll(cx))),
            _ => (this.inner.poll(cx), None),
        };
        let Poll::Ready(mut result) = poll else {
            if let Reply::Held(hold, paused_in) = this.reply {
                if let Some(followed) = this.followed {
                    followed.paused(hold, span);
                }
                *paused_in = span.and_then(|span| span.metadata);
            }
            return Poll::Pending;
        };

        let followed = this.followed.take();
        if let Ok(response) = &mut result {
            headers::take_stamp(response.headers_mut());
            if let Some(followed) = followed {
                followed.answer(response);
            }
            if let Reply::Held(hold, paused_in) = this.reply
                && hold.may_stamp()
                && !(*this.is_cacheable && cache::may_store(response))
            {
                // A span that did not cover the last pause is only a step of the handler.
                let callsite = |span: Option<SpanMetadata>| span.map(Metadata::callsite);
                let span = span.filter(|span| {
                    is_first_poll || callsite(span.metadata) == callsite(*paused_in)
                });
                if let Some(stamp) = hold.stamp_as(|party| name_holder(party, span)) {
                    headers::put_stamp(response.headers_mut(), &stamp);
                }
            }
        }
        *this.reply = Reply::Unstamped;
        Poll::Ready(result)
    }
}

/// By the span round this layer, or else the handler's own, or else where the layer was built.
pub(super) fn name_holder(outside: LocalParty, inside: Option<Scope>) -> LocalParty {
    let party = inside.map_or(outside, |span| LocalParty {
        span_name: span.metadata.map(|metadata| metadata.name()),
        span: span.context.or(outside.span),
        ..outside
    });
    LocalParty { site: party.site.filter(|_| party.span_name.is_none()), ..party }
}

impl<F> fmt::Debug for ServerFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerFuture").finish_non_exhaustive()
    }
}
