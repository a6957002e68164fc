//! Work in another process, which holds and waits here under a task id of its own.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::base::party::Party;

/// Above the id of any task or thread.
const FIRST_TASK: u64 = 3 << 62;

static PARTIES: Mutex<BTreeMap<u64, Arc<Party>>> = Mutex::new(BTreeMap::new());

fn parties() -> MutexGuard<'static, BTreeMap<u64, Arc<Party>>> {
    PARTIES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps a task id standing for its party.
pub(crate) struct Elsewhere {
    pub(crate) task: u64,
}

impl Elsewhere {
    pub(crate) fn new(party: Party) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(FIRST_TASK);
        let task = NEXT.fetch_add(1, Relaxed);
        parties().insert(task, Arc::new(party));
        Self { task }
    }
}

impl Drop for Elsewhere {
    fn drop(&mut self) {
        parties().remove(&self.task);
    }
}

#[inline]
pub(crate) fn is_elsewhere(task: u64) -> bool {
    task >= FIRST_TASK
}

/// `None` for a task of this process. Work that has gone meanwhile is unknown.
#[inline]
pub(crate) fn party_of(task: u64) -> Option<Arc<Party>> {
    is_elsewhere(task).then(|| parties().get(&task).cloned().unwrap_or_default())
}
