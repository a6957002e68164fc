//! Ids for marks of separate work, which stand among span ids and are open while a lease lasts.
//!
//! A span id may be any number, so no bit can tell the two apart. An id is open if it is either an
//! open span's or an open mark's, and marks are scattered far from the ids that spans get.

use super::slot::Lease;
use super::slot_pool;
use crate::base::limits;

const SERIAL_BITS: u32 = (limits::HOLDS as u64).leading_zeros();
const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;

pub(crate) fn id(lease: Lease) -> u64 {
    (u64::from(lease.slot) << SERIAL_BITS | lease.serial & ((1 << SERIAL_BITS) - 1)) ^ SCATTER
}

pub(crate) fn is_open(mark: u64) -> bool {
    let number = ((mark ^ SCATTER) >> SERIAL_BITS) as u32;
    slot_pool::numbered(number).is_some_and(|slot| id(slot.lease()) == mark)
}
