//! Guards and layers in places where they were not meant to be.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tracing::span::{Attributes, Id};
use tracing::{Event, Instrument, Subscriber, info, info_span};
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry;
use waitchain::sync::{Mutex, OwnedMutexGuard, RwLock, Semaphore, mpsc};
use waitchain::{Hold, Outcome, Wait};

use crate::{PATIENCE, alone, contend, hand_off, reporting};

#[test]
fn a_panic_while_holding_is_a_hand_off() {
    let (builder, chains) = reporting();
    let _default = registry().with(builder.build().unwrap().0).set_default();
    let lock = Mutex::new(());
    let guard = info_span!("doomed").in_scope(|| lock.try_lock().unwrap());
    hand_off(&lock, guard, |guard| {
        let panic_with = move || {
            let _held = (guard, Hold::begin());
            resume_unwind(Box::new(()))
        };
        assert!(catch_unwind(AssertUnwindSafe(panic_with)).is_err());
    });
    assert_eq!(chains.recv_timeout(PATIENCE).unwrap().hops[0].holder.operation(), "doomed");
}

#[test]
fn a_guard_is_dropped_on_a_thread_with_no_subscriber() {
    let (builder, chains) = reporting();
    let _default = registry().with(builder.build().unwrap().0).set_default();
    let lock = Arc::new(Mutex::new(()));
    let guard = info_span!("taker").in_scope(|| lock.clone().try_lock_owned().unwrap());
    hand_off(&lock, guard, |guard| thread::spawn(|| drop(guard)).join().unwrap());
    assert_eq!(chains.recv_timeout(PATIENCE).unwrap().hops[0].holder.operation(), "taker");
}

#[test]
fn locks_work_during_thread_local_teardown() {
    struct Late(Option<(OwnedMutexGuard<()>, Wait, Hold)>);

    impl Drop for Late {
        fn drop(&mut self) {
            if let Some((_guard, wait, hold)) = self.0.take() {
                wait.end(hold.stamp());
            }
            contend(&Mutex::new(()));
        }
    }

    thread_local!(static LATE: RefCell<Late> = const { RefCell::new(Late(None)) });

    let output = alone::run(&[], || {
        let (layer, guard) = reporting().0.build().unwrap();
        registry().with(layer).init();
        // Thread-locals go in the reverse of the order in which they were first used: try both.
        for is_used_first in [true, false] {
            let lock = Arc::new(Mutex::new(()));
            hand_off(&lock, lock.clone().try_lock_owned().unwrap(), |guard| {
                let keep_until_the_end = move || {
                    if is_used_first {
                        LATE.with(|_| ());
                    }
                    let kept = (guard, Wait::begin("remote"), Hold::begin());
                    LATE.with_borrow_mut(|late| late.0 = Some(kept));
                };
                thread::spawn(keep_until_the_end).join().unwrap();
            });
        }
        assert_eq!(guard.handle().counters().open_waits, 0);
    });
    assert_eq!(output, "");
}

#[test]
fn another_layer_may_contend_for_locks_in_every_callback() {
    struct Contending;

    impl<S: Subscriber> tracing_subscriber::Layer<S> for Contending {
        fn on_new_span(&self, _: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
            contend(&Mutex::new(()));
        }

        fn on_enter(&self, _: &Id, _: Context<'_, S>) {
            contend(&Mutex::new(()));
        }

        fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
            contend(&Mutex::new(()));
        }

        fn on_exit(&self, _: &Id, _: Context<'_, S>) {
            contend(&Mutex::new(()));
        }

        fn on_close(&self, _: Id, _: Context<'_, S>) {
            contend(&Mutex::new(()));
        }
    }

    alone::run(&[], || {
        let (layer, guard) = reporting().0.build().unwrap();
        registry().with(Contending).with(layer).with(Contending).init();
        info_span!("connection", waitchain.hold = "pool").in_scope(|| info!("event"));
        assert_eq!(guard.handle().counters().reports, 10);
    });
}

#[test]
fn two_layers_in_one_subscriber_report_each_wait_once() {
    let ((first, first_chains), (second, second_chains)) = (reporting(), reporting());
    let ((first, first_guard), (second, second_guard)) =
        (first.build().unwrap(), second.build().unwrap());
    let _default = registry().with(first).with(second).set_default();
    info_span!("request").in_scope(|| contend(&Mutex::new(())));
    contend(&Mutex::new(()));
    drop((first_guard, second_guard));
    assert_eq!(first_chains.try_iter().count() + second_chains.try_iter().count(), 2);
}

#[test]
fn a_static_lock_outlives_one_layer_and_serves_the_next() {
    static LOCK: Mutex<()> = Mutex::const_new(()).named("static");
    for _ in 0..2 {
        let (layer, guard) = reporting().0.build().unwrap();
        tracing::subscriber::with_default(registry().with(layer), || contend(&LOCK));
        assert_eq!(guard.handle().metrics().chains[0].count, 1);
    }
}

#[test]
fn spans_that_are_never_left_do_not_pile_up_or_confuse_later_work() {
    let (builder, chains) = reporting();
    let _default = registry().with(builder.build().unwrap().0).set_default();
    let entered: Vec<_> = (0..500).map(|_| info_span!(parent: None, "leaked").entered()).collect();
    info_span!("request").in_scope(|| contend(&Mutex::new(())));
    drop(entered);
    assert_eq!(chains.recv_timeout(PATIENCE).unwrap().hops[0].holder.operation(), "request");
}

#[test]
fn a_busy_runtime_under_an_eager_watchdog_has_no_deadlock_and_leaves_nothing_open() {
    alone::run(&[], || {
        let (builder, chains) = reporting();
        let (layer, guard) = builder
            .stall_after(Duration::from_micros(1))
            .queue_capacity(1_000_000)
            .build()
            .unwrap();
        registry().with(layer).init();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(4)
            .enable_time()
            .build()
            .unwrap();
        runtime.block_on(async {
            let locks = Arc::new((Mutex::new(0), RwLock::new(()), Semaphore::new(6)));
            let (sender, mut receiver) = mpsc::channel(2);
            let request = |task: u32| {
                let (locks, sender) = (locks.clone(), sender.clone());
                let work = async move {
                    for round in 0..100 {
                        let _permits = locks.2.acquire_many(1 + (task + round) % 3).await;
                        let _write = tokio::time::timeout(Duration::ZERO, locks.1.write()).await;
                        let mut count = locks.0.lock().await;
                        sender.send(()).await.unwrap();
                        *count += 1;
                    }
                };
                waitchain::spawn(work.instrument(info_span!("request")))
            };
            let tasks: Vec<_> = (0..32).map(request).collect();
            drop(sender);
            while receiver.recv().await.is_some() {}
            for task in tasks {
                task.await.unwrap();
            }
            assert_eq!(*locks.0.lock().await, 3200);
        });
        assert!(guard.handle().flush(PATIENCE));
        let outcomes: Vec<Outcome> = chains.try_iter().map(|chain| chain.outcome).collect();
        assert!(outcomes.contains(&Outcome::Granted) && !outcomes.contains(&Outcome::Deadlock));
        assert_eq!(guard.handle().counters().open_waits, 0);
    });
}
