//! The paper's Section 4, word for word, on the public clock.

use waitchain::clock::MatrixClock;

use super::MAX_DEPTH;
use super::history::{History, Step};

/// For each request, the longest chain that its waiter finds as the fork arrives.
pub(super) fn lengths(history: &History) -> Vec<usize> {
    let new_clock = |node| MatrixClock::new(node, MAX_DEPTH);
    let mut clocks: Vec<_> = (0..history.nodes).map(new_clock).collect();
    let mut attached = vec![None; history.requests.len()];
    let mut lengths = vec![0; history.requests.len()];
    for &(_, step) in &history.steps {
        match step {
            Step::HandOff(id) => {
                let request = &history.requests[id];
                if !request.behind_collection {
                    clocks[request.holder].reset();
                }
                attached[id] = Some(clocks[request.holder].send());
            }
            Step::Grant(id) => {
                let clock = &mut clocks[history.requests[id].waiter];
                clock.receive(&attached[id].take().expect("the fork was sent"));
                let is_used = |row: &usize| clock.nodes().iter().any(|j| clock.get(*row, j) != 0);
                lengths[id] = (1..=MAX_DEPTH).rfind(is_used).unwrap_or(0);
            }
            Step::Ask(_) | Step::Arrive(_) | Step::Restart(_) => {}
        }
    }
    lengths
}
