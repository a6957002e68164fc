//! Chains that are longer than X, or too large for a stamp.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use tracing::info_span;
use waitchain::clock::Causality;
use waitchain::{Builder, Chain, DropCause, Hold};

use crate::chains::root_and_culprit;
use crate::hostile::seeded;
use crate::network::{Network, Process, deliver};

/// Processes that each wait for the next. The last waits for nobody.
pub(crate) struct Line {
    network: Network,
    processes: Vec<Process>,
    resources: Vec<String>,
    now: u64,
}

impl Line {
    /// Names are padded to `name_bytes`.
    pub(crate) fn new(hops: usize, name_bytes: usize, set: impl Fn(Builder) -> Builder) -> Self {
        let network = Network::default();
        let names =
            |prefix| (0..=hops).map(move |hop| format!("{prefix}{hop:.<0$}", name_bytes - 1));
        let processes = names('s').map(|name| network.process_with(&name, &set)).collect();
        Self { network, processes, resources: names('r').collect(), now: 0 }
    }

    fn service(&self, hop: usize) -> &str {
        self.processes[hop].handle.node().service()
    }

    /// Each holder works for its entry in `work` once its own wait is over. The first process
    /// begins to wait `late` ms after the others. Gives its chain, and the stamp that it got.
    pub(crate) fn run(&mut self, work: &[u64], late: u64) -> (Chain, String) {
        let Self { network, processes, resources, now } = self;
        let spans: Vec<_> = (processes.iter())
            .map(|process| {
                process.run(|| {
                    info_span!("an_operation_whose_name_is_as_long_as_any_name_may_ever_be_here!")
                })
            })
            .collect();
        let wait = |hop: usize| spans[hop].in_scope(|| processes[hop].wait(&resources[hop]));
        let hold = |hop: usize| spans[hop].in_scope(|| processes[hop].run(Hold::begin));
        let mut holds: Vec<_> = (1..=work.len()).map(hold).collect();
        let mut waits: Vec<_> = (1..work.len()).map(wait).collect();
        let (joins, mut text) = (*now + late, String::new());
        for (hop, work) in (1..=work.len()).rev().zip(work.iter().rev()) {
            if (*now..*now + work).contains(&joins) {
                network.at(joins);
                waits.insert(0, wait(0));
            }
            *now += work;
            network.at(*now);
            text = spans[hop].in_scope(|| processes[hop].stamp(holds.pop().unwrap()));
            assert!(text.len() <= 2048);
            deliver(waits.pop().unwrap(), &text);
        }
        (processes[0].chain(), text)
    }

    /// `hops` holders, of which the one at `slow` works far the longest.
    fn run_with_slow(&mut self, hops: usize, slow: usize) -> Chain {
        let work: Vec<u64> = (1..=hops).map(|hop| if hop == slow { 500 } else { 10 }).collect();
        let (chain, _) = self.run(&work, 0);
        assert_eq!(root_and_culprit(&chain), (self.service(hops), Some(self.service(slow))));
        assert_eq!(chain.culprit().unwrap().self_time.as_millis(), 500);
        assert_eq!(chain.root().unwrap().depth, hops);
        chain
    }
}

#[test]
fn past_x_the_chain_overflows_and_keeps_its_root_and_culprit() {
    let line = |hops| Line::new(hops, 4, |set| set.max_depth(3).adaptive(false));
    let exact = line(3).run_with_slow(3, 2);
    assert_eq!((exact.length, exact.overflow, exact.too_long), (3, false, false));

    let chain = line(9).run_with_slow(9, 6);
    assert_eq!(
        (chain.length, chain.overflow, chain.too_long, chain.truncated),
        (3, true, true, true)
    );
    assert_eq!(chain.hops.iter().map(|hop| hop.depth).collect::<Vec<_>>(), [1, 2, 3, 6, 9]);
    assert_eq!(chain.clock.len(), 3);
}

#[test]
fn an_overflow_that_was_over_before_the_wait_is_clipped() {
    let mut line = Line::new(6, 4, |set| set.max_depth(3).adaptive(false));
    let (chain, _) = line.run(&[10; 6], 35);
    assert_eq!((chain.length, chain.overflow), (3, false));
}

#[test]
fn an_unknown_holder_past_x_overflows_too() {
    let network = Network::default();
    let [a, b] = ["a", "b"].map(|name| network.process_with(name, |set| set.max_depth(1)));
    let (a_waits, b_holds, b_waits) = (a.wait("outer"), b.hold(), b.wait("inner"));
    network.at(10);
    b_waits.end(None);
    deliver(a_waits, &b.stamp(b_holds));
    let chain = a.chain();
    assert_eq!((chain.length, chain.overflow, a.handle.max_depth()), (1, true, 2));
}

#[test]
fn x_can_be_changed_at_run_time() {
    let mut line = Line::new(5, 4, |set| set.adaptive(false).causal(true));
    for (rows, length) in [(2, 2), (8, 5), (4, 4)] {
        for process in &line.processes {
            process.handle.set_max_depth(rows).unwrap();
        }
        let chain = line.run_with_slow(5, 4);
        assert_eq!((chain.length, chain.overflow), (length, rows < 5));
        assert_eq!(chain.process_clock.unwrap().depth(), rows);
    }
    let handle = &line.processes[0].handle;
    assert!(handle.set_max_depth(0).is_err() && handle.set_max_depth(65).is_err());
    assert_eq!(handle.max_depth(), 4);
}

#[test]
fn x_doubles_until_the_chain_fits() {
    let mut line = Line::new(7, 4, |set| set.max_depth(2));
    let lengths =
        [0; 4].map(|_| line.run_with_slow(7, 3)).map(|chain| (chain.length, chain.overflow));
    assert_eq!(lengths, [(2, true), (4, true), (7, false), (7, false)]);
    let rows: Vec<_> = line.processes.iter().map(|process| process.handle.max_depth()).collect();
    assert_eq!(rows, [8, 8, 8, 4, 4, 2, 2, 2]);
}

#[test]
fn at_the_size_limit_the_length_root_and_culprit_survive() {
    for (name_bytes, causal) in [(12, false), (12, true), (64, false), (64, true)] {
        let mut line = Line::new(64, name_bytes, |set| set.max_depth(64).causal(causal));
        let chain = line.run_with_slow(64, 31);
        assert_eq!((chain.length, chain.overflow, chain.truncated), (64, false, true));
        assert_eq!(chain.root().unwrap().holder.span(), Some(line.processes[64].context));
        assert_eq!(chain.culprit().unwrap().resource, line.resources[30]);
    }
}

#[test]
fn a_cut_matrix_still_overflows_at_the_last_row() {
    // The hand-offs come at one instant, so only the deepest cell is sure of a place in a stamp.
    let mut line = Line::new(40, 64, |set| set.max_depth(64).adaptive(false));
    line.processes[0].handle.set_max_depth(20).unwrap();
    let (chain, _) = line.run(&[vec![0; 39], vec![100]].concat(), 0);
    assert_eq!((chain.length, chain.overflow), (20, true));
    assert_eq!(root_and_culprit(&chain), (line.service(40), Some(line.service(40))));
}

/// Equal holders are the worst case: each is the culprit, and the root, for some waiter.
#[test]
fn a_late_waiter_can_name_the_root_and_the_culprit_of_a_long_line() {
    for late in (5..250).step_by(30) {
        let mut line = Line::new(28, 8, |set| set.max_depth(32));
        let (chain, _) = line.run(&[10; 28], late);
        let root = 28 - late as usize / 10;
        assert!(chain.truncated);
        assert_eq!(root_and_culprit(&chain), (line.service(root), Some(line.service(root - 1))));
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    /// The sender cannot know how much of its trail the waiter will clip.
    #[test]
    fn a_late_waiter_is_not_misled_by_a_cut_trail(
        mut work in prop::collection::vec(1..1000u64, 40),
        late in any::<Index>(),
        (hops, name_bytes, rows) in select(&[(20, 4, 64), (40, 4, 64), (40, 64, 64), (40, 4, 24)][..]),
    ) {
        work.truncate(hops);
        let late = late.index(work.iter().sum::<u64>() as usize) as u64;
        let mut line = Line::new(hops, name_bytes, |set| set.max_depth(rows).adaptive(false));
        let (chain, _) = line.run(&work, late);

        let ends = (0..work.len()).map(|hop| work[hop..].iter().sum::<u64>());
        let own: Vec<u64> = (ends.zip(&work).filter(|&(end, _)| end > late))
            .map(|(end, &work)| work.min(end - late))
            .collect();
        let culprit = (1..=own.len()).max_by_key(|hop| own[hop - 1]).unwrap();
        prop_assert_eq!((chain.length, chain.overflow), (own.len().min(rows), own.len() > rows));
        let (found_root, found_culprit) = root_and_culprit(&chain);
        let may_lose_its_name = name_bytes == 64 && found_culprit.is_none();
        prop_assert!(found_culprit == Some(line.service(culprit)) || may_lose_its_name, "{}", chain);
        let may_lose_its_name = hops == 40 && found_root == "unknown";
        prop_assert!(found_root == line.service(own.len()) || may_lose_its_name, "{}", chain);
    }
}

#[test]
fn a_stamp_with_no_wait_behind_it_is_at_most_120_characters() {
    let network = Network::default();
    let process = network.process("checkout-service");
    let span = process.run(|| info_span!("POST /api/v1/checkout"));
    let entered = span.enter();
    // Enough for its logical time to take two bytes.
    (0..200).for_each(|_| drop(process.stamp(process.hold())));
    let hold = process.hold();
    network.at(30_000);
    let text = process.stamp(hold);
    assert!(text.len() <= 120, "{} characters", text.len());
    drop(entered);

    let waiter = network.process("a");
    deliver(waiter.wait("cart"), &text);
    let holder = &waiter.chain().hops[0].holder;
    assert_eq!(
        (holder.operation().as_ref(), holder.span()),
        ("POST /api/v1/checkout", Some(process.context))
    );
}

#[test]
fn a_process_clock_that_was_cut_says_so() {
    let network = Network::default();
    let causal = |name: &str| network.process_with(name, |set| set.causal(true).max_depth(2));
    let (hub, last) = (causal("hub"), causal("last"));
    let peers: Vec<_> = (0..260).map(|peer| causal(&format!("peer-{peer}"))).collect();
    for (heard, peer) in peers.iter().enumerate() {
        let clock = hub.handle.process_clock();
        assert_eq!(clock.is_partial(), heard > 255);
        assert!(clock.nodes().len() <= 256);
        deliver(hub.wait("lease"), &peer.stamp(peer.hold()));
    }
    assert_eq!(hub.handle.counters().dropped(DropCause::ClockLimit), 65);

    deliver(last.wait("lease"), &hub.stamp(hub.hold()));
    let order =
        |peer: usize| peers[peer].handle.process_clock().compare(&last.handle.process_clock());
    assert_eq!(
        [0, 100, 259].map(order),
        [Causality::Unknown, Causality::Unknown, Causality::Before]
    );
}
