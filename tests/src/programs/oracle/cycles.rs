//! Which waits are in a cycle that nothing but a timeout can break.

use std::collections::{BTreeMap, BTreeSet};

use super::{Obstacle, Oracle};
use crate::programs::log::{Moment, RequestId, Target};

/// Stuck waits that all lead to each other: one cycle, or several that share a wait.
pub(crate) type Knot = BTreeSet<RequestId>;

/// For each open wait, and for each party in its way, the open waits that hold that party up.
type Graph = BTreeMap<RequestId, Vec<Vec<RequestId>>>;

impl Oracle<'_> {
    pub(crate) fn knots(self, now: Moment) -> BTreeSet<Knot> {
        self.knots_among(now, |_| true, |_| true)
    }

    /// The knots that rest on no guard that may have moved, no actor's turn, and no cycle in one
    /// task that can still be polled.
    pub(crate) fn certain_knots(self, now: Moment) -> BTreeSet<Knot> {
        let stays = |hold: RequestId| {
            !self.log.requests[hold].may_move() && self.log.requests[hold].errand.is_none()
        };
        let task = |&wait: &RequestId| self.log.task(self.log.requests[wait].asker);
        let mut doubtful = self.knots_among(now, stays, |_| true);
        doubtful.retain(|knot| knot.iter().map(task).collect::<BTreeSet<_>>().len() == 1);
        doubtful.retain(|knot| !knot.iter().any(|&wait| self.log.blocks(wait)));
        self.knots_among(now, stays, |wait| !doubtful.iter().any(|knot| knot.contains(wait)))
    }

    /// The knots of the waits that count, if only the holds that are `trusted` can be stuck.
    pub(crate) fn knots_among(
        self,
        now: Moment,
        trusted: impl Fn(RequestId) -> bool,
        counts: impl Fn(&RequestId) -> bool,
    ) -> BTreeSet<Knot> {
        let mut graph = self.graph(now, trusted);
        graph.retain(|wait, _| counts(wait));
        // A wait is stuck only if every party in its way has a wait that is stuck.
        while let Some(free) = graph.keys().copied().find(|wait| {
            let is_stuck = |waits: &Vec<_>| waits.iter().any(|inner| graph.contains_key(inner));
            !graph[wait].iter().all(is_stuck)
        }) {
            graph.remove(&free);
        }
        let reach: BTreeMap<_, _> = graph.keys().map(|&wait| (wait, reach(&graph, wait))).collect();
        let knot = |(wait, reached): (&RequestId, &Knot)| -> Knot {
            reached.iter().copied().filter(|other| reach[other].contains(wait)).collect()
        };
        reach.iter().map(knot).filter(|knot| !knot.is_empty()).collect()
    }

    fn graph(self, now: Moment, trusted: impl Fn(RequestId) -> bool) -> Graph {
        let requests = &self.log.requests;
        let is_open = |&id: &RequestId| requests[id].waits_at(now);
        let open_under = |span| self.log.requests_under(span).filter(is_open).collect();
        let of_hold = |hold| {
            if trusted(hold) && !self.is_passed_on(hold, now) {
                open_under(self.keeper(hold, now))
            } else {
                Vec::new()
            }
        };
        let parties = |wait: RequestId| match requests[wait].target {
            Target::Lock { .. } => Some(match self.obstacle(wait, now)? {
                Obstacle::Holders(holders) => holders.into_iter().map(of_hold).collect(),
                Obstacle::Queued(head) => vec![vec![head]],
            }),
            _ => Some(self.providers(wait, now)?.into_iter().map(open_under).collect()),
        };
        (0..requests.len()).filter(is_open).filter_map(|id| Some((id, parties(id)?))).collect()
    }
}

/// The waits that are one or more steps from `start`.
fn reach(graph: &Graph, start: RequestId) -> BTreeSet<RequestId> {
    let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(wait) = pending.pop() {
        let next = graph[&wait].iter().flatten().filter(|next| graph.contains_key(next));
        pending.extend(next.filter(|&&next| reached.insert(next)));
    }
    reached
}
