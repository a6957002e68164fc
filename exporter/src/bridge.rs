//! What the application's own OpenTelemetry gives to waitchain: span ids, and carriers for stamps.

use std::panic::catch_unwind;

use opentelemetry::Context;
use opentelemetry::propagation::{Extractor, Injector};
use opentelemetry::trace::TraceContextExt;
use waitchain::{SpanContext, Stamp};

/// Puts a stamp in a carrier under [`Stamp::KEY`], beside `traceparent`. A stamp that could not be
/// read is left out.
///
/// ```
/// use std::collections::HashMap;
/// use waitchain::{Hold, Wait};
///
/// let wait = Wait::begin("ledger");
///
/// // The holder, in another process:
/// let hold = Hold::begin();
/// let mut headers = HashMap::<String, String>::new();
/// if let Some(stamp) = hold.stamp() {
///     waitchain_otlp::inject(&stamp, &mut headers);
/// }
///
/// wait.end(waitchain_otlp::extract(&headers));
/// ```
pub fn inject(stamp: &Stamp, carrier: &mut dyn Injector) {
    if stamp.error().is_none() {
        carrier.set(Stamp::KEY, stamp.to_text());
    }
}

/// Reads the stamp that [`inject`] put in a carrier; `None` if there is none. A bad stamp is still
/// returned, for the wait that gets it to count.
pub fn extract(carrier: &dyn Extractor) -> Option<Stamp> {
    carrier.get(Stamp::KEY).map(Stamp::from_text)
}

/// The ids of the OpenTelemetry span that is current on this thread, which tracing-opentelemetry
/// keeps in step with `tracing`'s.
///
/// [`Builder`](crate::Builder) gives this to its Layer. Use it yourself to have ids in chains that
/// go to other sinks only:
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
    // The canary cannot help if the very first call comes after the context is gone.
    catch_unwind(|| CANARY.try_with(|_| Context::map_current(ids)).ok()?).ok()?
}

fn ids(context: &Context) -> Option<SpanContext> {
    if !context.has_active_span() {
        return None;
    }
    let span = context.span();
    let ids = span.span_context();
    ids.is_valid().then(|| {
        SpanContext::new(ids.trace_id().to_bytes(), ids.span_id().to_bytes(), ids.is_sampled())
    })
}

thread_local! {
    /// OpenTelemetry panics if its thread-local context is read once the thread has destroyed it.
    /// This is made after that context, and so is destroyed before it.
    static CANARY: Canary = Context::map_current(|_| Canary);
}

struct Canary;

impl Drop for Canary {
    // Only a thread-local with a destructor is ever marked as destroyed.
    fn drop(&mut self) {}
}
