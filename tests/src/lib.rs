//! What the cross-crate tests share.

pub mod otlp;
pub mod simulation;
