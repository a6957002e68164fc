//! Sinks that panic, hang or take locks.

use std::sync::mpsc::channel;
use std::time::Duration;

use tracing_subscriber::prelude::*;
use tracing_subscriber::registry;
use waitchain::sync::Mutex;
use waitchain::{Builder, Chain, DropCause, Outcome, Wait};

use crate::{PATIENCE, alone, contend, reporting};

#[test]
fn a_sink_that_panics_costs_the_others_nothing() {
    let (builder, chains) = reporting();
    let (layer, guard) =
        builder.sink(|_: &Chain| std::panic::resume_unwind(Box::new(()))).build().unwrap();
    let _default = registry().with(layer).set_default();
    (0..3).for_each(|_| contend(&Mutex::new(())));
    assert!(guard.handle().flush(PATIENCE));
    let counters = guard.handle().counters();
    assert_eq!(
        (chains.try_iter().count(), counters.dropped(DropCause::SinkFailed), counters.queued),
        (3, 3, 0)
    );
}

#[test]
fn a_sink_that_hangs_stops_neither_the_host_nor_the_watchdog() {
    let ((entered, has_entered), (release, released)) = (channel(), channel::<()>());
    let hang = move |_: &Chain| {
        let _ = (entered.send(()), released.recv());
    };
    let builder = Builder::new()
        .min_wait(Duration::ZERO)
        .rate_limit(None)
        .stall_after(Duration::from_millis(20));
    let (layer, guard) = builder.queue_capacity(5).sink(hang).build().unwrap();
    let (handle, _default) = (guard.into_handle(), registry().with(layer).set_default());

    let stuck = Wait::begin("stuck");
    has_entered.recv_timeout(PATIENCE).unwrap();
    (0..100).for_each(|_| contend(&Mutex::new(())));
    let _also_stuck = Wait::begin("also stuck");
    let deadline = std::time::Instant::now() + PATIENCE;
    while !handle
        .metrics()
        .stalled
        .iter()
        .any(|kind| kind.resource == "also stuck" && kind.outcome == Outcome::Stalled)
    {
        assert!(std::time::Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(5));
    }

    assert!(!handle.flush(Duration::from_millis(1)));
    let counters = handle.counters();
    assert_eq!(
        (counters.queued, counters.reports),
        (6, 6 + counters.dropped(DropCause::QueueFull))
    );
    drop((release, stuck));
    assert!(handle.flush(PATIENCE));
}

#[test]
fn a_sink_that_contends_for_a_lock_does_not_feed_itself() {
    alone::run(&[], || {
        let (builder, chains) = reporting();
        let contending = |_: &Chain| {
            tracing::info_span!("sink", waitchain.wait = "log")
                .in_scope(|| contend(&Mutex::new(())))
        };
        let (layer, guard) = builder.sink(contending).build().unwrap();
        registry().with(layer).init();
        contend(&Mutex::new(()));
        assert!(guard.handle().flush(PATIENCE));
        assert_eq!((guard.handle().counters().reports, chains.try_iter().count()), (1, 1));
    });
}

#[test]
fn dropping_the_subscriber_delivers_what_is_queued_and_ends_the_threads() {
    let (builder, chains) = reporting();
    let (layer, guard) = builder.build().unwrap();
    drop(guard);
    tracing::subscriber::with_default(registry().with(layer), || contend(&Mutex::new(())));
    assert!(chains.recv_timeout(PATIENCE).is_ok());
    assert_eq!(
        chains.recv_timeout(PATIENCE).err(),
        Some(std::sync::mpsc::RecvTimeoutError::Disconnected)
    );
}
