//! Whole reports for programs in one process, under paused time.

mod channels;
mod cycles;
mod harness;
mod healthy;
mod incidents;
mod more_cycles;
mod more_holders;
mod more_queues;
mod reporting;
mod span_fields;
mod work;
