//! Shrinks a trail while its length, root and culprit, and each hop's own time, stay the same.

use std::cmp::Reverse;
use std::iter::successors;

use super::Trail;
use crate::base::limits;

/// Hops by worth.
pub(crate) struct Ranking {
    order: Vec<usize>,
    /// The first so many are the culprit, the root, and the first hop towards each.
    pub(crate) essential: usize,
    /// The first so many are the whole paths to those.
    pub(crate) on_paths: usize,
}

impl Trail {
    pub(crate) fn rank(&self) -> Ranking {
        let own_times = self.own_times();
        // A waiter that began with the first hold will clip what was handed off before.
        let floor = self.links.first().map_or(0, |link| link.wait.start);
        let ends: Vec<usize> =
            self.heaviest(&own_times).into_iter().chain(self.root_after(floor)).collect();
        let path_from_top = |end: usize| {
            let mut path: Vec<usize> =
                successors(Some(end), |&index| self.links[index].parent).collect();
            path.reverse();
            path
        };

        let mut order = Vec::with_capacity(self.links.len());
        let mut ranked = vec![false; self.links.len()];
        let mut add = |indices: &[usize]| {
            order.extend(
                indices.iter().filter(|&&index| !std::mem::replace(&mut ranked[index], true)),
            );
            order.len()
        };
        let essential =
            ends.iter().map(|&end| add(&[path_from_top(end)[0], end])).max().unwrap_or(0);
        let on_paths = ends.iter().map(|&end| add(&path_from_top(end))).max().unwrap_or(0);
        let mut others: Vec<usize> = (0..self.links.len()).collect();
        others.sort_by_key(|&index| Reverse((own_times[index], self.links[index].handed_off)));
        for index in others {
            add(&path_from_top(index));
        }
        Ranking { order, essential, on_paths }
    }

    /// Keeps the `count` hops that `ranking` puts first.
    pub(crate) fn keep_best(&mut self, ranking: &Ranking, count: usize) {
        if count < self.links.len() {
            let mut keep = vec![false; self.links.len()];
            for &index in &ranking.order[..count] {
                keep[index] = true;
            }
            self.truncated = true;
            self.retain(&keep);
        }
    }

    /// Applies X: cells below it overflow, and of the hops there only the root and culprit stay.
    pub(crate) fn limit_rows(&mut self, rows: u16) {
        self.matrix.limit_rows(rows);
        if self.links.iter().all(|link| link.depth <= rows) {
            return;
        }
        let ranking = self.rank();
        let mut keep: Vec<bool> = self.links.iter().map(|link| link.depth <= rows).collect();
        for &index in &ranking.order[..ranking.essential] {
            keep[index] = true;
        }
        self.truncated = true;
        self.retain(&keep);
    }

    pub(super) fn limit_size(&mut self) {
        if self.links.len() > limits::HOPS {
            // Well under the limit, so that the next hop does not bring all this work back.
            self.keep_best(&self.rank(), limits::HOPS / 2);
        }
        if self.matrix.entries.len() > limits::CELLS {
            self.matrix.rank();
            self.matrix.entries.truncate(limits::CELLS);
            self.truncated = true;
        }
    }

    /// Drops hops. Those below move up to the nearest that stays, and the time of what went is
    /// noted there, so that it is not taken for that holder's own.
    pub(super) fn retain(&mut self, keep: &[bool]) {
        let waited = self.waited_times();
        let mut nearest_kept: Vec<Option<usize>> = Vec::with_capacity(keep.len());
        let mut kept_waited = Vec::new();
        for (index, mut link) in std::mem::take(&mut self.links).into_iter().enumerate() {
            link.parent = link.parent.and_then(|parent| nearest_kept[parent]);
            if keep[index] {
                nearest_kept.push(Some(self.links.len()));
                link.hidden = 0;
                kept_waited.push(waited[index]);
                self.links.push(link);
            } else {
                nearest_kept.push(link.parent);
            }
        }
        let still_shown = self.waited_times();
        for ((link, before), after) in self.links.iter_mut().zip(kept_waited).zip(still_shown) {
            link.hidden = (before - after).max(0);
        }
    }
}
