//! Programs that cannot deadlock, on real threads and in real time.
//!
//! Many run at once in an aged process, under a watchdog that takes nearly every wait for a stall.

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tracing::dispatcher;
use tracing_subscriber::prelude::*;
use waitchain::{Builder, Chain};

use super::age;
use super::program::{Habits, Program, Step};
use super::world::World;

const WORKERS: usize = 4;
const AT_ONCE: usize = 10;
const STALL_AFTER: Duration = Duration::from_millis(5);
/// How long a program's millisecond lasts.
const PACE: Duration = Duration::from_micros(20);
/// Only so that a broken run ends.
const PATIENCE: Duration = Duration::from_secs(120);

/// Runs the program of each seed to its end, and gives every report.
pub fn healthy_on_real_threads(seeds: Range<u64>) -> Vec<Chain> {
    let (sink, chains) = mpsc::channel();
    let (layer, guard) = Builder::new()
        .stall_after(STALL_AFTER)
        .rate_limit(None)
        .queue_capacity(1_000_000)
        .sink(move |chain: &Chain| drop(sink.send(chain.clone())))
        .build()
        .unwrap();
    let dispatch = tracing::Dispatch::new(tracing_subscriber::registry().with(layer));
    let _default = dispatcher::set_default(&dispatch);
    age::use_span_ids(16);

    let for_workers = dispatch.clone();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(WORKERS)
        .enable_time()
        .on_thread_start(move || {
            std::mem::forget(dispatcher::set_default(&for_workers));
            age::use_span_ids(8);
        })
        .build()
        .unwrap();
    for seeds in Vec::from_iter(seeds).chunks(AT_ONCE) {
        let (running, ended) = mpsc::channel::<()>();
        for &seed in seeds {
            let program = Program::random(
                seed,
                Habits { blocks: seed % 2 == 0, asks: seed % 3 == 0, may_deadlock: false },
            );
            let world = Arc::new(World::new(&program.resources, PACE));
            for task in &program.tasks {
                let never_ends =
                    matches!(task.steps[..], [Step::Receive { .. } | Step::Serve { .. }]);
                let (work, running) =
                    (world.task(&task.steps), (!never_ends).then(|| running.clone()));
                let work = async move { (work.await, drop(running)) };
                if task.on_thread {
                    let (runtime, dispatch) = (runtime.handle().clone(), dispatch.clone());
                    std::thread::spawn(move || {
                        dispatcher::with_default(&dispatch, || runtime.block_on(work))
                    });
                } else {
                    runtime.spawn(work);
                }
            }
        }
        drop(running);
        let end = ended.recv_timeout(PATIENCE);
        assert_eq!(end, Err(mpsc::RecvTimeoutError::Disconnected), "{}", guard.handle().snapshot());
    }
    assert!(guard.handle().flush(PATIENCE));
    chains.try_iter().collect()
}
