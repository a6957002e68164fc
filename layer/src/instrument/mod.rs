//! The ways in which a program tells waitchain of its waits and holds.

pub(crate) mod relay;
pub(crate) mod resource;
pub(crate) mod separate;
pub(crate) mod span_fields;
pub(crate) mod spawn;
pub(crate) mod transport;
