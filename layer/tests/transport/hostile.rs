//! Stamps from a peer that is broken or worse.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use waitchain::{DropCause, Stamp};

use crate::format::Field::{self, Bytes, Name, Number as N};
use crate::format::{EVERYTHING, LONE_HOLD, bytes};
use crate::limits::Line;
use crate::network::Network;
use crate::survive::Victims;
use crate::versions::interim;

/// Each limit of the format, its neighbours, and the ends of the integer types.
const ABSURD: [u64; 17] = [
    0,
    1,
    2,
    63,
    64,
    65,
    1024,
    1025,
    0xffff,
    u32::MAX as u64,
    (1 << 46) - 1,
    1 << 46,
    (1 << 47) - 1,
    1 << 47,
    1 << 54,
    i64::MAX as u64,
    u64::MAX,
];

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

fn real_stamps() -> Vec<Vec<u8>> {
    let of_line = |hops, name_bytes| {
        let (_, text) = Line::new(hops, name_bytes, |set| set.causal(true)).run(&vec![10; hops], 0);
        Stamp::from_text(text).to_bytes()
    };
    vec![
        bytes(LONE_HOLD),
        bytes(EVERYTHING),
        bytes(&interim()),
        of_line(4, 8),
        of_line(40, 4),
        of_line(20, 64),
    ]
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn random_bytes(
        flags in any::<u8>(),
        rest in vec(any::<u8>(), 0..200),
        // Small numbers get further into the format.
        mask in select(&[0x03, 0x0f, 0xff][..]),
    ) {
        let rest = rest.iter().map(|byte| byte & mask);
        Victims::new().survive(&[1, flags, 1].into_iter().chain(rest).collect::<Vec<u8>>());
    }

    #[test]
    fn mutated_stamps(
        mut stamp in select(real_stamps()),
        edits in vec((0..8, any::<Index>(), any::<u8>()), 0..4),
    ) {
        for (edit, at, byte) in edits {
            let at = at.index(stamp.len());
            match edit {
                0 => stamp.truncate(at + 1),
                1 => stamp.insert(at, byte),
                2 => stamp[at] = byte,
                _ => stamp[at] ^= 1 << (byte % 8),
            }
        }
        Victims::new().survive(&stamp);
    }
}

#[test]
fn absurd_times_ages_and_counters() {
    survive_absurd_numbers_in(EVERYTHING);
    survive_absurd_numbers_in(&interim());
}

fn survive_absurd_numbers_in(fields: &[Field]) {
    let mut victims = Victims::new();
    let numbers = || (0..fields.len()).filter(|&at| matches!(fields[at], N(_)));
    for absurd in ABSURD {
        // In each field alone, and then in all the fields at once that accept it.
        let mut everywhere = fields.to_vec();
        for at in numbers() {
            let mut alone = fields.to_vec();
            alone[at] = N(absurd);
            victims.survive(&bytes(&alone));

            everywhere[at] = N(absurd);
            if Stamp::from_bytes(&bytes(&everywhere)).error().is_some() {
                everywhere[at] = fields[at];
            }
        }
        victims.survive(&bytes(&everywhere));
    }
}

#[test]
fn the_most_hops_and_the_widest_clock_that_fit() {
    let sender = |flags| bytes(&[Bytes(&[1]), N(flags), N(1), Bytes(&[9; 8]), Name("peer"), N(1)]);
    // Each hop is under the last, as far below it as may be.
    let hop =
        bytes(&[N(0x200), N(2), N(2), N(0), N(1), N(2), N(0), N(127), N(0), N(1024), N(1024)]);
    let deep = [sender(0x13), bytes(&[N(0), N(0), N(127), N(107)]), hop.repeat(107), vec![0]];
    let column = |id| [vec![1], vec![id; 8], vec![2, 0]].concat();
    let wide =
        [sender(0x21), vec![2, 64], vec![1; 64], (10..140).flat_map(column).collect(), vec![0]];
    for stamp in [deep.concat(), wide.concat()] {
        assert_eq!(Stamp::from_bytes(&stamp).error(), None);
        Victims::new().survive(&stamp);
    }
}

#[test]
fn control_characters_stay_text() {
    let mut fields = LONE_HOLD.to_vec();
    (fields[3], fields[6]) = (Name("a\x1b[2J\r\nb"), Name("\u{9b}0m\u{202e}\0"));
    let waiter = Network::default().process("waiter");
    waiter.wait("cart").end(Some(Stamp::from_bytes(&bytes(&fields))));
    assert!(waiter.chain().to_string().contains("cart held by a�[2J��b (�0m��)"));
    assert_eq!(waiter.handle.metrics().chains[0].root_service, "a�[2J��b");
}

#[test]
fn endless_names_from_a_peer_leave_metrics_and_the_clock_bounded() {
    let mut victims = Victims::new();
    for peer in 1..=300u64 {
        let name = |prefix| [vec![11], format!("{prefix}{peer:04}").into_bytes()].concat();
        let sender = [vec![1, 0x07, 1], peer.to_be_bytes().to_vec(), name('s'), vec![1]];
        victims.survive(&[sender.concat(), vec![0], name('o'), vec![100]].concat());
    }
    let (metrics, counters) = (victims.near.handle.metrics(), victims.near.handle.counters());
    assert_eq!(metrics.chains.iter().map(|series| series.count).sum::<u64>(), 300);
    assert_eq!((metrics.resources.len(), metrics.chains.len()), (1, 64 + 1));
    assert_eq!(metrics.blocked.len(), 128 + 1);
    assert!(
        counters.dropped(DropCause::LabelLimit) > 0 && counters.dropped(DropCause::ClockLimit) > 0
    );
}
