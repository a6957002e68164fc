//! Goes on from a live holder that cannot run to whoever has the workers.

use std::sync::Arc;

use super::{LiveHolder, Walk};
use crate::track::workers::block::{self, Block};
use crate::track::workers::starvation::Starvation;
use crate::trail::evidence::HoldEvidence;

impl Walk<'_> {
    /// `hold` has all the holder's other waits.
    pub(super) fn add_starvations(&mut self, holder: &LiveHolder, hold: &mut HoldEvidence) {
        let engine = self.engine;
        if !engine.workers.were_blocked_during(hold) {
            return;
        }
        let runtime = holder.runtime().unwrap_or_else(|| engine.workers.only_runtime());
        let owner = self.work_of(holder).owner;
        for Starvation { during, blocks } in engine.workers.starvations(runtime, owner, hold) {
            // A worker that is blocked on this very holder is its victim, as when a blocking lock's
            // guard is kept across an await.
            let is_above = |wait| self.path.contains(&Arc::as_ptr(wait));
            if blocks.iter().flat_map(Block::open_waits).any(is_above) || self.hops_left == 0 {
                continue;
            }
            self.hops_left = self.hops_left.saturating_sub(blocks.len());
            let is_open = during.end == self.now;
            let starved = block::evidence(engine, &blocks, during, is_open, |hold, wait| {
                self.add_open_wait(hold, wait);
            });
            hold.waits.push(Arc::new(starved));
        }
    }
}
