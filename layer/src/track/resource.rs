//! The one mechanism under every lock, channel and task wrapper.

use std::panic::{Location, RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::atomic::AtomicCell;

use super::current::{self, Running};
use super::engine::Engine;
use super::open_wait::Target;
use super::queue::{Queue, Release, Shape, State};
use super::slot::{self, Holder, Origin, Scope, Slot};
use super::waiting::Waiting;
use super::work::Owner;
use crate::base::atomic::Ordering::{self, Relaxed, SeqCst};
use crate::base::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use crate::base::name::{Name, static_name};
use crate::base::party::Site;
use crate::base::time::LONG_AGO;
use crate::report::counters::DropCause;

const INLINE_HOLDERS: usize = 4;

/// What a wrapper adds to tokio's own type. It allocates nothing until somebody waits, or more
/// than a few hold it at once.
pub(crate) struct Resource {
    label: AtomicCell<Label>,
    capacity: AtomicUsize,
    queue: OnceLock<Arc<Queue>>,
    /// Slot numbers of the first few holders. The others are listed in the queue.
    holders: [AtomicU32; INLINE_HOLDERS],
    shape: Shape,
    muted: AtomicBool,
    /// A semaphore that began with no permits is a signal, and waiting on it is an idle receive.
    began_empty: bool,
}

#[derive(Clone, Copy)]
enum Label {
    CreatedAt(&'static Location<'static>),
    Named(&'static str),
}

/// A request for a resource.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ask {
    pub(crate) origin: Origin,
    /// One for a mutex or a reader; the resource's capacity for a writer.
    pub(crate) permits: u32,
    /// The guard is an owned one.
    pub(crate) movable: bool,
}

impl Ask {
    /// A request from the caller's line, for a guard that borrows the resource.
    #[inline]
    #[track_caller]
    pub(crate) fn here(permits: u32) -> Self {
        Self { origin: Origin::Call(Location::caller()), permits, movable: false }
    }

    #[inline]
    pub(crate) fn owned(self) -> Self {
        Self { movable: true, ..self }
    }
}

/// A guard's share of the tracking; empty where no Layer is in effect. It must be given to
/// [`Resource::release`] before the real resource is let go.
#[derive(Default)]
pub(crate) struct Claim {
    slot: Option<&'static Slot>,
    /// Its place in `Resource::holders`, if it is in range.
    place: u8,
}

impl Resource {
    #[track_caller]
    pub(crate) const fn new(shape: Shape, capacity: usize) -> Self {
        Self {
            label: AtomicCell::new(Label::CreatedAt(Location::caller())),
            capacity: AtomicUsize::new(capacity),
            queue: OnceLock::new(),
            holders: [const { AtomicU32::new(0) }; INLINE_HOLDERS],
            shape,
            muted: AtomicBool::new(false),
            began_empty: capacity == 0,
        }
    }

    /// A resource of unknown capacity that only span fields tell us of.
    pub(crate) fn foreign(name: Name) -> Self {
        let mut resource = Self::new(Shape::Permits, 0);
        resource.began_empty = false;
        let _ = resource.queue.set(Arc::new(Queue::new(name, Shape::Permits, false)));
        resource
    }

    /// This and the next three take effect only before the first wait.
    pub(crate) const fn set_name(&mut self, name: &'static str) {
        // A `const fn` cannot drop the old cell, which owns nothing.
        std::mem::forget(std::mem::replace(&mut self.label, AtomicCell::new(Label::Named(name))));
    }

    pub(crate) const fn mute(&mut self) {
        self.muted = AtomicBool::new(true);
    }

    pub(crate) fn set_name_shared(&self, name: &'static str) {
        self.label.store(Label::Named(name));
    }

    pub(crate) fn mute_shared(&self) {
        self.muted.store(true, Relaxed);
    }

    /// Notes that the running work has taken the resource without waiting.
    #[inline(always)]
    pub(crate) fn hold(&self, ask: Ask) -> Claim {
        current::with_engine(|engine, running| {
            let holder =
                running.holder(engine, ask.origin, ask.permits, ask.movable, engine.timer.coarse());
            self.publish(engine, running, &holder)
        })
        .unwrap_or_default()
    }

    /// Notes that the running work has to wait. Dropping the result cancels the wait.
    #[inline]
    pub(crate) fn wait(&self, ask: Ask) -> Waiting {
        current::with_engine(|engine, running| Some(self.wait_in(engine, running, ask)))
            .unwrap_or_default()
    }

    #[inline(never)]
    pub(crate) fn wait_in(&self, engine: &Arc<Engine>, running: &mut Running, ask: Ask) -> Waiting {
        let first_waiter = |state: &mut State| {
            state.capacity = self.capacity.load(Relaxed);
            for place in &self.holders {
                let number = place.load(SeqCst);
                // Read again, as the slot may have gone to another resource in between.
                if let Some(lease) =
                    slot::numbered(number).map(Slot::lease).filter(|_| place.load(SeqCst) == number)
                {
                    state.add_holder(lease);
                }
            }
        };
        Waiting::begin(engine, running, ask.origin, |open| {
            if self.began_empty && self.capacity() == 0 {
                return Some(Arc::new(open(Target::Idle)));
            }
            self.queue().join(engine, ask.permits, first_waiter, |place| open(Target::Local(place)))
        })
    }

    /// Ends a wait in a grant, and begins the hold.
    #[inline(never)]
    pub(crate) fn granted(&self, waiting: Waiting, ask: Ask) -> Claim {
        let Some(grant) = waiting.granted() else { return self.hold(ask) };
        current::with_engine(|engine, running| {
            running.saw_time(grant.resumed);
            // The resource was this waiter's from the hand-off on, whenever it was next polled.
            let holder =
                running.holder(engine, ask.origin, ask.permits, ask.movable, grant.wait.end);
            self.publish(engine, running, &Holder { asked: grant.wait.start, ..holder })
        })
        .unwrap_or_default()
    }

    /// Ends a hold, and leaves its waiters the evidence.
    #[inline(always)]
    pub(crate) fn release(&self, claim: &mut Claim) {
        let Some(slot) = claim.slot else { return };
        if let Some(queue) = self.queue_with_waiters() {
            hand_off(queue, slot);
        }
        self.vacate(claim);
    }

    /// Ends a hold that the work which ends it may know nothing of, as when a span closes.
    pub(crate) fn release_as_recorded(&self, engine: &Engine, claim: &mut Claim) {
        if let (Some(queue), Some(holder)) =
            (self.queue_with_waiters(), claim.slot.and_then(Slot::read))
        {
            let (owner, who) = engine.live_owner(&holder);
            queue.hand_off(Some(Release {
                owner,
                who,
                permits: 1,
                since: holder.since,
                asked: holder.asked,
            }));
        }
        self.vacate(claim);
    }

    /// Ends a hold with no hand-off, as when its permits are forgotten or merged into another's.
    #[inline(always)]
    pub(crate) fn vacate(&self, claim: &mut Claim) {
        let Some(slot) = claim.slot.take() else { return };
        if let Some(place) = self.holders.get(usize::from(claim.place)) {
            place.store(0, Ordering::Release);
        }
        recycle(slot);
    }

    /// Ends a write hold, and goes on with the read hold of `ask`.
    pub(crate) fn downgrade(&self, claim: &mut Claim, ask: Ask) {
        let movable = claim.slot.and_then(Slot::read).is_some_and(|holder| holder.movable);
        self.release(claim);
        // Others may be waiting, so the coarse clock could put this hold before the one just ended.
        let begin = |engine: &Arc<Engine>, running: &mut Running| {
            let holder =
                running.holder(engine, ask.origin, ask.permits, movable, engine.timer.now());
            self.publish(engine, running, &holder)
        };
        *claim = current::with_engine(begin).unwrap_or_default();
    }

    /// A hold like `claim`'s, of `permits`.
    pub(crate) fn split(&self, claim: &Claim, permits: u32) -> Claim {
        let Some(holder) = claim.slot.and_then(Slot::read) else { return Claim::default() };
        current::with_engine(|engine, running| {
            self.publish(engine, running, &Holder { permits, ..holder })
        })
        .unwrap_or_default()
    }

    /// Hands the resource off from the running work, which did not hold it before: a oneshot's
    /// send, or a channel's first receive.
    #[inline]
    pub(crate) fn deliver(&self, origin: Origin) {
        if let Some(queue) = self.queue_with_waiters() {
            queue.hand_off(current::with_engine(|engine, running| {
                let who = running.who(engine, Some(origin));
                Some(Release {
                    owner: running.owner(),
                    who,
                    permits: 1,
                    since: LONG_AGO,
                    asked: LONG_AGO,
                })
            }));
        }
    }

    /// Hands a channel off, as its receiver is about to take `messages`. It has to come first,
    /// because the sender that gets the room may resume at once on another thread.
    #[inline(never)]
    pub(crate) fn make_room(&self, claim: &Claim, origin: Origin, messages: usize) {
        let Some(queue) = self.queue_with_waiters() else { return };
        match claim.slot {
            Some(slot) => hand_off(queue, slot),
            None => self.deliver(origin),
        }
        let mut state = queue.state.lock();
        state.granted = state.waiters.len().min(state.granted.saturating_add(messages));
    }

    /// Notes that the running work is a channel's receiver, and so holds it from here on.
    #[inline(always)]
    pub(crate) fn received(&self, claim: &mut Claim, origin: Origin) {
        current::with_engine(|engine, running| {
            let mut holder = running.holder(engine, origin, 1, false, engine.timer.coarse());
            match claim.slot {
                Some(slot) => {
                    // A receiver that tasks share may be with any of them.
                    holder.movable = slot.has_moved_from(holder.task);
                    slot.write(&holder);
                }
                None => *claim = self.publish(engine, running, &holder)?,
            }
            Some(())
        });
    }

    #[inline(always)]
    pub(crate) fn has_waiters(&self) -> bool {
        self.queue_with_waiters().is_some()
    }

    /// Notes permits that were added to a semaphore. Call it before adding them.
    pub(crate) fn add_capacity(&self, permits: usize) {
        self.change_capacity(|capacity| capacity.saturating_add(permits));
        if let Some(queue) = self.queue_with_waiters().filter(|_| permits > 0) {
            queue.hand_off(None);
        }
    }

    /// Notes permits that a semaphore has forgotten.
    pub(crate) fn remove_capacity(&self, permits: usize) {
        self.change_capacity(|capacity| capacity.saturating_sub(permits));
    }

    /// The permits that there are in all, held or not.
    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    fn change_capacity(&self, change: impl Fn(usize) -> usize) {
        let _ = self.capacity.fetch_update(SeqCst, SeqCst, |capacity| Some(change(capacity)));
        if let Some(queue) = self.queue.get() {
            queue.state.lock().capacity = self.capacity.load(SeqCst);
        }
    }

    #[inline(always)]
    pub(crate) fn publish(
        &self,
        engine: &Engine,
        running: &mut Running,
        holder: &Holder,
    ) -> Option<Claim> {
        let Some(slot) = running.slots.take() else {
            engine.reporter.losses.add(DropCause::HoldLimit, 1);
            return None;
        };
        slot.write(holder);
        let take = |place: &AtomicU32| {
            place.load(Relaxed) == 0
                && place.compare_exchange(0, slot.number(), SeqCst, Relaxed).is_ok()
        };
        let place = self.holders.iter().position(take).unwrap_or(INLINE_HOLDERS);
        if place == INLINE_HOLDERS || self.queue_with_waiters().is_some() {
            self.list_in_queue(slot);
        }
        Some(Claim { slot: Some(slot), place: place as u8 })
    }

    #[inline(never)]
    fn list_in_queue(&self, slot: &Slot) {
        self.queue().state.lock().add_holder(slot.lease());
    }

    #[inline(always)]
    fn queue_with_waiters(&self) -> Option<&Queue> {
        self.queue.get().map(Arc::as_ref).filter(|queue| queue.has_waiters())
    }

    fn queue(&self) -> &Arc<Queue> {
        self.queue.get_or_init(|| {
            let name = match self.label.load() {
                Label::CreatedAt(location) => Site::of(location).name(),
                Label::Named(name) => static_name(name),
            };
            Arc::new(Queue::new(name, self.shape, self.muted.load(Relaxed)))
        })
    }
}

impl Drop for Resource {
    /// Takes back the slots of guards that were forgotten.
    fn drop(&mut self) {
        let inline = self.holders.iter().filter_map(|place| slot::numbered(place.load(Relaxed)));
        inline.for_each(recycle);
        if let Some(queue) = self.queue.get() {
            let listed = std::mem::take(&mut queue.state.lock().holders);
            listed
                .into_iter()
                .filter(|lease| lease.is_current())
                .filter_map(|lease| slot::numbered(lease.slot))
                .for_each(recycle);
        }
    }
}

impl Claim {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.slot.is_none()
    }

    /// Says that the running work owns the guard, and that it will not move again.
    pub(crate) fn adopt(&mut self) {
        self.rewrite(|engine, running, old| {
            let new = running.holder(engine, old.origin, old.permits, false, old.since);
            Holder { asked: old.asked, ..new }
        });
    }

    pub(crate) fn set_permits(&mut self, permits: u32) {
        if let Some((slot, holder)) = self.slot.and_then(|slot| Some((slot, slot.read()?))) {
            slot.write(&Holder { permits, ..holder });
        }
    }

    /// Names the holder after a span that it entered.
    pub(crate) fn name_after(&mut self, span: Scope) {
        self.rewrite(|_, _, old| Holder { scope: Scope { spans: old.scope.spans, ..span }, ..old });
    }

    fn rewrite(&mut self, change: impl FnOnce(&Engine, &mut Running, Holder) -> Holder) {
        let Some((slot, holder)) = self.slot.and_then(|slot| Some((slot, slot.read()?))) else {
            return;
        };
        current::with_engine(|engine, running| {
            slot.write(&change(engine, running, holder));
            Some(())
        });
    }
}

#[inline(never)]
fn hand_off(queue: &Queue, slot: &Slot) {
    queue.hand_off(slot.read().map(|holder| {
        let (owner, who) =
            current::with_engine(|engine, running| Some(running.owner_of(engine, &holder)))
                .unwrap_or_else(|| {
                    (Owner { task: holder.task, span: holder.scope.spans[0] }, holder.who())
                });
        Release { owner, who, permits: holder.permits, since: holder.since, asked: holder.asked }
    }));
}

#[inline(always)]
pub(crate) fn recycle(slot: &'static Slot) {
    slot.end_lease();
    if !current::update(|current| current.running.slots.put(slot)) {
        slot::return_to_pool(slot);
    }
}

// So that a wrapper is unwind-safe wherever tokio's type is. A panic cannot leave our state half
// changed.
impl UnwindSafe for Resource {}
impl RefUnwindSafe for Resource {}
impl UnwindSafe for Claim {}
impl RefUnwindSafe for Claim {}
impl UnwindSafe for Ask {}
impl RefUnwindSafe for Ask {}

const _: () = assert!(size_of::<Resource>() <= 64);
