//! One send and one receive, among nodes that have all heard of each other.

use std::hint::black_box;
use std::time::Duration;

use crdts::{CmRDT, CvRDT};
use waitchain::clock::MatrixClock;

use crate::host::time;

/// Passes a message round a ring.
fn ring<C>(
    operations: u64,
    mut clocks: Vec<C>,
    send: impl Fn(&mut C, u64) -> C,
    receive: impl Fn(&mut C, u64, C),
) -> Duration {
    let mut from = 0;
    let mut pass = || {
        let to = (from + 1) % clocks.len();
        let message = black_box(send(&mut clocks[from], from as u64));
        receive(&mut clocks[to], to as u64, message);
        from = to;
    };
    time(operations, &mut pass)
}

pub fn matrix(nodes: u64, rows: usize, operations: u64) -> Duration {
    let clocks = (0..nodes).map(|node| MatrixClock::new(node, rows)).collect();
    ring(operations, clocks, |clock, _| clock.send(), |clock, _, message| clock.receive(&message))
}

pub fn vclock(nodes: u64, operations: u64) -> Duration {
    let clocks = (0..nodes).map(vclock::VClock64::new).collect();
    let send = |clock: &mut vclock::VClock64<u64>, node: u64| {
        clock.incr(&node);
        clock.clone()
    };
    ring(operations, clocks, send, |clock, node, message| {
        clock.merge(&message);
        clock.incr(&node);
    })
}

pub fn crdts(nodes: u64, operations: u64) -> Duration {
    let clocks = (0..nodes).map(|_| crdts::VClock::new()).collect();
    let send = |clock: &mut crdts::VClock<u64>, node: u64| {
        clock.apply(clock.inc(node));
        clock.clone()
    };
    ring(operations, clocks, send, |clock, node, message| {
        clock.merge(message);
        clock.apply(clock.inc(node));
    })
}
