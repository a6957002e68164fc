//! Clips evidence to one wait.

use super::evidence::{Cause, Ended, Handoff, Turns, WaitId};
use super::own_time::union;
use super::{Hidden, Kind, Link, Trail};
use crate::base::limits;
use crate::base::party::{Node, Party, Site, named_peer};
use crate::base::time::{Interval, LONG_AGO, Nanos};

/// What evidence leaves out, because it is the same throughout the process.
#[derive(Clone, Copy)]
pub(crate) struct Here<'a> {
    pub(crate) node: &'a Node,
    /// Unix time less monotonic time.
    pub(crate) wall_offset: Nanos,
}

impl Here<'_> {
    /// The trail behind `wait`.
    pub(crate) fn explain_wait(self, wait: &Ended) -> Trail {
        let mut explainer = Explainer::new(self, wait.weight);
        explainer.add_wait(wait, Above { bounds: wait.during, ..Above::NOTHING });
        explainer.finish()
    }

    /// The trail behind `hold`, for a waiter in another process. That waiter will clip the cells,
    /// and will know whether the hold is a relay.
    pub(crate) fn explain_hold(self, hold: &Handoff) -> Trail {
        let mut explainer = Explainer::new(self, hold.weight());
        let link = Link {
            level: 1,
            kind: Kind::Relay,
            wait: hold.during,
            handed_off: hold.during.end,
            ..Link::default()
        };
        explainer.add_hold(hold, link, LONG_AGO);
        explainer.finish()
    }

    /// Replaces evidence that has grown too large by a trail of its most telling hops.
    pub(crate) fn bounded(self, wait: Ended) -> Ended {
        if wait.weight <= limits::HOPS {
            return wait;
        }
        let trail = self.explain_wait(&wait);
        Ended::new(wait.resource, wait.kind, wait.asked_at, wait.during, Cause::Explained(trail))
    }
}

/// The hop that a wait belongs under.
#[derive(Clone, Copy)]
struct Above {
    parent: Option<usize>,
    level: u16,
    depth: u16,
    /// The latest start of any wait above.
    floor: Nanos,
    bounds: Interval,
}

impl Above {
    const NOTHING: Self = Self {
        parent: None,
        level: 0,
        depth: 0,
        floor: LONG_AGO,
        bounds: Interval { start: 0, end: 0 },
    };
}

struct Explainer<'a> {
    here: Here<'a>,
    trail: Trail,
    /// Hops that were over before a wait above them began. They stay until the end, because their
    /// time in transit is not their parent's own.
    too_early: Vec<usize>,
    /// The ids of the waits from the first to the one in hand.
    path: Vec<WaitId>,
}

impl<'a> Explainer<'a> {
    fn new(here: Here<'a>, most_hops: usize) -> Self {
        // A Vec starts with room for four. Most trails are shorter, and a hop is large.
        let trail = Trail { links: Vec::with_capacity(most_hops.min(4)), ..Trail::default() };
        Self { here, trail, too_early: Vec::new(), path: Vec::new() }
    }

    fn finish(mut self) -> Trail {
        if !self.too_early.is_empty() {
            let mut keep = vec![true; self.trail.links.len()];
            for index in self.too_early {
                keep[index] = false;
            }
            for (index, link) in self.trail.links.iter().enumerate() {
                keep[index] &= link.parent.is_none_or(|parent| keep[parent]);
            }
            self.trail.retain(&keep);
        }
        self.trail.matrix.compact();
        self.trail.limit_size();
        self.trail
    }

    fn add_wait(&mut self, wait: &Ended, above: Above) {
        let window = wait.during.within(above.bounds);
        // A wait's own holder counts even where no time passed.
        let floor = above.floor.max(wait.during.start.min(wait.during.end - 1));
        let link = || Link {
            parent: above.parent,
            level: above.level.saturating_add(1),
            depth: above.depth.saturating_add(u16::from(wait.kind == Kind::Held)),
            kind: wait.kind,
            resource: wait.resource.clone(),
            asked_at: wait.asked_at.map(Site::call_site),
            wait: window,
            hold: window,
            handed_off: wait.during.end,
            ..Link::default()
        };
        match &wait.cause {
            Cause::Queue(turns) if !turns.holds.is_empty() => {
                self.path.extend(wait.id);
                self.add_queue(turns, link(), floor);
                self.path.pop_if(|_| wait.id.is_some());
            }
            Cause::Explained(trail) => self.graft(trail, Above { floor, bounds: window, ..above }),
            Cause::Peer(peer) => self.trail.links.push(Link { holder: named_peer(peer), ..link() }),
            Cause::Queue(_) | Cause::Unknown => self.trail.links.push(link()),
            Cause::Unexplored => {
                self.trail.truncated = true;
                self.trail.links.push(link());
            }
        }
    }

    fn add_queue(&mut self, turns: &Turns, mut link: Link, floor: Nanos) {
        if link.kind == Kind::Held {
            self.trail.matrix.add(link.depth, self.here.node, turns.logical_time, link.handed_off);
        }
        link.queue = turns.count;
        link.convoy = turns.is_convoy(link.wait);
        for hold in turns.longest_ended(link.wait).into_iter().chain(turns.live()) {
            // A holder can be in the way for only the last part of a wait of its own.
            let in_the_way = hold.during.within(link.wait);
            self.add_hold(hold, link.clone(), floor.max(in_the_way.start.min(in_the_way.end - 1)));
            // The first hop stands for a convoy, and live holders beside it for themselves.
            link.convoy = false;
        }
    }

    fn add_hold(&mut self, hold: &Handoff, link: Link, floor: Nanos) {
        let bounds = hold.during.within(link.wait);
        let above = Above {
            parent: Some(self.trail.links.len()),
            level: link.level,
            depth: link.depth,
            floor,
            bounds,
        };
        self.trail.links.push(Link {
            holder: holder_in(link.wait, hold.during, || hold.holder.party(self.here.node)),
            hold: bounds,
            held: hold.held,
            hidden: forgotten_waits(hold, bounds),
            wall: hold.during.end.saturating_add(self.here.wall_offset),
            still_held: hold.still_held,
            may_have_moved: hold.may_have_moved,
            queued: hold.queued,
            ..link
        });
        for wait in hold.waits.iter().filter(|wait| wait.during.end > floor) {
            // A wait that gave up in a cycle saw the waits above it, which do not explain themselves.
            if wait.id.is_none_or(|id| !self.path.contains(&id)) {
                self.add_wait(wait, above);
            }
        }
    }

    fn graft(&mut self, trail: &Trail, above: Above) {
        let base = self.trail.links.len();
        self.trail.truncated |= trail.truncated;
        self.trail.matrix.merge(&trail.matrix, above.depth, above.floor);
        for link in &trail.links {
            let parent = link.parent.map(|parent| base + parent);
            let wait = link
                .wait
                .within(parent.map_or(above.bounds, |parent| self.trail.links[parent].hold));
            let hold = link.hold.within(wait);
            if link.handed_off <= above.floor {
                self.too_early.push(self.trail.links.len());
            }
            let outnumbered = link.queue > 1 && !link.still_held && hold.len() * 2 < wait.len();
            self.trail.links.push(Link {
                holder: holder_in(wait, link.hold, || link.holder.clone()),
                parent: parent.or(above.parent),
                level: link.level.saturating_add(above.level),
                depth: link.depth.saturating_add(above.depth),
                wait,
                hold,
                hidden: link.hidden.within(hold),
                convoy: if link.still_held { link.convoy } else { outnumbered },
                ..link.clone()
            });
        }
    }
}

/// Only some holders are kept, and the one that is may have gone before a wait above began.
fn holder_in(wait: Interval, hold: Interval, holder: impl FnOnce() -> Party) -> Party {
    if hold.end < wait.start && wait.len() > 0 { Party::default() } else { holder() }
}

/// The stretch of `hold` that has forgotten waits, and all the waiting in it.
fn forgotten_waits(hold: &Handoff, bounds: Interval) -> Hidden {
    let Hidden { during, waited } = hold.forgotten.within(bounds);
    if waited == 0 {
        return Hidden::default();
    }
    let kept = union(hold.waits.iter().map(|wait| (0, wait.during.within(during))));
    let waited = waited + kept.iter().map(|(_, wait)| wait.len()).sum::<Nanos>();
    Hidden { during, waited: waited.min(during.len()) }
}
