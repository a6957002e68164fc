//! The span round a handler, which names its hold where no span is round the layer.

use tracing::Metadata;

use crate::track::this_thread::observe_span_again;
use crate::track::work::scope::{Scope, SpanMetadata};

#[derive(Default)]
pub(super) struct HandlerSpan {
    /// The outermost span that the handler entered in its last poll.
    pub(super) last: Option<Scope>,
    /// The span of the last poll that paused; `None` until one has.
    paused_in: Option<Option<SpanMetadata>>,
}

impl HandlerSpan {
    /// Runs one poll of the handler.
    #[inline]
    pub(super) fn observe<R>(&mut self, poll: impl FnOnce() -> R) -> R {
        observe_span_again(&mut self.last, poll)
    }

    #[inline]
    pub(super) fn pause(&mut self) {
        self.paused_in = Some(self.last.as_ref().and_then(|span| span.metadata));
    }

    /// Once the handler is done. A span that did not cover the last pause is only a step of it.
    pub(super) fn round_all(&self) -> Option<Scope> {
        let callsite = |span: Option<SpanMetadata>| span.map(Metadata::callsite);
        let covers = |span: &Scope| {
            self.paused_in.is_none_or(|paused_in| callsite(span.metadata) == callsite(paused_in))
        };
        self.last.filter(covers)
    }
}
