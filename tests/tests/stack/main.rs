//! Real processes against a real Collector, Jaeger, Prometheus and Alertmanager. `tests/stack/run`
//! starts the servers, and then this.

mod alerts;
mod chains;
mod collector;
mod jaeger;
mod programs;
mod servers;
mod webhook;
