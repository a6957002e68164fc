//! Version 1 of the wire format, written out from `docs/stamp-format.md`. It is read for ever, so
//! these bytes never change.

use std::time::{Duration, SystemTime};

use waitchain::{Chain, SpanContext, Stamp};

use crate::chains::{cells, hops};
use crate::network::{Network, START};

/// A field of a stamp.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Field {
    Number(u64),
    Bytes(&'static [u8]),
    /// A name that is spelled out.
    Name(&'static str),
}

use Field::{Bytes, Name, Number as N};

pub(crate) fn bytes(fields: &[Field]) -> Vec<u8> {
    let of = |field: &Field| match *field {
        N(number @ 0..0x80) => vec![number as u8],
        N(number) => [vec![number as u8 | 0x80], bytes(&[N(number >> 7)])].concat(),
        Bytes(bytes) => bytes.to_vec(),
        Name(name) => bytes(&[N(name.len() as u64 * 2 + 1), Bytes(name.as_bytes())]),
    };
    fields.iter().flat_map(of).collect()
}

const WALL: u64 = START.as_micros() as u64;

/// The example in the docs.
#[rustfmt::skip]
pub(crate) const LONE_HOLD: &[Field] = &[
    Bytes(&[1, 0x07]),
    N(1), Bytes(&[1, 2, 3, 4, 5, 6, 7, 8]), Name("bank"), N(7),
    N(0x0b), Name("reindex"), Bytes(&[0xaa; 16]), Bytes(&[0xbb; 8]), N(760_000), N(WALL * 2),
];
const LONE_HOLD_TEXT: &str =
    "AQcBAQIDBAUGBwgJYmFuawcLD3JlaW5kZXiqqqqqqqqqqqqqqqqqqqqqu7u7u7u7u7vAsS6AgMSJ5cWyBg";

/// Every flag and field of the format.
#[rustfmt::skip]
pub(crate) const EVERYTHING: &[Field] = &[
    Bytes(&[1, 0x7f]),
    N(1), Bytes(&[0, 0, 0, 0, 0, 0, 0, 1]), Name("shop"), N(300),
    // The first hop: held for 900 ms, with hidden waits for 40 of the first 50.
    N(0x10f), Name("checkout"), Bytes(&[0xaa; 16]), Bytes(&[1; 8]), Name("src/cart.rs"), N(12),
    N(900_000), N(WALL * 2), N(850_000), N(50_000), N(10_000),
    N(4),
    // A call, in the same trace, answered 5 ms before the wait for it ended.
    N(0x39), N(1), Bytes(&[0, 0, 0, 0, 0, 0, 0, 2]), Name("stock"), Name("reserve"), N(1),
    Bytes(&[2; 8]), N(690_000), N(2 * 105_000 - 1),
    N(1), Name("reply"), N(100_000), N(700_000), N(2 * 5_000), N(6), N(20),
    // Under it and past a gap of two hops, one a relay: a queue whose holder has not let go.
    N(0x1ac1), N(3), N(0), N(0), Bytes(&[0xcc; 16]), Bytes(&[3; 8]), N(5_000_000),
    N(1), Name("bins"), N(200_000), N(500_000), N(2 * 50_000 - 1), N(50_000), N(50_000), N(3), N(2), N(1),
    // Under the first hop: a convoy of unknown holders, and an idle receive.
    N(0x4c0), N(0), N(0), N(0), N(3), Name("pool"), N(60_000), N(10_000), N(0), N(20_000), N(0), N(4),
    N(0x2000), N(0), N(0), N(0), N(4), Name("message"), N(20_000), N(10_000), N(0),
    // Cells: a named one, one without its node, and an overflow.
    N(3), N(2), N(150_000), N(3), N(41), N(1), N(140_000), N(0), N(0), N(400_000),
    // The process clock.
    N(2), N(1), N(300), N(3), N(2), N(42), N(40), N(0),
];

/// The chain of a process that waited a second for the stamp.
fn chain_of(bytes: &[u8]) -> Chain {
    let network = Network::default();
    let waiter = network.process_with("waiter", |set| set.causal(true));
    let wait = waiter.wait("cart");
    network.at(1000);
    wait.end(Some(Stamp::from_bytes(bytes)));
    waiter.chain()
}

#[test]
fn encoding_gives_the_golden_bytes() {
    assert_eq!(Stamp::from_text(LONE_HOLD_TEXT).to_bytes(), bytes(LONE_HOLD));
    assert_eq!(Stamp::from_bytes(&bytes(LONE_HOLD)).to_text(), LONE_HOLD_TEXT);
    assert_eq!(Stamp::from_bytes(&bytes(EVERYTHING)).to_bytes(), bytes(EVERYTHING));
}

#[test]
fn a_lone_hold_is_read() {
    let chain = chain_of(&bytes(LONE_HOLD));
    assert_eq!((hops(&chain), cells(&chain)), (vec![("bank", [0, 1000, 1000])], "1:bank=7".into()));
    let hop = &chain.hops[0];
    assert_eq!(
        (hop.holder.instance(), hop.holder.operation().as_ref()),
        (Some(0x0102_0304_0506_0708), "reindex")
    );
    assert_eq!(hop.holder.span(), Some(SpanContext::new([0xaa; 16], [0xbb; 8], true)));
    assert_eq!(
        (hop.held.as_millis(), hop.holder_time),
        (760, Some(SystemTime::UNIX_EPOCH + START))
    );
}

#[test]
fn every_field_is_read() {
    let chain = chain_of(&bytes(EVERYTHING));
    assert_eq!((chain.length, chain.overflow, chain.truncated), (3, true, true));
    assert_eq!(cells(&chain), "1:shop=300 2:unknown=0 3:stock=41");
    assert_eq!(
        hops(&chain),
        [
            ("shop", [0, 1000, 230]),
            ("stock", [150, 700, 100]),
            ("stock", [250, 500, 500]),
            ("unknown", [860, 30, 10])
        ]
    );
    let places: Vec<_> = (chain.hops.iter())
        .map(|hop| (hop.resource.as_str(), hop.parent, hop.number, hop.depth, hop.queue_length))
        .collect();
    assert_eq!(
        places,
        [
            ("cart", None, 1, 1, 0),
            ("reply", Some(0), 2, 1, 0),
            ("bins", Some(1), 5, 3, 3),
            ("pool", Some(0), 2, 2, 4)
        ]
    );

    let [shop, call, queue, convoy] = &chain.hops[..] else { unreachable!() };
    assert_eq!(shop.holder.call_site().unwrap().to_string(), "src/cart.rs:12");
    assert_eq!(call.asked_at.as_ref().unwrap().to_string(), "src/cart.rs:20");
    assert_eq!(call.holder.span(), Some(SpanContext::new([0xaa; 16], [2; 8], false)));
    assert_eq!(call.holder_time, shop.holder_time.map(|time| time - Duration::from_millis(105)));
    assert_eq!((call.holder.operation().as_ref(), call.relay), ("reserve", true));
    assert_eq!(queue.holder.span(), Some(SpanContext::new([0xcc; 16], [3; 8], false)));
    assert!(queue.still_held && queue.may_have_moved && convoy.convoy);
    assert_eq!(queue.held.as_secs(), 5);

    let clock = chain.process_clock.unwrap();
    let column = |index: usize| [1, 2, 3].map(|row| clock.get(row, &clock.nodes()[index]));
    assert_eq!([column(0), column(1)], [[300, 0, 0], [42, 42, 40]]);
    assert!(clock.is_partial());
}

#[test]
fn an_extension_is_skipped() {
    let mut extended = [bytes(LONE_HOLD), vec![9; 5]].concat();
    assert!(Stamp::from_bytes(&extended).error().is_some());
    extended[1] |= 0x80;
    assert_eq!(Stamp::from_bytes(&extended).to_text(), LONE_HOLD_TEXT);
}
