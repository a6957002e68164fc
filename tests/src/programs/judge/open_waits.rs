//! Whether stalls and cycles are reported, and deadlocks are real.

use std::collections::{BTreeMap, BTreeSet};

use waitchain::{Chain, Outcome};

use super::{Judge, Report};
use crate::programs::log::{Moment, RequestId};
use crate::programs::oracle::Sight;
use crate::programs::oracle::cycles::Knot;
use crate::programs::program::Millis;
use crate::programs::run::STALL_AFTER;
use crate::programs::score::Fault;

impl Judge<'_> {
    pub(super) fn claim_of_deadlock(&mut self, Report { chain, wait, made }: Report<'_>) {
        if chain.outcome != Outcome::Deadlock {
            return;
        }
        self.score.deadlocks += 1;
        let then = self.log.scans.iter().rfind(|scan| scan.time + STALL_AFTER <= made.time);
        let is_old = |id: &RequestId| {
            then.is_some_and(|then| self.log.requests[*id].asked.time <= then.time)
        };
        let knots = self.oracle(Sight::Full).knots_among(made, |_| true, is_old);
        if !knots.iter().any(|knot| knot.contains(&wait)) {
            self.fault(Fault::FalseDeadlock, || format!("at {} ms, {chain}", made.time));
        }
    }

    /// Each knot that stood through the stall time must have been reported by then.
    pub(super) fn lasting_cycles(&mut self) {
        let visible = self.lasting(Sight::Declared);
        let mut judged = BTreeSet::new();
        for (now, knot) in self.lasting(Sight::Full) {
            if judged.insert(knot.clone()) {
                let seen = visible.iter().filter(|(at, it)| *at == now && !it.is_disjoint(&knot));
                self.lasting_cycle(&knot, &seen.flat_map(|(_, it)| it).copied().collect(), now);
            }
        }
    }

    /// At each scan, the knots that have been the same for the stall time.
    fn lasting(&self, sight: Sight) -> Vec<(Moment, Knot)> {
        let (mut standing, mut lasting) = (BTreeMap::<Knot, Millis>::new(), Vec::new());
        for &scan in &self.log.scans {
            let knots = self.oracle(sight).knots(scan);
            standing.retain(|knot, _| knots.contains(knot));
            for knot in knots {
                if scan.time >= *standing.entry(knot.clone()).or_insert(scan.time) + STALL_AFTER {
                    lasting.push((scan, knot));
                }
            }
        }
        lasting
    }

    /// `visible` is what can be seen of `knot` without knowing where values have moved.
    fn lasting_cycle(&mut self, knot: &Knot, visible: &Knot, now: Moment) {
        let certain = self.oracle(Sight::Declared).certain_knots(now);
        let (kind, is_reported) = if visible.is_empty() {
            let is_missed = |&wait: &RequestId| self.is_unreported(wait);
            ("hidden by a move: `stalled`", !knot.iter().any(is_missed))
        } else if certain.iter().any(|it| !it.is_disjoint(knot)) {
            let is_deadlock = |chain: &Chain| chain.outcome == Outcome::Deadlock;
            ("certain: `deadlock`", self.is_covered(knot, now, is_deadlock))
        } else {
            let is_cycle = |chain: &Chain| chain.cycle.is_some();
            (
                "on an owned guard, through an actor or in one task: possible",
                self.is_covered(visible, now, is_cycle),
            )
        };
        self.score.add_cycle(kind, is_reported);
        if !is_reported {
            let waits: Vec<_> = knot.iter().map(|&id| &self.log.requests[id]).collect();
            self.fault(Fault::MissedCycle, || format!("at {} ms, {kind}: {waits:?}", now.time));
        }
    }

    /// Whether by `now` one of `waits` had such a report, or a knot that they were all in had.
    fn is_covered(&self, waits: &Knot, now: Moment, is_enough: fn(&Chain) -> bool) -> bool {
        let mut enough = self.reports.iter().filter(|it| it.made <= now && is_enough(it.chain));
        enough.any(|report| {
            let has_all = |knot: &Knot| knot.contains(&report.wait) && knot.is_superset(waits);
            waits.contains(&report.wait)
                || self.oracle(Sight::Declared).knots(report.made).iter().any(has_all)
        })
    }

    pub(super) fn unreported_waits(&mut self) {
        for (wait, request) in self.log.requests.iter().enumerate() {
            if self.is_unreported(wait) {
                self.score.add_wait("all", false, false);
                self.fault(Fault::MissedWait, || format!("{request:?}"));
            }
        }
    }

    /// A wait that took time is reported as it ends, and one that stays open as stalled. In a cycle,
    /// the cycle's report will do, and it may wait for that for one more stall time.
    fn is_unreported(&self, wait: RequestId) -> bool {
        let request = &self.log.requests[wait];
        let own = || self.reports.iter().filter(|report| report.wait == wait);
        let end = match request.taken().filter(|_| request.granted) {
            Some(taken) if self.log.was_behind_others(wait) => taken,
            Some(_) => request.asked,
            None => request.answered,
        };
        let took_time = (request.asked.time + 1..Millis::MAX).contains(&end.time);
        let is_due = |&scan: &Moment| match (scan.time - request.asked.time) / STALL_AFTER {
            0 => false,
            1 => !self.oracle(Sight::Declared).knots(scan).iter().any(|it| it.contains(&wait)),
            _ => true,
        };
        let misses_stall = |due: Moment| {
            !own().any(|report| report.made <= due)
                && !self.is_covered(&Knot::from([wait]), due, |chain| chain.cycle.is_some())
        };
        let open_at = self.log.scans.iter().copied().filter(|&scan| request.waits_at(scan));
        let is_its_end = |made: Moment| made == request.answered || Some(made) == request.taken();
        let misses_end = took_time && !own().any(|report| is_its_end(report.made));
        request.target.resource().is_some()
            && (misses_end || { open_at }.find(is_due).is_some_and(misses_stall))
    }
}
