//! Dining philosophers on a virtual clock, scored against an oracle that sees everything.
//!
//! A [`Workload`] is played once into a history that owes nothing to waitchain. That history is
//! then replayed through real Layers and through the paper's Section 4, and the oracle reads the
//! true chains from it.

pub mod deadlocks;
mod history;
mod layers;
mod oracle;
mod philosophers;
mod score;
mod section_4;
mod workload;

pub use layers::Hosts;
pub use score::{Lengths, Score};
pub use workload::{Graph, Transit, Workload};

/// X, the matrix's rows.
pub const MAX_DEPTH: usize = 16;
/// X′: a longer chain raises an alarm.
pub const MAX_LENGTH: usize = 3;
