//! The philosophers, as real processes.

mod deadlock;
mod export;
#[cfg(unix)]
mod lifetime;
mod program;
mod single;
mod tables;
