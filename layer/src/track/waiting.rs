//! A wait, as its waiter holds it, and how it ends.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::current;
use super::engine::Engine;
use super::live::Walk;
use super::open_wait::{Mark, OpenWait, Place, Target};
use super::running::Running;
use super::slot::Origin;
use super::work::current_task;
use crate::base::atomic::Ordering::Relaxed;
use crate::base::limits;
use crate::base::time::{Interval, Nanos};
use crate::chain::Outcome;
use crate::report::Case;
use crate::trail::evidence::{Cause, Ended};

/// An open wait; empty where no Layer is in effect. Dropping it cancels the wait.
#[derive(Default)]
pub(crate) struct Waiting(Option<Registered>);

pub(crate) struct Registered {
    pub(crate) engine: Arc<Engine>,
    pub(crate) wait: Arc<OpenWait>,
    ticket: u64,
}

/// A wait that ended in a grant.
pub(crate) struct Grant {
    /// Up to the hand-off.
    pub(crate) wait: Interval,
    pub(crate) resumed: Nanos,
}

impl Waiting {
    /// Begins the wait that `register` makes, with the help of the function that it is given.
    pub(crate) fn begin(
        engine: &Arc<Engine>,
        running: &mut Running,
        origin: Origin,
        register: impl FnOnce(&mut dyn FnMut(Target) -> OpenWait) -> Option<Arc<OpenWait>>,
    ) -> Self {
        let who = running.who(engine, origin);
        let mut open = |target: Target| {
            // Read under the queue's lock, so that its waiters and hand-offs are in order of time.
            let start = engine.timer.now();
            OpenWait::new(running.work(), who, start, running.next_order(start), target)
        };
        let Some(wait) = register(&mut open) else { return Self(None) };
        let Some(ticket) = engine.works.open(&wait) else {
            wait.leave_queue();
            return Self(None);
        };
        Self(Some(Registered { engine: Arc::clone(engine), wait, ticket }))
    }

    /// Begins a wait on something that has no queue in this process.
    pub(crate) fn on(target: impl FnOnce() -> Target, origin: Origin) -> Self {
        current::with_engine(|engine, running| {
            Some(Self::begin(engine, running, origin, |open| Some(Arc::new(open(target())))))
        })
        .unwrap_or_default()
    }

    /// Begins a receive on an empty channel. It ends when it is dropped.
    pub(crate) fn idle(origin: Origin) -> Self {
        Self::on(|| Target::Idle, origin)
    }

    /// As dropping it does.
    #[inline(always)]
    pub(crate) fn end(&mut self) {
        if self.0.is_some() {
            self.cancel();
        }
    }

    #[inline(never)]
    fn cancel(&mut self) {
        if let Some(waiting) = self.0.take() {
            waiting.cancel();
        }
    }

    /// Whether the wait was begun by a task other than the running one.
    pub(crate) fn has_moved(&self) -> bool {
        self.0.as_ref().zip(current_task()).is_some_and(|(own, task)| own.wait.work.task != task)
    }

    #[inline]
    pub(crate) fn registered(&self) -> Option<&Registered> {
        self.0.as_ref()
    }

    pub(crate) fn into_registered(mut self) -> Option<Registered> {
        self.0.take()
    }

    /// Ends a wait that turned out not to be one, leaving no trace.
    pub(crate) fn abandon(self) {
        if let Some(waiting) = self.into_registered() {
            waiting.wait.leave_queue();
            waiting.close(None, waiting.wait.start);
        }
    }

    /// Ends a wait on a local resource in a grant.
    pub(crate) fn granted(self) -> Option<Grant> {
        let waiting = self.into_registered()?;
        let now = waiting.engine.timer.now();
        let Some(place) = waiting.wait.place() else {
            waiting.cancel();
            return None;
        };
        let (ended, is_heard) = waiting.leave_granted(place, now);
        let grant = Grant {
            wait: ended.as_ref().map_or(Interval::new(now, now), |ended| ended.during),
            resumed: now,
        };
        waiting.conclude(ended, is_heard, Outcome::Granted, now);
        Some(grant)
    }
}

// As `Resource` is.
impl UnwindSafe for Waiting {}
impl RefUnwindSafe for Waiting {}

impl Drop for Waiting {
    #[inline]
    fn drop(&mut self) {
        self.end();
    }
}

impl Registered {
    /// Whether a wait that this one could have delayed is open.
    pub(crate) fn has_audience(&self) -> bool {
        // This wait's own queue is one of the audience, but nobody waits for a lock that they hold.
        let is_single = |place: &Place| place.queue.is_single();
        self.engine.audience.load(Relaxed) > usize::from(self.wait.place().is_some_and(is_single))
    }

    /// Leaves the queue. There is no evidence if nothing was handed off: tokio's cooperative
    /// scheduling also makes a lock's future wait.
    pub(crate) fn leave_granted(&self, place: &Place, now: Nanos) -> (Option<Ended>, bool) {
        let is_heard = self.has_audience();
        let mut state = place.queue.state.lock();
        let turns = state
            .last_release_during(place)
            .map(|end| (end.min(now), state.turns(&self.wait, place, end, is_heard)));
        place.queue.leave(&mut state, place);
        let ended = turns.map(|(end, turns)| self.wait.until(end, Cause::Queue(turns)));
        if let Some(ended) = ended.as_ref().filter(|_| place.permits > 1) {
            state.barrier_granted(&self.wait, ended);
        }
        (ended, is_heard)
    }

    /// The evidence of a wait that gets no hand-off, read from the live holders.
    pub(crate) fn read_live(&self, now: Nanos) -> Ended {
        Walk::new(&self.engine, now, limits::HOLDERS_READ_INLINE).evidence(&self.wait)
    }

    fn cancel(self) {
        let now = self.engine.timer.now();
        // Work that gives up may have been waiting for a lock that it holds.
        let has_company = |place: &Place| place.queue.state.lock().waiters.len() > 1;
        let is_heard = self.has_audience() || self.wait.place().is_some_and(has_company);
        let ended = (is_heard || self.wait.is_reportable()).then(|| self.read_live(now));
        if let Some(place) = self.wait.place() {
            let barrier = (place.permits > 1).then(|| {
                Walk::new(&self.engine, now, limits::HOLDERS_READ_INLINE).barrier(&self.wait)
            });
            let mut state = place.queue.state.lock();
            place.queue.leave(&mut state, place);
            if let Some(barrier) = barrier.flatten() {
                state.barrier_lifted(barrier, self.engine.reporter.process.time());
            }
        }
        // With no holder and no hand-off, a brief wait on a local resource was only a yield.
        let is_contended = |ended: &Ended| match &ended.cause {
            Cause::Queue(turns) => {
                turns.count > 0
                    || !turns.holds.is_empty()
                    || now - ended.during.start >= self.engine.reporter.policy.min_wait
            }
            _ => true,
        };
        let ended = ended.filter(is_contended);
        self.conclude(ended, is_heard, Outcome::Cancelled, now);
    }

    /// Reports a wait that has left its queue, and remembers it if `is_heard`.
    pub(crate) fn conclude(
        &self,
        ended: Option<Ended>,
        is_heard: bool,
        outcome: Outcome,
        now: Nanos,
    ) {
        if let Some(ended) = &ended {
            self.report(ended, outcome, now);
        }
        self.close(ended.filter(|_| is_heard), now);
    }

    pub(crate) fn report(&self, ended: &Ended, outcome: Outcome, now: Nanos) {
        let Self { engine, wait, .. } = self;
        if wait.is_reportable() {
            let follows_stall = wait.is(Mark::StallReported);
            let case =
                Case { wait: ended, waiter: &wait.who, outcome, now, cycle: None, follows_stall };
            wait.with_tally(&engine.reporter, |tally| engine.reporter.consider(&case, tally));
        }
    }

    pub(crate) fn close(&self, remembered: Option<Ended>, now: Nanos) {
        self.wait.mark(Mark::Ended);
        let here = self.engine.reporter.process.here();
        self.engine.works.close(
            &self.wait,
            self.ticket,
            remembered.map(|ended| Arc::new(here.bounded(ended))),
            now,
        );
    }
}
