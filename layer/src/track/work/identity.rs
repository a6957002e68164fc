//! Work is a tokio task, or else a thread, narrowed by the spans that it has entered.

use std::hash::{Hash, Hasher};

use smallvec::SmallVec;

/// Entered spans, outermost first.
pub(crate) type Path = SmallVec<[u64; 4]>;

/// The work that waits.
#[derive(Clone, Debug, Default)]
pub(crate) struct Work {
    pub(crate) task: u64,
    pub(crate) path: Path,
}

/// The work that holds: whatever its task does inside one span.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(crate) task: u64,
    /// Zero for the whole task.
    pub(crate) span: u64,
}

impl Owner {
    pub(crate) fn includes(self, path: &[u64]) -> bool {
        self.span == 0 || path.contains(&self.span)
    }
}

#[inline]
pub(crate) fn current_task() -> Option<u64> {
    tokio::task::try_id().map(task_number)
}

#[inline]
pub(crate) fn task_number(task: tokio::task::Id) -> u64 {
    // tokio shows an id's number to nothing but a hasher.
    struct Number(u64);

    impl Hasher for Number {
        fn finish(&self) -> u64 {
            self.0
        }

        fn write(&mut self, bytes: &[u8]) {
            self.0 =
                bytes.iter().fold(self.0, |number, &byte| number.rotate_left(8) ^ u64::from(byte));
        }

        #[inline]
        fn write_u64(&mut self, number: u64) {
            self.0 = number;
        }
    }

    let mut number = Number(0);
    task.hash(&mut number);
    number.finish()
}

/// The first of the ids that stand for threads, which lie above any task's.
pub(crate) const FIRST_THREAD: u64 = 1 << 63;

pub(crate) fn is_task(id: u64) -> bool {
    id < FIRST_THREAD
}
