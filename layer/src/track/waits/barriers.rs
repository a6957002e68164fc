//! Wide holds counted from when they began to queue, for the waiters that they kept out meanwhile.
//!
//! A waiter is kept out by the first in the queue only while it would itself fit beside the holders.
//! So there is a lane for each number of permits that is waited for.

use std::iter::once;

use crate::base::time::{LONG_AGO, Nanos};
use crate::track::holds::ended::EndedHolds;

/// Waiters for yet other numbers of permits name the holders alone.
const WIDE_LANES: usize = 8;

pub(crate) struct Barriers {
    pub(crate) narrow: Lane,
    wide: Vec<Lane>,
}

pub(crate) struct Lane {
    permits: u32,
    /// The first wide waiter has kept none of these out before this: until then too few permits
    /// were free, or another was ahead of it.
    pub(crate) floor: Nanos,
    pub(crate) ended: EndedHolds,
}

impl Lane {
    fn new(permits: u32, floor: Nanos) -> Self {
        Self { permits, floor, ended: EndedHolds::default() }
    }
}

impl Barriers {
    pub(crate) fn new() -> Self {
        Self { narrow: Lane::new(1, LONG_AGO), wide: Vec::new() }
    }

    #[inline]
    pub(crate) fn lane(&self, permits: u32) -> Option<&Lane> {
        once(&self.narrow).chain(&self.wide).find(|lane| lane.permits == permits)
    }

    #[inline]
    pub(crate) fn lanes(&mut self) -> impl Iterator<Item = &mut Lane> {
        once(&mut self.narrow).chain(&mut self.wide)
    }

    /// Notes a waiter for some of the permits, but not all, that comes `now`.
    pub(crate) fn open_lane(&mut self, permits: u32, now: Nanos) {
        if self.lane(permits).is_none() && self.wide.len() < WIDE_LANES {
            self.wide.push(Lane::new(permits, now));
        }
    }

    pub(crate) fn close_wide_lanes(&mut self) {
        self.wide.clear();
    }

    /// Notes that no more than `free` permits have been free until `now`.
    #[inline]
    pub(crate) fn were_free(&mut self, free: usize, now: Nanos) {
        for lane in self.lanes().filter(|lane| lane.permits as usize > free) {
            lane.floor = lane.floor.max(now);
        }
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.narrow.ended.clear();
        self.narrow.floor = LONG_AGO;
    }
}
