//! The product's blocking locks behind one way of taking them.

use std::any::Any;
use std::cell::RefCell;

use waitchain::{blocking, parking_lot};

use super::program::{Library, Resource};

thread_local! {
    /// Guards cannot be sent, and a step's future must be. It stays on one thread all the same.
    static GUARDS: RefCell<Vec<Option<Box<dyn Any>>>> = const { RefCell::new(Vec::new()) };
}

pub(super) enum BlockingLock {
    StdMutex(blocking::Mutex<()>),
    StdRwLock(blocking::RwLock<()>),
    Mutex(parking_lot::Mutex<()>),
    RwLock(parking_lot::RwLock<()>),
}

/// An index into this thread's guards.
pub(super) struct BlockingGuard(usize);

impl BlockingLock {
    /// It is never freed, as a deadlocked thread never ends.
    pub(super) fn new(resource: Resource, name: &'static str) -> &'static Self {
        Box::leak(Box::new(match resource {
            Resource::BlockingMutex(Library::Std) => {
                Self::StdMutex(blocking::Mutex::new(()).named(name))
            }
            Resource::BlockingRwLock(Library::Std) => {
                Self::StdRwLock(blocking::RwLock::new(()).named(name))
            }
            Resource::BlockingMutex(_) => Self::Mutex(parking_lot::Mutex::new(()).named(name)),
            _ => Self::RwLock(parking_lot::RwLock::new(()).named(name)),
        }))
    }

    pub(super) fn take(&'static self, permits: u32) -> BlockingGuard {
        let guard: Box<dyn Any> = match self {
            Self::StdMutex(lock) => Box::new(lock.lock()),
            Self::StdRwLock(lock) if permits == 1 => Box::new(lock.read()),
            Self::StdRwLock(lock) => Box::new(lock.write()),
            Self::Mutex(lock) => Box::new(lock.lock()),
            Self::RwLock(lock) if permits == 1 => Box::new(lock.read()),
            Self::RwLock(lock) => Box::new(lock.write()),
        };
        GUARDS.with_borrow_mut(|guards| {
            guards.push(Some(guard));
            BlockingGuard(guards.len() - 1)
        })
    }
}

impl Drop for BlockingGuard {
    fn drop(&mut self) {
        GUARDS.with_borrow_mut(|guards| guards[self.0] = None);
    }
}
