//! Whether one signal's requests get through, and when that is worth a line.

use std::time::{Duration, Instant};

/// The least time between two lines of failure. Each has at most one line of recovery.
const QUIET: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Health {
    /// When a failure was last announced.
    announced_at: Option<Instant>,
    /// That failure has had no recovery yet.
    is_failing: bool,
}

impl Health {
    /// Notes a request that failed, and says whether to announce it.
    pub(super) fn failed(&mut self, now: Instant) -> bool {
        let is_news = !self.is_failing && self.announced_at.is_none_or(|at| now - at >= QUIET);
        if is_news {
            *self = Self { announced_at: Some(now), is_failing: true };
        }
        is_news
    }

    /// Notes a request that got through. If that ends an announced failure, gives its length.
    pub(super) fn succeeded(&mut self, now: Instant) -> Option<Duration> {
        self.announced_at.filter(|_| std::mem::take(&mut self.is_failing)).map(|at| now - at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds, of 200, in which something is announced, given one request a second.
    fn announcements(fails: impl Fn(u64) -> bool) -> Vec<u64> {
        let (start, mut health) = (Instant::now(), Health::default());
        let is_announced = |&second: &u64| {
            let now = start + Duration::from_secs(second);
            if fails(second) { health.failed(now) } else { health.succeeded(now).is_some() }
        };
        (0..200).filter(is_announced).collect()
    }

    #[test]
    fn an_outage_takes_two_lines_and_a_flapping_collector_two_a_minute() {
        assert!(announcements(|_| false).is_empty());
        assert_eq!(announcements(|second| (5..190).contains(&second)), [5, 190]);
        assert_eq!(announcements(|second| second % 2 == 0), [0, 1, 60, 61, 120, 121, 180, 181]);
    }

    #[test]
    fn an_outage_that_begins_in_the_quiet_time_is_announced_after_it() {
        assert_eq!(announcements(|second| second == 0 || second >= 10), [0, 1, 60]);
    }
}
