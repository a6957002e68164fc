//! A semaphore's forgotten permits. A gate or a quota has them added again by the work that took
//! them, which so holds them without a guard. A token bucket has them added by another.

use std::collections::VecDeque;

use super::record::HoldRecord;
use crate::base::limits;
use crate::base::party::LocalParty;
use crate::base::time::Nanos;

#[derive(Default)]
pub(crate) struct Loans {
    /// Oldest first.
    records: VecDeque<HoldRecord>,
    /// The last addition, unless it gave back what its own work had taken.
    pub(crate) refill: Option<Refill>,
}

#[derive(Clone, Copy)]
pub(crate) struct Refill {
    pub(crate) by: LocalParty,
    pub(crate) at: Nanos,
}

impl Loans {
    pub(crate) fn lend(&mut self, record: HoldRecord) {
        if self.records.len() >= limits::LOANS {
            self.records.pop_front();
        }
        self.records.push_back(record);
    }

    /// Notes that `task` adds `permits`, and gives the loan that this repays, if it has one.
    pub(crate) fn add(&mut self, task: u64, permits: u32, refill: Refill) -> Option<HoldRecord> {
        let (mut repaid, mut left) = (None, permits);
        self.records.retain_mut(|loan| {
            if loan.task == task && left > 0 {
                let part = left.min(loan.permits);
                repaid.get_or_insert(HoldRecord { permits: part, ..*loan });
                (left, loan.permits) = (left - part, loan.permits - part);
            }
            loan.permits > 0
        });
        // Permits that are added while none is out only set the semaphore's size.
        self.refill = (repaid.is_none() && !self.records.is_empty()).then_some(refill);
        repaid
    }

    /// Those that may yet be repaid.
    pub(crate) fn records(&self) -> impl Iterator<Item = HoldRecord> {
        self.records.iter().copied().take(if self.refill.is_some() { 0 } else { usize::MAX })
    }
}
