//! Past each limit the Layer degrades and counts, and the program goes on.

use std::time::{Duration, UNIX_EPOCH};

use tracing::info_span;
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::prelude::*;
use waitchain::sync::{Mutex, RwLock};
use waitchain::{Builder, DropCause, Handle, Wait};

use crate::{alone, contend};

fn start() -> (Handle, DefaultGuard) {
    let (layer, guard) = Builder::new().simulated(UNIX_EPOCH, || Duration::ZERO).build().unwrap();
    (guard.into_handle(), tracing_subscriber::registry().with(layer).set_default())
}

#[test]
fn waits_past_the_limit_go_untracked() {
    let (handle, _default) = start();
    let waits: Vec<Wait> = (0..300_000).map(|_| Wait::call("peer")).collect();
    contend(&Mutex::new(()));
    let counters = handle.counters();
    assert_eq!(
        (counters.open_waits, counters.dropped(DropCause::WaitLimit)),
        (262_144, 300_001 - 262_144)
    );
    let snapshot = handle.snapshot();
    assert_eq!((snapshot.waits.len(), snapshot.omitted), (1000, 261_144));
    drop(waits);
    assert_eq!(handle.counters().open_waits, 0);
}

#[test]
fn holds_past_the_limit_go_untracked_and_forgotten_guards_give_their_slots_back() {
    alone::run(&[], || {
        let (handle, _default) = start();
        let _span = info_span!("leak").entered();
        let lock = RwLock::new(());
        (0..(1 << 20) + 5).for_each(|_| std::mem::forget(lock.try_read().unwrap()));
        assert_eq!(handle.counters().dropped(DropCause::HoldLimit), 5);
        drop(lock);
        contend(&Mutex::new(()));
        assert_eq!(
            (handle.counters().dropped(DropCause::HoldLimit), handle.metrics().blocked.len()),
            (5, 1)
        );
    });
}

#[test]
fn resource_names_past_the_limit_are_counted_as_other() {
    let (handle, _default) = start();
    (0..1000).for_each(|key| Wait::begin(&format!("lock:{key}")).end(None));
    let chains = handle.metrics().chains;
    assert_eq!(chains.len(), 257);
    assert_eq!(chains.iter().find(|kind| kind.resource == "other").unwrap().count, 744);
    assert_eq!(handle.counters().dropped(DropCause::LabelLimit), 744);
}

#[test]
fn span_resources_are_limited_only_while_they_are_in_use() {
    let (handle, _default) = start();
    let hold = |key: usize| info_span!("row", waitchain.hold = key);
    (0..10_000).for_each(|key| drop(hold(key)));
    assert_eq!(handle.counters().dropped(DropCause::HoldLimit), 0);
    let _held: Vec<_> = (0..4100).map(hold).collect();
    assert_eq!(handle.counters().dropped(DropCause::HoldLimit), 4);
}
