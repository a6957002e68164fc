//! The middleware between services in one process, on a paused clock.
#![cfg(feature = "tower")]

mod brief;
mod cost;
mod harness;
mod same_reports;
mod unseen;
