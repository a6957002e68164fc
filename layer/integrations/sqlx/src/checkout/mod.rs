//! Who has each of a pool's connections, and who waits for one.
//!
//! The pool gives out sqlx's own types, so a checkout is followed through sqlx's [`hooks`]. They
//! run in the task that asks, where [`ask`] tells them who that is, and they keep [`connections`].

pub(crate) mod ask;
pub(crate) mod connections;
pub(crate) mod hooks;

use std::panic::Location;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::Duration;

use sqlx::PgConnection;
use waitchain::Resource;

use crate::counters::Counts;
use crate::locks::sampler::Sampler;
use crate::tag::Tag;
use crate::{PgPoolOptions, Tags};
use connections::{ConnectionId, Connections};

pub(crate) type Site = &'static Location<'static>;

/// One pool's session may be in the way of another's.
static LENDERS: Mutex<Vec<Weak<Lender>>> = Mutex::new(Vec::new());

/// What a borrower gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loan {
    /// A statement or a transaction, after which the connection always comes back.
    Use,
    /// The connection itself, which it can close or detach with no hook being called.
    Connection,
    /// Anything, from sqlx's own pool. A listener keeps it for ever.
    Unseen,
}

/// All that is kept beside one of sqlx's pools.
pub(crate) struct Lender {
    pub(crate) options: PgPoolOptions,
    pub(crate) counts: Counts,
    pub(crate) sampler: Sampler,
    resource: Resource,
    /// Weak, as its hooks own this. Unset if it has none of ours, and while it is being made.
    pool: OnceLock<Weak<sqlx::PgPool>>,
    /// A hold or wait must not end under this lock, as that can run the host's own layers.
    connections: Mutex<Connections>,
}

impl Lender {
    pub(crate) fn new(options: PgPoolOptions) -> Arc<Self> {
        let capacity = options.get_max_connections() as usize;
        Arc::new(Self {
            resource: Resource::new(&options.name).capacity(capacity),
            connections: Mutex::new(Connections::new(capacity)),
            options,
            counts: Counts::default(),
            sampler: Sampler::default(),
            pool: OnceLock::new(),
        })
    }

    /// Begins to follow `pool`, which has this lender's hooks.
    pub(crate) fn open(self: &Arc<Self>, pool: &Arc<sqlx::PgPool>) {
        if !ConnectionId::CAN_BE_READ {
            return tracing::warn!("waitchain-sqlx cannot follow pools of this release of sqlx");
        }
        self.pool.get_or_init(|| Arc::downgrade(pool));
        let mut lenders = lock(&LENDERS);
        lenders.retain(|lender| lender.strong_count() > 0);
        lenders.push(Arc::downgrade(self));
    }

    /// Those of every pool in this process.
    pub(crate) fn all() -> Vec<Arc<Self>> {
        lock(&LENDERS).iter().filter_map(Weak::upgrade).collect()
    }

    pub(crate) fn pool(&self) -> Option<Arc<sqlx::PgPool>> {
        self.pool.get()?.upgrade()
    }

    pub(crate) fn connections(&self) -> MutexGuard<'_, Connections> {
        lock(&self.connections)
    }

    /// The tag to write with `BEGIN`, if that is when this pool writes them.
    pub(crate) fn tag_transaction(self: &Arc<Self>, connection: &PgConnection) -> Option<Tag> {
        if self.options.tags != Tags::Transaction {
            return None;
        }
        let id = ConnectionId::of(connection);
        let work = self.connections().borrower(id)?;
        let party = work.party()?;
        let mut connections = self.connections();
        let tag = connections.tag_for(id, &party);
        connections.tagged(id, tag.clone());
        Some(tag)
    }

    /// Ends the holds on connections that have left the pool unseen. `opening` more than are
    /// checked out are known to be in use.
    pub(crate) fn forget_closed(&self, opening: usize) {
        let Some(pool) = self.pool() else { return };
        let in_use = || (pool.size() as usize).saturating_sub(pool.num_idle() + opening);
        // The two numbers are read apart, so one reading can be too low.
        let ended = self.connections().forget_closed(|| in_use().max(in_use()));
        drop(ended);
    }

    /// Notes which requests still have their connections. A cancelled statement goes on under its
    /// request's name, but no longer shares the holds and waits of that task, which has moved on.
    pub(crate) fn review_checkouts(&self) {
        let checkouts = self.connections().of_requests();
        for (id, checkout) in checkouts {
            if checkout.let_go.is_none() {
                checkout.work.confirm(Duration::ZERO);
                continue;
            }
            let Some(party) = checkout.work.party() else { continue };
            let operation = party.operation();
            let remnant =
                waitchain::Work::elsewhere(party.service(), Some(&operation), party.span());
            let hold = self.resource.hold_as(&remnant, checkout.began.elapsed());
            let ended = self.connections().pass_on(id, checkout.serial, remnant, hold);
            drop(ended);
        }
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
