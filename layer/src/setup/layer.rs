//! The `tracing` Layer: it follows spans, so that instrumented calls know which work is running.

use std::any::{TypeId, type_name};
use std::fmt;
use std::sync::Arc;

use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Dispatch, Event, Metadata, Subscriber};
use tracing_subscriber::filter::Filtered;
use tracing_subscriber::layer::{Context, Filter, Identity};
use tracing_subscriber::registry::LookupSpan;

use super::shared::Shared;
use super::threads::Threads;
use crate::base::Mutex;
use crate::base::atomic::{AtomicBool, Ordering::Relaxed};
use crate::instrument::span_fields::{self, Fields, Part};
use crate::track::engine::{Engine, Presence};
use crate::track::this_thread;
use crate::track::work::scope::SpanMetadata;
use crate::track::work::span_stack::{self, Frame, SpanStack};

/// The Layer to add to a `tracing_subscriber` registry, in any order. [`Builder`](crate::Builder)
/// makes one.
///
/// It has a filter of its own, which takes INFO spans and spans with `waitchain.*` fields. That
/// filter hides nothing from other layers, and enables no events.
pub struct Layer<S> {
    /// Only tells the registry what we want. `Filtered` would look each span up three more times
    /// to pass it on, so the work is done beside it.
    /// `None` on a subscriber that has only its global filter.
    filter: Option<Filtered<Identity, SpanFilter, S>>,
    shared: Arc<Shared>,
    /// These two are `shared`'s, a step nearer, as every span needs them.
    engine: usize,
    span_level: LevelFilter,
    /// Whether any span in the program has our fields.
    fields_in_use: AtomicBool,
    _presence: Presence,
    _threads: Option<Threads>,
}

/// In a span's extensions. It has a lock of its own, so that theirs is not held while we work.
struct SpanPart(Arc<Mutex<Option<Part>>>);

impl<S> Layer<S> {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self {
            filter: Some(Filtered::new(Identity::new(), SpanFilter(shared.span_level))),
            engine: shared.engine.address(),
            span_level: shared.span_level,
            shared,
            fields_in_use: AtomicBool::new(false),
            _presence: Presence::new(),
            _threads: None,
        }
    }

    pub(super) fn keep_running(&mut self, threads: Threads) {
        self._threads = Some(threads);
    }
}

impl<S: Subscriber + for<'span> LookupSpan<'span>> Layer<S> {
    #[inline(never)]
    fn read_fields(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        if span_fields::has_fields(attributes.metadata()) {
            let mut fields = Fields::default();
            attributes.record(&mut fields);
            self.begin_part(id, attributes.metadata(), fields, &context);
        }
    }

    /// Enters a span that the short way in `on_enter` does not serve.
    #[inline(never)]
    fn enter(&self, id: &Id, context: Context<'_, S>) {
        let known = span_stack::with(|stack| stack.new_span(self.engine, id.into_u64()));
        let Some(metadata) = known.or_else(|| context.metadata(id)) else { return };
        let has_fields = self.fields_in_use.load(Relaxed) && span_fields::has_fields(metadata);
        if !has_fields && *metadata.level() > self.span_level {
            return span_stack::with(SpanStack::forget_scope);
        }
        let frame = Frame { id: id.into_u64(), metadata: Some(metadata), engine: self.engine };
        let is_followed = span_stack::with(|stack| stack.try_push(frame))
            || this_thread::update(|current| {
                current.enter(&self.shared.engine, frame.id, frame.metadata)
            });
        if is_followed && has_fields {
            self.enter_part(id, &context);
        }
    }

    #[inline(never)]
    fn exit(&self, id: u64) {
        this_thread::update(|current| current.exit(&self.shared.engine, id));
    }

    #[inline(never)]
    fn begin_part(
        &self,
        id: &Id,
        metadata: SpanMetadata,
        fields: Fields,
        context: &Context<'_, S>,
    ) {
        let Some(span) =
            context.span(id).filter(|span| span.extensions().get::<SpanPart>().is_none())
        else {
            return;
        };
        if let Some(part) = self.shared.span_resources.begin(&self.shared.engine, metadata, fields)
        {
            span.extensions_mut().replace(SpanPart(Arc::new(Mutex::new(Some(part)))));
        }
    }

    #[inline(never)]
    fn enter_part(&self, id: &Id, context: &Context<'_, S>) {
        if let Some(part) = self.part(id, context)
            && let Some(part) = part.lock().as_mut()
        {
            part.entered(&self.shared.engine);
        }
    }

    #[inline(never)]
    fn end_part(&self, id: Id, context: Context<'_, S>) {
        if let Some(part) = self.part(&id, &context).and_then(|part| part.lock().take()) {
            self.shared.span_resources.end(&self.shared.engine, part);
        }
    }

    fn part(&self, id: &Id, context: &Context<'_, S>) -> Option<Arc<Mutex<Option<Part>>>> {
        let span = context.span(id).filter(|span| span_fields::has_fields(span.metadata()))?;
        span.extensions().get::<SpanPart>().map(|part| Arc::clone(&part.0))
    }
}

impl<S: Subscriber + for<'span> LookupSpan<'span>> tracing_subscriber::Layer<S> for Layer<S> {
    fn on_register_dispatch(&self, dispatch: &Dispatch) {
        let _ = self.shared.engine.dispatch.set(dispatch.downgrade());
    }

    fn on_layer(&mut self, subscriber: &mut S) {
        // `fmt().finish()` panics if a layer registers a filter, and nothing else tells us so.
        if type_name::<S>().contains("tracing_subscriber::fmt::Subscriber<") {
            self.filter = None;
        }
        self.filter.on_layer(subscriber);
    }

    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if metadata.is_span() && span_fields::has_fields(metadata) {
            self.fields_in_use.store(true, Relaxed);
        }
        self.filter.register_callsite(metadata)
    }

    fn enabled(&self, metadata: &Metadata<'_>, context: Context<'_, S>) -> bool {
        self.filter.enabled(metadata, context)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        self.filter.as_ref()?.max_level_hint()
    }

    fn event_enabled(&self, event: &Event<'_>, context: Context<'_, S>) -> bool {
        self.filter.event_enabled(event, context)
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        self.filter.on_event(event, context);
    }

    #[inline]
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        self.filter.on_new_span(attributes, id, context.clone());
        let metadata = attributes.metadata();
        span_stack::with(|stack| stack.note_new_span(self.engine, id.into_u64(), metadata));
        self.shared.hidden_spans.saw_span(metadata);
        if self.fields_in_use.load(Relaxed) {
            self.read_fields(attributes, id, context);
        }
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, context: Context<'_, S>) {
        if self.fields_in_use.load(Relaxed)
            && let Some(metadata) =
                context.metadata(id).filter(|metadata| span_fields::has_fields(metadata))
        {
            let mut fields = Fields::default();
            values.record(&mut fields);
            self.begin_part(id, metadata, fields, &context);
        }
    }

    #[inline]
    fn on_enter(&self, id: &Id, context: Context<'_, S>) {
        let is_entered = span_stack::with(|stack| {
            let (engine, id) = (self.engine, id.into_u64());
            stack.new_span(engine, id).is_some_and(|metadata| {
                *metadata.level() <= self.span_level
                    && !self.fields_in_use.load(Relaxed)
                    && stack.try_push(Frame { id, metadata: Some(metadata), engine })
            })
        });
        if !is_entered {
            self.enter(id, context);
        }
    }

    #[inline]
    fn on_exit(&self, id: &Id, _: Context<'_, S>) {
        if !span_stack::with(|stack| stack.try_pop(self.engine, id.into_u64())) {
            self.exit(id.into_u64());
        }
    }

    #[inline]
    fn on_close(&self, id: Id, context: Context<'_, S>) {
        if self.fields_in_use.load(Relaxed) {
            self.end_part(id, context);
        }
    }

    // The registry knows a layer with its own filter only by this method, and instrumented calls
    // find us through it. There is no safe way to implement it.
    #[allow(unsafe_code)]
    unsafe fn downcast_raw(&self, id: TypeId) -> Option<*const ()> {
        if id == TypeId::of::<Arc<Engine>>() {
            Some((&raw const self.shared.engine).cast())
        } else if id == TypeId::of::<Arc<Shared>>() {
            Some((&raw const self.shared).cast())
        } else if id == TypeId::of::<Self>() {
            Some((&raw const *self).cast())
        } else {
            // SAFETY: as in the branches above, the pointer is to a value of the type that `id`
            // names, and that value lives as long as `self`.
            unsafe { self.filter.as_ref()?.downcast_raw(id) }
        }
    }
}

struct SpanFilter(LevelFilter);

impl SpanFilter {
    fn wants(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_span() && (*metadata.level() <= self.0 || span_fields::has_fields(metadata))
    }
}

impl<S> Filter<S> for SpanFilter {
    fn enabled(&self, metadata: &Metadata<'_>, _: &Context<'_, S>) -> bool {
        self.wants(metadata)
    }

    fn callsite_enabled(&self, metadata: &'static Metadata<'static>) -> Interest {
        if self.wants(metadata) { Interest::always() } else { Interest::never() }
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.0)
    }
}

impl<S> fmt::Debug for Layer<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Layer")
            .field("node", &self.shared.engine.reporter.process.node)
            .finish_non_exhaustive()
    }
}
