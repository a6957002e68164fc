//! Records of who holds something, written with plain stores and readable from any thread.

use std::panic::Location;

use crossbeam_utils::atomic::AtomicCell;
use tracing::Metadata;

use super::work::Owner;
use crate::base::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::base::atomic::{AtomicI64, AtomicU8, AtomicU32, AtomicU64, fence};
use crate::base::party::{Site, SpanContext, Who};
use crate::base::time::{Interval, Nanos};

/// How many of the entered spans a hold remembers: how deep in helpers a guard can be taken and
/// still be known to belong to their caller.
pub(crate) const SPANS: usize = 4;

pub(crate) type SpanMetadata = &'static Metadata<'static>;

/// Where a hold was taken: at a call, or by creating a span.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Origin {
    Call(&'static Location<'static>),
    Span(SpanMetadata),
}

impl Origin {
    pub(crate) fn site(self) -> Option<Site> {
        match self {
            Self::Call(location) => Some(Site::of(location)),
            Self::Span(span) => Some(Site { file: span.file()?, line: span.line()? }),
        }
    }
}

/// The innermost entered spans, as a hold records them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scope {
    /// Innermost first, then zeroes.
    pub(crate) spans: [u64; SPANS],
    pub(crate) metadata: Option<SpanMetadata>,
    pub(crate) context: Option<SpanContext>,
}

/// A slot's contents.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Holder<S = Scope> {
    pub(crate) task: u64,
    pub(crate) scope: S,
    pub(crate) origin: Origin,
    pub(crate) permits: u32,
    /// An owned guard, which can move to other work unseen.
    pub(crate) movable: bool,
    pub(crate) since: Nanos,
    /// When its wait began; `since` if it did not wait.
    pub(crate) asked: Nanos,
    /// Waits with a higher order began after this hold, even where their times are equal.
    pub(crate) order: Nanos,
}

impl<S> Holder<S> {
    #[inline(always)]
    pub(crate) fn with_scope<T>(&self, scope: T) -> Holder<T> {
        let Self { task, origin, permits, movable, since, asked, order, .. } = *self;
        Holder { task, scope, origin, permits, movable, since, asked, order }
    }
}

impl Holder {
    /// Whose hold it was when it was taken: all that is known where the running work is not.
    pub(crate) fn as_taken(&self) -> (Owner, Who) {
        (Owner { task: self.task, span: self.scope.spans[0] }, self.who())
    }

    #[inline(always)]
    pub(crate) fn who(&self) -> Who {
        Who {
            span_name: self.scope.metadata.map(Metadata::name),
            span: self.scope.context,
            site: self.origin.site(),
        }
    }
}

const MOVABLE: u64 = 1 << 32;
const HAS_CONTEXT: u64 = 1 << 33;
const SAMPLED: u64 = 1 << 34;

/// A [`Scope`] as the words that a slot stores, so that taking a lock only has to copy them.
#[derive(Clone, Copy)]
pub(crate) struct PackedScope {
    spans: [u64; SPANS],
    metadata: Option<SpanMetadata>,
    context: [u64; 3],
    flags: u64,
    /// Unique in the process, so that a slot which has this scope already is left alone; or zero.
    pub(super) serial: u64,
}

impl PackedScope {
    pub(crate) const EMPTY: Self =
        Self { spans: [0; SPANS], metadata: None, context: [0; 3], flags: 0, serial: 0 };

    #[inline]
    pub(crate) fn new(scope: &Scope) -> Self {
        let (context, flags) = scope.context.map_or(([0; 3], 0), |context| {
            let trace_id = u128::from_ne_bytes(context.trace_id);
            let words =
                [trace_id as u64, (trace_id >> 64) as u64, u64::from_ne_bytes(context.span_id)];
            (words, HAS_CONTEXT | if context.sampled { SAMPLED } else { 0 })
        });
        Self { spans: scope.spans, metadata: scope.metadata, context, flags, serial: 0 }
    }

    #[inline]
    pub(crate) fn unpack(&self) -> Scope {
        let [low, high, span_id] = self.context;
        let trace_id = (u128::from(high) << 64 | u128::from(low)).to_ne_bytes();
        let context = SpanContext::new(trace_id, span_id.to_ne_bytes(), self.flags & SAMPLED != 0);
        Scope {
            spans: self.spans,
            metadata: self.metadata,
            context: (self.flags & HAS_CONTEXT != 0).then_some(context),
        }
    }
}

/// Only its lessee writes a slot. Readers use `version` as a sequence lock.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Slot {
    /// From 1, so that zero can mean none.
    number: u32,
    /// Moves on when a hold ends, which voids every [`Lease`] on it.
    lease: AtomicU32,
    /// Where the resource lists it; see `Resource::holders`.
    pub(crate) place: AtomicU8,
    /// Odd during a write.
    version: AtomicU64,
    task: AtomicU64,
    permits_and_flags: AtomicU64,
    since: AtomicI64,
    asked: AtomicI64,
    order: AtomicI64,
    call: AtomicCell<Option<&'static Location<'static>>>,
    origin_span: AtomicCell<Option<SpanMetadata>>,
    metadata: AtomicCell<Option<SpanMetadata>>,
    spans: [AtomicU64; SPANS],
    context: [AtomicU64; 3],
    scope_serial: AtomicU64,
}

/// One hold's use of a slot. It goes stale by itself when the hold ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lease {
    pub(crate) slot: u32,
    pub(crate) serial: u32,
}

impl Slot {
    pub(super) fn new(number: u32) -> Self {
        Self { number, ..Self::default() }
    }

    /// `None` if the lease has ended, or the slot is being rewritten again and again.
    pub(super) fn read_under(&self, lease: Lease) -> Option<Holder> {
        let read_whole = |_| {
            let version = self.version.load(Acquire);
            let holder = self.read();
            fence(Acquire);
            (version.is_multiple_of(2) && self.version.load(Relaxed) == version).then_some(holder)
        };
        (0..4).find_map(read_whole)?.filter(|_| self.lease() == lease)
    }

    #[inline]
    pub(crate) fn number(&self) -> u32 {
        self.number
    }

    #[inline]
    pub(crate) fn lease(&self) -> Lease {
        Lease { slot: self.number, serial: self.lease.load(Acquire) }
    }

    #[inline]
    pub(crate) fn end_lease(&self) {
        self.lease.store(self.lease.load(Relaxed).wrapping_add(1), Release);
    }

    pub(crate) fn write(&self, holder: &Holder) {
        self.write_packed(&holder.with_scope(&PackedScope::new(&holder.scope)));
    }

    #[inline(always)]
    pub(crate) fn write_packed(&self, holder: &Holder<&PackedScope>) {
        let version = self.version.load(Relaxed);
        self.version.store(version + 1, Relaxed);
        fence(Release);

        let flags = holder.scope.flags
            | u64::from(holder.permits)
            | if holder.movable { MOVABLE } else { 0 };
        self.permits_and_flags.store(flags, Relaxed);
        self.task.store(holder.task, Relaxed);
        self.since.store(holder.since, Relaxed);
        self.asked.store(holder.asked, Relaxed);
        self.order.store(holder.order, Relaxed);
        match holder.origin {
            Origin::Call(location) => self.call.store(Some(location)),
            Origin::Span(span) => {
                self.call.store(None);
                self.origin_span.store(Some(span));
            }
        }
        let serial = holder.scope.serial;
        if serial == 0 || serial != self.scope_serial.load(Relaxed) {
            self.write_scope(holder.scope);
        }
        self.version.store(version + 2, Release);
    }

    #[inline(always)]
    fn write_scope(&self, scope: &PackedScope) {
        self.scope_serial.store(scope.serial, Relaxed);
        self.metadata.store(scope.metadata);
        for (stored, span) in self.spans.iter().zip(&scope.spans) {
            stored.store(*span, Relaxed);
        }
        for (stored, word) in self.context.iter().zip(&scope.context) {
            stored.store(*word, Relaxed);
        }
    }

    /// Dates the hold from the end of the wait for it. Nobody has been shown the lease yet.
    #[inline]
    pub(crate) fn set_wait(&self, wait: Interval) {
        self.asked.store(wait.start, Relaxed);
        self.since.store(wait.end, Relaxed);
    }

    /// Whether the hold is, or ever was, with a task other than `task`.
    #[inline]
    pub(crate) fn has_moved_from(&self, task: u64) -> bool {
        self.task.load(Relaxed) != task || self.permits_and_flags.load(Relaxed) & MOVABLE != 0
    }

    /// Whole only for the lessee; others go through a [`Lease`].
    #[inline(always)]
    pub(crate) fn read(&self) -> Option<Holder> {
        let flags = self.permits_and_flags.load(Relaxed);
        let scope = PackedScope {
            spans: self.spans.each_ref().map(|span| span.load(Relaxed)),
            metadata: self.metadata.load(),
            context: self.context.each_ref().map(|word| word.load(Relaxed)),
            flags,
            serial: 0,
        };
        Some(Holder {
            task: self.task.load(Relaxed),
            scope: scope.unpack(),
            origin: self
                .call
                .load()
                .map(Origin::Call)
                .or_else(|| self.origin_span.load().map(Origin::Span))?,
            permits: flags as u32,
            movable: flags & MOVABLE != 0,
            since: self.since.load(Relaxed),
            asked: self.asked.load(Relaxed),
            order: self.order.load(Relaxed),
        })
    }
}
