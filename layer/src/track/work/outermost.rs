//! The trace ids of the outermost span of a poll, for somebody who asks once the poll is over.

use std::cell::Cell;

use super::scope::SpanIds;
use crate::base::party::SpanContext;

pub(crate) struct Outermost {
    pub(crate) is_observed: Cell<bool>,
    /// For an observer that cannot wait until then: it is called at each entry and exit.
    pub(crate) on_change: Cell<Option<fn()>>,
    /// Of the Layer in effect.
    pub(super) ids: Cell<SpanIds>,
    /// The last such span, and its ids if they are known.
    pub(crate) span: Cell<u64>,
    pub(crate) context: Cell<Option<SpanContext>>,
}

impl Outermost {
    pub(super) const fn new() -> Self {
        Self {
            is_observed: Cell::new(false),
            on_change: Cell::new(None),
            ids: Cell::new(SpanIds(None)),
            span: Cell::new(0),
            context: Cell::new(None),
        }
    }

    /// Call it as the span is entered and as it is left: which of those shows its ids depends on
    /// the order of the layers.
    #[inline(always)]
    pub(super) fn note(&self, id: u64) {
        if self.is_observed.get()
            && (self.span.get() != id
                || self.context.get().is_none()
                || self.on_change.get().is_some())
        {
            self.read_ids(id);
        }
    }

    #[inline(never)]
    fn read_ids(&self, id: u64) {
        if self.span.replace(id) != id || self.context.get().is_none() {
            self.context.set(self.ids.get().read());
        }
        self.on_change.get().inspect(|tell| tell());
    }
}
