//! The ended holds of one resource that some waiter may yet follow.

use std::sync::Arc;

use crate::base::limits;
use crate::base::time::{Interval, Nanos};
use crate::trail::evidence::{HoldEvidence, Turns};

/// How many holds after the best are kept for a wait above, beside the last.
const RUNNERS_UP: usize = 3;

/// A hold that is no longer than a later one can never cover most of a wait, so only ever shorter
/// holds are kept: about log n of n, however long the queue.
#[derive(Default)]
pub(crate) struct EndedHolds(Vec<(u64, Arc<HoldEvidence>)>);

impl EndedHolds {
    /// `release` numbers the hand-offs; no waiter began before `oldest_start`.
    pub(crate) fn push(&mut self, release: u64, hold: Arc<HoldEvidence>, oldest_start: Nanos) {
        while self.0.last().is_some_and(|(_, last)| last.during.len() <= hold.during.len()) {
            self.0.pop();
        }
        if self.0.first().is_some_and(|(_, first)| first.during.end < oldest_start) {
            self.0.retain(|(_, kept)| kept.during.end >= oldest_start);
        }
        if self.0.len() >= limits::REMEMBERED_HOLDS {
            self.0.pop();
        }
        self.0.push((release, hold));
    }

    /// The time in the queue of the holder that `asked` and was granted `at` these times.
    pub(crate) fn granted(&self, asked: Nanos, at: Nanos) -> Option<Arc<HoldEvidence>> {
        let mut holds = self.0.iter().map(|(_, hold)| hold);
        holds.rfind(|hold| hold.during.end == at && hold.held == at - asked).cloned()
    }

    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The hold that covers most of `window`, among those after `releases_before`.
    #[inline]
    pub(crate) fn longest(&self, releases_before: u64, window: Interval) -> Option<&HoldEvidence> {
        Some(&self.longest_and_later(releases_before, window).first()?.1)
    }

    /// Adds the [longest](Self::longest) hold. With `for_later_waiters` it also adds the next best,
    /// for a wait above that began later.
    pub(crate) fn pick(
        &self,
        releases_before: u64,
        window: Interval,
        for_later_waiters: bool,
        turns: &mut Turns,
    ) {
        let [(_, best), later @ ..] = self.longest_and_later(releases_before, window) else {
            return;
        };
        turns.holds.push(Arc::clone(best));
        if !for_later_waiters {
            return;
        }
        for (_, hold) in later.iter().take(RUNNERS_UP) {
            turns.holds.push(Arc::clone(hold));
        }
        if let Some((_, last)) = later.last().filter(|_| later.len() > RUNNERS_UP) {
            turns.holds.push(Arc::clone(last));
        }
    }

    #[inline]
    fn longest_and_later(
        &self,
        releases_before: u64,
        window: Interval,
    ) -> &[(u64, Arc<HoldEvidence>)] {
        let (mut start, mut most) = (self.0.len(), -1);
        let during =
            self.0.iter().enumerate().filter(|(_, (release, _))| *release > releases_before);
        for (index, (_, hold)) in during {
            // They only get shorter, and a tie goes to the later.
            if hold.during.len() < most {
                break;
            }
            let covered = hold.during.within(window).len();
            if covered >= most {
                (start, most) = (index, covered);
            }
        }
        &self.0[start..]
    }
}
