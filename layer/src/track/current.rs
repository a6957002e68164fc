//! This thread's record of the Layer in effect and the work that is running.

use std::cell::RefCell;
use std::sync::Arc;

use super::engine::Engine;
use super::running::{Frame, Running};
use super::slot::{Scope, SpanMetadata};
use super::span_cache::SpanCache;
use crate::base::thread_local;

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
        let wanted = current.running.innermost_engine().is_none() && current.observed.is_none();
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
    pub(crate) new_spans: SpanCache,
    pub(crate) running: Running,
}

impl Current {
    const fn new() -> Self {
        Self {
            engine: None,
            engine_entered_a_span: false,
            muted: false,
            observed: None,
            new_spans: SpanCache::new(),
            running: Running::new(),
        }
    }

    #[inline]
    pub(crate) fn enter(&mut self, engine: &Arc<Engine>, id: u64, metadata: Option<SpanMetadata>) {
        if self.muted {
            return;
        }
        self.set_engine(engine);
        self.engine_entered_a_span = true;
        if self.observed.is_some() && self.running.innermost_engine().is_none() {
            self.observe_entry(engine, metadata);
        }
        self.running.push(Frame { id, metadata, engine: address(engine) });
    }

    #[inline]
    pub(crate) fn exit(&mut self, engine: &Arc<Engine>, id: u64) {
        if !self.running.pop(id, address(engine)) {
            return;
        }
        let innermost = self.running.innermost_engine();
        self.engine_entered_a_span =
            innermost.is_some() && innermost == self.engine.as_ref().map(address);
        if self.observed.is_some() && innermost.is_none() {
            self.observe_exit(engine);
        }
    }

    #[inline(never)]
    fn observe_entry(&mut self, engine: &Engine, metadata: Option<SpanMetadata>) {
        self.observed =
            Some(Scope { metadata, context: engine.span_context(), ..Scope::default() });
    }

    /// Whether a span's ids show on entry or on exit depends on the order of the layers.
    #[inline(never)]
    fn observe_exit(&mut self, engine: &Engine) {
        if let Some(observed) = &mut self.observed {
            observed.context = observed.context.or_else(|| engine.span_context());
        }
    }

    #[inline]
    fn set_engine(&mut self, engine: &Arc<Engine>) {
        if self.engine.as_ref().is_none_or(|known| !Arc::ptr_eq(known, engine)) {
            self.change_engine(engine);
        }
    }

    #[cold]
    fn change_engine(&mut self, engine: &Arc<Engine>) {
        self.engine = Some(Arc::clone(engine));
        self.running.forget_scope();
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

#[inline]
fn address(engine: &Arc<Engine>) -> usize {
    Arc::as_ptr(engine).addr()
}
