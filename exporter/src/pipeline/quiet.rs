//! Keeps the exporter's thread out of the host's subscriber. The HTTP stack traces its own work,
//! and exporting those spans would make more.

use std::cell::Cell;

use tracing::dispatcher::{self, DefaultGuard};
use tracing::level_filters::LevelFilter;
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, callsite};

thread_local! {
    static MUTE: Cell<Option<DefaultGuard>> = const { Cell::new(None) };
    static SPELLS: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn mute() {
    // Guards must be dropped in order.
    MUTE.take();
    MUTE.set(Some(dispatcher::set_default(&Dispatch::none())));
}

/// For when the thread sleeps: while any thread has a subscriber of its own, `tracing` takes a
/// slower path on all of them.
pub(super) fn unmute() {
    MUTE.take();
    SPELLS.set(SPELLS.get() + 1);
    // `tracing` turns a call site off for the whole process if it is first reached on a muted
    // thread, which would cost the host the debug output of its own HTTP stack. New call sites soon
    // become rare, and so do these repairs.
    if SPELLS.get().is_power_of_two()
        && LevelFilter::current() >= LevelFilter::DEBUG
        && dispatcher::get_default(|global| !global.is::<NoSubscriber>())
    {
        callsite::rebuild_interest_cache();
    }
}
