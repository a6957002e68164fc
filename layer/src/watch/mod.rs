//! Looks at waits that are still open: the watchdog, and snapshots on demand.

mod cycles;
pub(crate) mod snapshot;
pub(crate) mod watchdog;
pub(crate) mod workers;
