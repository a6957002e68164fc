//! Plays a plan through the public API.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use fastrand::Rng;
use tracing::Span;
use waitchain::sync::SemaphorePermit;
use waitchain::{Hold, Stamp, Wait};

use super::oracle::{self, Knot};
use super::plan::Plan;
use super::process::Process;
use super::{LASTING, Millis, Report, STALL};

/// The watchdog's own period, and the one that the manual gives for interim stamps.
const LOOK_EVERY: Millis = STALL / 10;
const TELL_EVERY: Millis = STALL / 5;

/// The numbers are jobs, but for `Look` and `Restart`, where they are processes.
enum Event {
    Begin(usize),
    WorkEnds(usize),
    /// A timeout, or word that the caller has gone.
    GiveUp(usize),
    /// To the caller, with a stamp unless the connection broke.
    Reply(usize, Option<Vec<u8>>),
    Restart(usize),
    Look(usize),
    Tell(usize),
    News(usize, Vec<u8>),
}

enum Doing {
    Queueing(Pin<Box<dyn Future<Output = SemaphorePermit<'static>>>>),
    Working,
    Calling(Wait),
}

struct Running {
    doing: Doing,
    permit: Option<SemaphorePermit<'static>>,
    /// On the reply, if another job called this one.
    hold: Option<Hold>,
    span: Span,
}

struct Fleet<'a> {
    plan: &'a Plan,
    rng: Rng,
    clock: Arc<AtomicU64>,
    events: BTreeMap<(Millis, u64), Event>,
    scheduled: u64,
    /// When the last event is due that can change who waits for whom.
    settled_at: Millis,
    jobs: Vec<Option<Running>>,
    processes: Vec<Process>,
    reports: Vec<Report>,
}

/// The cycles that there were, and the deadlocks that were reported.
pub(super) fn play(plan: &Plan) -> (Vec<Knot>, Vec<Report>) {
    let mut fleet = Fleet {
        plan,
        rng: Rng::with_seed(!plan.seed),
        clock: Arc::default(),
        events: BTreeMap::new(),
        scheduled: 0,
        settled_at: 0,
        jobs: plan.jobs.iter().map(|_| None).collect(),
        processes: Vec::new(),
        reports: Vec::new(),
    };
    for (number, permits) in plan.permits.iter().enumerate() {
        let (uptime, phase) = (fleet.rng.u64(..86_400_000), fleet.rng.u64(..LOOK_EVERY));
        fleet.processes.push(Process::start(number, permits, &fleet.clock, uptime));
        fleet.after(phase, Event::Look(number));
    }
    plan.requests.iter().for_each(|&(at, job)| fleet.after(at, Event::Begin(job)));
    plan.restarts.iter().for_each(|&(at, process)| fleet.after(at, Event::Restart(process)));

    let mut knots = Vec::new();
    while let Some(((now, _), event)) = fleet.events.pop_first() {
        // Stamps that are still on their way may yet mislead a process.
        let patience = if knots.iter().any(Knot::stands) { LASTING } else { 3 * STALL };
        if now > fleet.settled_at + patience {
            break;
        }
        fleet.clock.store(now, Relaxed);
        let is_a_change = event.is_a_change();
        fleet.handle(event);
        if is_a_change {
            fleet.grant_permits();
            oracle::observe(&mut knots, &fleet.blockers(), now);
        }
    }
    (0..plan.jobs.len()).for_each(|job| drop(fleet.end(job)));
    (knots, fleet.reports)
}

impl Event {
    fn is_a_change(&self) -> bool {
        !matches!(self, Self::Look(_) | Self::Tell(_) | Self::News(..))
    }
}

impl Fleet<'_> {
    fn after(&mut self, delay: Millis, event: Event) {
        let at = self.clock.load(Relaxed) + delay;
        if event.is_a_change() {
            self.settled_at = self.settled_at.max(at);
        }
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), event);
    }

    fn send(&mut self, message: Event) {
        let transit = self.rng.u64(1..=self.plan.transit);
        self.after(transit, message);
    }

    fn caller_of(&self, job: usize) -> Option<usize> {
        job.checked_sub(1).filter(|&before| self.plan.jobs[before].next == Some(job))
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Begin(job) => self.begin(job),
            Event::WorkEnds(job) => self.call_or_reply(job),
            Event::GiveUp(job) => self.reply(job),
            Event::Reply(job, stamp) => {
                self.as_job(job, |running| {
                    if let Doing::Calling(wait) =
                        std::mem::replace(&mut running.doing, Doing::Working)
                    {
                        wait.end(stamp.as_deref().map(Stamp::from_bytes));
                    }
                });
                self.reply(job);
            }
            Event::Restart(process) => self.restart(process),
            Event::Look(process) => {
                let at = self.clock.load(Relaxed);
                self.reports
                    .extend(self.processes[process].look().map(|chain| Report { at, chain }));
                self.after(LOOK_EVERY, Event::Look(process));
            }
            Event::Tell(job) => self.tell(job),
            Event::News(job, bytes) => {
                if let Some(Running { doing: Doing::Calling(wait), .. }) = &self.jobs[job] {
                    wait.update(Stamp::from_bytes(&bytes));
                }
            }
        }
    }

    /// `None` if the job is not running.
    fn as_job<R>(&mut self, job: usize, f: impl FnOnce(&mut Running) -> R) -> Option<R> {
        let running = self.jobs[job].as_mut()?;
        Some(
            self.processes[self.plan.jobs[job].process]
                .run(job, &running.span.clone(), || f(running)),
        )
    }

    fn begin(&mut self, job: usize) {
        let (planned, is_called) = (&self.plan.jobs[job], self.caller_of(job).is_some());
        let process = &self.processes[planned.process];
        let span = process.new_span();
        let hold = process.run(job, &span, || is_called.then(|| Hold::on_request(None)));
        let doing = planned.semaphore.map_or(Doing::Working, |index| {
            let semaphore = process.semaphores[index];
            Doing::Queueing(Box::pin(async { semaphore.acquire().await.expect("it is open") }))
        });
        self.jobs[job] = Some(Running { doing, permit: None, hold, span });
        if planned.semaphore.is_none() {
            self.after(planned.works, Event::WorkEnds(job));
        }
        if let Some(timeout) = planned.timeout {
            self.after(timeout, Event::GiveUp(job));
        }
        if is_called {
            self.after(TELL_EVERY, Event::Tell(job));
        }
    }

    fn grant_permits(&mut self) {
        for job in 0..self.jobs.len() {
            let is_granted = self.as_job(job, |running| {
                let Doing::Queueing(queueing) = &mut running.doing else { return false };
                let poll = queueing.as_mut().poll(&mut Context::from_waker(Waker::noop()));
                let Poll::Ready(permit) = poll else { return false };
                (running.permit, running.doing) = (Some(permit), Doing::Working);
                true
            });
            if is_granted == Some(true) {
                self.after(self.plan.jobs[job].works, Event::WorkEnds(job));
            }
        }
    }

    fn call_or_reply(&mut self, job: usize) {
        let planned = &self.plan.jobs[job];
        let Some(next) = planned.next else { return self.reply(job) };
        let wait = || if planned.leases { Wait::begin("lease") } else { Wait::call("peer") };
        if self.as_job(job, |running| running.doing = Doing::Calling(wait())).is_some() {
            self.send(Event::Begin(next));
        }
    }

    fn reply(&mut self, job: usize) {
        if let Some((stamp, caller)) = self.end(job).zip(self.caller_of(job)) {
            self.send(Event::Reply(caller, Some(stamp.to_bytes())));
        }
    }

    /// Ends a job, and gives the stamp of its reply. The job that it called hears of that, or not.
    fn end(&mut self, job: usize) -> Option<Stamp> {
        let stamp = self.as_job(job, |running| {
            (running.doing, running.permit) = (Doing::Working, None);
            running.hold.take()?.stamp()
        })?;
        self.jobs[job] = None;
        if let Some(next) = self.plan.jobs[job].next.filter(|_| self.rng.u8(..4) > 0) {
            self.send(Event::GiveUp(next));
        }
        stamp
    }

    fn restart(&mut self, process: usize) {
        for job in (0..self.jobs.len()).filter(|&job| self.plan.jobs[job].process == process) {
            // Half of the callers are left to wait for a process that has gone.
            let caller = self.end(job).and(self.caller_of(job)).filter(|_| self.rng.bool());
            caller.inspect(|&caller| self.send(Event::Reply(caller, None)));
        }
        self.processes[process] =
            Process::start(process, &self.plan.permits[process], &self.clock, 0);
    }

    fn tell(&mut self, job: usize) {
        let hold = self.jobs[job].as_ref().and_then(|running| running.hold.as_ref());
        let Some((stamp, caller)) = hold.and_then(Hold::interim).zip(self.caller_of(job)) else {
            return;
        };
        self.after(TELL_EVERY, Event::Tell(job));
        if self.rng.f64() >= self.plan.loss {
            let most = if self.rng.u8(..20) == 0 { 3 * STALL } else { self.plan.transit };
            let transit = self.rng.u64(1..=most);
            self.after(transit, Event::News(caller, stamp.to_bytes()));
        }
    }

    /// For each job, those that it waits for.
    fn blockers(&self) -> Vec<Vec<usize>> {
        let place = |job: usize| (self.plan.jobs[job].process, self.plan.jobs[job].semaphore);
        let holds = |job: usize| self.jobs[job].as_ref().is_some_and(|it| it.permit.is_some());
        let all = || 0..self.jobs.len();
        let of = |job: usize| match self.jobs[job].as_ref().map(|running| &running.doing) {
            Some(Doing::Queueing(_)) => {
                all().filter(|&other| holds(other) && place(other) == place(job)).collect()
            }
            Some(Doing::Calling(_)) => Vec::from_iter(self.plan.jobs[job].next),
            Some(Doing::Working) | None => Vec::new(),
        };
        all().map(of).collect()
    }
}
