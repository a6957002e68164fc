//! A chain as a tree of spans.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use opentelemetry::KeyValue;
use opentelemetry::trace::{Link, SpanContext, SpanId, SpanKind, Status, TraceFlags, TraceState};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use opentelemetry_sdk::trace::{IdGenerator, RandomIdGenerator, SpanData, SpanEvents, SpanLinks};
use waitchain::{Chain, Outcome};

use super::{Report, attributes, names, nanos, scope, unix_nanos};

pub(crate) fn request(resource: &Resource, spans: Vec<Span>) -> ExportTraceServiceRequest {
    let spans = ScopeSpans { scope: Some((scope(), None).into()), spans, ..Default::default() };
    ExportTraceServiceRequest {
        resource_spans: vec![ResourceSpans {
            resource: Some(resource.clone()),
            scope_spans: vec![spans],
            ..Default::default()
        }],
    }
}

/// `wait_chain`, then a span for each hop, then `blocked_waiter` if the culprit's trace is sampled.
pub(crate) fn of_chain(report: &Report) -> Vec<SpanData> {
    let chain = &report.chain;
    let start = unix_nanos(chain.started_at);
    let whole = Window::new(start, chain.waited);
    let waiter = report.context_of(&chain.waiter);
    let parent = waiter.as_ref().filter(|waiter| waiter.is_sampled());
    let mut top = span("wait_chain", parent, whole, attributes::of_chain(chain));
    top.status = status(chain);
    if parent.is_none() {
        top.links.links.extend(waiter.map(Link::with_context));
    }

    // Hop `i` is at `i + 1`.
    let mut tree = vec![(top, whole)];
    for hop in &chain.hops {
        let (parent, bounds) = hop.parent.and_then(|i| tree[1..].get(i)).unwrap_or(&tree[0]);
        let window = Window::new(start.saturating_add(nanos(hop.offset)), hop.duration);
        let window = window.within(*bounds);
        let attributes = attributes::of_hop(chain, hop);
        let mut child =
            span(names::of_hop(chain, hop), Some(&parent.span_context), window, attributes);
        child.links.links.extend(report.context_of(&hop.holder).map(Link::with_context));
        // Viewers flag an error's row, but a chain within its limits must not fail the trace.
        if attributes::is(hop, names::blamed(chain)) && tree[0].0.status != Status::Unset {
            child.status = Status::error("the culprit");
        }
        tree.push((child, window));
    }

    // A span of no length is given a nanosecond, which must fit in those above it.
    for (index, hop) in chain.hops.iter().enumerate().rev() {
        let end = tree[index + 1].0.end_time;
        let above = &mut tree[hop.parent.filter(|&i| i < index).map_or(0, |i| i + 1)].0;
        above.end_time = above.end_time.max(end);
    }

    let marker = blocked_waiter(report, &tree[0].0.span_context, whole);
    tree.into_iter().map(|(span, _)| span).chain(marker).collect()
}

/// Leads from the culprit's trace to its victim, as trace viewers show no links backwards.
fn blocked_waiter(report: &Report, wait_chain: &SpanContext, wait: Window) -> Option<SpanData> {
    let chain = &report.chain;
    let culprit = names::blamed(chain)?;
    let holder = report.context_of(&culprit.holder).filter(SpanContext::is_sampled)?;
    let at = Window::new(culprit.holder_time.map_or(wait.end, unix_nanos), Duration::ZERO);
    let attributes = attributes::of_blocked_waiter(chain, culprit, wait_chain.trace_id());
    let mut marker = span("blocked_waiter", Some(&holder), at, attributes);
    marker.links.links.push(Link::with_context(wait_chain.clone()));
    Some(marker)
}

fn status(chain: &Chain) -> Status {
    let resource = &chain.resource;
    match chain.outcome {
        Outcome::Deadlock => Status::error(format!("deadlocked on {resource}")),
        Outcome::Stalled => Status::error(format!("stalled waiting for {resource}")),
        _ if chain.too_long => {
            Status::error(format!("waited for {resource} in a chain of length {}", chain.length))
        }
        _ => Status::Unset,
    }
}

/// A sampled span; with no parent, the first of a new trace.
fn span(
    name: impl Into<Cow<'static, str>>,
    parent: Option<&SpanContext>,
    window: Window,
    attributes: Vec<KeyValue>,
) -> SpanData {
    let ids = RandomIdGenerator::default();
    let trace = parent.map_or_else(|| ids.new_trace_id(), SpanContext::trace_id);
    let state = parent.map_or(TraceState::NONE, |parent| parent.trace_state().clone());
    SpanData {
        span_context: SpanContext::new(trace, ids.new_span_id(), TraceFlags::SAMPLED, false, state),
        parent_span_id: parent.map_or(SpanId::INVALID, SpanContext::span_id),
        parent_span_is_remote: parent.is_some_and(SpanContext::is_remote),
        span_kind: SpanKind::Internal,
        name: name.into(),
        start_time: wall_time(window.start),
        // Jaeger warns of a "negative duration" unless a span ends after it starts.
        end_time: wall_time(window.end).max(wall_time(window.start) + Duration::from_nanos(1)),
        attributes,
        dropped_attributes_count: 0,
        events: SpanEvents::default(),
        links: SpanLinks::default(),
        status: Status::Unset,
        instrumentation_scope: scope(),
    }
}

/// In whole microseconds. Jaeger rounds a span's start and its length apart, which could otherwise
/// push a child past its parent's end.
fn wall_time(unix_nanos: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_micros(unix_nanos / 1000)
}

/// Nanoseconds since the Unix epoch, never more than fit an `i64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Window {
    start: u64,
    end: u64,
}

impl Window {
    const ALL: Self = Self { start: 0, end: i64::MAX as u64 };

    fn new(start: u64, length: Duration) -> Self {
        Self { start, end: start.saturating_add(nanos(length)) }.within(Self::ALL)
    }

    fn within(self, bounds: Self) -> Self {
        let clamp = |instant: u64| instant.clamp(bounds.start, bounds.end);
        Self { start: clamp(self.start), end: clamp(self.end) }
    }
}
