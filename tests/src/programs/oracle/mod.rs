//! The right answers, worked out from the log alone. Nothing here uses the product.

pub(crate) mod chains;
pub(crate) mod cycles;

use super::log::{Log, Moment, Request, RequestId, SpanId, Target};
use super::program::{Guard, Relay, Resource};

/// How much the oracle makes use of.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sight {
    /// Everything.
    Full,
    /// All but where a value has moved, which no library can see: an unsent oneshot has no known
    /// holder, and an owned guard is its taker's until it is adopted or dropped.
    Declared,
}

#[derive(Clone, Copy)]
pub(crate) struct Oracle<'a> {
    pub(crate) log: &'a Log,
    pub(crate) sight: Sight,
}

/// Who keeps a request for a lock waiting, at one moment.
pub(crate) enum Obstacle {
    /// These hold so much that it would not fit beside them.
    Holders(Vec<RequestId>),
    /// It would fit, but this one is at the head of the queue.
    Queued(RequestId),
}

impl Oracle<'_> {
    /// None in the instant between a hand-off and the waiter's next poll.
    pub(crate) fn obstacle(self, id: RequestId, now: Moment) -> Option<Obstacle> {
        let requests = &self.log.requests;
        let resource = requests[id].target.resource()?;
        let rivals = || self.log.requests_for(resource);
        let holders: Vec<_> = rivals().filter(|&rival| requests[rival].holds_at(now)).collect();
        let held: u32 = holders.iter().map(|&holder| requests[holder].permits()).sum();
        if held + requests[id].permits() > self.log.resources[resource].permits() {
            return Some(Obstacle::Holders(holders));
        }
        if self.log.blocks(id) {
            // It has no queue that could be known. A waiting writer keeps a reader out, and is itself
            // kept out by the holders.
            let is_writer =
                |rival: RequestId| requests[rival].waits_at(now) && requests[rival].permits() > 1;
            return (held > 0 && rivals().any(is_writer)).then_some(Obstacle::Holders(holders));
        }
        let head = rivals().find(|&rival| requests[rival].waits_at(now));
        head.filter(|&head| head < id).map(Obstacle::Queued)
    }

    /// The work that a hold belongs to.
    fn keeper(self, hold: RequestId, now: Moment) -> SpanId {
        let request = &self.log.requests[hold];
        if self.sight == Sight::Full || !request.may_move() || request.released <= now {
            return request.keeper;
        }
        let open = self.log.lineage(request.asker).find(|&span| self.log.is_open(span, now));
        open.unwrap_or(self.log.task(request.asker))
    }

    /// Whether an owned guard counts as passed on, as its taker asks again at the same line.
    fn is_passed_on(self, hold: RequestId, now: Moment) -> bool {
        let (requests, taken) = (&self.log.requests, &self.log.requests[hold]);
        let Some(resource) = taken.target.resource().filter(|_| taken.may_move()) else {
            return false;
        };
        let is_semaphore = matches!(self.log.resources[resource], Resource::Semaphore { .. });
        let asks_again = |request: &Request| {
            request.waits_at(now)
                && request.asker == taken.asker
                && matches!(request.target, Target::Lock { guard: Guard::Owned { .. }, .. })
                && (is_semaphore || request.permits() == taken.permits())
        };
        self.sight == Sight::Declared
            && self.log.requests_for(resource).any(|id| asks_again(&requests[id]))
    }

    /// The work that a channel or a relay is waiting for, if that is known. Any one of them will do.
    fn providers(self, id: RequestId, now: Moment) -> Option<Vec<SpanId>> {
        let request = &self.log.requests[id];
        match request.target {
            Target::Lock { resource, .. } if request.errand.is_some() => {
                Some(vec![self.log.receiver(resource)])
            }
            Target::Room { channel } => Some(vec![self.log.receiver(channel)]),
            Target::NextResult { first, last } => {
                let ended = |&worker: &SpanId| self.log.spans[worker].ended;
                let (done, running): (Vec<_>, _) = (first..=last)
                    .filter(|worker| ended(worker) > request.asked)
                    .partition(|worker| ended(worker) <= now);
                Some(done.into_iter().max_by_key(ended).map_or(running, |worker| vec![worker]))
            }
            Target::Result { through, worker } => {
                let is_hidden = through == Relay::Oneshot && now < self.log.spans[worker].ended;
                (self.sight == Sight::Full || !is_hidden).then(|| vec![worker])
            }
            Target::Lock { .. } => None,
        }
    }
}
