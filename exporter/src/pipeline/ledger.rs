//! The exporter's accounts, which its thread, its sink and its guard share.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

#[derive(Default)]
pub(super) struct Ledger {
    accounts: Mutex<Accounts>,
    changed: Condvar,
}

#[derive(Clone, Default)]
pub(super) struct Accounts {
    /// Reports that went into the queue.
    pub(super) accepted: u64,
    pub(super) queue_full: u64,
    pub(super) exported: u64,
    pub(super) export_failed: u64,
    /// Whether the collector took the last metrics, once that is known.
    pub(super) last_metrics: Option<bool>,
    pub(super) last_error: Option<String>,
}

impl Accounts {
    pub(super) fn settled(&self) -> u64 {
        self.exported + self.export_failed
    }
}

impl Ledger {
    pub(super) fn update(&self, change: impl FnOnce(&mut Accounts)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    pub(super) fn read(&self) -> Accounts {
        self.lock().clone()
    }

    pub(super) fn wait_until(&self, deadline: Instant, is_done: impl Fn(&Accounts) -> bool) {
        let timeout = deadline.saturating_duration_since(Instant::now());
        drop(self.changed.wait_timeout_while(self.lock(), timeout, |accounts| !is_done(accounts)));
    }

    fn lock(&self) -> MutexGuard<'_, Accounts> {
        self.accounts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
