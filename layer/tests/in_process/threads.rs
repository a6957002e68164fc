//! Runs a program on real threads, under a clock that the test moves by hand.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant, SystemTime};

use tracing::Dispatch;
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::prelude::*;
use waitchain::{Builder, Chain, Handle};

use crate::harness::{ms, show};

/// Only so that a broken test ends.
const PATIENCE: Duration = Duration::from_secs(120);

/// Runs `$body` on a thread of its own, in a span called `$name`. `$pause()` there waits for the test.
macro_rules! thread {
    ($process:ident, $name:literal, [$($shared:ident),*], |$pause:pat_param| $body:block) => {{
        $(let $shared = $shared.clone();)*
        $process.thread(move |$pause| tracing::info_span!($name).in_scope(|| $body))
    }};
}
pub(crate) use thread;

/// The service `app` with default settings, as this thread's subscriber.
pub(crate) struct Threads {
    pub(crate) handle: Handle,
    pub(crate) dispatch: Dispatch,
    millis: Arc<AtomicU64>,
    chains: Arc<Mutex<Vec<Chain>>>,
    _default: DefaultGuard,
}

/// The test's end of some work that pauses.
pub(crate) struct Paced {
    paused: mpsc::Receiver<()>,
    resume: mpsc::Sender<()>,
}

impl Threads {
    pub(crate) fn start() -> Self {
        let (millis, chains) = (Arc::new(AtomicU64::new(0)), Arc::new(Mutex::new(Vec::new())));
        let (clock, sink) = (Arc::clone(&millis), Arc::clone(&chains));
        let (layer, guard) = Builder::new()
            .service("app")
            .simulated(SystemTime::UNIX_EPOCH, move || ms(clock.load(SeqCst)))
            .sink(move |chain: &Chain| sink.lock().unwrap().push(chain.clone()))
            .build()
            .unwrap();
        let dispatch = tracing_subscriber::registry().with(layer).into();
        let _default = tracing::dispatcher::set_default(&dispatch);
        Self { handle: guard.into_handle(), dispatch, millis, chains, _default }
    }

    pub(crate) fn thread(&self, body: impl FnOnce(&dyn Fn()) + Send + 'static) -> Paced {
        let (paced, pause) = Paced::new();
        let dispatch = self.dispatch.clone();
        std::thread::spawn(move || tracing::dispatcher::with_default(&dispatch, || body(&pause)));
        paced
    }

    /// Waits until exactly so many waits are open.
    pub(crate) fn until_waiting(&self, waits: usize) {
        until(|| self.handle.counters().open_waits == waits);
    }

    /// Lets time pass with the watchdog running.
    pub(crate) fn pass(&self, mut millis: u64) {
        while millis > 0 {
            self.millis.fetch_add(millis.min(500), SeqCst);
            millis = millis.saturating_sub(500);
            self.handle.step();
        }
    }

    pub(crate) fn chains(&self) -> Vec<Chain> {
        self.handle.step();
        std::mem::take(&mut self.chains.lock().unwrap())
    }

    pub(crate) fn reports(&self) -> String {
        show(&self.chains())
    }
}

impl Paced {
    /// With the function by which the work pauses.
    pub(crate) fn new() -> (Self, impl Fn() + Send) {
        let ((tell, paused), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
        (Self { paused, resume }, move || _ = tell.send(()).map(|()| resumed.recv()))
    }

    /// Waits until the work pauses.
    pub(crate) fn paused(self) -> Self {
        self.paused.recv_timeout(PATIENCE).expect("the work pauses");
        self
    }

    pub(crate) fn resume(&self) {
        self.resume.send(()).expect("the work is paused");
    }

    /// Lets the work run to its end.
    pub(crate) fn finish(self) {
        drop(self.resume);
        until(|| self.paused.try_recv() == Err(mpsc::TryRecvError::Disconnected));
    }
}

pub(crate) fn until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "it never happened");
        std::thread::sleep(ms(1));
    }
}
