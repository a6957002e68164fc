//! Everything that one philosopher is told.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Seat {
    pub(crate) name: String,
    /// In the order in which they get their forks after a meal.
    pub(crate) peers: Vec<Peer>,
    pub(crate) habits: Habits,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub(crate) name: String,
    /// A host and a port.
    pub(crate) address: String,
    /// The earlier name has priority over this fork, and not the later as usual.
    pub(crate) is_reversed: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Habits {
    pub(crate) meals: u64,
    pub(crate) eat: Duration,
    pub(crate) think: Duration,
    pub(crate) seed: u64,
    pub(crate) starve_after: Duration,
    pub(crate) connect_timeout: Duration,
    pub(crate) plot: Plot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Plot {
    /// Think and eat for random times.
    Free,
    /// Start hungry with clean forks, and eat for exactly `eat` after a cue.
    Paper,
    /// Start so too, but with priorities that form a cycle, and give up at a cue.
    Deadlock,
}
