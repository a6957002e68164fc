//! A span's `tracestate` and remote flag, as the few bits that the Layer carries beside its ids.
//!
//! The texts are in a ring, and a tag has a text's number. A state that was seen lately costs a
//! hash and two loads, and a span with no state costs nothing.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};

use rustc_hash::FxBuildHasher;
use waitchain::SpanContext;

const REMOTE: u32 = 1 << (SpanContext::TAG_BITS - 1);
/// The bits of a text's number. Zero stands for no text.
const NUMBER: u32 = REMOTE - 1;
/// A number that is given out is good until half as many other states have been seen.
const RING: u32 = 1 << 14;
const RECENT: usize = 1 << 12;
/// What W3C Trace Context asks everyone to pass on. A longer state is left out.
const STATE_BYTES: usize = 512;

static STATES: LazyLock<States> = LazyLock::new(States::new);

#[inline]
pub(super) fn new(number: u32, is_remote: bool) -> u32 {
    number | if is_remote { REMOTE } else { 0 }
}

#[inline(never)]
pub(super) fn number_of(state: &impl Hash, header: impl FnOnce() -> String) -> u32 {
    STATES.number_of(FxBuildHasher.hash_one(state), header)
}

/// Whether the application had only a remote parent's context, with no span of its own under it.
pub(crate) fn is_remote(span: &SpanContext) -> bool {
    span.tag() & REMOTE != 0
}

pub(crate) fn trace_state(span: &SpanContext) -> Option<String> {
    Some(span.tag() & NUMBER).filter(|&number| number != 0).and_then(|number| STATES.text(number))
}

struct States {
    /// By hash: the hash's high bits, and the number that its text was last given.
    recent: Box<[AtomicU64]>,
    /// By number.
    ring: Box<[Mutex<(u32, String)>]>,
    next: AtomicU32,
}

impl States {
    fn new() -> Self {
        Self {
            recent: (0..RECENT).map(|_| AtomicU64::new(0)).collect(),
            ring: (0..RING).map(|_| Mutex::default()).collect(),
            next: AtomicU32::new(1),
        }
    }

    fn number_of(&self, hash: u64, header: impl FnOnce() -> String) -> u32 {
        let (recent, key) = (&self.recent[hash as usize % RECENT], hash & !u64::from(NUMBER));
        let known = recent.load(Relaxed);
        let number = known as u32 & NUMBER;
        let age = self.next.load(Relaxed).wrapping_sub(number) & NUMBER;
        if known == key | u64::from(number) && age <= RING / 2 {
            return number;
        }
        let text = header();
        if text.len() > STATE_BYTES {
            return 0;
        }
        let number = self.next.fetch_add(1, Relaxed) & NUMBER;
        // This is the application's thread, which waits for nobody.
        let Ok(mut place) = self.place(number).try_lock() else { return 0 };
        *place = (number, text);
        recent.store(key | u64::from(number), Relaxed);
        number
    }

    fn text(&self, number: u32) -> Option<String> {
        let place = self.place(number).lock().ok()?;
        (place.0 == number).then(|| place.1.clone())
    }

    fn place(&self, number: u32) -> &Mutex<(u32, String)> {
        &self.ring[(number % RING) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn see(states: &States, text: &str) -> u32 {
        states.number_of(FxBuildHasher.hash_one(text), || text.to_owned())
    }

    #[test]
    fn a_state_outlasts_half_a_ring_of_others_and_is_never_taken_for_another() {
        for first in [1, NUMBER - 2 * RING + 7, u32::MAX - 2 * RING + 7] {
            let states = States::new();
            states.next.store(first, Relaxed);
            let numbers: Vec<_> = (0..3 * RING as usize)
                .map(|request| (see(&states, "ot=th:8"), see(&states, &format!("a={request}"))))
                .collect();
            for (request, &(shared, own)) in numbers.iter().enumerate() {
                let is_recent = numbers.len() - request < RING as usize / 2 - 16;
                for (number, text) in [(shared, "ot=th:8".into()), (own, format!("a={request}"))] {
                    match states.text(number) {
                        Some(found) => assert_eq!(found, text),
                        None => assert!(!is_recent, "request {request} has lost {text}"),
                    }
                }
            }
        }
    }

    #[test]
    fn a_known_state_is_not_written_again_and_a_huge_one_never() {
        let states = States::new();
        let number = see(&states, "ot=th:8");
        assert_eq!(states.number_of(FxBuildHasher.hash_one("ot=th:8"), || unreachable!()), number);
        assert_eq!(see(&states, &"x".repeat(STATE_BYTES + 1)), 0);
    }
}
