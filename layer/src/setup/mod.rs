//! Building the Layer, its threads, and the handles that a program keeps.

pub(crate) mod builder;
pub(crate) mod error;
pub(crate) mod handle;
mod hidden_spans;
pub(crate) mod layer;
mod settings;
mod shared;
mod threads;
