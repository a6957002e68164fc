//! Own time, root and culprit.

use super::{Kind, Link, Trail};
use crate::base::party::Party;
use crate::base::time::{Interval, LONG_AGO, Nanos};

/// A trail, judged.
#[derive(Debug)]
pub(crate) struct Verdict {
    pub(crate) trail: Trail,
    /// Of each hop.
    pub(crate) own_times: Vec<Nanos>,
    pub(crate) root: usize,
    pub(crate) culprit: Option<usize>,
    pub(crate) convoy: bool,
}

impl Verdict {
    pub(crate) fn root(&self) -> &Party {
        &self.trail.links[self.root].holder
    }

    pub(crate) fn culprit(&self) -> Option<&Party> {
        self.culprit.map(|index| &self.trail.links[index].holder)
    }
}

impl Trail {
    /// Judges a wait's trail with a matrix of `rows`. `None` if the chain ends in an idle receive.
    pub(crate) fn judge(mut self, rows: u16) -> Option<Verdict> {
        if self.links.iter().any(|link| link.kind == Kind::Idle) {
            if self.is_mostly_idle() {
                return None;
            }
            let keep: Vec<bool> = self.links.iter().map(|link| link.kind != Kind::Idle).collect();
            self.retain(&keep);
        }
        self.name_root_from_matrix();
        self.limit_rows(rows);
        let own_times = self.own_times();
        let root = self.root_after(LONG_AGO)?;
        let heaviest = self.heaviest(&own_times)?;
        let link = &self.links[heaviest];
        let convoy = link.convoy || self.links[0].convoy;
        let culprit = (!convoy && link.holder.node.is_some()).then_some(heaviest);
        Some(Verdict { trail: self, own_times, root, culprit, convoy })
    }

    /// For each hop, the time in its hold that went to its own waits.
    pub(super) fn waited_times(&self) -> Vec<Nanos> {
        let mut waited: Vec<Nanos> = self.links.iter().map(|link| link.hidden).collect();
        let mut waits: Vec<(usize, Interval)> =
            self.links.iter().filter_map(|link| Some((link.parent?, link.wait))).collect();
        waits.sort_unstable();
        for siblings in waits.chunk_by(|a, b| a.0 == b.0) {
            let mut covered_to = LONG_AGO;
            for &(parent, wait) in siblings {
                waited[parent] += (wait.end - wait.start.max(covered_to)).max(0);
                covered_to = covered_to.max(wait.end);
            }
        }
        for (time, link) in waited.iter_mut().zip(&self.links) {
            *time = link.hold.len().min(*time);
        }
        waited
    }

    pub(super) fn own_times(&self) -> Vec<Nanos> {
        let mut times = self.waited_times();
        for (time, link) in times.iter_mut().zip(&self.links) {
            *time = link.shown().len() - *time;
        }
        times
    }

    pub(super) fn heaviest(&self, own_times: &[Nanos]) -> Option<usize> {
        (0..self.links.len()).max_by_key(|&index| {
            let link = &self.links[index];
            (own_times[index], link.level, link.hold.end)
        })
    }

    /// The last hop of the longest path, among those handed off after `floor`.
    pub(super) fn root_after(&self, floor: Nanos) -> Option<usize> {
        let candidates = self.links.iter().enumerate().filter(|(_, link)| link.kind != Kind::Idle);
        candidates
            .max_by_key(|(_, link)| {
                (link.handed_off > floor, link.depth, link.level, link.handed_off)
            })
            .map(|(index, _)| index)
    }

    /// Idle workers that take turns look like a convoy, so only the followed holds are weighed.
    fn is_mostly_idle(&self) -> bool {
        let weighed = self.links.iter().zip(self.waited_times());
        weighed
            .max_by_key(|(link, waited)| (link.hold.len() - waited, link.kind != Kind::Idle))
            .is_some_and(|(link, _)| link.kind == Kind::Idle)
    }

    /// The matrix knows the root's node even when a budget cost the trail that hop.
    fn name_root_from_matrix(&mut self) {
        let shown = self.links.iter().map(|link| link.depth).max().unwrap_or(0);
        let deepest = self.matrix.entries.iter().max_by_key(|entry| (entry.depth, entry.at));
        let (Some(entry), Some(top)) =
            (deepest, self.links.iter().rposition(|link| link.parent.is_none()))
        else {
            return;
        };
        if entry.depth > shown {
            let instant = Interval::new(entry.at, entry.at).within(self.links[top].hold);
            self.truncated = true;
            self.links.push(Link {
                parent: Some(top),
                level: entry.depth.max(self.links[top].level.saturating_add(1)),
                depth: entry.depth,
                resource: crate::base::name::UNKNOWN.into(),
                holder: Party { node: Some(entry.node.clone()), ..Party::default() },
                wait: instant,
                hold: instant,
                handed_off: entry.at,
                ..Link::default()
            });
        }
    }
}
