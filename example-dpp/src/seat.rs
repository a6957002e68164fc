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
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Habits {
    pub(crate) meals: u64,
    pub(crate) eat: Duration,
    pub(crate) think: Duration,
    pub(crate) seed: u64,
    pub(crate) starve_after: Duration,
    pub(crate) connect_timeout: Duration,
    /// The paper's set-up: start hungry with clean forks, and eat for exactly `eat` after a cue.
    pub(crate) staged: bool,
}
