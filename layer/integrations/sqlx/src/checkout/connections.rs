//! What is known of each of a pool's connections.
//!
//! Methods give back the holds that they end, for the caller to drop once the lock is released.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use sqlx::PgConnection;
use waitchain::{Held, Party, Work};

use super::Loan;
use crate::tag::{Key, Tag};

/// An unchanged tag is written again after this, in case the user's SQL has replaced it.
const TAG_STAYS: Duration = Duration::from_secs(1);

/// The same for as long as a connection lives, and then free for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ConnectionId(usize);

impl ConnectionId {
    /// A connection is one `Box`. Should a later sqlx change that, nothing is followed.
    pub(super) const CAN_BE_READ: bool = size_of::<PgConnection>() == size_of::<*const ()>();

    /// The address of the connection's state. sqlx gives a hook nothing else that tells one
    /// connection from another, and asking the server would add a round trip to every checkout.
    #[expect(unsafe_code)]
    pub(super) fn of(connection: &PgConnection) -> Self {
        if !Self::CAN_BE_READ {
            return Self(0);
        }
        // SAFETY: The reference is valid for a pointer's size, all of which the `Box` fills. The
        // pointer is never followed.
        Self(unsafe { std::ptr::from_ref(connection).cast::<*const ()>().read_unaligned() }.addr())
    }
}

/// A server process. Its id alone is used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Backend {
    pub(crate) pid: i32,
    /// Microseconds since the Unix epoch.
    pub(crate) started: i64,
}

/// How a connection's session is found among the server's.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Mark {
    Tag(String),
    Backend(Backend),
}

/// One use of a connection.
#[derive(Clone)]
pub(crate) struct Checkout {
    /// Unique in the process.
    pub(crate) serial: u64,
    pub(crate) loan: Loan,
    pub(crate) work: Work,
    pub(crate) began: Instant,
    /// When the borrower dropped the connection, which has yet to finish a statement.
    pub(crate) let_go: Option<Instant>,
    /// The work that this statement now counts as.
    pub(crate) remnant: Option<Work>,
}

struct Connection {
    key: Key,
    tag: Option<(Tag, Instant)>,
    backend: Option<Backend>,
    last_lent: Instant,
    checkout: Option<Checkout>,
    /// A checkout has none once it is in doubt whether its connection is still the pool's.
    hold: Option<Held<()>>,
}

impl Connection {
    fn is_in_doubt(&self) -> bool {
        self.checkout.is_some() && self.hold.is_none()
    }
}

pub(crate) struct Connections {
    capacity: usize,
    /// Also some that the pool has closed, as it does not say when.
    by_id: HashMap<ConnectionId, Connection>,
    held: usize,
    /// How many of the connections that are in doubt have left the pool.
    closed: usize,
    /// Two connections have had one session, so a process id says nothing.
    is_behind_pooler: bool,
    /// Requests that have no connection yet.
    pub(super) asking: usize,
    /// Holds that have ended.
    pub(super) returns: u64,
    /// When a connection was last being opened for a request that had found room.
    pub(super) last_opening: Option<Range<Instant>>,
}

impl Connections {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            by_id: HashMap::new(),
            held: 0,
            closed: 0,
            is_behind_pooler: false,
            asking: 0,
            returns: 0,
            last_opening: None,
        }
    }

    pub(super) fn is_oversubscribed(&self) -> bool {
        self.held + self.asking > self.capacity
    }

    pub(super) fn is_all_held(&self) -> bool {
        self.held >= self.capacity
    }

    /// Notes a new connection, and so that any other with its id has gone.
    pub(super) fn opened(&mut self, id: ConnectionId) -> Option<Held<()>> {
        let unheld = self.by_id.iter().filter(|(_, connection)| connection.hold.is_none());
        if self.by_id.len() > 4 * self.capacity + 16
            && let Some((&stalest, _)) = unheld.min_by_key(|(_, connection)| connection.last_lent)
        {
            self.remove(stalest);
        }
        self.remove(id)
    }

    /// Notes the connection's session. `true` if that is the first sign of a pooler.
    pub(super) fn identified(&mut self, id: ConnectionId, backend: Backend) -> bool {
        let is_shared = self.by_id.values().any(|other| other.backend == Some(backend));
        self.entry(id).backend = Some(backend);
        is_shared && !std::mem::replace(&mut self.is_behind_pooler, true)
    }

    pub(super) fn tag_for(&mut self, id: ConnectionId, party: &Party) -> Tag {
        Tag::new(self.entry(id).key, party.service(), &party.operation(), party.span())
    }

    pub(super) fn has_fresh(&mut self, id: ConnectionId, tag: &Tag) -> bool {
        self.entry(id).tag.as_ref().is_some_and(|(has, at)| has == tag && at.elapsed() < TAG_STAYS)
    }

    pub(super) fn tagged(&mut self, id: ConnectionId, tag: Tag) {
        self.entry(id).tag = Some((tag, Instant::now()));
    }

    pub(super) fn lent(
        &mut self,
        id: ConnectionId,
        loan: Loan,
        work: Work,
        hold: Held<()>,
    ) -> Option<Held<()>> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let former = self.returned(id);
        let (serial, began) = (SERIAL.fetch_add(1, Relaxed), Instant::now());
        self.held += 1;
        let connection = self.entry(id);
        connection.checkout =
            Some(Checkout { serial, loan, work, began, let_go: None, remnant: None });
        (connection.hold, connection.last_lent) = (Some(hold), began);
        former
    }

    pub(super) fn borrower(&mut self, id: ConnectionId) -> Option<Work> {
        Some(self.checkout(id)?.work.clone())
    }

    pub(super) fn let_go(&mut self, id: ConnectionId) {
        if let Some(checkout) = self.checkout(id) {
            checkout.let_go = Some(Instant::now());
        }
    }

    pub(super) fn returned(&mut self, id: ConnectionId) -> Option<Held<()>> {
        self.by_id.get_mut(&id)?.checkout = None;
        self.end_hold(id)
    }

    /// The checkouts that still count as their requests'.
    pub(super) fn of_requests(&self) -> Vec<(ConnectionId, Checkout)> {
        let checkouts = self.by_id.iter().filter_map(|(id, it)| Some((*id, it.checkout.as_ref()?)));
        let of_requests = checkouts.filter(|(_, it)| it.remnant.is_none());
        of_requests.map(|(id, checkout)| (id, checkout.clone())).collect()
    }

    /// Gives the checkout `serial` to `remnant`, if it has not ended meanwhile.
    pub(super) fn pass_on(
        &mut self,
        id: ConnectionId,
        serial: u64,
        remnant: Work,
        hold: Held<()>,
    ) -> Held<()> {
        let Some(checkout) = self.checkout(id).filter(|it| it.serial == serial) else {
            return hold;
        };
        checkout.remnant = Some(remnant);
        match &mut self.entry(id).hold {
            Some(former) => std::mem::replace(former, hold),
            None => hold,
        }
    }

    /// More checkouts than connections `in_use` mean that some were closed or detached. Until it is
    /// plain which, none that could have been counts as a holder.
    pub(super) fn forget_closed(&mut self, in_use: impl FnOnce() -> usize) -> Vec<Held<()>> {
        if self.closed == 0 && self.held == 0 {
            return Vec::new();
        }
        let in_doubt = if self.closed == 0 { 0 } else { self.ids(Connection::is_in_doubt).len() };
        let missing = (self.held + in_doubt).saturating_sub(in_use());
        let mut ended = Vec::new();
        if missing > self.closed {
            self.closed = missing;
            let can_close = |it: &Checkout| it.loan != Loan::Use && it.let_go.is_none();
            let suspects =
                self.ids(|connection| connection.checkout.as_ref().is_some_and(can_close));
            ended.extend(suspects.into_iter().filter_map(|id| self.end_hold(id)));
        }
        if self.closed > 0 {
            let in_doubt = self.ids(Connection::is_in_doubt);
            if in_doubt.len() <= self.closed {
                self.by_id.retain(|id, _| !in_doubt.contains(id));
                self.closed = 0;
            }
        }
        ended
    }

    /// When each checkout whose session can be found began, and whether it may well be for ever.
    pub(crate) fn followed(&self) -> impl Iterator<Item = (Instant, bool)> {
        let can_be_found =
            |it: &&Connection| it.tag.is_some() || it.backend.is_some() && !self.is_behind_pooler;
        self.by_id.values().filter(can_be_found).filter_map(|connection| {
            let checkout = connection.checkout.as_ref()?;
            Some((checkout.began, checkout.loan == Loan::Unseen || connection.is_in_doubt()))
        })
    }

    pub(crate) fn last_lent(&self) -> Option<Instant> {
        self.by_id.values().map(|connection| connection.last_lent).max()
    }

    /// Each session that can be found, with its checkout if it has one.
    pub(crate) fn sessions(&self) -> impl Iterator<Item = (Mark, Option<Checkout>)> {
        self.by_id.values().filter_map(|connection| {
            let mark = match &connection.tag {
                Some((tag, _)) => Mark::Tag(tag.as_str().to_owned()),
                None => Mark::Backend(connection.backend.filter(|_| !self.is_behind_pooler)?),
            };
            Some((mark, connection.checkout.clone()))
        })
    }

    fn ids(&self, is_wanted: impl Fn(&Connection) -> bool) -> Vec<ConnectionId> {
        self.by_id.iter().filter(|(_, it)| is_wanted(it)).map(|(id, _)| *id).collect()
    }

    fn checkout(&mut self, id: ConnectionId) -> Option<&mut Checkout> {
        self.by_id.get_mut(&id)?.checkout.as_mut()
    }

    fn entry(&mut self, id: ConnectionId) -> &mut Connection {
        self.by_id.entry(id).or_insert_with(|| Connection {
            key: Key::next(),
            tag: None,
            backend: None,
            last_lent: Instant::now(),
            checkout: None,
            hold: None,
        })
    }

    fn end_hold(&mut self, id: ConnectionId) -> Option<Held<()>> {
        let hold = self.by_id.get_mut(&id)?.hold.take()?;
        self.held -= 1;
        self.returns += 1;
        Some(hold)
    }

    fn remove(&mut self, id: ConnectionId) -> Option<Held<()>> {
        if self.by_id.get(&id)?.is_in_doubt() {
            self.closed = self.closed.saturating_sub(1);
        }
        let hold = self.end_hold(id);
        self.by_id.remove(&id);
        hold
    }
}
