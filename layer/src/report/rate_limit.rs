//! Keeps one noisy resource from crowding out another.

use std::collections::HashMap;

use crate::base::limits;
use crate::base::name::Name;
use crate::base::time::{LONG_AGO, Nanos};
use crate::chain::Outcome;

const SECOND: Nanos = 1_000_000_000;
const BURST: Nanos = 10;
/// The process may report as much as this many kinds, in bursts of twice that.
const KINDS_AT_FULL_RATE: Nanos = 100;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct ReportKind {
    pub(super) resource: Name,
    pub(super) outcome: Outcome,
    pub(super) too_long: bool,
    /// Service and operation.
    pub(super) root: Option<(Name, Name)>,
}

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Debug)]
struct Bucket {
    full_at: Nanos,
    skipped: u64,
}

impl Bucket {
    const FULL: Self = Self { full_at: LONG_AGO, skipped: 0 };

    fn has_room(self, now: Nanos, period: Nanos, burst: Nanos) -> bool {
        self.full_at - now <= period * (burst - 1)
    }

    fn take(&mut self, now: Nanos, period: Nanos) {
        self.full_at = self.full_at.max(now) + period;
    }
}

pub(super) struct RateLimit {
    period: Nanos,
    // Peers choose some of these names, so the hasher is the keyed one.
    kinds: HashMap<ReportKind, Bucket>,
    last_report_by_resource: HashMap<Name, Nanos>,
    /// Shared by the kinds that find the table full.
    other_kinds: Bucket,
    process: Bucket,
    next_purge: Nanos,
}

impl RateLimit {
    pub(super) fn new(per_second: u32) -> Self {
        Self {
            period: SECOND / Nanos::from(per_second),
            kinds: HashMap::new(),
            last_report_by_resource: HashMap::new(),
            other_kinds: Bucket::FULL,
            process: Bucket::FULL,
            next_purge: LONG_AGO,
        }
    }

    /// How many of this kind were skipped before it, unless this one is skipped too.
    pub(super) fn admit(&mut self, mut kind: ReportKind, now: Nanos) -> Option<u64> {
        self.purge(now);
        let (period, process_period) = (self.period, self.period / KINDS_AT_FULL_RATE);
        // The second half of the process's burst is kept for resources that have been quiet.
        let is_quiet = self
            .last_report_by_resource
            .get(&kind.resource)
            .is_none_or(|&last| now - last >= period);
        let process_has_room = self.process.has_room(
            now,
            process_period,
            KINDS_AT_FULL_RATE * (1 + Nanos::from(is_quiet)),
        );

        if self.kinds.len() >= limits::RATE_KINDS / 2 && !self.kinds.contains_key(&kind) {
            kind.root = None;
        }
        let resource = kind.resource.clone();
        let bucket = if self.kinds.len() < limits::RATE_KINDS || self.kinds.contains_key(&kind) {
            self.kinds.entry(kind).or_insert(Bucket::FULL)
        } else {
            &mut self.other_kinds
        };
        if !process_has_room || !bucket.has_room(now, period, BURST) {
            bucket.skipped += 1;
            return None;
        }
        bucket.take(now, period);
        self.process.take(now, process_period);
        self.last_report_by_resource.insert(resource, now);
        Some(std::mem::take(&mut bucket.skipped))
    }

    fn purge(&mut self, now: Nanos) {
        if now >= self.next_purge {
            self.next_purge = now + self.period;
            self.last_report_by_resource.retain(|_, last| now - *last < self.period);
            if self.kinds.len() >= limits::RATE_KINDS / 2 {
                self.kinds.retain(|_, bucket| bucket.full_at > now);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind(resource: &str, root: usize) -> ReportKind {
        let root = Some(("service".into(), root.to_string().into()));
        ReportKind { resource: resource.into(), outcome: Outcome::Granted, too_long: false, root }
    }

    #[test]
    fn a_burst_of_ten_then_one_a_second_that_counts_the_skipped() {
        let mut limit = RateLimit::new(1);
        assert_eq!((0..25).filter_map(|_| limit.admit(kind("a", 0), 0)).count(), 10);
        assert_eq!(limit.admit(kind("a", 0), SECOND - 1), None);
        assert_eq!(limit.admit(kind("a", 0), SECOND), Some(16));
        assert_eq!(limit.admit(kind("a", 0), 2 * SECOND), Some(0));
    }

    #[test]
    fn a_resource_with_endless_roots_leaves_room_for_another() {
        let mut limit = RateLimit::new(1);
        let admitted = (0..100_000).filter_map(|root| limit.admit(kind("noisy", root), 0)).count();
        assert_eq!(admitted, 100);
        assert!(limit.kinds.len() <= limits::RATE_KINDS);
        assert_eq!(limit.admit(kind("quiet", 0), 0), Some(0));
    }

    #[test]
    fn the_process_has_a_cap() {
        let mut limit = RateLimit::new(1);
        let admitted =
            (0..100_000).filter_map(|index| limit.admit(kind(&index.to_string(), 0), 0)).count();
        assert_eq!(admitted, 200);
        assert!(limit.kinds.len() <= limits::RATE_KINDS);
    }
}
