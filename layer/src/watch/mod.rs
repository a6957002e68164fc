//! Looks at waits that are still open: the watchdog, and snapshots on demand.

mod cycles;
mod far_cycles;
pub(crate) mod interim;
pub(crate) mod snapshot;
mod unroll;
pub(crate) mod watchdog;
pub(crate) mod workers;
