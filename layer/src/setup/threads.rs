//! waitchain's two threads. The watchdog has its own, so that a sink which hangs cannot stop it.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::shared::Shared;
use crate::base::time::{duration, nanos};
use crate::report::outbox::Outbox;
use crate::report::sink::Sink;
use crate::track::this_thread;
use crate::watch::watchdog;
use crate::watch::workers::WorkerWatch;

/// The coarse clock's step: how much the age of a hold that nobody waited for may be overstated.
const TICK: Duration = Duration::from_millis(100);
/// A stall is found within this fraction of the stall time.
const SCANS_PER_STALL: i64 = 10;

/// Dropping it lets both threads finish.
pub(super) struct Threads {
    outbox: Arc<Outbox>,
    _stop: mpsc::Sender<()>,
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.outbox.close();
    }
}

pub(super) fn start(shared: &Arc<Shared>, mut sinks: Vec<Box<dyn Sink>>) -> io::Result<Threads> {
    let (stop, stopped) = mpsc::channel();
    let threads = Threads { outbox: Arc::clone(&shared.engine.reporter.outbox), _stop: stop };
    spawn("waitchain-sink", shared, move |shared| {
        while shared.engine.reporter.outbox.wait_for_report() {
            shared.deliver(&mut sinks);
        }
    })?;
    spawn("waitchain-watch", shared, move |shared| watch(shared, &stopped))?;
    Ok(threads)
}

fn spawn(
    name: &str,
    shared: &Arc<Shared>,
    run: impl FnOnce(&Shared) + Send + 'static,
) -> io::Result<()> {
    let shared = Arc::clone(shared);
    let muted = move || {
        this_thread::mute_this_thread();
        run(&shared);
    };
    thread::Builder::new().name(name.to_owned()).spawn(muted).map(drop)
}

fn watch(shared: &Shared, stopped: &mpsc::Receiver<()>) {
    let engine = &shared.engine;
    let scan_period = engine.reporter.policy.stall_after / SCANS_PER_STALL;
    let tick = duration(scan_period).clamp(Duration::from_millis(1), TICK);
    let mut next_scan = 0;
    let mut workers = WorkerWatch::new(engine);
    let mut pause = engine.workers.threshold().map_or(tick, |time| tick.min(duration(time)));
    let mut due = engine.timer.now() + nanos(pause);
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        engine.refresh_time();
        if let Some(workers) = &mut workers {
            pause = tick.min(duration(workers.look(engine, due)));
        }
        let now = engine.timer.coarse();
        shared.span_resources.decide_ended_by(now - nanos(TICK));
        if now >= next_scan {
            watchdog::scan(engine);
            // However many waits are stuck, scanning them takes at most a tenth of a core.
            let end = engine.timer.now();
            next_scan = (now + scan_period).max(end + (end - now) * 9);
        }
        due = engine.timer.now() + nanos(pause);
    }
    engine.workers.close();
}
