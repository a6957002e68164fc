//! A `tracing` Layer that shows whom a request waited for.
//!
//! A trace shows that a request waited, but the cause is in another request's trace, often in
//! another process. With this Layer a small [`Stamp`] rides on every instrumented hand-off, and the
//! waiter works out the whole [`Chain`] of waits by itself.
//!
//! Build the [`Layer`] with a [`Builder`], or with the `waitchain-otlp` crate to export chains as
//! spans.

mod base;
mod chain;
pub mod clock;
mod instrument;
#[cfg(test)]
mod interleavings;
mod report;
mod setup;
mod stamp;
pub mod sync;
#[cfg(feature = "tower")]
pub mod tower;
mod track;
mod trail;
mod watch;

pub use base::party::{CallSite, Node, Party, SpanContext};
pub use chain::{Cell, Chain, Cycle, Hop, Outcome};
pub use instrument::separate::separate;
pub use instrument::spawn::{JoinHandle, spawn};
pub use instrument::transport::{Hold, Wait};
pub use report::counters::{Counters, DropCause};
pub use report::metrics;
pub use report::sink::{Sink, Waterfall};
pub use setup::builder::Builder;
pub use setup::error::BuildError;
pub use setup::handle::{Guard, Handle};
pub use setup::layer::Layer;
pub use stamp::{Stamp, StampError};
pub use watch::snapshot::{Blocker, LiveWait, Snapshot};
