//! The running span's ids. Each version of `opentelemetry` keeps a current context of its own.

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use waitchain::SpanContext;

use super::tags;

static HAS_FOUND_IDS: AtomicBool = AtomicBool::new(false);

/// The ids of the OpenTelemetry span that is current on this thread, which tracing-opentelemetry
/// keeps in step with `tracing`'s. It reads opentelemetry 0.33, and with the features
/// `opentelemetry-0-32` and `opentelemetry-0-31` those versions too.
///
/// [`Builder`](crate::Builder) gives this to a Layer that has no other. Use it yourself to have ids
/// in chains that go to other sinks only:
///
/// ```
/// use tracing_subscriber::prelude::*;
///
/// let (layer, _guard) = waitchain::Builder::new()
///     .span_context(waitchain_otlp::span_context)
///     .sink(|chain: &waitchain::Chain| eprintln!("{:?}", chain.waiter.span()))
///     .build()?;
/// tracing_subscriber::registry().with(layer).init();
/// # Ok::<(), waitchain::BuildError>(())
/// ```
#[inline]
pub fn span_context() -> Option<SpanContext> {
    let read = || {
        let ids = v0_33::current();
        #[cfg(feature = "opentelemetry-0-32")]
        let ids = ids.or_else(v0_32::current);
        #[cfg(feature = "opentelemetry-0-31")]
        let ids = ids.or_else(v0_31::current);
        ids
    };
    // A canary cannot help if the very first call comes after the context is gone.
    let ids = catch_unwind(read).ok()??;
    if !has_found_ids() {
        HAS_FOUND_IDS.store(true, Relaxed);
    }
    Some(ids)
}

#[inline]
pub(super) fn has_found_ids() -> bool {
    HAS_FOUND_IDS.load(Relaxed)
}

struct Canary;

impl Drop for Canary {
    // Only a thread-local with a destructor is ever marked as destroyed.
    fn drop(&mut self) {}
}

macro_rules! version {
    ($module:ident, $opentelemetry:ident) => {
        mod $module {
            use $opentelemetry::Context;
            use $opentelemetry::trace::{TraceContextExt, TraceState};

            use super::{Canary, SpanContext, tags};

            thread_local! {
                /// OpenTelemetry panics if its thread-local context is read once the thread has
                /// destroyed it. This is made after that context, and so is destroyed before it.
                static CANARY: Canary = Context::map_current(|_| Canary);
            }

            #[inline]
            pub(super) fn current() -> Option<SpanContext> {
                CANARY.try_with(|_| Context::map_current(ids)).ok()?
            }

            fn ids(context: &Context) -> Option<SpanContext> {
                let span = context.has_active_span().then(|| context.span())?;
                let ids = Some(span.span_context()).filter(|ids| ids.is_valid())?;
                let state = ids.trace_state();
                // Only a sampled span becomes a parent.
                let has_state = *state != TraceState::NONE && ids.is_sampled();
                let number = if has_state { tags::number_of(state, || state.header()) } else { 0 };
                let (trace, span) = (ids.trace_id().to_bytes(), ids.span_id().to_bytes());
                let tag = tags::new(number, ids.is_remote());
                Some(SpanContext::new(trace, span, ids.is_sampled()).with_tag(tag))
            }
        }
    };
}

version!(v0_33, opentelemetry);
#[cfg(feature = "opentelemetry-0-32")]
version!(v0_32, opentelemetry_0_32);
#[cfg(feature = "opentelemetry-0-31")]
version!(v0_31, opentelemetry_0_31);
