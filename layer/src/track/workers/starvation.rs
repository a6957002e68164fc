//! The times at which every worker of a runtime was blocked, so that a holder could not run.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Workers;
use super::block::{self, Block};
use crate::base::limits;
use crate::base::time::{Interval, Nanos};
use crate::track::engine::Engine;
use crate::track::work::identity::{Owner, current_task, is_task};
use crate::track::work::span_stack;
use crate::trail::evidence::HoldEvidence;

/// A part of a hold in which the holder got no worker.
pub(crate) struct Starvation {
    pub(crate) during: Interval,
    pub(crate) blocks: Vec<Block>,
}

/// Work that runs within this time of a block's end had been waiting for it.
pub(super) fn soon_after(threshold: Nanos) -> Nanos {
    threshold / 2
}

impl Workers {
    /// Whether `hold` is worth asking for its [`starvations`](Self::starvations).
    #[inline]
    pub(crate) fn were_blocked_during(&self, hold: &HoldEvidence) -> bool {
        self.blocked_until.load(Relaxed) > hold.during.start
            && self.threshold.is_some_and(|threshold| hold.during.len() >= threshold / 2)
    }

    /// When `owner`, a task of `runtime`, could not run. `hold` has all its other waits.
    pub(crate) fn starvations(
        &self,
        runtime: u8,
        owner: Owner,
        hold: &HoldEvidence,
    ) -> Vec<Starvation> {
        let Some(threshold) = self.threshold else { return Vec::new() };
        let now = hold.during.end;
        let blocks = self.blocks_of(runtime, hold.during.start);
        let own_polls = blocks.iter().filter(|block| block.may_be_by(owner));
        let otherwise_kept: Vec<Interval> = (own_polls.map(|block| block.until(now)))
            .chain(hold.waits.iter().map(|wait| wait.during))
            .collect();
        let starvation = |all_blocked: Interval| {
            let Interval { start, end } = all_blocked.within(hold.during);
            let earlier = otherwise_kept.iter().filter(|kept| kept.start < end);
            let during = Interval::new(earlier.fold(start, |at, kept| at.max(kept.end)), end);
            // A holder that slept on when the workers came back had no use for one.
            let was_ready = now - end <= soon_after(threshold).max(during.len() / 10)
                || blocks.iter().any(|block| block.was_followed_by(owner.task, during, threshold));
            let in_it = blocks.iter().filter(|block| block.until(now).within(during).len() > 0);
            (was_ready && during.len() >= threshold / 2).then(|| Starvation {
                during,
                blocks: in_it.take(limits::NAMED_HOLDERS).cloned().collect(),
            })
        };
        all_blocked(&blocks, now, threshold).into_iter().filter_map(starvation).collect()
    }

    /// For how much of `block` no worker was free.
    pub(crate) fn held_up_by(&self, block: &Block, now: Nanos) -> Nanos {
        let during = block.until(now);
        if block.workers == 1 {
            return during.len();
        }
        let blocks = self.blocks_of(block.runtime, during.start);
        let all_blocked = all_blocked(&blocks, now, self.threshold.unwrap_or(0));
        all_blocked.iter().map(|interval| interval.within(during).len()).sum()
    }
}

impl Engine {
    /// Adds to a `hold` that this thread ends the times at which its holder could not run.
    #[cold]
    pub(crate) fn add_starvations_here(&self, owner: Owner, hold: &mut HoldEvidence) {
        let is_here = current_task().map_or(!is_task(owner.task), |task| task == owner.task);
        let runtime = if is_here { span_stack::with(|stack| stack.polls.runtime()) } else { 0 };
        for Starvation { during, blocks } in self.workers.starvations(runtime, owner, hold) {
            let ended = block::evidence(self, &blocks, during, false, |_, _| {});
            hold.waits.push(Arc::new(ended));
        }
    }
}

impl Block {
    fn was_followed_by(&self, task: u64, starved: Interval, threshold: Nanos) -> bool {
        let ending = self.ending.lock();
        ending.at.is_some_and(|end| (end - starved.end).abs() <= soon_after(threshold))
            && (ending.followers.contains(&task) || ending.followers.len() >= limits::FOLLOWERS)
    }
}

/// When `blocks`, which are of one runtime, had all its workers. One that follows on another is
/// one stretch with it.
fn all_blocked(blocks: &[Block], now: Nanos, threshold: Nanos) -> Vec<Interval> {
    let Some(workers) = blocks.first().map(|block| block.workers as isize) else {
        return Vec::new();
    };
    let long = blocks.iter().map(|block| block.until(now)).filter(|it| it.len() >= threshold);
    let mut changes: Vec<_> = long.flat_map(|it| [(it.start, 1), (it.end, -1)]).collect();
    changes.sort_unstable();
    let (mut stretches, mut blocked) = (Vec::<Interval>::new(), 0);
    for pair in changes.windows(2) {
        let ((start, change), (end, _)) = (pair[0], pair[1]);
        blocked += change;
        match stretches.last_mut() {
            _ if blocked < workers => {}
            Some(last) if start - last.end <= soon_after(threshold) => last.end = end,
            _ => stretches.push(Interval::new(start, end)),
        }
    }
    stretches
}
