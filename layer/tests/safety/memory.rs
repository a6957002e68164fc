//! What is allocated, counted on the test's own thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use allocation_counter::measure;
use tracing::{Instrument, info_span};
use tracing_subscriber::prelude::*;
use waitchain::sync::{Mutex, RwLock, Semaphore, mpsc};
use waitchain::{Builder, Handle, Hold};

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().build().unwrap()
}

/// A Layer whose clock moves a microsecond at each reading.
fn start(builder: Builder) -> (Handle, tracing::subscriber::DefaultGuard) {
    let micros = AtomicU64::new(0);
    let (layer, guard) = builder
        .simulated(UNIX_EPOCH, move || Duration::from_micros(micros.fetch_add(1, Relaxed)))
        .build()
        .unwrap();
    (guard.into_handle(), tracing_subscriber::registry().with(layer).set_default())
}

#[test]
fn uncontended_use_and_plain_spans_allocate_nothing_once_warm() {
    let (_handle, _default) = start(Builder::new());
    let runtime = runtime();
    let (sender, mut receiver) = mpsc::channel(4);
    let mut run = || {
        runtime.block_on(async {
            // More than a task's budget, and each lock is new.
            for _ in 0..500 {
                let (mutex, rwlock, semaphore) =
                    (Mutex::new(()), RwLock::new(()), Semaphore::new(2));
                let request = async {
                    drop((mutex.lock().await, rwlock.write().await, semaphore.acquire().await));
                    drop((rwlock.read().await, rwlock.read().await));
                    sender.send(()).await.unwrap();
                    receiver.recv().await;
                };
                request.instrument(info_span!("request")).await;
            }
        });
    };
    run();
    let tokios_own = measure(|| runtime.block_on(tokio::task::yield_now())).count_total;
    assert_eq!(measure(run).count_total, tokios_own);
}

#[test]
fn a_lock_that_was_never_contended_is_at_most_64_bytes_larger() {
    assert!(size_of::<Mutex<u8>>() - size_of::<tokio::sync::Mutex<u8>>() <= 64);
    assert!(size_of::<RwLock<u8>>() - size_of::<tokio::sync::RwLock<u8>>() <= 64);
    assert!(size_of::<Semaphore>() - size_of::<tokio::sync::Semaphore>() <= 64);
}

#[test]
fn memory_levels_off_under_endless_contention_with_a_sink_that_takes_nothing() {
    let (handle, _default) = start(Builder::new().min_wait(Duration::ZERO));
    // While this is open, every ended wait is worth remembering.
    let _audience = Hold::begin();
    let (runtime, lock) = (runtime(), Arc::new(Mutex::new(())));
    let hand_offs = |count: usize| {
        let request = |_| {
            let lock = lock.clone();
            runtime.spawn(async move { drop((lock.lock().await, tokio::task::yield_now().await)) })
        };
        for _ in 0..count / 100 {
            for task in (0..100).map(request).collect::<Vec<_>>() {
                runtime.block_on(task).unwrap();
            }
        }
    };
    let first = measure(|| hand_offs(20_000));
    let later = measure(|| hand_offs(60_000));
    assert!(handle.metrics().chains[0].count > 75_000);
    assert!(later.bytes_current < first.bytes_max as i64 / 2, "{first:?} then {later:?}");
}

/// Each request for several permits has queued behind an earlier one, whose evidence is part of its own.
#[test]
fn a_queue_of_wide_requests_that_never_empties_takes_no_more_room() {
    let (_handle, _default) = start(Builder::new());
    let quota = Semaphore::new(6);
    let (mut waiting, mut held, mut seed) = (Vec::new(), Vec::new(), 1u64);
    let mut below = move |limit: usize| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 33) as usize % limit
    };
    // Waiters resume late and in any order, as on several threads.
    let mut steps = |count: usize| {
        for _ in 0..count {
            let next = if waiting.len() < 12 {
                waiting.push(Box::pin(quota.acquire_many(1 + below(3) as u32)));
                waiting.len() - 1
            } else {
                below(4)
            };
            if let Some(permits) = crate::poll_once(waiting[next].as_mut()) {
                drop(waiting.remove(next));
                held.push(permits);
            } else if !held.is_empty() && below(2) == 0 {
                drop(held.swap_remove(below(held.len())));
            }
        }
    };
    steps(5000);
    let grown = measure(|| steps(50_000)).bytes_current;
    assert!(grown < 500_000, "{grown} bytes");
}
