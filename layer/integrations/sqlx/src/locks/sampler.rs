//! Takes samples while a checkout is slow. It has a thread and a connection of its own, so it works
//! when the runtime is starved or the pool full, and nothing of the host's ever waits for it.

use std::io;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::future::select;
use sqlx::{ConnectOptions, Connection, Error, PgConnection};
use tokio::sync::watch;
use tokio::time::{sleep_until, timeout};

use super::owners;
use super::sample::Sample;
use super::waits::{PERIOD, Waits};
use crate::Tags;
use crate::checkout::Lender;

/// A checkout that is not blocked is looked at this many times in a time equal to its age.
const LOOKS_PER_AGE: u32 = 20;
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// One that may be a listener's is looked at less and less, without end.
const LOOKS_PER_AGE_IF_LASTING: u32 = 2;
/// For connecting, and for one sample.
const PATIENCE: Duration = Duration::from_secs(3);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// With no use for this long, the connection is closed; and with no checkout, the thread ends.
const LINGER: Duration = Duration::from_secs(60);

/// The pool's side of the thread.
#[derive(Default)]
pub(crate) struct Sampler {
    is_running: AtomicBool,
    /// The thread has the one receiver, until it ends.
    must_stop: watch::Sender<bool>,
}

impl Sampler {
    pub(crate) async fn stop(&self) {
        self.must_stop.send_replace(true);
        self.must_stop.closed().await;
    }
}

/// Starts the thread, unless it runs. Call it once a checkout is noted.
pub(crate) fn keep_running(lender: &Arc<Lender>) {
    let is_running = &lender.sampler.is_running;
    if is_running.load(SeqCst) || is_running.swap(true, SeqCst) {
        return;
    }
    let (weak, must_stop) = (Arc::downgrade(lender), lender.sampler.must_stop.subscribe());
    let dispatch = tracing::dispatcher::get_default(Clone::clone);
    let thread = std::thread::Builder::new().name("waitchain-sqlx".to_owned()).spawn(move || {
        let _subscriber = tracing::dispatcher::set_default(&dispatch);
        match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                runtime.block_on(run(weak, must_stop));
                runtime.shutdown_background();
            }
            Err(error) => weak.upgrade().iter().for_each(|lender| cannot_start(lender, &error)),
        }
    });
    if let Err(error) = thread {
        cannot_start(lender, &error);
    }
}

fn cannot_start(lender: &Lender, error: &io::Error) {
    if lender.counts.failed_samples.fetch_add(1, Relaxed) == 0 {
        tracing::warn!(pool = lender.options.name, %error, "cannot start the thread that reads locks");
    }
    lender.sampler.is_running.store(false, SeqCst);
}

async fn run(lender: Weak<Lender>, mut must_stop: watch::Receiver<bool>) {
    let now = Instant::now();
    let mut state = State {
        waits: Waits::default(),
        connection: None,
        last: now,
        not_before: now,
        failures: 0,
    };
    let steps = async {
        while let Some(next) = state.step(&lender).await {
            sleep_until(next.into()).await;
        }
    };
    select(pin!(must_stop.wait_for(|must| *must)), pin!(steps)).await;
    state.waits.finish();
    state.disconnect().await;
}

struct State {
    waits: Waits,
    connection: Option<PgConnection>,
    /// When the last sample was tried.
    last: Instant,
    not_before: Instant,
    /// Since the last sample that succeeded.
    failures: u32,
}

impl State {
    /// Takes a sample if one is due, and says when to look again. `None` ends the thread.
    async fn step(&mut self, lender: &Weak<Lender>) -> Option<Instant> {
        let lender = lender.upgrade()?;
        let pool = lender.pool()?;
        lender.forget_closed(0);
        lender.review_checkouts();
        let now = Instant::now();
        let due = self.due(&lender, now).map(|due| due.max(self.not_before));
        if due.is_some_and(|due| due <= now) {
            let options =
                lender.options.sampler.clone().map_or_else(|| pool.connect_options(), Arc::new);
            let role = pool.connect_options().get_username().to_owned();
            drop(pool);
            let sample = self.sample(&options).await;
            self.note(&lender, &role, sample);
            return Some(self.not_before.min(Instant::now() + PERIOD));
        }
        if self.last + LINGER < now || pool.is_closed() && due.is_none() {
            self.disconnect().await;
        }
        if due.is_none() {
            // Under the lock, so that a checkout is either seen here or finds the thread gone.
            let connections = lender.connections();
            if connections.last_lent().is_none_or(|at| at + LINGER < now) {
                lender.sampler.is_running.store(false, SeqCst);
                return None;
            }
        }
        // A checkout that begins now is due no sooner.
        Some(due.map_or(now + PERIOD, |due| due.min(now + PERIOD)))
    }

    fn due(&self, lender: &Lender, now: Instant) -> Option<Instant> {
        if !self.waits.is_empty() || !lender.options.follow_locks {
            return lender.options.follow_locks.then_some(now);
        }
        let due = |(began, may_last): (Instant, bool)| {
            let age = self.last.saturating_duration_since(began);
            let pause = match may_last {
                true => age / LOOKS_PER_AGE_IF_LASTING,
                false => (age / LOOKS_PER_AGE).min(LONGEST_PAUSE),
            };
            (began + PERIOD).max(self.last + pause)
        };
        lender.connections().followed().map(due).min()
    }

    async fn sample(
        &mut self,
        options: &sqlx::postgres::PgConnectOptions,
    ) -> Result<Sample, Error> {
        let too_slow = |_| Error::Io(io::ErrorKind::TimedOut.into());
        self.last = Instant::now();
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let options = options
                    .clone()
                    .application_name("waitchain sampler")
                    .disable_statement_logging();
                timeout(PATIENCE, options.connect()).await.map_err(too_slow)??
            }
        };
        let objects = self.waits.objects();
        let sample = timeout(PATIENCE, Sample::take(&mut connection, &objects))
            .await
            .map_err(too_slow)??;
        self.connection = Some(connection);
        Ok(sample)
    }

    fn note(&mut self, lender: &Lender, role: &str, sample: Result<Sample, Error>) {
        let pool = &lender.options.name;
        match sample {
            Ok(sample) => {
                // A server that is slow to answer is asked less often.
                let took = sample.answered - sample.asked;
                self.not_before = sample.asked + PERIOD.max(2 * took);
                if std::mem::take(&mut self.failures) > 0 {
                    tracing::info!(pool, "PostgreSQL's locks can be read again");
                }
                self.waits.distrusts_advisory_locks = lender.options.tags == Tags::Transaction;
                self.waits.update(&sample, &owners::of(&sample, lender, role));
                lender.counts.samples.fetch_add(1, Relaxed);
            }
            Err(error) => {
                if self.failures == 0 {
                    tracing::warn!(pool, %error, "cannot read PostgreSQL's locks; waits for them go unreported");
                }
                self.failures = self.failures.saturating_add(1);
                self.not_before =
                    Instant::now() + (PERIOD * (1 << self.failures.min(8))).min(LONGEST_RETRY);
                self.waits.abandon();
                lender.counts.failed_samples.fetch_add(1, Relaxed);
            }
        }
    }

    async fn disconnect(&mut self) {
        if let Some(connection) = self.connection.take() {
            let _ = timeout(PATIENCE, connection.close()).await;
        }
    }
}
