//! Monotonic time as plain numbers, so that the logic can be given any clock.

use std::time::{Duration, SystemTime};

/// An instant on this process's monotonic clock, or a length of time. Instants that come from a
/// peer can lie before the process began, so it is signed.
pub(crate) type Nanos = i64;

/// Before any instant, yet safe to subtract from one.
pub(crate) const LONG_AGO: Nanos = -(1 << 61);

pub(crate) fn nanos(duration: Duration) -> Nanos {
    Nanos::try_from(duration.as_nanos()).map_or(-LONG_AGO, |nanos| nanos.min(-LONG_AGO))
}

pub(crate) fn duration(nanos: Nanos) -> Duration {
    Duration::from_nanos(nanos.max(0).unsigned_abs())
}

/// Nanoseconds since the Unix epoch as a wall time.
pub(crate) fn wall_time(unix: Nanos) -> SystemTime {
    SystemTime::UNIX_EPOCH + duration(unix)
}

/// The share of `amount` that falls on `part` when it is spread evenly over `whole`.
pub(crate) fn prorate(amount: Nanos, part: Nanos, whole: Nanos) -> Nanos {
    if amount == 0 || part >= whole {
        return amount;
    }
    (i128::from(amount) * i128::from(part) / i128::from(whole)) as Nanos
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Interval {
    pub(crate) start: Nanos,
    pub(crate) end: Nanos,
}

impl Interval {
    pub(crate) fn new(start: Nanos, end: Nanos) -> Self {
        Self { start: start.min(end), end }
    }

    pub(crate) fn len(self) -> Nanos {
        self.end - self.start
    }

    /// The part that lies in `bounds`; empty, at the nearer edge, if none does.
    pub(crate) fn within(self, bounds: Self) -> Self {
        let clamp = |instant: Nanos| instant.max(bounds.start).min(bounds.end);
        Self { start: clamp(self.start), end: clamp(self.end) }
    }

    /// The shortest interval that holds both, leaving out one that is empty.
    pub(crate) fn hull(self, other: Self) -> Self {
        match (self.len(), other.len()) {
            (_, 0) => self,
            (0, _) => other,
            _ => Self { start: self.start.min(other.start), end: self.end.max(other.end) },
        }
    }

    pub(crate) fn shifted(self, by: Nanos) -> Self {
        Self { start: self.start + by, end: self.end + by }
    }
}
