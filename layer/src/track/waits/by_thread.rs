//! The wait that each blocked thread is in.
//!
//! A blocking lock's guard cannot leave its thread. While that thread is blocked, the guard is not
//! dropped, whichever of the thread's tasks or futures has it.

use std::cell::Cell;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use rustc_hash::FxHashMap;

use super::open::OpenWait;
use crate::base::atomic::{AtomicU64, Ordering::Relaxed};
use crate::base::{Mutex, thread_local};

const SHARDS: usize = 8;

/// This thread's number, which no other thread has had. It has no destructor, so it can be read to
/// the thread's very end.
#[inline(always)]
pub(crate) fn thread_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    thread_local!(static NUMBER: Cell<u64> = const { Cell::new(0) });
    let read = |number: &Cell<u64>| {
        if number.get() == 0 {
            number.set(NEXT.fetch_add(1, Relaxed));
        }
        number.get()
    };
    NUMBER.try_with(read).unwrap_or(0)
}

type Shard = Mutex<FxHashMap<u64, Arc<OpenWait>>>;

#[derive(Default)]
pub(crate) struct WaitsByThread([CachePadded<Shard>; SHARDS]);

impl WaitsByThread {
    fn shard(&self, thread: u64) -> &Shard {
        &self.0[thread as usize % SHARDS]
    }

    /// Notes that this thread is about to block in `wait`.
    pub(crate) fn block(&self, wait: &Arc<OpenWait>) {
        let thread = thread_number();
        if thread != 0 {
            self.shard(thread).lock().insert(thread, Arc::clone(wait));
        }
    }

    pub(crate) fn unblock(&self) {
        let thread = thread_number();
        self.shard(thread).lock().remove(&thread);
    }

    pub(crate) fn of(&self, thread: u64) -> Option<Arc<OpenWait>> {
        self.shard(thread).lock().get(&thread).filter(|wait| !wait.has_ended()).cloned()
    }
}
