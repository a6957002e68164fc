//! Reads who blocks an open wait right now.
//!
//! Nothing is locked for the whole walk, so it may mix moments. That is harmless for waits that
//! have stood for a while, and those are the ones that are reported.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::engine::Engine;
use super::holds::record::HoldRecord;
use super::waits::open::{OpenWait, Place, Queue, Target};
use super::waits::queue::{Ledger, Shape};
use super::work::identity::Owner;
use crate::base::limits;
use crate::base::party::LocalParty;
use crate::base::time::{Interval, LONG_AGO, Nanos};
use crate::trail::Kind;
use crate::trail::evidence::{Cause, HoldEvidence, WaitEvidence};

/// One look at the live state. It reads each resource once, however many wait for it.
pub(crate) struct Walk<'a> {
    engine: &'a Engine,
    now: Nanos,
    holder_limit: usize,
    /// The queue is kept so that its address is not used again.
    views: FxHashMap<usize, (Arc<Queue>, Rc<View>)>,
    /// The waits from the first to the one in hand.
    path: Vec<*const OpenWait>,
    hops_left: usize,
}

/// A resource at one moment.
pub(crate) struct View {
    /// Oldest first.
    pub(crate) holders: Vec<LiveHolder>,
    /// Whether `holders` are all that there are.
    pub(crate) is_whole: bool,
    last_release: Nanos,
    barrier_floor: Nanos,
    /// Zero if unknown.
    capacity: usize,
    /// Permits that no known holder has; `None` if a holder must go for any waiter to get in.
    free: Option<usize>,
    /// A receive has made room for a sender that has not resumed.
    pub(crate) has_room: bool,
    first: Option<Arc<OpenWait>>,
    first_wide: Option<Arc<OpenWait>>,
}

pub(crate) struct LiveHolder {
    pub(crate) record: HoldRecord,
    work: OnceCell<HolderWork>,
}

pub(crate) struct HolderWork {
    owner: Owner,
    pub(crate) party: LocalParty,
    pub(crate) waits: Vec<Arc<OpenWait>>,
}

pub(crate) enum Blockers {
    Holders(Rc<View>),
    /// Permits are free, but go first to this waiter, which has been in the way since then.
    Waiter(Arc<OpenWait>, Nanos),
    Nobody,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(engine: &'a Engine, now: Nanos, holder_limit: usize) -> Self {
        Self {
            engine,
            now,
            holder_limit,
            views: FxHashMap::default(),
            path: Vec::new(),
            hops_left: 0,
        }
    }

    pub(crate) fn blockers(&mut self, wait: &OpenWait) -> Blockers {
        let Some(place) = wait.place() else { return Blockers::Nobody };
        let view = self.view(&place.queue);
        if view.free.is_none_or(|free| free < place.permits as usize) {
            return if view.holders.is_empty() {
                Blockers::Nobody
            } else {
                Blockers::Holders(view)
            };
        }
        if place.queue.shape == Shape::Foreign {
            return Blockers::Nobody;
        }
        let is_ahead =
            |other: &&Arc<OpenWait>| other.place().is_some_and(|other| other.ticket < place.ticket);
        if let Some(wide) = view.first_wide.as_ref().filter(is_ahead) {
            return Blockers::Waiter(Arc::clone(wide), wide.start.max(view.barrier_floor));
        }
        // A lock's first waiter owns it even if it is never polled again.
        match view.first.as_ref().filter(is_ahead) {
            Some(first) if view.holders.is_empty() => {
                Blockers::Waiter(Arc::clone(first), first.start.max(view.last_release))
            }
            _ => Blockers::Nobody,
        }
    }

    /// Who a live holder is, and what it waits for.
    pub(crate) fn work_of<'h>(&self, holder: &'h LiveHolder) -> &'h HolderWork {
        holder.work.get_or_init(|| {
            let (owner, party) = self.engine.live_owner(&holder.record);
            let mut waits = self.engine.waits.open_waits_of(owner);
            // A shutdown signal or a next job is often awaited beside the real work, in a `select!`
            // or by a future that is kept across a loop. Such a wait counts only if it began during
            // the hold and there is no other. A reply that a branch awaits in its own span is work.
            let is_relay = |wait: &OpenWait| {
                wait.place().is_some_and(|place| place.queue.shape == Shape::Relay)
            };
            let is_idle = |wait: &OpenWait| matches!(wait.target, Target::Idle);
            waits.retain(|wait| {
                wait.order > holder.record.order || !(is_relay(wait) || is_idle(wait))
            });
            let is_signal = |wait: &OpenWait| {
                is_idle(wait)
                    || wait.place().is_some_and(|place| {
                        is_relay(wait) && place.queue.state.lock().holders.is_empty()
                    })
            };
            let (mut signals, mut waits): (Vec<_>, Vec<_>) =
                waits.into_iter().partition(|wait| is_signal(wait));
            signals.retain(|signal| {
                let is_beside = |wait: &Arc<OpenWait>| {
                    is_idle(signal) || wait.work.path.starts_with(&signal.work.path)
                };
                !waits.iter().any(is_beside)
            });
            waits.append(&mut signals);
            HolderWork { owner, party, waits }
        })
    }

    /// The evidence behind `wait`, as if it ended now.
    pub(crate) fn evidence(&mut self, wait: &OpenWait) -> WaitEvidence {
        self.hops_left = limits::HOPS;
        self.follow(wait, LONG_AGO)
    }

    /// The wide `wait` as a hold, if it is what keeps out the narrow waiters behind it.
    pub(crate) fn barrier(&mut self, wait: &OpenWait) -> Option<HoldEvidence> {
        let view = self.view(&wait.place()?.queue);
        let is_first = view.first_wide.as_deref().is_some_and(|first| std::ptr::eq(first, wait));
        self.hops_left = limits::HOPS;
        (is_first && view.free.is_some_and(|free| free > 0)).then(|| HoldEvidence {
            still_held: false,
            ..self.waiter_as_hold(wait, wait.start.max(view.barrier_floor), LONG_AGO)
        })
    }

    /// No wait above began before `floor`.
    fn follow(&mut self, wait: &OpenWait, floor: Nanos) -> WaitEvidence {
        let Some(place) = wait.place() else { return wait.until(self.now, wait.unexplained()) };
        if self.hops_left == 0 {
            return wait.until(self.now, Cause::Unexplored);
        }
        let blockers = self.blockers(wait);
        let floor = floor.max(wait.start);
        let state = place.queue.state.lock();
        // With nobody in the way, the last hand-off was to this waiter.
        let handed_off =
            state.last_release_during(place).filter(|_| matches!(blockers, Blockers::Nobody));
        let end = handed_off.map_or(self.now, |at| at.min(self.now));
        let mut turns = state.turns(wait, place, end, true);
        drop(state);
        turns.logical_time = self.engine.reporter.process.time();

        self.path.push(wait);
        match blockers {
            Blockers::Holders(view) => {
                for holder in view.holders.iter().take(limits::NAMED_HOLDERS) {
                    turns.holds.push(Arc::new(self.live_hold(holder, wait, place, &view, floor)));
                    if self.hops_left == 0 {
                        break;
                    }
                }
            }
            Blockers::Waiter(ahead, since) => {
                turns.holds.push(Arc::new(self.waiter_as_hold(&ahead, since, floor)))
            }
            Blockers::Nobody => {}
        }
        self.path.pop();
        wait.until(end, Cause::Queue(turns))
    }

    fn live_hold(
        &mut self,
        holder: &LiveHolder,
        blocked: &OpenWait,
        place: &Place,
        view: &View,
        floor: Nanos,
    ) -> HoldEvidence {
        self.hops_left = self.hops_left.saturating_sub(1);
        let work = self.work_of(holder);
        let wanted = place.permits as usize + holder.record.permits as usize;
        let in_the_way = if place.queue.shape == Shape::Channel && !holder.record.movable {
            // One receiver's turns are one hold.
            LONG_AGO
        } else if place.permits == 1 || wanted <= view.capacity {
            // Other permits would do, so this holder is in the way only since the last turn. A
            // permit that is never returned is then not blamed while others turn over.
            holder.record.since.max(view.last_release)
        } else {
            holder.record.since
        };
        let mut hold = HoldEvidence {
            holder: work.party,
            during: Interval::new(in_the_way.max(floor), self.now),
            held: (self.now - holder.record.since).max(0),
            still_held: true,
            may_have_moved: holder.record.movable,
            ..HoldEvidence::default()
        };
        self.engine.fill(work.owner, &mut hold);
        for wait in &work.waits {
            self.add_open_wait(&mut hold, wait);
        }
        // A dispatcher that has passed an owned guard on goes back to its inbox, and that must not
        // silence the guard's waiters. Workers that share a `Mutex<Receiver>` all lock it at one line.
        let is_shared_inbox =
            place.queue.shape == Shape::Mutex && blocked.party.site == work.party.site;
        if holder.record.movable && !is_shared_inbox {
            hold.waits.retain(|wait| wait.kind != Kind::Idle);
        }
        // A wide holder may have kept a narrow waiter out from the queue already.
        let (asked, since) = (holder.record.asked, holder.record.since);
        let is_wider = place.permits == 1 && holder.record.permits > 1 && in_the_way == since;
        match is_wider.then(|| place.queue.state.lock().barriers.granted(asked, since)).flatten() {
            Some(queued) => hold.after(&queued),
            None => hold,
        }
    }

    fn waiter_as_hold(&mut self, wait: &OpenWait, since: Nanos, floor: Nanos) -> HoldEvidence {
        self.hops_left = self.hops_left.saturating_sub(1);
        let mut hold = HoldEvidence {
            holder: wait.party,
            during: Interval::new(since.max(floor), self.now),
            held: (self.now - since).max(0),
            still_held: true,
            queued: true,
            ..HoldEvidence::default()
        };
        self.add_open_wait(&mut hold, wait);
        hold
    }

    fn add_open_wait(&mut self, hold: &mut HoldEvidence, wait: &OpenWait) {
        if !self.path.contains(&std::ptr::from_ref(wait)) {
            let ended = self.follow(wait, hold.during.start);
            if ended.during.end > hold.during.start {
                hold.waits.push(Arc::new(ended));
            }
        }
    }

    fn view(&mut self, queue: &Arc<Queue>) -> Rc<View> {
        let limit = self.holder_limit;
        let (_, view) = (self.views.entry(Arc::as_ptr(queue).addr()))
            .or_insert_with(|| (Arc::clone(queue), Rc::new(View::of(queue, limit))));
        Rc::clone(view)
    }
}

impl View {
    /// A hand-off that may have let in a waiter who has yet to resume. Where permits are counted,
    /// that shows as free permits, and other hand-offs change nothing for those still kept out.
    pub(crate) fn unsettled_at(&self) -> Nanos {
        if self.free.is_some() { LONG_AGO } else { self.last_release }
    }

    fn of(queue: &Queue, holder_limit: usize) -> Self {
        let state = queue.state.lock();
        let mut current = state.holders.iter().copied().filter(|lease| lease.is_current());
        let mut leases: Vec<_> = current.by_ref().take(holder_limit).collect();
        let is_whole = current.next().is_none();
        let capacity = state.capacity;
        let mut view = Self {
            holders: Vec::new(),
            is_whole,
            last_release: state.releases.last,
            barrier_floor: state.barrier_floor.unwrap_or(LONG_AGO),
            capacity,
            free: None,
            has_room: state.granted > 0,
            first: state.waiters.first().cloned(),
            first_wide: state.wide_waiters.first().cloned(),
        };
        drop(state);

        leases.sort_unstable();
        leases.dedup();
        let records = leases
            .into_iter()
            .filter_map(|lease| lease.holder())
            .filter(|record| record.permits > 0);
        view.holders = records.map(|record| LiveHolder { record, work: OnceCell::new() }).collect();
        view.holders.sort_by_key(|holder| (holder.record.since, holder.record.order));
        let held = view
            .holders
            .iter()
            .fold(0, |sum: usize, holder| sum.saturating_add(holder.record.permits as usize));
        let is_counted =
            matches!(queue.shape, Shape::Mutex | Shape::Permits | Shape::Foreign) && capacity > 0;
        // Unread holders fill a pool, but no number of readers fills a read-write lock.
        let may_be_full = !is_whole && view.first_wide.is_none();
        view.free = (is_counted && !may_be_full).then(|| capacity.saturating_sub(held));
        view
    }
}
