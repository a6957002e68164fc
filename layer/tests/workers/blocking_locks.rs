//! Workers that are blocked in a lock of ours.

use std::sync::{Arc, Barrier};

use tracing::{Instrument, info_span};
use waitchain::Outcome::{Deadlock, Granted, Stalled};
use waitchain::blocking::Mutex;

use crate::rig::{Rig, gate, outline};

#[test]
fn the_chain_goes_on_from_the_worker_to_the_locks_holder() {
    let rig = Rig::new();
    let runtime = rig.runtime(1);
    let cache = Arc::new(Mutex::new(()).named("cache"));
    let (reload, wanted) = (info_span!("reload"), Arc::clone(&cache));
    let held = reload.in_scope(|| cache.lock().unwrap());
    runtime.spawn(async move { drop(wanted.lock()) }.instrument(info_span!("lookup")));
    let expected = (
        vec!["tokio worker: lookup".to_owned(), "cache: reload".to_owned()],
        Some("reload".to_owned()),
    );
    assert_eq!(outline(&rig.block_by("lookup", Stalled)), expected);
    reload.in_scope(|| drop(held));
    assert_eq!(outline(&rig.block_by("lookup", Granted)), expected);
}

#[test]
fn a_wait_of_the_same_task_that_keeps_no_thread_is_not_followed() {
    let rig = Rig::new();
    let runtime = rig.runtime(1);
    let cart = Arc::new(waitchain::sync::Mutex::new(()));
    let _held = info_span!("add_item").in_scope(|| cart.clone().try_lock_owned().unwrap());
    let (blocks, begun) = gate();
    let handler = async move {
        tokio::select! {
            biased;
            _ = cart.lock() => {}
            () = async { blocks() } => {}
        }
    };
    runtime.spawn(handler.instrument(info_span!("export")));
    let gate = begun();
    assert_eq!(rig.block_by("export", Stalled).hops.len(), 1);
    drop(gate);
    assert_eq!(rig.block_by("export", Granted).hops.len(), 1);
}

#[test]
fn a_deadlock_that_takes_every_worker_is_one_report() {
    let rig = Rig::new();
    let runtime = rig.runtime(2);
    let [a, b] = ["a", "b"].map(|name| Arc::new(Mutex::new(()).named(name)));
    let both_hold_one = Arc::new(Barrier::new(2));
    for (span, first, second) in [(info_span!("deposit"), &a, &b), (info_span!("withdraw"), &b, &a)]
    {
        let (first, second, both_hold_one) = (first.clone(), second.clone(), both_hold_one.clone());
        let transfer = async move { drop((first.lock(), both_hold_one.wait(), second.lock())) };
        runtime.spawn(transfer.instrument(span));
    }
    // Its shutdown would wait for ever.
    std::mem::forget(runtime);
    assert_eq!(rig.report(|chain| chain.outcome == Deadlock).hops.len(), 2);
    assert_eq!(rig.rest() + &rig.rest(), "");
}
