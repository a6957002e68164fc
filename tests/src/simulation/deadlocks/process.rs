//! One process of the fleet, with its own Layer and its own idea of the time.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use tracing::{Dispatch, Span};
use tracing_subscriber::prelude::*;
use waitchain::sync::Semaphore;
use waitchain::{Builder, Chain, Handle, Outcome, Party, SpanContext};

thread_local! {
    static RUNNING_JOB: Cell<u64> = const { Cell::new(0) };
}

pub(super) struct Process {
    /// Leaked, so that a job can keep a permit that borrows one.
    pub(super) semaphores: Vec<&'static Semaphore>,
    dispatch: Dispatch,
    handle: Handle,
    deadlocks: mpsc::Receiver<Chain>,
}

/// The job that the simulation hides in a party's span id.
pub(super) fn job_of(party: &Party) -> Option<usize> {
    party.span().map(|span| u64::from_be_bytes(span.span_id) as usize)
}

impl Process {
    /// Its clock reads `uptime` now.
    pub(super) fn start(
        number: usize,
        permits: &[usize],
        clock: &Arc<AtomicU64>,
        uptime: u64,
    ) -> Self {
        let (sink, deadlocks) = mpsc::channel();
        let (clock, born) = (Arc::clone(clock), clock.load(Relaxed));
        let (layer, guard) = Builder::new()
            .service(format!("s{number}"))
            .span_context(|| Some(SpanContext::new([1; 16], RUNNING_JOB.get().to_be_bytes(), true)))
            .simulated(SystemTime::UNIX_EPOCH, move || {
                Duration::from_millis(uptime + clock.load(Relaxed) - born)
            })
            .sink(move |chain: &Chain| {
                if chain.outcome == Outcome::Deadlock {
                    sink.send(chain.clone()).expect("the process is running");
                }
            })
            .build()
            .expect("the settings are valid");
        let leak = |&permits| &*Box::leak(Box::new(Semaphore::new(permits).named("pool")));
        Self {
            semaphores: permits.iter().map(leak).collect(),
            dispatch: Dispatch::new(tracing_subscriber::registry().with(layer)),
            handle: guard.into_handle(),
            deadlocks,
        }
    }

    pub(super) fn new_span(&self) -> Span {
        tracing::dispatcher::with_default(&self.dispatch, || tracing::info_span!("job"))
    }

    pub(super) fn run<R>(&self, job: usize, span: &Span, f: impl FnOnce() -> R) -> R {
        RUNNING_JOB.set(job as u64);
        tracing::dispatcher::with_default(&self.dispatch, || span.in_scope(f))
    }

    /// Runs the watchdog, and gives the deadlocks that it reports.
    pub(super) fn look(&self) -> impl Iterator<Item = Chain> {
        self.handle.step();
        self.deadlocks.try_iter()
    }
}
