//! What a request's handler waits for, noted while it is polled.
//!
//! Its caller waits in another process, and most replies tell it nothing. So the handler's hold does
//! not join the Layer's audience, which would have every wait in the process remembered. Only its
//! own waits are, and its unstamped calls stay with the handler until the reply shows them needed.

#![cfg_attr(not(feature = "tower"), expect(dead_code, reason = "the middleware fills it"))]

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::open::OpenWait;
use crate::base::thread_local;
use crate::base::time::Nanos;
use crate::track::work::identity::Owner;
use crate::trail::evidence::WaitEvidence;

/// The ended calls that a handler keeps. Further ones are remembered as any wait is.
const KEPT_CALLS: u8 = 32;
/// How many empty lists a thread keeps for its next handlers, and how long each may have been.
const SPARE_LISTS: usize = 64;
const SPARE_CALLS: usize = 4;

thread_local! {
    static POLLING: Cell<State> = const { Cell::new(State::NONE) };
    static LISTS: RefCell<Lists> = const { RefCell::new(Lists::EMPTY) };
}

#[derive(Clone, Copy)]
struct State {
    /// The address of the handler's Layer; zero outside a handler.
    engine: usize,
    /// Its task's ended waits may have some of the handler's.
    has_waited: bool,
    /// How many more calls it can keep.
    room: u8,
}

impl State {
    const NONE: Self = Self { engine: 0, has_waited: false, room: 0 };
}

/// Calls, each with its end.
type Calls = Vec<(OpenWait, Nanos)>;

struct Lists {
    /// The calls that have ended in the present poll.
    ended: Calls,
    spare: Vec<Calls>,
}

impl Lists {
    const EMPTY: Self = Self { ended: Vec::new(), spare: Vec::new() };
}

/// One request's handler.
pub(crate) struct Served {
    state: State,
    calls: Calls,
}

/// Notes that the running work has a wait under `engine`. `true` if it is a handler's.
#[inline]
pub(crate) fn note_wait(engine: usize) -> bool {
    let state = polling();
    if state.engine == engine {
        set_polling(State { has_waited: true, ..state });
    }
    state.engine == engine
}

/// Whether a handler under `engine` is running.
#[inline]
pub(crate) fn is_polling(engine: usize) -> bool {
    polling().engine == engine
}

/// Leaves a call that has ended unstamped with the handler that is running. It comes back if that
/// handler has no room for it.
#[inline(always)]
pub(crate) fn keep_call(call: OpenWait, end: Nanos) -> Option<Arc<OpenWait>> {
    let state = polling();
    let Some(room) = state.room.checked_sub(1) else { return Some(Arc::new(call)) };
    set_polling(State { room, ..state });
    let _ = LISTS.try_with(|lists| lists.borrow_mut().ended.push((call, end)));
    None
}

#[inline(always)]
fn polling() -> State {
    POLLING.try_with(Cell::get).unwrap_or(State::NONE)
}

#[inline(always)]
fn set_polling(state: State) {
    let _ = POLLING.try_with(|polling| polling.set(state));
}

impl Served {
    #[inline]
    pub(crate) fn new(engine: usize) -> Self {
        Self { state: State { engine, has_waited: false, room: KEPT_CALLS }, calls: Vec::new() }
    }

    /// Runs one poll of the handler.
    #[inline]
    pub(crate) fn poll<R>(&mut self, poll: impl FnOnce() -> R) -> R {
        let outer = polling();
        if outer.engine != 0 {
            // Its calls are the outer handler's too, so they go where both will look.
            self.keep_no_calls();
        }
        set_polling(self.state);
        let _polling = Polling { served: self, outer };
        poll()
    }

    /// Its calls are then remembered as any wait is.
    pub(crate) fn keep_no_calls(&mut self) {
        self.state.room = 0;
    }

    #[inline]
    pub(crate) fn has_waited(&self) -> bool {
        self.state.has_waited
    }

    /// The ended calls that it has kept, of those that `owner` made.
    pub(crate) fn calls_of(&self, owner: Owner) -> impl Iterator<Item = WaitEvidence> {
        (self.calls.iter())
            .filter(move |(call, _)| {
                call.work.task == owner.task && owner.includes(&call.work.path)
            })
            .map(|(call, end)| call.until(*end, call.unexplained()))
    }

    fn take_calls(&mut self) {
        let _ = LISTS.try_with(|lists| {
            let Lists { ended, spare } = &mut *lists.borrow_mut();
            if self.calls.is_empty() {
                self.calls = std::mem::replace(ended, spare.pop().unwrap_or_default());
            } else {
                self.calls.append(ended);
            }
        });
    }
}

impl Drop for Served {
    #[inline]
    fn drop(&mut self) {
        if (1..=SPARE_CALLS).contains(&self.calls.capacity()) {
            self.calls.clear();
            let _ = LISTS.try_with(|lists| {
                let spare = &mut lists.borrow_mut().spare;
                if spare.len() < SPARE_LISTS {
                    spare.push(std::mem::take(&mut self.calls));
                }
            });
        }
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
        let (state, outer) = (polling(), self.outer);
        if state.room < self.served.state.room {
            self.served.take_calls();
        }
        self.served.state = state;
        let has_waited = outer.has_waited || (state.has_waited && state.engine == outer.engine);
        set_polling(State { has_waited, ..outer });
    }
}
