//! Each setting comes from the builder, or else its variable, or else its default.

mod choices;
mod destination;
#[cfg(test)]
mod tests;
mod variables;

use std::ops::RangeInclusive;
use std::time::Duration;

pub(crate) use choices::Choices;
pub use choices::Protocol;
pub(crate) use destination::Destination;
#[cfg(feature = "tls")]
pub(crate) use variables::Given;
pub(crate) use variables::Variables;

use crate::error::Error;
use destination::{METRICS, TRACES};
use variables::{above_zero, choose, finite};

const QUEUE_CAPACITIES: RangeInclusive<usize> = 1..=1_000_000;
/// The resource is in every request, and so counts towards the limit on their size.
const RESOURCE_BYTES: usize = 64 * 1024;

pub(crate) struct Config {
    /// `None` if that signal is turned off.
    pub(crate) traces: Option<Destination>,
    pub(crate) metrics: Option<Destination>,
    /// Where a key comes twice, the later wins.
    pub(crate) resource: Vec<(String, String)>,
    pub(crate) metric_interval: Duration,
    pub(crate) delta: bool,
    pub(crate) queue_capacity: usize,
    pub(crate) shutdown_timeout: Duration,
}

impl Config {
    pub(crate) fn resolve(choices: &Choices, variables: &Variables) -> Result<Self, Error> {
        Ok(Self {
            traces: Destination::resolve(&TRACES, choices.traces, choices, variables)?,
            metrics: Destination::resolve(&METRICS, choices.metrics, choices, variables)?,
            resource: resource(choices, variables)?,
            metric_interval: choose(
                choices.metric_interval.map(|t| above_zero("metric_interval", t)).transpose()?,
                || variables.get("OTEL_METRIC_EXPORT_INTERVAL"),
                |given| given.interval(),
                Duration::from_secs(10),
            )?,
            delta: choose(
                choices.delta,
                || variables.get("OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE"),
                |given| given.parse("cumulative, delta or lowmemory", is_delta),
                false,
            )?,
            queue_capacity: queue_capacity(choices, variables)?,
            shutdown_timeout: finite(choose(
                choices.shutdown_timeout,
                || variables.get("WAITCHAIN_SHUTDOWN_TIMEOUT"),
                |given| {
                    given.parse("a duration with its unit, such as 500ms or 5s, or 0", |text| {
                        humantime::parse_duration(text).ok()
                    })
                },
                Duration::from_secs(5),
            )?),
        })
    }
}

fn is_delta(preference: &str) -> Option<bool> {
    match preference {
        "cumulative" => Some(false),
        "delta" | "lowmemory" => Some(true),
        _ => None,
    }
}

fn queue_capacity(choices: &Choices, variables: &Variables) -> Result<usize, Error> {
    const ACCEPTED: &str = "a whole number from 1 to 1000000";
    let is_valid = |capacity: &usize| QUEUE_CAPACITIES.contains(capacity);
    if let Some(capacity) = choices.queue_capacity.filter(|capacity| !is_valid(capacity)) {
        return Err(Error::setting("queue_capacity", capacity, ACCEPTED));
    }
    choose(
        choices.queue_capacity,
        || variables.get("OTEL_BSP_MAX_QUEUE_SIZE"),
        |given| given.parse(ACCEPTED, |text| text.parse().ok().filter(is_valid)),
        2048,
    )
}

fn resource(choices: &Choices, variables: &Variables) -> Result<Vec<(String, String)>, Error> {
    const NAME: &str = "OTEL_RESOURCE_ATTRIBUTES";
    let mut attributes: Vec<_> = match variables.get(NAME)? {
        Some(given) => given.pairs().collect::<Option<_>>().ok_or_else(|| {
            Error::setting(NAME, &given.value, "key=value pairs, separated by commas")
        })?,
        None => Vec::new(),
    };
    attributes.extend_from_slice(&choices.resource);
    let bytes: usize = attributes.iter().map(|(key, value)| key.len() + value.len()).sum();
    if bytes > RESOURCE_BYTES {
        return Err(Error::new(format!(
            "{NAME} and resource_attribute come to {bytes} bytes; expected at most {RESOURCE_BYTES}"
        )));
    }
    Ok(attributes)
}
