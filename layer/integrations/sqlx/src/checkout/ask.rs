//! A request for a connection, from its first poll until it has one.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::Stream;
use pin_project_lite::pin_project;
use waitchain::{Party, ResourceWait, Work};

use super::{Lender, Loan, Site, lock};

/// sqlx tests a connection after the last hook has seen it. A wait that is shorter than this, and
/// in which nobody let go, was for that test.
const LAST_TEST: Duration = Duration::from_millis(50);

tokio::task_local! {
    static ASK: Arc<Ask>;
}

pub(super) struct Ask {
    lender: Arc<Lender>,
    pub(super) loan: Loan,
    pub(super) work: Work,
    pub(super) party: Party,
    /// `None` if the pool had room.
    queued: Mutex<Option<Queued>>,
    began: Instant,
    had_room: bool,
    pub(super) is_served: AtomicBool,
}

struct Queued {
    wait: ResourceWait,
    returns_before: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    IdleConnection,
    NewConnection,
    GaveUp,
}

impl Ask {
    /// `None` where nothing is followed.
    pub(super) fn new(lender: &Arc<Lender>, loan: Loan, site: Site) -> Option<Self> {
        lender.pool.get()?;
        let work = Work::current_at(site);
        let party = work.party()?;
        lender.connections().asking += 1;
        Some(Self {
            lender: Arc::clone(lender),
            loan,
            work,
            party,
            queued: Mutex::new(None),
            began: Instant::now(),
            had_room: true,
            is_served: AtomicBool::new(false),
        })
    }

    /// The request that a hook of `lender`'s is running for, unless it went straight to sqlx's pool.
    pub(super) fn current(lender: &Arc<Lender>) -> Option<Arc<Self>> {
        let is_it =
            |ask: &Arc<Self>| Arc::ptr_eq(&ask.lender, lender) && !ask.is_served.load(Relaxed);
        ASK.try_with(Arc::clone).ok().filter(is_it)
    }

    fn queue_if_full(mut self) -> Self {
        let Some(pool) = self.lender.pool() else { return self };
        let is_full = pool.num_idle() == 0 && pool.size() >= pool.options().get_max_connections();
        if is_full || self.lender.connections().is_oversubscribed() {
            self.lender.forget_closed(0);
            let returns_before = self.lender.connections().returns;
            let wait = self.lender.resource.wait_as(&self.work, Duration::ZERO);
            self.queued = Mutex::new(Some(Queued { wait, returns_before }));
            self.had_room = false;
        }
        self
    }

    /// Ends the wait, if there is one. It was for a holder only if one let go, or all was held.
    pub(super) fn end_wait(&self, end: End) {
        if self.had_room {
            if end == End::NewConnection {
                self.lender.connections().last_opening = Some(self.began..Instant::now());
            }
            return;
        }
        let Some(Queued { wait, returns_before }) = lock(&self.queued).take() else { return };
        let (waited, connections) = (self.began.elapsed(), self.lender.connections());
        let behind_opening = connections.last_opening.as_ref().is_some_and(|opening| {
            opening.end.saturating_duration_since(opening.start.max(self.began)) > waited / 2
        });
        let (any_let_go, is_all_held) =
            (connections.returns > returns_before, connections.is_all_held());
        drop(connections);
        match end {
            End::GaveUp if any_let_go || is_all_held => drop(wait),
            _ if behind_opening => wait.abandon(),
            _ if any_let_go => wait.granted(),
            End::IdleConnection if waited > LAST_TEST => wait.unexplained(),
            _ => wait.abandon(),
        }
    }
}

impl Drop for Ask {
    fn drop(&mut self) {
        self.end_wait(End::GaveUp);
        self.lender.connections().asking -= 1;
    }
}

enum Stage {
    Unpolled(Arc<Lender>, Loan, Site),
    Asking(Arc<Ask>),
    Over,
}

impl Stage {
    fn poll<T>(&mut self, poll: impl FnOnce() -> Poll<T>) -> Poll<T> {
        // Only now is it known which task and span ask.
        if let Self::Unpolled(lender, loan, site) = self {
            let ask = Ask::new(lender, *loan, site).map(Ask::queue_if_full);
            *self = ask.map_or(Self::Over, |ask| Self::Asking(Arc::new(ask)));
        }
        let Self::Asking(ask) = self else { return poll() };
        let polled = ASK.sync_scope(Arc::clone(ask), poll);
        if polled.is_ready() || ask.is_served.load(Relaxed) {
            *self = Self::Over;
        }
        polled
    }
}

pin_project! {
    /// A future or stream of sqlx's that begins by taking a connection from the pool.
    pub(crate) struct Asking<T> {
        // First, so that a cancellation is recorded before sqlx lets the next waiter in.
        stage: Stage,
        #[pin]
        inner: T,
    }
}

impl<T> Asking<T> {
    pub(crate) fn new(lender: Arc<Lender>, loan: Loan, site: Site, inner: T) -> Self {
        Self { stage: Stage::Unpolled(lender, loan, site), inner }
    }
}

impl<T: Future> Future for Asking<T> {
    type Output = T::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T::Output> {
        let this = self.project();
        this.stage.poll(|| this.inner.poll(cx))
    }
}

impl<T: Stream> Stream for Asking<T> {
    type Item = T::Item;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T::Item>> {
        let this = self.project();
        this.stage.poll(|| this.inner.poll_next(cx))
    }
}
