//! The running work, as it takes and ends holds.

use std::ops::{Deref, DerefMut};

use super::record::Holder;
use super::slot_pool::SlotCache;
use crate::base::party::Who;
use crate::base::time::Nanos;
use crate::track::work::identity::Owner;
use crate::track::work::running::Running;
use crate::track::work::scope::{Origin, PackedScope, SpanIds};
use crate::track::work::span_stack;

/// A thread's running work, with the free slots in which its holds are recorded.
pub(crate) struct Taker {
    running: Running,
    pub(crate) slots: SlotCache,
}

impl Taker {
    pub(crate) const fn new() -> Self {
        Self { running: Running::new(), slots: SlotCache::new() }
    }

    /// The running work, as the holder of something that it takes at `since`.
    #[inline(always)]
    pub(crate) fn packed_holder(
        &mut self,
        ids: SpanIds,
        origin: Origin,
        permits: u32,
        movable: bool,
        since: Nanos,
    ) -> Holder<&PackedScope> {
        let (task, order) = (self.task(), self.order().max(since));
        Holder {
            task,
            scope: self.scope(ids),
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
        ids: SpanIds,
        origin: Origin,
        permits: u32,
        movable: bool,
        since: Nanos,
    ) -> Holder {
        let holder = self.packed_holder(ids, origin, permits, movable, since);
        holder.with_scope(holder.scope.unpack())
    }

    /// Whose hold it was, now that the running work ends it. A guard that left the helper which
    /// took it belongs to the caller; one that moved belongs to the work that drops it.
    #[inline(always)]
    pub(crate) fn owner_of(&mut self, ids: SpanIds, holder: &Holder) -> (Owner, Who) {
        let here = self.owner();
        if (here.task, here.span) == (holder.task, holder.scope.spans[0]) {
            return (here, holder.who());
        }
        self.owner_elsewhere(ids, *holder, here)
    }

    #[inline(never)]
    fn owner_elsewhere(&mut self, ids: SpanIds, holder: Holder, here: Owner) -> (Owner, Who) {
        let taker = holder.who();
        if here.task != holder.task || holder.movable {
            let has_no_name_of_its_own = here.task == holder.task && here.span == 0;
            return (
                here,
                if has_no_name_of_its_own { taker } else { self.who(ids, holder.origin) },
            );
        }
        let entered = |&span: &u64| {
            span_stack::with(|entered| entered.frames().rfind(|frame| frame.id == span))
        };
        let Some(frame) = holder.scope.spans.iter().find_map(entered) else {
            return (Owner { span: 0, ..here }, taker);
        };
        let own_span = (frame.id == here.span).then(|| self.scope(ids).unpack().context).flatten();
        let span_name = frame.metadata.map(|span| span.name());
        (
            Owner { span: frame.id, ..here },
            Who { span_name, span: own_span.or(taker.span), ..taker },
        )
    }
}

impl Deref for Taker {
    type Target = Running;

    #[inline(always)]
    fn deref(&self) -> &Running {
        &self.running
    }
}

impl DerefMut for Taker {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Running {
        &mut self.running
    }
}
