//! The ways in which a program tells waitchain of its waits and holds.

#[cfg(feature = "tower")]
pub(crate) mod call;
pub(crate) mod relay;
#[cfg(feature = "tower")]
pub(crate) mod reply;
pub(crate) mod resource;
pub(crate) mod separate;
pub(crate) mod span_fields;
pub(crate) mod spawn;
pub(crate) mod transport;
