//! Chains as spans, and the Layer's totals as metrics. `docs/reference.md` lists them all.

mod attributes;
pub(crate) mod metrics;
mod names;
pub(crate) mod spans;

use std::time::{Duration, SystemTime};

use opentelemetry::{InstrumentationScope, KeyValue};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::resource::TelemetryResourceDetector;
use waitchain::Node;

pub(crate) fn resource(node: &Node, attributes: Vec<(String, String)>) -> Resource {
    Resource::builder_empty()
        .with_detector(Box::new(TelemetryResourceDetector))
        .with_attributes(attributes.into_iter().map(|(key, value)| KeyValue::new(key, value)))
        .with_attributes([
            KeyValue::new("service.name", node.service().to_owned()),
            KeyValue::new("service.instance.id", instance_id(node.instance())),
        ])
        .build()
}

fn scope() -> InstrumentationScope {
    InstrumentationScope::builder("waitchain").with_version(env!("CARGO_PKG_VERSION")).build()
}

fn instance_id(instance: u64) -> String {
    format!("{instance:016x}")
}

/// OTLP's integers are signed.
fn integer(count: impl TryInto<i64>) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

fn nanos(duration: Duration) -> u64 {
    integer(duration.as_nanos()).unsigned_abs()
}

fn unix_nanos(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, nanos)
}
