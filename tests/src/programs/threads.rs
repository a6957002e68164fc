//! Real threads in paused time.
//!
//! A task on the paused runtime stands in for each thread, and has it poll its work once whenever it
//! is itself polled. It keeps the runtime, and so the clock, from going on until every thread has
//! either finished its poll or is kept out of a lock.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tracing::dispatcher;
use waitchain::Handle;

use super::names;
use super::oracle::{Oracle, Sight};
use super::recorder::Recorder;

/// Only so that a broken run ends.
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct Threads {
    recorder: Recorder,
    layer: Handle,
    /// How many are in a poll, blocked or not.
    polling: AtomicUsize,
}

#[derive(Default)]
struct Progress {
    is_polling: AtomicBool,
    is_done: AtomicBool,
}

impl Threads {
    pub(super) fn new(recorder: Recorder, layer: Handle) -> Arc<Self> {
        Arc::new(Self { recorder, layer, polling: AtomicUsize::new(0) })
    }

    /// Starts a thread for `work`, and gives the task that stands in for it.
    pub(super) fn run(self: &Arc<Self>, work: BoxFuture<'static, ()>) -> BoxFuture<'static, ()> {
        let (ask_to_poll, polls) = mpsc::channel::<Waker>();
        let (runtime, dispatch) =
            (tokio::runtime::Handle::current(), dispatcher::get_default(Clone::clone));
        let (threads, progress) = (Arc::clone(self), Arc::<Progress>::default());
        let (own_threads, own_progress) = (Arc::clone(&threads), Arc::clone(&progress));
        let driver = std::thread::current();
        std::thread::spawn(move || {
            let _context = (runtime.enter(), dispatcher::set_default(&dispatch));
            let mut work = work;
            for waker in polls {
                let poll = work.as_mut().poll(&mut Context::from_waker(&waker));
                own_progress.is_done.store(poll.is_ready(), SeqCst);
                own_progress.is_polling.store(false, SeqCst);
                own_threads.polling.fetch_sub(1, SeqCst);
                driver.unpark();
            }
        });
        Box::pin(poll_fn(move |cx| {
            if !progress.is_polling.swap(true, SeqCst) {
                threads.polling.fetch_add(1, SeqCst);
                ask_to_poll.send(cx.waker().clone()).unwrap();
                threads.settle();
            }
            if progress.is_done.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending }
        }))
    }

    fn settle(&self) {
        let start = Instant::now();
        while !self.is_settled() {
            assert!(start.elapsed() < PATIENCE, "a thread hangs:\n{}", self.layer.snapshot());
            std::thread::park_timeout(Duration::from_micros(200));
        }
    }

    fn is_settled(&self) -> bool {
        let polling = self.polling.load(SeqCst);
        let kept_out = self.recorder.write(|log, now| {
            let oracle = Oracle { log, sight: Sight::Full };
            let blocked = (0..log.requests.len())
                .filter(|&id| log.blocks(id) && log.requests[id].waits_at(now));
            let resource =
                |id: usize| oracle.obstacle(id, now).and(log.requests[id].target.resource());
            blocked.map(resource).collect::<Option<Vec<usize>>>()
        });
        // The Layer must have read the clock for each of them too.
        let are_known = |locks: Vec<usize>| {
            let waits = self.layer.snapshot().waits;
            let is_for_one =
                |name: &str| names::resource_index(name).is_some_and(|lock| locks.contains(&lock));
            waits.iter().filter(|wait| is_for_one(&wait.resource)).count() == polling
        };
        polling == 0 || kept_out.filter(|locks| locks.len() == polling).is_some_and(are_known)
    }
}
