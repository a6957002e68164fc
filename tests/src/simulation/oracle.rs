//! The true chains, read from the history by walking every path. It uses nothing of waitchain's.

use std::collections::BTreeSet;

use super::history::{History, Micros, RequestId};

/// The greatest key so far, and the holders that have it.
#[derive(Default)]
pub(super) struct Best<K> {
    pub(super) key: K,
    pub(super) holders: BTreeSet<usize>,
}

#[derive(Default)]
pub(super) struct Truth {
    /// By depth, and then by the time of the hand-off.
    pub(super) root: Best<(usize, Micros)>,
    /// By own time, then depth, then the end of the wait.
    pub(super) culprit: Best<(Micros, usize, Micros)>,
}

impl<K: Ord> Best<K> {
    fn offer(&mut self, key: K, holder: usize) {
        if key > self.key {
            *self = Self { key, holders: BTreeSet::from([holder]) };
        } else if key == self.key {
            self.holders.insert(holder);
        }
    }
}

impl Truth {
    pub(super) fn of(history: &History, id: RequestId) -> Self {
        let mut truth = Self::default();
        truth.visit(history, id, 1, 0, 0);
        truth
    }

    pub(super) fn length(&self) -> usize {
        self.root.key.0
    }

    /// Every wait above had begun by `all_waiting`, and every hold above by `all_holding`.
    fn visit(
        &mut self,
        history: &History,
        id: RequestId,
        depth: usize,
        all_waiting: Micros,
        all_holding: Micros,
    ) {
        let hop = &history.requests[id];
        if hop.handed_off <= all_waiting {
            return;
        }
        let start = hop.asked.max(all_holding);
        let holding = hop.arrived.max(all_holding);

        // The holder's waits are in the order of their ends, so go through them backwards.
        let (mut waited, mut counted_from) = (0, Micros::MAX);
        for wait in hop.behind.iter().rev().map(|&id| &history.requests[id]) {
            let from = wait.asked.max(holding);
            waited += wait.granted.min(counted_from).saturating_sub(from);
            counted_from = counted_from.min(from);
        }
        let own = hop.granted.saturating_sub(start) - waited;
        self.root.offer((depth, hop.handed_off), hop.holder);
        self.culprit.offer((own, depth, hop.granted), hop.holder);
        for &below in &hop.behind {
            self.visit(history, below, depth + 1, all_waiting.max(hop.asked), holding);
        }
    }
}

/// The requests that `id` depended on exactly `steps` hops down, however long ago.
pub(super) fn depended_on(history: &History, id: RequestId, steps: usize) -> BTreeSet<RequestId> {
    (0..steps).fold(BTreeSet::from([id]), |above, _| {
        above.iter().flat_map(|&id| &history.requests[id].behind).copied().collect()
    })
}
