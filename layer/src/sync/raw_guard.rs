//! tokio's three guards behind one trait, so that each way to lock is written once.

use tokio::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard, TryLockError};

pub(super) type Sole<'a> = MutexGuard<'a, ()>;
pub(super) type Read<'a> = RwLockReadGuard<'a, ()>;
pub(super) type Write<'a> = RwLockWriteGuard<'a, ()>;

pub(super) trait RawGuard<'a>: Sized {
    type Lock: 'static;

    fn lock(lock: &'a Self::Lock) -> impl Future<Output = Self> + Send + Sync;
    fn try_lock(lock: &'a Self::Lock) -> Result<Self, TryLockError>;
    fn blocking_lock(lock: &'a Self::Lock) -> Self;
}

/// A guard that keeps every other guard out.
pub(super) trait Exclusive {}

impl Exclusive for Sole<'_> {}
impl Exclusive for Write<'_> {}

macro_rules! raw_guard {
    ($guard:ident of $kind:ident: $lock:ident, $try_lock:ident, $blocking_lock:ident) => {
        impl<'a> RawGuard<'a> for $guard<'a> {
            type Lock = $kind<()>;

            #[inline(always)]
            fn lock(lock: &'a Self::Lock) -> impl Future<Output = Self> + Send + Sync {
                lock.$lock()
            }

            #[inline]
            fn try_lock(lock: &'a Self::Lock) -> Result<Self, TryLockError> {
                lock.$try_lock()
            }

            fn blocking_lock(lock: &'a Self::Lock) -> Self {
                lock.$blocking_lock()
            }
        }
    };
}

raw_guard!(Sole of Mutex: lock, try_lock, blocking_lock);
raw_guard!(Read of RwLock: read, try_read, blocking_read);
raw_guard!(Write of RwLock: write, try_write, blocking_write);
