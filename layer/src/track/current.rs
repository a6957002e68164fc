//! This thread's record of the work that is running, which the Layer keeps up.

use std::cell::RefCell;
use std::sync::Arc;

use super::engine::Engine;
use super::slot::{Holder, Origin, SPANS, Scope, SlotCache, SpanMetadata};
use super::work::{Owner, Work, current_task};
use crate::base::atomic::{AtomicU64, Ordering::Relaxed};
use crate::base::limits;
use crate::base::party::{SpanContext, Who};
use crate::base::time::Nanos;

thread_local! {
    static CURRENT: RefCell<Current> = const { RefCell::new(Current::new()) };
}

/// Runs `f` on this thread's record. `None` during thread teardown, or inside another such call.
#[inline(always)]
pub(crate) fn with<R>(f: impl FnOnce(&mut Current) -> Option<R>) -> Option<R> {
    CURRENT.try_with(|current| f(&mut *current.try_borrow_mut().ok()?)).ok()?
}

/// As [`with`], for a change that gives nothing back.
#[inline(always)]
pub(crate) fn update(f: impl FnOnce(&mut Current)) -> bool {
    with(|current| {
        f(current);
        Some(())
    })
    .is_some()
}

/// As [`with`], unless this is one of waitchain's own threads.
pub(crate) fn with_unmuted<R>(f: impl FnOnce(&mut Running) -> Option<R>) -> Option<R> {
    with(|current| (!current.muted).then(|| f(&mut current.running))?)
}

/// As [`with`], if a Layer is in effect on this thread.
#[inline(always)]
pub(crate) fn with_engine<R>(f: impl FnOnce(&Arc<Engine>, &mut Running) -> Option<R>) -> Option<R> {
    if !Engine::any_exists() {
        return None;
    }
    with(|current| {
        // Inside a span the Layer has already told us who it is.
        if !current.engine_entered_a_span && !current.find_engine() {
            return None;
        }
        f(current.engine.as_ref()?, &mut current.running)
    })
}

/// Runs `poll`, and also gives the outermost span that it entered, if it ran in none itself. That
/// span names a hold that wraps a whole future, such as a task or a request's handler.
pub(crate) fn observe_span<R>(poll: impl FnOnce() -> R) -> (R, Option<Scope>) {
    let is_observing = with(|current| {
        let wanted = current.running.frames.is_empty() && current.observed.is_none();
        wanted.then(|| current.observed = Some(Scope::default()))
    });
    /// Ends the observation on a panic too.
    struct Observation;
    impl Drop for Observation {
        fn drop(&mut self) {
            with(|current| current.observed.take());
        }
    }
    let observation = is_observing.map(|()| Observation);
    let result = poll();
    let scope = observation.as_ref().and_then(|_| with(|current| current.observed));
    (result, scope.filter(|scope| scope.metadata.is_some()))
}

/// Stops tracking on one of waitchain's own threads, where a report could cause a report.
pub(crate) fn mute_this_thread() {
    update(|current| current.muted = true);
}

pub(crate) struct Current {
    engine: Option<Arc<Engine>>,
    engine_entered_a_span: bool,
    muted: bool,
    observed: Option<Scope>,
    pub(crate) running: Running,
}

pub(crate) struct Running {
    frames: Vec<Frame>,
    /// The innermost frames as a hold records them, worked out when first needed.
    scope: Option<Scope>,
    /// Moves on with each wait begun here, and never lags the last precise time read here.
    order: Nanos,
    thread: u64,
    pub(crate) slots: SlotCache,
}

#[derive(Clone, Copy)]
struct Frame {
    id: u64,
    metadata: Option<SpanMetadata>,
    /// Which Layer saw it; dispatchers can nest.
    engine: usize,
}

impl Current {
    const fn new() -> Self {
        let running = Running {
            frames: Vec::new(),
            scope: None,
            order: 0,
            thread: 0,
            slots: SlotCache::new(),
        };
        Self { engine: None, engine_entered_a_span: false, muted: false, observed: None, running }
    }

    #[inline]
    pub(crate) fn enter(&mut self, engine: &Arc<Engine>, id: u64, metadata: Option<SpanMetadata>) {
        if self.muted {
            return;
        }
        self.set_engine(engine);
        let frames = &mut self.running.frames;
        // Only a span that is entered across an await, and left on another thread, gets this far.
        if frames.len() >= limits::ENTERED_SPANS {
            frames.remove(0);
        }
        let metadata = metadata.or_else(|| frames.last()?.metadata);
        frames.push(Frame { id, metadata, engine: address(engine) });
        self.running.scope = None;
        self.engine_entered_a_span = true;
        if self.observed.is_some() && self.running.frames.len() == 1 {
            self.observed =
                Some(Scope { metadata, context: engine.span_context(), ..Scope::default() });
        }
    }

    #[inline]
    pub(crate) fn exit(&mut self, engine: &Arc<Engine>, id: u64) {
        let frames = &mut self.running.frames;
        let Some(index) =
            frames.iter().rposition(|frame| frame.id == id && frame.engine == address(engine))
        else {
            return;
        };
        frames.remove(index);
        self.running.scope = None;
        self.engine_entered_a_span = frames
            .last()
            .is_some_and(|frame| Some(frame.engine) == self.engine.as_ref().map(address));
        // Whether the span's ids show on entry or on exit depends on the order of the layers.
        if let Some(observed) = self.observed.as_mut().filter(|_| frames.is_empty()) {
            observed.context = observed.context.or_else(|| engine.span_context());
        }
    }

    #[inline]
    fn set_engine(&mut self, engine: &Arc<Engine>) {
        if self.engine.as_ref().is_none_or(|known| !Arc::ptr_eq(known, engine)) {
            self.engine = Some(Arc::clone(engine));
        }
    }

    #[inline(never)]
    fn find_engine(&mut self) -> bool {
        !self.muted
            && tracing::dispatcher::get_default(|dispatch| {
                dispatch
                    .downcast_ref::<Arc<Engine>>()
                    .map(|engine| self.set_engine(engine))
                    .is_some()
            })
    }
}

fn address(engine: &Arc<Engine>) -> usize {
    Arc::as_ptr(engine).addr()
}

impl Running {
    #[inline]
    pub(crate) fn task(&mut self) -> u64 {
        current_task().unwrap_or_else(|| self.thread())
    }

    pub(crate) fn work(&mut self) -> Work {
        Work { task: self.task(), path: self.frames.iter().map(|frame| frame.id).collect() }
    }

    /// The running work, as a waiter or a holder that acts at `origin`.
    pub(crate) fn who(&self, engine: &Engine, origin: Option<Origin>) -> Who {
        Who {
            span_name: self.frames.last().and_then(|frame| frame.metadata).map(|span| span.name()),
            span: self.span_context(engine),
            site: origin.and_then(Origin::site),
        }
    }

    /// The running work, as the owner of something that it was handed.
    pub(crate) fn owner(&mut self) -> Owner {
        Owner { task: self.task(), span: self.frames.last().map_or(0, |frame| frame.id) }
    }

    /// The running work, as the holder of something that it takes at `since`.
    #[inline(always)]
    pub(crate) fn holder(
        &mut self,
        engine: &Engine,
        origin: Origin,
        permits: u32,
        movable: bool,
        since: Nanos,
    ) -> Holder {
        let scope = match self.scope {
            Some(scope) => scope,
            None => self.work_out_scope(engine),
        };
        Holder {
            task: self.task(),
            scope,
            origin,
            permits,
            movable,
            since,
            asked: since,
            order: self.order.max(since),
        }
    }

    /// Whose hold it was, now that the running work ends it. A guard that left the helper which
    /// took it belongs to the caller; one that moved belongs to the work that drops it.
    pub(crate) fn owner_of(&mut self, engine: &Engine, holder: &Holder) -> (Owner, Who) {
        let taker = holder.who();
        let here = self.owner();
        if here.task != holder.task || holder.movable {
            let mut dropper = self.who(engine, Some(holder.origin));
            if here.task == holder.task && dropper.span_name.is_none() {
                dropper = taker;
            }
            return (here, dropper);
        }
        let entered = |span: &u64| self.frames.iter().rfind(|frame| frame.id == *span);
        let Some(frame) = holder.scope.spans.iter().find_map(entered) else {
            return (Owner { span: 0, ..here }, taker);
        };
        let span_name = frame.metadata.map(|span| span.name());
        let span = if frame.id == here.span {
            self.span_context(engine).or(taker.span)
        } else {
            taker.span
        };
        (Owner { span: frame.id, ..here }, Who { span_name, span, ..taker })
    }

    /// The order of a wait that begins `now`.
    pub(crate) fn next_order(&mut self, now: Nanos) -> Nanos {
        self.order = self.order.max(now) + 1;
        self.order
    }

    /// Notes a precise time, so that holds taken after it are known to be.
    pub(crate) fn saw_time(&mut self, now: Nanos) {
        self.order = self.order.max(now);
    }

    /// Outside spans and tasks the thread may be ending, and another crate's thread-locals gone.
    fn span_context(&self, engine: &Engine) -> Option<SpanContext> {
        (!self.frames.is_empty() || current_task().is_some())
            .then(|| engine.span_context())
            .flatten()
    }

    #[inline(never)]
    fn work_out_scope(&mut self, engine: &Engine) -> Scope {
        let mut spans = [0; SPANS];
        for (span, frame) in spans.iter_mut().zip(self.frames.iter().rev()) {
            *span = frame.id;
        }
        let metadata = self.frames.last().and_then(|frame| frame.metadata);
        let scope = Scope { spans, metadata, context: self.span_context(engine) };
        // With no span there is no exit to tell us that it has changed.
        self.scope = (!self.frames.is_empty()).then_some(scope);
        scope
    }

    #[cold]
    fn thread(&mut self) -> u64 {
        // Above any task's id.
        static NEXT: AtomicU64 = AtomicU64::new(1 << 63);
        if self.thread == 0 {
            self.thread = NEXT.fetch_add(1, Relaxed);
        }
        self.thread
    }
}
