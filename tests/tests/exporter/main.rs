//! The exporter, against a receiver on loopback.

mod collector;
mod host;
mod metrics;
mod process;
mod rig;
mod spans;
mod tls;
