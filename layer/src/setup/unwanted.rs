//! Keeps the spans that only the Layer wants out of the host's way.
//!
//! Such a span would become `Span::current()`. The host's layers know nothing of it, so a header
//! injected there has no trace id, and a task spawned there loses its request.

use std::any::type_name;

use tracing::dispatcher::WeakDispatch;
use tracing::span::Id;
use tracing::{Dispatch, Subscriber};
use tracing_subscriber::Registry;
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::{LookupSpan, SpanRef};

use crate::track::engine::Engine;

/// In the extensions of a span that none of the host's layers wants.
pub(super) struct Unwanted;

/// Whether the host has entered a span of its own, and exports it. No span is made there for the
/// Layer alone: even a hidden one would keep the host's open, and defeat `or_current`.
pub(super) fn is_in_exported_span<S>(engine: &Engine, context: &Context<'_, S>) -> bool
where
    S: Subscriber + for<'span> LookupSpan<'span>,
{
    is_in_hosts_span(context)
        && (engine.span_ids.read().is_some() || type_name::<S>().contains("tracing_opentelemetry"))
}

/// Takes an unwanted span, which has just been entered, off the registry's stack of current spans.
/// It stays where the host has no span to lose, so that `in_current_span` still passes its name on.
pub(super) fn step_aside<S>(engine: &Engine, span: &SpanRef<'_, S>, context: &Context<'_, S>)
where
    S: Subscriber + for<'span> LookupSpan<'span>,
{
    if is_hosts(span) {
        return;
    }
    let dispatch = engine.dispatch.get().and_then(WeakDispatch::upgrade);
    let Some(registry) = dispatch.as_ref().and_then(Dispatch::downcast_ref::<Registry>) else {
        return;
    };
    let id: Id = span.id();
    registry.exit(&id);
    if !is_in_hosts_span(context) && !span.scope().skip(1).any(|above| is_hosts(&above)) {
        registry.enter(&id);
    }
}

fn is_in_hosts_span<S>(context: &Context<'_, S>) -> bool
where
    S: Subscriber + for<'span> LookupSpan<'span>,
{
    context.lookup_current().is_some_and(|current| is_hosts(&current))
}

fn is_hosts<S: for<'span> LookupSpan<'span>>(span: &SpanRef<'_, S>) -> bool {
    span.extensions().get::<Unwanted>().is_none()
}
