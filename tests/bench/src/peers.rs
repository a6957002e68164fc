//! An uncontended mutex under the other tools that watch one.

use std::hint::black_box;
use std::time::{Duration, Instant};

use await_tree::InstrumentAwait;
use tracing::{Instrument, info_span};

use crate::host::{Host, runtime, time_in_task};

pub fn await_tree(operations: u64) -> Duration {
    Host::Registry.install();
    let registry = await_tree::Registry::new(await_tree::Config::default());
    let task = registry.register((), "request").instrument(async move {
        let lock = tokio::sync::Mutex::new(0u64);
        let start = Instant::now();
        for _ in 0..operations {
            *black_box(&lock).lock().instrument_await("lock").await += 1;
        }
        start.elapsed()
    });
    let runtime = runtime(1);
    runtime.block_on(runtime.spawn(task.instrument(info_span!("request")))).expect("the task ends")
}

pub fn hotpath(operations: u64) -> Duration {
    // Dropping it would print its report.
    std::mem::forget(hotpath::HotpathGuardBuilder::new("bench").build());
    time_in_task!(Host::Registry, operations, let lock = hotpath::mutex!(tokio::sync::Mutex::new(0u64)) => {
        *black_box(&lock).lock().await += 1
    })
}
