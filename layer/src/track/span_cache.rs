//! Spares the Layer a registry lookup when a span is entered on the thread that created it.

use super::slot::SpanMetadata;

const ENTRIES: usize = 32;

/// The registry gives out an id again only on the thread that first had it. That overwrites the
/// entry, so none goes stale.
pub(crate) struct SpanCache([Option<(Key, SpanMetadata)>; ENTRIES]);

/// A Layer's instance id, and a span's id.
pub(crate) type Key = (u64, u64);

impl SpanCache {
    pub(super) const fn new() -> Self {
        Self([None; ENTRIES])
    }

    #[inline]
    pub(crate) fn insert(&mut self, key: Key, metadata: SpanMetadata) {
        self.0[key.1 as usize % ENTRIES] = Some((key, metadata));
    }

    #[inline]
    pub(crate) fn get(&self, key: Key) -> Option<SpanMetadata> {
        self.0[key.1 as usize % ENTRIES]
            .filter(|(known, _)| *known == key)
            .map(|(_, metadata)| metadata)
    }
}
