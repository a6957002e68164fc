//! What the integration says about itself.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// One pool's counts since it was made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Times that the database's locks were read.
    pub samples: u64,
    /// Times that they could not be. Lock waits go unreported until they can again.
    pub failed_samples: u64,
    /// Checkouts whose session refused its tag. Their lock waits are not followed.
    pub failed_tags: u64,
}

#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) samples: AtomicU64,
    pub(crate) failed_samples: AtomicU64,
    pub(crate) failed_tags: AtomicU64,
}

impl Counts {
    pub(crate) fn read(&self) -> Counters {
        Counters {
            samples: self.samples.load(Relaxed),
            failed_samples: self.failed_samples.load(Relaxed),
            failed_tags: self.failed_tags.load(Relaxed),
        }
    }
}
