//! Runs a program on the real locks and the real Layer, under paused time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use futures_util::future::{BoxFuture, join_all};
use tokio::time::{Instant, sleep, timeout};
use tracing::Instrument;
use tracing_subscriber::prelude::*;
use waitchain::sync::{self, mpsc, oneshot};
use waitchain::{Builder, Chain};

use super::locks::{Lock, OwnedGuard};
use super::log::{Log, SpanId, Target};
use super::names;
use super::program::{Guard, Millis, Program, Relay, Resource, Step, Steps};
use super::recorder::{OpenRequest, OpenSpan, Recorder};

pub(super) const STALL_AFTER: Millis = 5000;
const SCAN_EVERY: Millis = 500;
const RUN_FOR: Millis = 40_000;

/// What the program did, and a report for each wait that took any time.
pub(super) fn run(program: &Program) -> (Log, Vec<Chain>) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let (start, chains) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
        let sink = Arc::clone(&chains);
        let (layer, guard) = Builder::new()
            .service("app")
            .min_wait(Duration::from_millis(1))
            .stall_after(Duration::from_millis(STALL_AFTER))
            .rate_limit(None)
            .simulated(SystemTime::UNIX_EPOCH, move || start.elapsed())
            .sink(move |chain: &Chain| sink.lock().unwrap().push(chain.clone()))
            .build()
            .unwrap();
        let _default = tracing::subscriber::set_default(tracing_subscriber::registry().with(layer));

        let world = Arc::new(World::new(&program.resources));
        for steps in &program.tasks {
            tokio::spawn(world.work(world.recorder.open_task(None), steps, ()));
        }
        for _ in 0..RUN_FOR / SCAN_EVERY {
            sleep(Duration::from_millis(SCAN_EVERY)).await;
            world.recorder.write(|log, now| log.scans.push(now));
            guard.handle().step();
        }
        let chains = std::mem::take(&mut *chains.lock().unwrap());
        (world.recorder.write(|log, _| std::mem::take(log)), chains)
    })
}

/// What the tasks share. The maps go by resource index.
struct World {
    recorder: Recorder,
    locks: HashMap<usize, Lock>,
    senders: HashMap<usize, mpsc::Sender<()>>,
    receivers: Mutex<HashMap<usize, mpsc::Receiver<()>>>,
}

impl World {
    fn new(resources: &[Resource]) -> Self {
        let (mut locks, mut senders, mut receivers) =
            (HashMap::new(), HashMap::new(), HashMap::new());
        for (index, (&resource, name)) in resources.iter().zip(names::RESOURCES).enumerate() {
            let lock = match resource {
                Resource::Mutex => Lock::Mutex(sync::Mutex::new(()).named(name).into()),
                Resource::RwLock => Lock::ReadWrite(sync::RwLock::new(()).named(name).into()),
                Resource::Semaphore { permits } => {
                    Lock::Semaphore(sync::Semaphore::new(permits as usize).named(name).into())
                }
                Resource::Channel { room } => {
                    let (sender, receiver) = mpsc::channel(room);
                    senders.insert(index, sender.named(name));
                    receivers.insert(index, receiver);
                    continue;
                }
            };
            locks.insert(index, lock);
        }
        let recorder = Recorder::new(Log { resources: resources.to_vec(), ..Log::default() });
        Self { recorder, locks, senders, receivers: receivers.into() }
    }

    /// Runs `steps` in `span`, and drops `kept` there at their end.
    fn work<T: Kept>(
        self: &Arc<Self>,
        span: OpenSpan,
        steps: &Steps,
        kept: T,
    ) -> BoxFuture<'static, ()> {
        let (world, steps, traced) = (Arc::clone(self), steps.clone(), names::span(span.id));
        let work = async move {
            let span = span;
            let mut kept = kept;
            kept.arrive();
            world.steps(span.id, &steps).await;
        };
        Box::pin(work.instrument(traced))
    }

    fn steps<'a>(self: &'a Arc<Self>, span: SpanId, steps: &'a [Step]) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            for step in steps {
                self.step(span, step).await;
            }
        })
    }

    async fn step(self: &Arc<Self>, span: SpanId, step: &Step) {
        match *step {
            Step::Sleep(time) => sleep(Duration::from_millis(time)).await,
            Step::Hold { resource, permits, guard, patience, ref body } => {
                let (lock, target) =
                    (&self.locks[&resource], Target::Lock { resource, permits, guard });
                match guard {
                    Guard::Borrowed => {
                        let taking = self.wait(span, target, lock.take(permits));
                        let Some(_held) = within(patience, taking).await else { return };
                        self.steps(span, body).await;
                    }
                    Guard::FromHelper => {
                        let helper = self.recorder.open_span(span);
                        let taking = self.wait(helper.id, target, lock.take(permits));
                        let taking = taking.instrument(names::span(helper.id));
                        let Some(held) = within(patience, taking).await else { return };
                        drop(helper);
                        held.1.pass_to(span);
                        self.steps(span, body).await;
                    }
                    Guard::Owned { moves, adopted } => {
                        let taking = self.wait(span, target, lock.take_owned(permits));
                        let Some((guard, request)) = within(patience, taking).await else { return };
                        let mut owned = Owned { guard, adopted, request };
                        if moves {
                            let keeper = self.recorder.open_task(Some(span));
                            owned.request.pass_to(keeper.id);
                            tokio::spawn(self.work(keeper, body, owned));
                        } else {
                            owned.arrive();
                            self.steps(span, body).await;
                        }
                    }
                }
            }
            Step::Send { channel } => {
                let sending = self.senders[&channel].send(());
                self.wait(span, Target::Room { channel }, sending).await.0.unwrap();
            }
            Step::Receive { channel, ref body } => {
                let mut receiver = self.receivers.lock().unwrap().remove(&channel).unwrap();
                self.recorder.write(|log, _| log.receivers.push((channel, span)));
                while receiver.recv().await.is_some() {
                    self.steps(span, body).await;
                }
            }
            Step::Await { through, ref body } => {
                let worker = self.recorder.open_task(Some(span));
                let target = Target::Result { through, worker: worker.id };
                if through == Relay::Handle {
                    let handle = waitchain::spawn(self.work(worker, body, ()));
                    self.wait(span, target, handle.named(names::RELAY)).await.0.unwrap();
                } else {
                    let (sender, receiver) = oneshot::channel();
                    tokio::spawn(self.work(worker, body, Reply(Some(sender))));
                    self.wait(span, target, receiver.named(names::RELAY)).await.0.unwrap();
                }
            }
            Step::Join(ref branches) => {
                let branch = |steps| self.work(self.recorder.open_span(span), steps, ());
                join_all(branches.iter().map(branch)).await;
            }
            Step::Timeout(limit, ref body) => {
                within(Some(limit), self.steps(span, body)).await;
            }
        }
    }

    async fn wait<T>(
        &self,
        span: SpanId,
        target: Target,
        future: impl Future<Output = T>,
    ) -> (T, OpenRequest) {
        let request = self.recorder.ask(span, target);
        let output = future.await;
        request.grant();
        (output, request)
    }
}

async fn within<T>(limit: Option<Millis>, future: impl Future<Output = T>) -> Option<T> {
    match limit {
        Some(limit) => timeout(Duration::from_millis(limit), future).await.ok(),
        None => Some(future.await),
    }
}

/// What a new task is given to keep until it ends.
trait Kept: Send + 'static {
    fn arrive(&mut self) {}
}

impl Kept for () {}

struct Owned {
    guard: OwnedGuard,
    adopted: bool,
    request: OpenRequest,
}

impl Kept for Owned {
    fn arrive(&mut self) {
        if self.adopted {
            self.guard.adopt();
        }
    }
}

struct Reply(Option<oneshot::Sender<()>>);

impl Kept for Reply {}

impl Drop for Reply {
    fn drop(&mut self) {
        // The asker may have timed out.
        let _ = self.0.take().map(|sender| sender.send(()));
    }
}
