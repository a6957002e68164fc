//! Open calls that nobody has looked at.
//!
//! Nearly every call ends before anybody waits behind it. So it only fills a slot, which is found
//! by its task, and becomes a wait that others can keep when one of them first looks.

#![cfg_attr(not(feature = "tower"), expect(dead_code, reason = "the middleware fills it"))]

use std::sync::{Arc, OnceLock};

use super::open::OpenWait;
use crate::base::Mutex;
use crate::base::atomic::AtomicU64;
use crate::base::atomic::Ordering::{Acquire, Relaxed, Release};

const ROWS: usize = 128;
/// A row's tasks fill one cache line.
const SLOTS_IN_A_ROW: usize = 8;
/// No task has this number.
const FREE: u64 = 0;

/// It has no room until the first call.
#[derive(Default)]
pub(crate) struct CallSlots(OnceLock<Box<[Row]>>);

#[derive(Default)]
#[repr(C, align(64))]
struct Row {
    tasks: [AtomicU64; SLOTS_IN_A_ROW],
    /// Each lock is its call's own: only somebody who looks at that call takes it too.
    calls: [Mutex<Option<Call>>; SLOTS_IN_A_ROW],
}

#[allow(clippy::large_enum_variant, reason = "a box is the allocation that a slot spares")]
pub(crate) enum Call {
    Unseen(OpenWait),
    Seen(Arc<OpenWait>),
}

/// Where a call is. It must be [vacated](CallSlots::vacate).
#[derive(Clone, Copy)]
pub(crate) struct CallSlot {
    row: u8,
    column: u8,
}

impl CallSlots {
    /// Takes a free slot for a call of `task`, if there is one.
    #[inline]
    pub(crate) fn find_room(&self, task: u64) -> Option<CallSlot> {
        let rows = if self.rows().is_empty() { self.make_rows() } else { self.rows() };
        let row = row_of(task);
        let column = rows[row].tasks.iter().position(|owner| {
            owner.load(Relaxed) == FREE
                && owner.compare_exchange(FREE, task, Acquire, Relaxed).is_ok()
        })?;
        Some(CallSlot { row: row as u8, column: column as u8 })
    }

    #[inline]
    pub(crate) fn fill(&self, slot: CallSlot, open: impl FnOnce() -> OpenWait) {
        if let Some(row) = self.rows().get(usize::from(slot.row)) {
            // A call is large, and this way it is written where it will stay.
            row.calls[usize::from(slot.column)].lock().get_or_insert_with(|| Call::Unseen(open()));
        }
    }

    #[cold]
    fn make_rows(&self) -> &[Row] {
        // Built first, so that a thread which loses the race does not wait for the winner's work.
        let rows = (0..ROWS).map(|_| Row::default()).collect();
        self.0.get_or_init(|| rows)
    }

    /// The call in `slot` as a wait that can be kept: the same one each time.
    pub(crate) fn see(&self, slot: CallSlot) -> Option<Arc<OpenWait>> {
        self.rows().get(usize::from(slot.row))?.see(slot.column.into(), |_| true)
    }

    /// Frees the slot, and gives its call if that is `wanted`.
    #[inline]
    pub(crate) fn vacate(&self, slot: CallSlot, wanted: impl Fn(&Call) -> bool) -> Option<Call> {
        let (row, column) = (self.rows().get(usize::from(slot.row))?, usize::from(slot.column));
        let mut place = row.calls[column].lock();
        let call = place.take_if(|call| wanted(call));
        *place = None;
        drop(place);
        row.tasks[column].store(FREE, Release);
        call
    }

    /// The calls of `task` that are `wanted`.
    pub(crate) fn of_task(
        &self,
        task: u64,
        wanted: impl Fn(&OpenWait) -> bool + Copy,
    ) -> impl Iterator<Item = Arc<OpenWait>> {
        let wanted = move |wait: &OpenWait| wait.work.task == task && wanted(wait);
        self.rows().get(row_of(task)).into_iter().flat_map(move |row| {
            let columns = row.taken().filter(move |&(_, owner)| owner == task);
            columns.filter_map(move |(column, _)| row.see(column, wanted))
        })
    }

    /// Every call that is `wanted`.
    pub(crate) fn all(
        &self,
        wanted: impl Fn(&OpenWait) -> bool + Copy,
    ) -> impl Iterator<Item = Arc<OpenWait>> {
        let in_row = move |row| Row::taken(row).filter_map(move |(at, _)| row.see(at, wanted));
        self.rows().iter().flat_map(in_row)
    }

    pub(crate) fn count(&self) -> usize {
        self.rows().iter().map(|row| row.taken().count()).sum()
    }

    #[inline]
    fn rows(&self) -> &[Row] {
        self.0.get().map_or(&[], |rows| rows)
    }
}

impl Row {
    /// The columns that are in use, each with its task.
    fn taken(&self) -> impl Iterator<Item = (usize, u64)> {
        let tasks = self.tasks.iter().map(|task| task.load(Relaxed));
        tasks.enumerate().filter(|&(_, task)| task != FREE)
    }

    fn see(&self, column: usize, wanted: impl Fn(&OpenWait) -> bool) -> Option<Arc<OpenWait>> {
        let mut call = self.calls[column].lock();
        let is_wanted = |call: &mut Call| match call {
            Call::Unseen(wait) => wanted(wait),
            Call::Seen(wait) => wanted(wait),
        };
        let wait = call.take_if(is_wanted)?.into_shared();
        *call = Some(Call::Seen(Arc::clone(&wait)));
        Some(wait)
    }
}

impl Call {
    pub(crate) fn into_shared(self) -> Arc<OpenWait> {
        match self {
            Self::Unseen(wait) => Arc::new(wait),
            Self::Seen(wait) => wait,
        }
    }
}

fn row_of(task: u64) -> usize {
    // Tasks that are spawned in a regular pattern must still spread out.
    (task.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % ROWS
}
