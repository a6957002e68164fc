//! Who is really in each waiter's way, in one sample.
//!
//! `pg_blocking_pids` is not used. It names those ahead in a queue beside the holder or instead of
//! it, and each call of it stops the server's lock manager.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::time::Instant;

use super::sample::{Lock, Sample};

/// What is waited for. It displays as the resource's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Target {
    pub(super) kind: Kind,
    table: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Row,
    /// A unique key that another transaction has written.
    Key,
    Table,
    Advisory,
    /// The end of a transaction, as `CREATE INDEX CONCURRENTLY` awaits.
    Transaction,
    Other,
}

impl Target {
    /// A waiter for a row does not always show which table it is in.
    pub(super) fn may_be(&self, other: &Self) -> bool {
        let is_in_table = |target: &Self| matches!(target.kind, Kind::Row | Kind::Key);
        (self.kind == other.kind || is_in_table(self) && is_in_table(other))
            && self.table.as_ref().zip(other.table.as_ref()).is_none_or(|(one, other)| one == other)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.kind, &self.table) {
            (Kind::Row, Some(table)) => write!(f, "row in {table}"),
            (Kind::Key, Some(table)) => write!(f, "key in {table}"),
            (Kind::Table, Some(table)) => write!(f, "table {table}"),
            (Kind::Row, None) => f.write_str("row"),
            (Kind::Key, None) => f.write_str("key"),
            (Kind::Table, None) => f.write_str("table"),
            (Kind::Advisory, _) => f.write_str("advisory lock"),
            (Kind::Transaction, _) => f.write_str("transaction"),
            (Kind::Other, _) => f.write_str("postgres lock"),
        }
    }
}

pub(super) struct Blocked<'a> {
    pub(super) target: Target,
    pub(super) since: Instant,
    /// Empty if the lock was changing hands.
    pub(super) blockers: Vec<&'a Lock>,
    /// None of them was in the way before this. For a row or key, all were from then on, as that
    /// wait begins anew with each holder.
    pub(super) earliest: Instant,
}

/// A sample's locks, by what is locked and by whom.
pub(super) struct LockTable<'a> {
    sample: &'a Sample,
    by_object: HashMap<&'a str, Vec<&'a Lock>>,
    by_session: Vec<Vec<&'a Lock>>,
}

impl<'a> LockTable<'a> {
    pub(super) fn of(sample: &'a Sample) -> Self {
        let by_session = vec![Vec::new(); sample.sessions.len()];
        let mut table = Self { sample, by_object: HashMap::new(), by_session };
        for lock in &sample.locks {
            table.by_object.entry(&lock.object).or_default().push(lock);
            table.by_session[lock.session].push(lock);
        }
        table
    }

    /// `None` if the session waits for nothing.
    pub(super) fn blocked(&self, session: usize) -> Option<Blocked<'a>> {
        let (request, since) = self.request_of(session)?;
        let (mut blockers, mut earliest) = (self.in_way_of(request), since);
        // The first in a row's queue has the tuple's lock, and waits for the row's real holder.
        if request.kind == "tuple" {
            let first = blockers.iter().filter_map(|lock| self.request_of(lock.session));
            let first: Vec<_> =
                first.filter(|(request, _)| request.kind == "transactionid").collect();
            earliest = first.iter().map(|(_, since)| *since).fold(since, Instant::max);
            blockers = first.iter().flat_map(|(request, _)| self.in_way_of(request)).collect();
            blockers.retain(|lock| self.pid(lock) != self.pid(request));
        }
        blockers.sort_by_key(|lock| lock.session);
        blockers.dedup_by_key(|lock| lock.session);
        Some(Blocked { target: self.target(request, &blockers), since, blockers, earliest })
    }

    /// Whether a session has `object`, or is queued for it, in this transaction.
    pub(super) fn has(&self, pid: i32, transaction: &str, object: &str) -> bool {
        let mut sessions = self.on(object).map(|lock| &self.sample.sessions[lock.session]);
        sessions.any(|session| session.pid == pid && session.transaction == transaction)
    }

    fn request_of(&self, session: usize) -> Option<(&'a Lock, Instant)> {
        self.by_session[session].iter().find_map(|lock| Some((*lock, lock.awaited_since?)))
    }

    /// The holders that keep `request` out; with none, the first that is queued ahead and does.
    fn in_way_of(&self, request: &Lock) -> Vec<&'a Lock> {
        let rivals = || {
            let others =
                self.on(&request.object).filter(|lock| self.pid(lock) != self.pid(request));
            others.filter(|lock| conflict(&lock.mode, &request.mode))
        };
        let holders: Vec<_> = rivals().filter(|lock| lock.awaited_since.is_none()).collect();
        if !holders.is_empty() {
            return holders;
        }
        let ahead = rivals().filter(|lock| lock.awaited_since < request.awaited_since);
        ahead.min_by_key(|lock| lock.awaited_since).into_iter().collect()
    }

    fn target(&self, request: &Lock, blockers: &[&Lock]) -> Target {
        let tuple = self.by_session[request.session].iter().find(|lock| lock.kind == "tuple");
        let is_inserting = self.sample.sessions[request.session].is_inserting;
        let (kind, table) = match (request.kind.as_str(), tuple) {
            ("tuple" | "transactionid", Some(tuple)) => (Kind::Row, tuple.relation.clone()),
            ("transactionid" | "spectoken", _) => {
                let kind = if is_inserting { Kind::Key } else { Kind::Row };
                (kind, self.only_common_table(request, blockers))
            }
            ("relation", _) => (Kind::Table, request.relation.clone()),
            ("advisory", _) => (Kind::Advisory, None),
            ("virtualxid", _) => (Kind::Transaction, None),
            _ => (Kind::Other, None),
        };
        Target { kind, table }
    }

    /// A wait for a transaction names no table, but it is one that both sides write.
    fn only_common_table(&self, request: &Lock, blockers: &[&Lock]) -> Option<String> {
        let tables = |lock: &Lock| -> BTreeSet<_> {
            let tables = self.by_session[lock.session].iter().filter(|lock| lock.is_table);
            tables.map(|lock| &lock.relation).collect()
        };
        let mut common = tables(request);
        for blocker in blockers {
            common = &common & &tables(blocker);
        }
        common.pop_first().filter(|_| common.is_empty())?.clone()
    }

    fn on(&self, object: &str) -> impl Iterator<Item = &'a Lock> {
        self.by_object.get(object).into_iter().flatten().copied()
    }

    fn pid(&self, lock: &Lock) -> i32 {
        self.sample.sessions[lock.session].pid
    }
}

/// PostgreSQL's table of conflicting lock modes.
fn conflict(one: &str, other: &str) -> bool {
    const MODES: [(&str, u8); 8] = [
        ("AccessShareLock", 0b1000_0000),
        ("RowShareLock", 0b1100_0000),
        ("RowExclusiveLock", 0b1111_0000),
        ("ShareUpdateExclusiveLock", 0b1111_1000),
        ("ShareLock", 0b1110_1100),
        ("ShareRowExclusiveLock", 0b1111_1100),
        ("ExclusiveLock", 0b1111_1110),
        ("AccessExclusiveLock", 0b1111_1111),
    ];
    let number = |mode| MODES.iter().position(|(name, _)| *name == mode);
    number(one).zip(number(other)).is_some_and(|(one, other)| MODES[one].1 >> other & 1 == 1)
}
