//! The thread's side of its [`Lane`]: which of its entered spans make up a poll.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::identity::current_task;
use super::lane::{Lane, Request};
use super::scope::{SpanIds, SpanMetadata};

/// Spans are given by their index on the thread's stack.
pub(crate) struct Polls {
    /// `None` where workers are not watched.
    lane: Cell<Option<&'static Lane>>,
    /// The spans below this are round the runtime, or were never left, and belong to no poll.
    floor: Cell<usize>,
    /// A poll that never ends cannot be asked for its ids, so they are read as each span is entered.
    ids: Cell<SpanIds>,
    has_found_ids: Cell<bool>,
    /// The task, depth and span whose ids were read last. A span is often entered twice in a row.
    last_read: Cell<(u64, usize, u64)>,
}

impl Polls {
    pub(super) const fn new() -> Self {
        Self {
            lane: Cell::new(None),
            floor: Cell::new(0),
            ids: Cell::new(SpanIds(None)),
            has_found_ids: Cell::new(false),
            last_read: Cell::new((0, 0, 0)),
        }
    }

    pub(crate) fn lane(&self) -> Option<&'static Lane> {
        self.lane.get()
    }

    /// The tag of the runtime that this thread is a worker of; zero for none.
    #[inline]
    pub(crate) fn runtime(&self) -> u8 {
        self.lane.get().map_or(0, |lane| lane.runtime.load(Relaxed))
    }

    /// Shows the spans from `floor` on to the Layer `engine`, or to none.
    pub(crate) fn attach(&self, engine: Option<usize>, floor: usize) {
        if let Some(lane) = self.lane.take() {
            lane.give_back();
        }
        self.lane.set(engine.and_then(Lane::take));
        self.last_read.take();
        self.floor.set(floor);
    }

    /// `false` if the watchdog has a request, or tokio must be asked where we are.
    #[inline(always)]
    pub(super) fn try_enter(&self, index: usize, id: u64, metadata: Option<SpanMetadata>) -> bool {
        let Some(lane) = self.lane.get() else { return true };
        let requests = lane.requests.load(Relaxed);
        if self.begins_at(index) {
            if requests & (Request::Start as u8 | Request::Forget as u8) != 0 {
                return false;
            }
            if lane.runtime.load(Relaxed) == 0 {
                self.floor.set(index + 1);
                return true;
            }
            let Some(task) = current_task() else { return false };
            lane.begin(task);
        } else if requests & Request::Forget as u8 != 0 {
            return false;
        }
        self.enter(lane, index, id, metadata);
        true
    }

    /// `false` if the watchdog wants to know of it.
    #[inline(always)]
    pub(super) fn try_leave(&self, index: usize) -> bool {
        let Some(lane) = self.lane.get() else { return true };
        if self.begins_at(index) && lane.requests.load(Relaxed) & Request::End as u8 != 0 {
            return false;
        }
        self.leave(lane, index);
        true
    }

    /// Whether the span at `index` is the outermost of a poll.
    #[inline(always)]
    pub(crate) fn begins_at(&self, index: usize) -> bool {
        index == self.floor.get()
    }

    #[inline(always)]
    pub(crate) fn enter(&self, lane: &Lane, index: usize, id: u64, metadata: Option<SpanMetadata>) {
        let depth = index.wrapping_sub(self.floor.get());
        lane.show(depth, id, metadata);
        if self.ids.get().0.is_some() {
            self.show_ids(lane, depth, id);
        }
        lane.depth.store(depth.wrapping_add(1), Release);
    }

    #[inline(always)]
    pub(crate) fn leave(&self, lane: &Lane, index: usize) {
        match index.checked_sub(self.floor.get()) {
            Some(depth) => lane.depth.store(depth, Release),
            None => self.floor.set(index),
        }
    }

    pub(super) fn rename(&self, index: usize, id: u64, metadata: SpanMetadata) {
        if let Some((lane, depth)) = self.lane.get().zip(index.checked_sub(self.floor.get())) {
            lane.show(depth, id, Some(metadata));
        }
    }

    /// Takes the spans below `floor` for no poll's.
    pub(crate) fn forget_below(&self, floor: usize) {
        if let Some(lane) = self.lane.get() {
            lane.depth.store(0, Release);
        }
        self.floor.set(floor);
    }

    /// Has ids read from now on. A thread that `is_busy` goes on only if it has ever found any.
    pub(crate) fn read_ids(&self, ids: SpanIds, is_busy: bool) {
        self.ids.set(if is_busy && !self.has_found_ids.get() { SpanIds(None) } else { ids });
    }

    #[inline(never)]
    fn show_ids(&self, lane: &Lane, depth: usize, id: u64) {
        let span = (lane.task(), depth, id);
        if self.last_read.replace(span) == span {
            return;
        }
        let context = self.ids.get().read();
        self.has_found_ids.set(self.has_found_ids.get() || context.is_some());
        lane.show_context(depth, id, context);
    }
}
