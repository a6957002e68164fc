//! What a request's handler waits for, noted while it is polled.
//!
//! Its caller waits in another process, and most replies tell it nothing. So the handler's hold does
//! not join the Layer's audience, which would have every wait in the process remembered. Only its
//! own waits are, and its unstamped calls stay with the handler until the reply shows them needed.

#![cfg_attr(not(feature = "tower"), expect(dead_code, reason = "the middleware fills it"))]

use std::cell::{Cell, RefCell};

use smallvec::SmallVec;

use super::open::OpenWait;
use crate::base::thread_local;
use crate::base::time::Nanos;
use crate::track::work::identity::{Owner, Work};
use crate::trail::evidence::WaitEvidence;

/// The ended calls that a handler keeps. Further ones are remembered as any wait is.
const KEPT_CALLS: u8 = 32;

thread_local! {
    static POLLING: Cell<State> = const { Cell::new(State::NONE) };
    /// The calls that have ended in the present poll.
    static ENDED: RefCell<Vec<EndedCall>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy)]
struct State {
    /// The address of the handler's Layer; zero outside a handler.
    engine: usize,
    /// Its task's ended waits may have some of the handler's.
    has_waited: bool,
    calls: u8,
}

impl State {
    const NONE: Self = Self { engine: 0, has_waited: false, calls: 0 };
}

#[derive(Clone)]
struct EndedCall {
    work: Work,
    wait: WaitEvidence,
}

/// One request's handler.
pub(crate) struct Served {
    state: State,
    calls: SmallVec<[EndedCall; 2]>,
}

/// Notes that the running work has a wait under `engine`. `true` if it is a handler's.
#[inline]
pub(crate) fn note_wait(engine: usize) -> bool {
    change(engine, |state| state.has_waited = true).is_some()
}

/// Leaves a call that has ended unstamped with the handler that is running, if one is. `false` if
/// that handler has no room for it.
#[inline]
pub(crate) fn keep_call(engine: usize, call: &OpenWait, now: impl FnOnce() -> Nanos) -> bool {
    let keep = |state: &mut State| {
        let push = |ended: &RefCell<Vec<EndedCall>>| {
            let wait = call.until(now(), call.unexplained());
            ended.borrow_mut().push(EndedCall { work: call.work.clone(), wait });
        };
        let is_kept = state.calls < KEPT_CALLS && ENDED.try_with(push).is_ok();
        state.calls += u8::from(is_kept);
        is_kept
    };
    change(engine, keep).unwrap_or(true)
}

#[inline(always)]
fn change<R>(engine: usize, f: impl FnOnce(&mut State) -> R) -> Option<R> {
    let change = |polling: &Cell<State>| {
        let mut state = Some(polling.get()).filter(|state| state.engine == engine)?;
        let result = f(&mut state);
        polling.set(state);
        Some(result)
    };
    POLLING.try_with(change).ok()?
}

impl Served {
    pub(crate) fn new(engine: usize) -> Self {
        Self { state: State { engine, ..State::NONE }, calls: SmallVec::new() }
    }

    /// Runs one poll of the handler.
    #[inline]
    pub(crate) fn poll<R>(&mut self, poll: impl FnOnce() -> R) -> R {
        let outer = POLLING.try_with(|polling| polling.replace(self.state));
        let _polling = outer.map(|outer| Polling { served: self, outer });
        poll()
    }

    pub(crate) fn has_waited(&self) -> bool {
        self.state.has_waited
    }

    /// The ended calls that it has kept, of those that `owner` made.
    pub(crate) fn calls_of(&mut self, owner: Owner) -> impl Iterator<Item = WaitEvidence> {
        let is_owners =
            move |call: &EndedCall| call.work.task == owner.task && owner.includes(&call.work.path);
        self.calls.drain(..).filter(is_owners).map(|call| call.wait)
    }

    /// Takes over the last `count` calls that ended. A handler round this one made them too.
    fn take_calls(&mut self, count: u8, outer: &mut State) {
        let _ = ENDED.try_with(|ended| {
            let mut ended = ended.borrow_mut();
            let first = ended.len().saturating_sub(count.into());
            if outer.engine == self.state.engine
                && let Some(calls) = outer.calls.checked_add(count)
            {
                outer.calls = calls;
                self.calls.extend(ended[first..].iter().cloned());
            } else {
                self.calls.extend(ended.drain(first..));
            }
        });
    }
}

/// Ends the poll on a panic too.
struct Polling<'a> {
    served: &'a mut Served,
    /// Of the handler round this one, where a service is layered twice or called in its process.
    outer: State,
}

impl Drop for Polling<'_> {
    #[inline]
    fn drop(&mut self) {
        let Self { served, outer } = self;
        let _ = POLLING.try_with(|polling| {
            let before = std::mem::replace(&mut served.state, polling.get());
            if served.state.calls > before.calls {
                served.take_calls(served.state.calls - before.calls, outer);
            }
            outer.has_waited |= served.state.has_waited && served.state.engine == outer.engine;
            polling.set(*outer);
        });
    }
}
