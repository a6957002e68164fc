//! OTLP's messages, flattened so that a test can read them.

use std::collections::BTreeMap;
use std::ops::Index;
use std::time::Duration;

use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::metrics::v1::{self as metrics, metric, number_data_point};
use opentelemetry_proto::tonic::trace::v1::SpanFlags;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;

/// An attribute's value. It compares with `&str`, `i64`, `f64` and `bool`.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Value {
    Text(String),
    Int(i64),
    Float(f64),
    Bool(bool),
    List(Vec<Value>),
    /// There is no such attribute, or it is of another kind.
    Missing,
}

/// Attributes by key: `span.attributes["waitchain.length"] == 5`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Attributes(pub BTreeMap<String, Value>);

/// A span with its resource. Ids are in hex, and times in nanoseconds since the Unix epoch.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Span {
    pub name: String,
    pub trace_id: String,
    pub span_id: String,
    pub parent_id: Option<String>,
    pub start: u64,
    pub end: u64,
    pub is_error: bool,
    pub attributes: Attributes,
    pub links: Vec<Link>,
    pub context: Context,
    pub link_contexts: Vec<Context>,
    pub resource: Attributes,
}

/// What a span or a link has beside its ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Context {
    /// As in the `tracestate` header.
    pub trace_state: String,
    /// Whether the span's parent, or the link's target, is in another process.
    pub is_remote: bool,
}

impl Context {
    fn new(trace_state: String, flags: u32) -> Self {
        Self { trace_state, is_remote: flags & SpanFlags::ContextIsRemoteMask as u32 != 0 }
    }
}

/// Where a link leads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Link {
    pub trace_id: String,
    pub span_id: String,
}

/// One data point, with its metric and its resource.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Point {
    pub name: String,
    pub unit: String,
    pub is_delta: bool,
    pub start: u64,
    pub time: u64,
    pub data: Data,
    pub attributes: Attributes,
    pub resource: Attributes,
}

/// A data point's value.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Data {
    Sum(f64),
    Gauge(f64),
    Histogram { count: u64, sum: f64, bounds: Vec<f64>, buckets: Vec<u64> },
}

/// An id as [`Span`] has it.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Span {
    /// The resource's `service.name`.
    pub fn service(&self) -> &str {
        self.resource["service.name"].text()
    }

    /// How long it lasts.
    pub fn duration(&self) -> Duration {
        Duration::from_nanos(self.end - self.start)
    }

    /// Whether `parent` is its parent.
    pub fn is_child_of(&self, parent: &Span) -> bool {
        self.trace_id == parent.trace_id && self.parent_id.as_ref() == Some(&parent.span_id)
    }

    /// Whether it has a link to `target`.
    pub fn links_to(&self, target: &Span) -> bool {
        let ids = (&target.trace_id, &target.span_id);
        self.links.iter().any(|link| (&link.trace_id, &link.span_id) == ids)
    }
}

impl Value {
    /// The text, or an empty one for any other kind of value.
    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    /// The texts in a list.
    pub fn texts(&self) -> Vec<&str> {
        if let Self::List(list) = self { list.iter().map(Self::text).collect() } else { Vec::new() }
    }

    fn new(value: Option<AnyValue>) -> Self {
        match value.and_then(|value| value.value) {
            Some(any_value::Value::StringValue(text)) => Self::Text(text),
            Some(any_value::Value::IntValue(number)) => Self::Int(number),
            Some(any_value::Value::DoubleValue(number)) => Self::Float(number),
            Some(any_value::Value::BoolValue(flag)) => Self::Bool(flag),
            Some(any_value::Value::ArrayValue(list)) => {
                Self::List(list.values.into_iter().map(Some).map(Self::new).collect())
            }
            _ => Self::Missing,
        }
    }
}

macro_rules! compares_with {
    ($($type:ty => $variant:ident),*) => {$(
        impl PartialEq<$type> for Value {
            fn eq(&self, other: &$type) -> bool {
                matches!(self, Self::$variant(value) if value == other)
            }
        }
    )*};
}
compares_with!(&str => Text, String => Text, i64 => Int, f64 => Float, bool => Bool);

impl Attributes {
    fn new(pairs: Vec<KeyValue>) -> Self {
        Self(pairs.into_iter().map(|pair| (pair.key, Value::new(pair.value))).collect())
    }
}

impl Index<&str> for Attributes {
    type Output = Value;

    fn index(&self, key: &str) -> &Value {
        self.0.get(key).unwrap_or(&Value::Missing)
    }
}

pub(super) fn spans(request: ExportTraceServiceRequest) -> Vec<Span> {
    let mut all = Vec::new();
    for group in request.resource_spans {
        let resource = Attributes::new(group.resource.unwrap_or_default().attributes);
        all.extend(group.scope_spans.into_iter().flat_map(|scope| scope.spans).map(|span| {
            Span {
                name: span.name,
                trace_id: hex(&span.trace_id),
                span_id: hex(&span.span_id),
                parent_id: Some(hex(&span.parent_span_id)).filter(|id| !id.is_empty()),
                start: span.start_time_unix_nano,
                end: span.end_time_unix_nano,
                is_error: span.status.is_some_and(|status| status.code() == StatusCode::Error),
                attributes: Attributes::new(span.attributes),
                links: (span.links.iter())
                    .map(|link| Link { trace_id: hex(&link.trace_id), span_id: hex(&link.span_id) })
                    .collect(),
                context: Context::new(span.trace_state, span.flags),
                link_contexts: (span.links.into_iter())
                    .map(|link| Context::new(link.trace_state, link.flags))
                    .collect(),
                resource: resource.clone(),
            }
        }));
    }
    all
}

pub(super) fn points(request: ExportMetricsServiceRequest) -> Vec<Point> {
    let mut all = Vec::new();
    for group in request.resource_metrics {
        let resource = Attributes::new(group.resource.unwrap_or_default().attributes);
        for metric in group.scope_metrics.into_iter().flat_map(|scope| scope.metrics) {
            let (temporality, samples) = samples(metric.data);
            all.extend(samples.into_iter().map(|(attributes, start, time, data)| Point {
                name: metric.name.clone(),
                unit: metric.unit.clone(),
                is_delta: temporality == metrics::AggregationTemporality::Delta as i32,
                start,
                time,
                data,
                attributes: Attributes::new(attributes),
                resource: resource.clone(),
            }));
        }
    }
    all
}

/// Attributes, start, time and value.
type Sample = (Vec<KeyValue>, u64, u64, Data);

fn samples(data: Option<metric::Data>) -> (i32, Vec<Sample>) {
    match data {
        Some(metric::Data::Gauge(gauge)) => (0, numbers(gauge.data_points, Data::Gauge)),
        Some(metric::Data::Sum(sum)) => {
            (sum.aggregation_temporality, numbers(sum.data_points, Data::Sum))
        }
        Some(metric::Data::Histogram(all)) => {
            (all.aggregation_temporality, all.data_points.into_iter().map(histogram).collect())
        }
        _ => (0, Vec::new()),
    }
}

fn numbers(points: Vec<metrics::NumberDataPoint>, kind: fn(f64) -> Data) -> Vec<Sample> {
    let sample = |point: metrics::NumberDataPoint| {
        let value = match point.value {
            Some(number_data_point::Value::AsInt(number)) => number as f64,
            Some(number_data_point::Value::AsDouble(number)) => number,
            None => f64::NAN,
        };
        (point.attributes, point.start_time_unix_nano, point.time_unix_nano, kind(value))
    };
    points.into_iter().map(sample).collect()
}

fn histogram(point: metrics::HistogramDataPoint) -> Sample {
    let data = Data::Histogram {
        count: point.count,
        sum: point.sum.unwrap_or(f64::NAN),
        bounds: point.explicit_bounds,
        buckets: point.bucket_counts,
    };
    (point.attributes, point.start_time_unix_nano, point.time_unix_nano, data)
}
