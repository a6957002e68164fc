//! A wait's length and culprit.

use std::collections::BTreeMap;
use std::fmt;

use super::{Obstacle, Oracle};
use crate::programs::log::{Errand, Moment, Request, RequestId, SpanId, Target};
use crate::programs::names;
use crate::programs::program::Millis;

/// From a time up to a later one.
pub(crate) type Interval = (Millis, Millis);

#[derive(Debug)]
pub(crate) struct Hop {
    /// None for a relay.
    pub(crate) resource: Option<usize>,
    pub(crate) holder: Option<SpanId>,
    pub(crate) convoy: bool,
    /// The wait that it explains.
    pub(crate) wait: RequestId,
    /// Hops from the waiter, and the same with relays aside.
    number: usize,
    depth: usize,
    interval: Interval,
    own_time: Millis,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) hops: Vec<Hop>,
}

impl Answer {
    pub(crate) fn length(&self) -> usize {
        self.hops.iter().map(|hop| hop.depth).max().unwrap_or(0)
    }

    /// The hops with the most own time, then the deepest, then the latest. Holders that blocked
    /// side by side until the end can tie on all three.
    pub(crate) fn culprits(&self) -> impl Iterator<Item = &Hop> {
        let rank = |hop: &Hop| (hop.own_time, hop.number, hop.interval.1);
        let best = self.hops.iter().map(rank).max();
        self.hops.iter().filter(move |hop| Some(rank(hop)) == best)
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "the oracle has length {}", self.length())?;
        // Each hop was added after those under it.
        self.hops.iter().rev().try_for_each(|hop| {
            let Hop { holder, convoy, number, interval, own_time, .. } = hop;
            let resource = hop.resource.map_or(names::RELAY, |index| names::RESOURCES[index]);
            let convoy = if *convoy { ", convoy" } else { "" };
            writeln!(f, "{:number$} {resource} held by {holder:?} in {interval:?}, {own_time} ms own{convoy}", "")
        })
    }
}

/// One party's part in keeping a wait waiting.
#[derive(Clone, Copy)]
struct Part {
    holder: Option<SpanId>,
    /// The sender that an actor's turn is named after.
    stands_for: Option<SpanId>,
    /// Its own request, if it blocked from the queue.
    queued: Option<RequestId>,
    /// It holds, or held, and so its work's waits count.
    holds: bool,
    interval: Interval,
    convoy: bool,
}

/// A wait on a path, or one of the two parts of a question.
#[derive(Clone, Copy)]
struct Leg {
    wait: RequestId,
    is_relay: bool,
}

impl Part {
    fn time(&self) -> Millis {
        self.interval.1 - self.interval.0
    }
}

impl Oracle<'_> {
    /// The chain of a wait that ends, or is found open, at `now`.
    pub(crate) fn chain(self, wait: RequestId, now: Moment) -> Answer {
        let mut answer = Answer { hops: Vec::new() };
        let whole = (self.log.requests[wait].asked.time, now.time);
        self.follow(&mut vec![Leg { wait, is_relay: false }], whole, now, &mut answer);
        answer
    }

    /// Adds the hops under the last wait of `path`, clipped to `window`.
    fn follow(self, path: &mut Vec<Leg>, window: Interval, now: Moment, answer: &mut Answer) {
        let requests = &self.log.requests;
        let leg @ Leg { wait, is_relay } = path[path.len() - 1];
        let now = now.min(requests[wait].answered);
        let depth = path.iter().filter(|leg| !leg.is_relay).count();
        for part in self.parts(leg, window, now) {
            let working = part.holder.filter(|_| part.holds).into_iter();
            let mut own_waits: Vec<_> =
                working.flat_map(|it| self.log.requests_under(it)).collect();
            if let Some(queued) = part.queued {
                // Until it was granted, nothing but its place in the queue mattered.
                own_waits.retain(|&id| requests[id].answered > requests[queued].answered);
                own_waits.push(queued);
            }
            let mut waiting = Vec::new();
            // A wait does not explain itself, so a path goes round a cycle only once.
            own_waits.retain(|&inner| path.iter().all(|leg| leg.wait != inner));
            for (leg, from, to) in own_waits.into_iter().flat_map(|inner| self.legs(inner, now)) {
                let Some(clipped) = overlap((from.time, to.time), part.interval) else { continue };
                waiting.push(clipped);
                path.push(leg);
                self.follow(path, clipped, now.min(to), answer);
                path.pop();
            }
            let interval = if part.convoy { window } else { part.interval };
            answer.hops.push(Hop {
                resource: requests[wait].target.resource().filter(|_| !is_relay),
                holder: part.stands_for.or(part.holder),
                convoy: part.convoy,
                wait,
                number: path.len(),
                depth,
                interval,
                own_time: interval.1 - interval.0 - union(waiting),
            });
        }
    }

    /// A wait under another, from when to when. A question waits for the mailbox while others'
    /// messages go first, and the rest of it is a relay. One that was given up is one wait.
    fn legs(self, wait: RequestId, now: Moment) -> Vec<(Leg, Moment, Moment)> {
        let Request { asked, answered, granted, target, .. } = self.log.requests[wait];
        let leg = |is_relay| Leg { wait, is_relay };
        match self.log.requests[wait]
            .taken()
            .filter(|&taken| taken < answered && (granted || now < answered))
        {
            Some(taken) if self.log.was_behind_others(wait) => {
                vec![(leg(false), asked, taken), (leg(true), taken, answered)]
            }
            Some(taken) => vec![(leg(taken < now), asked, answered)],
            None => vec![(leg(target.resource().is_none()), asked, answered)],
        }
    }

    /// The parties that a wait's chain follows: those in its way at the end, if it was not granted,
    /// and the longest of those that came and went, unless one of the former outdoes it.
    fn parts(self, Leg { wait, is_relay }: Leg, window: Interval, now: Moment) -> Vec<Part> {
        let (requests, request) = (&self.log.requests, &self.log.requests[wait]);
        let (Target::Lock { resource, permits, .. }, false) = (request.target, is_relay) else {
            let part = |holder| Part {
                holder,
                stands_for: None,
                queued: None,
                holds: true,
                interval: window,
                convoy: false,
            };
            return match self.providers(wait, now) {
                Some(providers) => providers.into_iter().map(Some).map(part).collect(),
                None => vec![part(None)],
            };
        };
        if request.taken().is_some_and(|taken| taken < now) && !self.log.was_behind_others(wait) {
            // Its own task's earlier messages are no more to blame than its own turn is.
            let since = if request.granted && request.answered <= now {
                request.asked
            } else {
                request.taken().unwrap_or(now)
            };
            return self.parts(
                Leg { wait, is_relay: true },
                (since.time.clamp(window.0, window.1), window.1),
                now,
            );
        }
        let in_the_way = match self.obstacle(wait, now) {
            _ if request.granted && request.answered <= now => Vec::new(),
            Some(Obstacle::Holders(holders)) => holders,
            Some(Obstacle::Queued(head)) => vec![head],
            None => Vec::new(),
        };
        let releases = self.log.requests_for(resource).map(|id| &requests[id]);
        let last_hand_off = (releases.filter(|hold| hold.granted && hold.released <= now))
            .map(|hold| hold.released.time)
            .max();

        let (mut live, mut gone) = (Vec::new(), Vec::new());
        for (id, mut part) in self.blockers(wait, window, now) {
            if in_the_way.contains(&id) {
                // While other permits turn over, one that the waiter could do without is blameless.
                let room = self.log.resources[resource].permits() - requests[id].permits();
                if permits <= room && part.queued.is_none() {
                    let since = last_hand_off.unwrap_or(0).min(part.interval.1);
                    part.interval.0 = part.interval.0.max(since);
                }
                live.push(part);
            } else if requests[id].released <= now || part.queued.is_some() {
                gone.push((part, requests[id].released.min(now)));
            }
        }
        let longest_live = live.iter().map(Part::time).max().unwrap_or(0);
        let rank = |&(part, left): &(Part, Moment)| (part.time(), part.interval.1, left);
        if let Some((longest, _)) = gone.into_iter().max_by_key(rank) {
            let convoy = 2 * longest.time().max(longest_live) < window.1 - window.0;
            if convoy || longest.time() > longest_live {
                live.push(Part { convoy, ..longest });
            }
        }
        live
    }

    /// Replays the resource's events, and notes from when to when each request was in the way.
    fn blockers(self, wait: RequestId, window: Interval, now: Moment) -> BTreeMap<RequestId, Part> {
        let requests = &self.log.requests;
        let rivals =
            requests.iter().filter(|it| it.target.resource() == requests[wait].target.resource());
        let mut events: Vec<Moment> = rivals
            .flat_map(|rival| [rival.asked, rival.answered, rival.released])
            .filter(|&event| requests[wait].asked <= event && event < now)
            .chain([now])
            .collect();
        events.sort();

        let mut parts = BTreeMap::new();
        for pair in events.windows(2) {
            let Some(interval) = overlap((pair[0].time, pair[1].time), window) else { continue };
            let (ids, is_queued) = match self.obstacle(wait, pair[0]) {
                Some(Obstacle::Holders(holders)) => (holders, false),
                Some(Obstacle::Queued(head)) => (vec![head], true),
                None => unreachable!("time passed while a request waited for nobody"),
            };
            for id in ids {
                let queued = is_queued.then_some(id);
                let stands_for = match requests[id].errand {
                    Some(Errand::Turn { sender, question }) if question != Some(wait) => {
                        Some(sender)
                    }
                    _ => None,
                };
                let new = Part {
                    holder: None,
                    stands_for,
                    queued,
                    holds: false,
                    interval,
                    convoy: false,
                };
                let part = parts.entry(id).or_insert(new);
                part.interval.1 = interval.1;
                part.holds |= !is_queued;
                part.holder =
                    Some(if is_queued { requests[id].asker } else { self.keeper(id, now) });
            }
        }
        parts
    }
}

fn overlap(a: Interval, b: Interval) -> Option<Interval> {
    Some((a.0.max(b.0), a.1.min(b.1))).filter(|(from, to)| from < to)
}

fn union(mut intervals: Vec<Interval>) -> Millis {
    intervals.sort_unstable();
    let (mut total, mut reached) = (0, 0);
    for (from, to) in intervals {
        total += to.saturating_sub(from.max(reached));
        reached = reached.max(to);
    }
    total
}
