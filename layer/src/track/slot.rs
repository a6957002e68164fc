//! Pooled records of who holds something, written with plain stores and readable from any thread.

use std::panic::Location;
use std::sync::OnceLock;

use crossbeam_utils::atomic::AtomicCell;
use tracing::Metadata;

use crate::base::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::base::atomic::{AtomicI64, AtomicU32, AtomicU64, fence};
use crate::base::party::{Site, SpanContext, Who};
use crate::base::time::Nanos;
use crate::base::{Mutex, limits};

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
pub(crate) struct Holder {
    pub(crate) task: u64,
    pub(crate) scope: Scope,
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

impl Holder {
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

/// Only its lessee writes a slot. Readers use `version` as a sequence lock.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Slot {
    /// From 1, so that zero can mean none.
    number: u32,
    /// Moves on when a hold ends, which voids every [`Lease`] on it.
    lease: AtomicU32,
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
}

/// One hold's use of a slot. It goes stale by itself when the hold ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lease {
    pub(crate) slot: u32,
    pub(crate) serial: u32,
}

impl Lease {
    pub(crate) fn is_current(self) -> bool {
        numbered(self.slot).is_some_and(|slot| slot.lease() == self)
    }

    /// `None` if the hold has ended, or is being rewritten again and again.
    pub(crate) fn holder(self) -> Option<Holder> {
        let slot = numbered(self.slot)?;
        (0..4)
            .find_map(|_| {
                let version = slot.version.load(Acquire);
                let holder = slot.read();
                fence(Acquire);
                (version % 2 == 0 && slot.version.load(Relaxed) == version).then_some(holder)
            })?
            .filter(|_| slot.lease() == self)
    }
}

impl Slot {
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

    #[inline(always)]
    pub(crate) fn write(&self, holder: &Holder) {
        let version = self.version.load(Relaxed);
        self.version.store(version + 1, Relaxed);
        fence(Release);

        let mut flags = u64::from(holder.permits) | if holder.movable { MOVABLE } else { 0 };
        if let Some(context) = &holder.scope.context {
            flags |= HAS_CONTEXT | if context.sampled { SAMPLED } else { 0 };
            let trace_id = u128::from_ne_bytes(context.trace_id);
            self.context[0].store(trace_id as u64, Relaxed);
            self.context[1].store((trace_id >> 64) as u64, Relaxed);
            self.context[2].store(u64::from_ne_bytes(context.span_id), Relaxed);
        }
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
        self.metadata.store(holder.scope.metadata);
        for (stored, span) in self.spans.iter().zip(holder.scope.spans) {
            stored.store(span, Relaxed);
        }
        self.version.store(version + 2, Release);
    }

    /// Whether the hold is, or ever was, with a task other than `task`.
    #[inline]
    pub(crate) fn has_moved_from(&self, task: u64) -> bool {
        self.task.load(Relaxed) != task || self.permits_and_flags.load(Relaxed) & MOVABLE != 0
    }

    /// Whole only for the lessee; others go through a [`Lease`].
    pub(crate) fn read(&self) -> Option<Holder> {
        let flags = self.permits_and_flags.load(Relaxed);
        let context = (flags & HAS_CONTEXT != 0).then(|| {
            let [low, high, span_id] = self.context.each_ref().map(|word| word.load(Relaxed));
            let trace_id = u128::from(high) << 64 | u128::from(low);
            SpanContext::new(trace_id.to_ne_bytes(), span_id.to_ne_bytes(), flags & SAMPLED != 0)
        });
        Some(Holder {
            task: self.task.load(Relaxed),
            scope: Scope {
                spans: self.spans.each_ref().map(|span| span.load(Relaxed)),
                metadata: self.metadata.load(),
                context,
            },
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

const CHUNK: usize = 256;
/// How many slots move between a thread's cache and the shared pool at a time.
const BATCH: usize = 32;

/// Slots are never freed, so a stale [`Lease`] is always safe to check.
static CHUNKS: [OnceLock<Box<[Slot]>>; limits::HOLDS / CHUNK] =
    [const { OnceLock::new() }; limits::HOLDS / CHUNK];
static POOL: Mutex<Pool> = Mutex::new(Pool { free: Vec::new(), chunks: 0 });

struct Pool {
    free: Vec<&'static Slot>,
    chunks: usize,
}

pub(crate) fn numbered(number: u32) -> Option<&'static Slot> {
    let index = (number as usize).checked_sub(1)?;
    CHUNKS.get(index / CHUNK)?.get()?.get(index % CHUNK)
}

/// For a thread whose own cache is gone or busy.
pub(crate) fn return_to_pool(slot: &'static Slot) {
    POOL.lock().free.push(slot);
}

/// One thread's free slots.
pub(crate) struct SlotCache(Vec<&'static Slot>);

impl SlotCache {
    pub(crate) const fn new() -> Self {
        Self(Vec::new())
    }

    #[inline]
    pub(crate) fn take(&mut self) -> Option<&'static Slot> {
        self.0.pop().or_else(|| self.refill())
    }

    #[inline]
    pub(crate) fn put(&mut self, slot: &'static Slot) {
        if self.0.len() >= 2 * BATCH {
            self.spill();
        }
        self.0.push(slot);
    }

    #[cold]
    fn refill(&mut self) -> Option<&'static Slot> {
        let mut pool = POOL.lock();
        if pool.free.is_empty() {
            let first = pool.chunks * CHUNK + 1;
            let slots = || {
                (first..first + CHUNK)
                    .map(|number| Slot { number: number as u32, ..Slot::default() })
                    .collect()
            };
            let chunk = CHUNKS.get(pool.chunks)?.get_or_init(slots);
            pool.free.extend(chunk.iter());
            pool.chunks += 1;
        }
        let rest = pool.free.len().saturating_sub(BATCH);
        self.0.reserve(2 * BATCH);
        self.0.extend(pool.free.drain(rest..));
        self.0.pop()
    }

    #[cold]
    fn spill(&mut self) {
        POOL.lock().free.extend(self.0.drain(BATCH..));
    }
}

impl Drop for SlotCache {
    fn drop(&mut self) {
        POOL.lock().free.append(&mut self.0);
    }
}
