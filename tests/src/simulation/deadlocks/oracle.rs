//! Finds the true cycles, from who waits for whom in all processes at one instant.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Millis;

/// Jobs that cannot move, and that all wait for each other.
pub(super) struct Knot {
    pub(super) jobs: BTreeSet<usize>,
    /// One that stands now ends at `Millis::MAX`.
    pub(super) stood: Vec<Range<Millis>>,
}

impl Knot {
    /// The longest for which it had stood without a break, by `instant`.
    pub(super) fn longest(&self, instant: Millis) -> Millis {
        let length = |stood: &Range<Millis>| stood.end.min(instant).saturating_sub(stood.start);
        self.stood.iter().map(length).max().unwrap_or(0)
    }

    pub(super) fn stands(&self) -> bool {
        self.stood.last().is_some_and(|stood| stood.end == Millis::MAX)
    }
}

/// Brings `knots` up to `now`. A job goes on once any of its `blockers` does, or if it has none.
pub(super) fn observe(knots: &mut Vec<Knot>, blockers: &[Vec<usize>], now: Millis) {
    let mut stuck: BTreeSet<usize> = (0..blockers.len()).collect();
    while let Some(&free) = stuck.iter().find(|&&job| {
        blockers[job].is_empty() || blockers[job].iter().any(|other| !stuck.contains(other))
    }) {
        stuck.remove(&free);
    }
    let behind = |job: usize| {
        let (mut found, mut next) = (BTreeSet::new(), blockers[job].clone());
        while let Some(job) = next.pop() {
            if found.insert(job) {
                next.extend(&blockers[job]);
            }
        }
        found
    };
    let with = |&job: &usize| -> BTreeSet<usize> {
        behind(job).into_iter().filter(|&other| behind(other).contains(&job)).collect()
    };
    let mut standing: BTreeSet<_> =
        stuck.iter().map(with).filter(|jobs| !jobs.is_empty()).collect();

    for knot in knots.iter_mut() {
        match (knot.stands(), standing.remove(&knot.jobs)) {
            (true, false) => knot.stood.last_mut().expect("it stands").end = now,
            (false, true) => knot.stood.push(now..Millis::MAX),
            _ => {}
        }
    }
    let new = |jobs| Knot { jobs, stood: Vec::from_iter(Some(now..Millis::MAX)) };
    knots.extend(standing.into_iter().map(new));
}
