//! The product's locks behind one way of taking them.

use std::sync::Arc;

use waitchain::sync::{
    Mutex, OwnedMutexGuard, OwnedRwLockReadGuard, OwnedRwLockWriteGuard, OwnedSemaphorePermit,
    RwLock, Semaphore,
};

pub(super) enum Lock {
    Mutex(Arc<Mutex<()>>),
    ReadWrite(Arc<RwLock<()>>),
    Semaphore(Arc<Semaphore>),
}

pub(super) enum OwnedGuard {
    Mutex(OwnedMutexGuard<()>),
    Read(OwnedRwLockReadGuard<()>),
    Write(OwnedRwLockWriteGuard<()>),
    Permit(OwnedSemaphorePermit),
}

impl Lock {
    pub(super) async fn take(&self, permits: u32) -> Box<dyn Send + '_> {
        match self {
            Self::Mutex(lock) => Box::new(lock.lock().await),
            Self::ReadWrite(lock) if permits == 1 => Box::new(lock.read().await),
            Self::ReadWrite(lock) => Box::new(lock.write().await),
            Self::Semaphore(lock) => Box::new(lock.acquire_many(permits).await.unwrap()),
        }
    }

    pub(super) async fn take_owned(&self, permits: u32) -> OwnedGuard {
        match self {
            Self::Mutex(lock) => OwnedGuard::Mutex(lock.clone().lock_owned().await),
            Self::ReadWrite(lock) if permits == 1 => {
                OwnedGuard::Read(lock.clone().read_owned().await)
            }
            Self::ReadWrite(lock) => OwnedGuard::Write(lock.clone().write_owned().await),
            Self::Semaphore(lock) => {
                OwnedGuard::Permit(lock.clone().acquire_many_owned(permits).await.unwrap())
            }
        }
    }
}

impl OwnedGuard {
    pub(super) fn adopt(&mut self) {
        match self {
            Self::Mutex(guard) => OwnedMutexGuard::adopt(guard),
            Self::Read(guard) => OwnedRwLockReadGuard::adopt(guard),
            Self::Write(guard) => OwnedRwLockWriteGuard::adopt(guard),
            Self::Permit(permit) => permit.adopt(),
        }
    }
}
