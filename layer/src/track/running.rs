//! The work that is running on a thread: its task, and the spans that it has entered.

use super::engine::Engine;
use super::entered::{self, Entered};
use super::slot::{Holder, Origin, PackedScope, SPANS, Scope};
use super::slot_pool::SlotCache;
use super::work::{Owner, Work, current_task};
use crate::base::atomic::{AtomicU64, Ordering::Relaxed};
use crate::base::party::Who;
use crate::base::time::Nanos;

pub(crate) struct Running {
    /// The innermost frames as a hold records them, worked out when first needed.
    scope: PackedScope,
    /// Moves on with each wait begun here, and never lags the last precise time read here.
    order: Nanos,
    thread: u64,
    pub(crate) slots: SlotCache,
}

impl Running {
    pub(super) const fn new() -> Self {
        Self { scope: PackedScope::EMPTY, order: 0, thread: 0, slots: SlotCache::new() }
    }

    #[inline]
    pub(crate) fn task(&mut self) -> u64 {
        current_task().unwrap_or_else(|| self.thread())
    }

    #[inline(always)]
    pub(crate) fn work(&mut self) -> Work {
        let mut work = Work { task: self.task(), ..Work::default() };
        entered::with(|entered| entered.frames().for_each(|frame| work.path.push(frame.id)));
        work
    }

    /// The running work, as a waiter or a holder that acts at `origin`.
    #[inline]
    pub(crate) fn who(&mut self, engine: &Engine, origin: Origin) -> Who {
        let scope = self.scope(engine).unpack();
        Who {
            span_name: scope.metadata.map(|span| span.name()),
            span: scope.context,
            site: origin.site(),
        }
    }

    /// The running work, as the owner of something that it was handed.
    #[inline]
    pub(crate) fn owner(&mut self) -> Owner {
        Owner {
            task: self.task(),
            span: entered::with(Entered::innermost).map_or(0, |frame| frame.id),
        }
    }

    /// The running work, as the holder of something that it takes at `since`.
    #[inline(always)]
    pub(crate) fn packed_holder(
        &mut self,
        engine: &Engine,
        origin: Origin,
        permits: u32,
        movable: bool,
        since: Nanos,
    ) -> Holder<&PackedScope> {
        let (task, order) = (self.task(), self.order.max(since));
        Holder {
            task,
            scope: self.scope(engine),
            origin,
            permits,
            movable,
            since,
            asked: since,
            order,
        }
    }

    /// As [`packed_holder`](Self::packed_holder), in the form that can be kept or changed.
    pub(crate) fn holder(
        &mut self,
        engine: &Engine,
        origin: Origin,
        permits: u32,
        movable: bool,
        since: Nanos,
    ) -> Holder {
        let holder = self.packed_holder(engine, origin, permits, movable, since);
        holder.with_scope(holder.scope.unpack())
    }

    /// Whose hold it was, now that the running work ends it. A guard that left the helper which
    /// took it belongs to the caller; one that moved belongs to the work that drops it.
    #[inline(always)]
    pub(crate) fn owner_of(&mut self, engine: &Engine, holder: &Holder) -> (Owner, Who) {
        let here = self.owner();
        if (here.task, here.span) == (holder.task, holder.scope.spans[0]) {
            return (here, holder.who());
        }
        self.owner_elsewhere(engine, *holder, here)
    }

    #[inline(never)]
    fn owner_elsewhere(&mut self, engine: &Engine, holder: Holder, here: Owner) -> (Owner, Who) {
        let taker = holder.who();
        if here.task != holder.task || holder.movable {
            let has_no_name_of_its_own = here.task == holder.task && here.span == 0;
            return (
                here,
                if has_no_name_of_its_own { taker } else { self.who(engine, holder.origin) },
            );
        }
        let entered =
            |&span: &u64| entered::with(|entered| entered.frames().rfind(|frame| frame.id == span));
        let Some(frame) = holder.scope.spans.iter().find_map(entered) else {
            return (Owner { span: 0, ..here }, taker);
        };
        let own_span =
            (frame.id == here.span).then(|| self.scope(engine).unpack().context).flatten();
        let span_name = frame.metadata.map(|span| span.name());
        (
            Owner { span: frame.id, ..here },
            Who { span_name, span: own_span.or(taker.span), ..taker },
        )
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

    #[inline(always)]
    fn scope(&mut self, engine: &Engine) -> &PackedScope {
        if !entered::with(Entered::has_scope) {
            self.work_out_scope(engine);
        }
        &self.scope
    }

    #[inline(never)]
    fn work_out_scope(&mut self, engine: &Engine) {
        let mut spans = [0; SPANS];
        let innermost = entered::with(|entered| {
            for (span, frame) in spans.iter_mut().zip(entered.frames().rev()) {
                *span = frame.id;
            }
            entered.innermost()
        });
        // Outside spans and tasks the thread may be ending, and another crate's thread-locals gone.
        let context = (innermost.is_some() || current_task().is_some())
            .then(|| engine.span_context())
            .flatten();
        let metadata = innermost.and_then(|frame| frame.metadata);
        let serial = next_serial(self.scope.serial);
        self.scope = PackedScope::new(&Scope { spans, metadata, context });
        self.scope.serial = serial;
        entered::with(Entered::keep_scope);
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

/// Each thread counts through blocks of its own, so that it seldom touches the shared counter.
#[inline]
fn next_serial(last: u64) -> u64 {
    const BLOCK: u64 = 1 << 20;
    static NEXT_BLOCK: AtomicU64 = AtomicU64::new(0);
    if last.is_multiple_of(BLOCK) { NEXT_BLOCK.fetch_add(BLOCK, Relaxed) + 1 } else { last + 1 }
}
