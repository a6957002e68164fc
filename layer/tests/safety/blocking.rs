//! Blocking locks are used where async ones never are: inside the machinery that tracks them.

use std::cell::RefCell;
use std::sync::Barrier;
use std::time::Duration;

use tracing::span::{Attributes, Id};
use tracing::{Event, Subscriber, info_span};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;
use waitchain::blocking::{Mutex, RwLock};
use waitchain::{Builder, Chain};

use crate::{PATIENCE, alone};

const THREADS: usize = 4;
const ROUNDS: usize = 200;

static COUNT: Mutex<usize> = Mutex::new(0).named("count");
static SETTINGS: RwLock<()> = RwLock::new(()).named("settings");

/// Lets others run inside the locks, so that they are contended.
fn count() {
    drop(SETTINGS.write());
    let (_settings, mut count) = (SETTINGS.read(), COUNT.lock().unwrap());
    std::thread::yield_now();
    *count += 1;
}

struct Counting;

impl<S: Subscriber + for<'span> LookupSpan<'span>> Layer<S> for Counting {
    fn on_new_span(&self, _: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let span = context.span(id).unwrap();
        let _extensions = span.extensions_mut();
        count();
    }

    fn on_enter(&self, _: &Id, _: Context<'_, S>) {
        count();
    }

    fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
        count();
    }

    fn on_exit(&self, _: &Id, _: Context<'_, S>) {
        count();
    }

    fn on_close(&self, _: Id, _: Context<'_, S>) {
        count();
    }
}

struct CountsOnDrop;

impl Drop for CountsOnDrop {
    fn drop(&mut self) {
        count();
    }
}

#[test]
fn they_work_in_a_subscriber_a_sink_a_panic_hook_and_a_thread_locals_destructor() {
    thread_local! {
        // One is destroyed before waitchain's own thread-locals, and one after them.
        static EARLY: CountsOnDrop = const { CountsOnDrop };
        static LATE: CountsOnDrop = const { CountsOnDrop };
        static KEPT: RefCell<Option<waitchain::blocking::RwLockReadGuard<'static, ()>>> = const { RefCell::new(None) };
    }
    static TO_THE_END: RwLock<()> = RwLock::new(());

    let stderr = alone::run(&[], || {
        let (layer, guard) = Builder::new()
            .min_wait(Duration::ZERO)
            .rate_limit(None)
            .sink(|_: &Chain| drop((SETTINGS.read(), COUNT.lock())))
            .build()
            .unwrap();
        tracing_subscriber::registry().with(Counting).with(layer).with(Counting).init();
        let usual_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(|_| count()));

        let start = Barrier::new(THREADS);
        let work = || {
            EARLY.with(|_| KEPT.with(|_| ()));
            start.wait();
            for _ in 0..ROUNDS {
                info_span!("request").in_scope(|| tracing::info!("served"));
                assert!(std::panic::catch_unwind(|| panic!("a handler fails")).is_err());
            }
            LATE.with(|_| KEPT.set(TO_THE_END.read().ok()));
        };
        // Only `join` waits for the destructors too.
        std::thread::scope(|threads| {
            let threads = [(); THREADS].map(|()| threads.spawn(work));
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        std::panic::set_hook(usual_hook);

        assert!(guard.handle().flush(PATIENCE));
        assert_eq!(*COUNT.lock().unwrap(), THREADS * (ROUNDS * (2 * 5 + 1) + 2));
        assert!(TO_THE_END.try_write().is_ok());
        let counters = guard.handle().counters();
        assert!(counters.delivered > 0 && counters.open_waits == 0, "{counters:?}");
    });
    assert_eq!(stderr, "");
}

/// A holder and the first waiter each miss the other only if they come within nanoseconds.
#[test]
fn a_waiter_finds_a_holder_that_arrives_at_the_same_moment() {
    let (layer, guard) = Builder::new().build().unwrap();
    let dispatch = tracing::Dispatch::new(tracing_subscriber::registry().with(layer));
    for _ in 0..ROUNDS {
        let (lock, start) = (Mutex::new(false), Barrier::new(2));
        let race = || {
            let _default = tracing::dispatcher::set_default(&dispatch);
            start.wait();
            let mut was_taken = lock.lock().unwrap();
            let deadline = std::time::Instant::now() + PATIENCE;
            let is_named =
                || guard.handle().snapshot().waits.iter().any(|wait| wait.blockers.len() == 1);
            while !*was_taken && !is_named() {
                assert!(std::time::Instant::now() < deadline, "the holder stays unknown");
                std::thread::yield_now();
            }
            *was_taken = true;
        };
        std::thread::scope(|threads| _ = (threads.spawn(race), threads.spawn(race)));
    }
}
