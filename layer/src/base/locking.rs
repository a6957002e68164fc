//! The synchronisation that the crate uses for its own state.

use std::sync::{self, MutexGuard, PoisonError};

pub(crate) use std::sync::{Condvar, atomic};

/// A mutex that ignores poisoning: a panic elsewhere must not spread into the host through us.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
