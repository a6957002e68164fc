//! The matrix clock, beside the paper's definitions worked out by brute force.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use waitchain::clock::{Causality, MatrixClock};

const NODES: usize = 5;
const ROWS: usize = 4;

struct Event {
    node: usize,
    time: u64,
    /// The events that happened before this one.
    past: BTreeSet<usize>,
    clock: MatrixClock<usize>,
}

/// A computation. Each node's clock starts out knowing no other node.
struct Run {
    clocks: Vec<MatrixClock<usize>>,
    events: Vec<Event>,
}

impl Run {
    fn new(nodes: usize, rows: usize) -> Self {
        let clocks = (0..nodes).map(|node| MatrixClock::new(node, rows)).collect();
        Self { clocks, events: Vec::new() }
    }

    fn record(&mut self, node: usize, send: Option<usize>) -> usize {
        let previous = self.events.iter().rposition(|event| event.node == node);
        let mut past = BTreeSet::new();
        for cause in previous.into_iter().chain(send) {
            past.insert(cause);
            past.extend(&self.events[cause].past);
        }
        let time = previous.map_or(0, |previous| self.events[previous].time) + 1;
        self.events.push(Event { node, time, past, clock: self.clocks[node].clone() });
        self.events.len() - 1
    }

    fn send(&mut self, node: usize) -> usize {
        let attached = self.clocks[node].send();
        assert_eq!(attached, self.clocks[node]);
        self.record(node, None)
    }

    fn receive(&mut self, node: usize, send: usize) -> usize {
        self.clocks[node].receive(&self.events[send].clock);
        self.record(node, Some(send))
    }

    fn message(&mut self, from: usize, to: usize) -> usize {
        let send = self.send(from);
        self.receive(to, send)
    }

    fn predecessor(&self, event: usize, node: usize) -> Option<usize> {
        self.events[event].past.iter().copied().rfind(|&before| self.events[before].node == node)
    }

    /// Definition (2): one component of the full matrix clock.
    fn full(&self, event: usize, path: &[usize]) -> u64 {
        let last = path.iter().try_fold(event, |event, &node| self.predecessor(event, node));
        last.map_or(0, |event| self.events[event].time)
    }

    /// Definition (3): the greatest component whose path has `row` steps and ends at `column`.
    fn defined(&self, event: usize, row: usize, column: usize) -> u64 {
        let Event { node, time, .. } = self.events[event];
        if row == 1 && column == node {
            return time;
        }
        let mut paths = vec![vec![node]];
        for _ in 0..row {
            let longer = paths.iter().flat_map(|path| {
                let next = (0..self.clocks.len()).filter(|next| path.last() != Some(next));
                next.map(|next| [path.as_slice(), &[next]].concat())
            });
            paths = longer.collect();
        }
        let ending_there = paths.iter().filter(|path| path[row] == column);
        ending_there.map(|path| self.full(event, &path[1..])).max().unwrap_or(0)
    }

    /// Each cell of the event's clock: its row, and its value by the rules and by the definition.
    fn cells(&self, event: usize) -> impl Iterator<Item = (usize, u64, u64)> {
        let clock = &self.events[event].clock;
        (1..=clock.depth()).flat_map(move |row| {
            (0..self.clocks.len())
                .map(move |column| (row, clock.get(row, &column), self.defined(event, row, column)))
        })
    }

    fn order(&self, a: usize, b: usize) -> Causality {
        if a == b {
            Causality::Same
        } else if self.events[b].past.contains(&a) {
            Causality::Before
        } else if self.events[a].past.contains(&b) {
            Causality::After
        } else {
            Causality::Concurrent
        }
    }

    fn compared_pairs(&self) -> impl Iterator<Item = (Causality, Causality)> {
        let all = || self.events.iter().enumerate();
        all().flat_map(move |(a, first)| {
            all().map(move |(b, second)| (first.clock.compare(&second.clock), self.order(a, b)))
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Variant {
    Plain,
    NoNodeTwice,
    WithResets,
}

/// Random computations, in which messages overtake each other and some never arrive.
fn play(steps: &[(u8, usize, usize)], variant: Variant) -> Run {
    let mut run = Run::new(NODES, ROWS);
    let mut in_flight: Vec<(usize, usize)> = Vec::new();
    for &(action, node, choice) in steps {
        match action {
            0 => {
                run.clocks[node].tick();
                run.record(node, None);
            }
            1 if variant == Variant::WithResets => run.clocks[node].reset(),
            1..=4 => in_flight.push((run.send(node), (node + 1 + choice % (NODES - 1)) % NODES)),
            _ if in_flight.is_empty() => {}
            _ => {
                let (send, to) = in_flight.remove(choice % in_flight.len());
                if variant != Variant::NoNodeTwice || run.predecessor(send, to).is_none() {
                    run.receive(to, send);
                }
            }
        }
    }
    run
}

fn steps() -> impl Strategy<Value = Vec<(u8, usize, usize)>> {
    prop::collection::vec((0..10u8, 0..NODES, 0..64usize), 1..60)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn row_1_agrees_and_no_cell_is_above_the_definition(steps in steps()) {
        let run = play(&steps, Variant::Plain);
        for (row, by_rules, defined) in (0..run.events.len()).flat_map(|event| run.cells(event)) {
            prop_assert!(by_rules <= defined);
            prop_assert!(row > 1 || by_rules == defined);
        }
    }

    #[test]
    fn all_rows_agree_when_no_causal_path_meets_a_node_twice(steps in steps()) {
        let run = play(&steps, Variant::NoNodeTwice);
        for (_, by_rules, defined) in (0..run.events.len()).flat_map(|event| run.cells(event)) {
            prop_assert_eq!(by_rules, defined);
        }
    }

    #[test]
    fn comparison_is_happened_before(steps in steps()) {
        for (answer, truth) in play(&steps, Variant::Plain).compared_pairs() {
            prop_assert_eq!(answer, truth);
        }
    }

    #[test]
    fn a_cut_clock_is_right_or_says_unknown(steps in steps()) {
        for (answer, truth) in play(&steps, Variant::WithResets).compared_pairs() {
            prop_assert!(answer == truth || answer == Causality::Unknown, "{answer:?} for {truth:?}");
        }
    }
}

#[test]
fn the_papers_worked_example() {
    // Node 0 takes no part, so that the others have the paper's numbers.
    let mut run = Run::new(7, 5);
    let [six_to_1, six_to_5, six_to_4] = [6; 3].map(|node| run.send(node));
    run.receive(5, six_to_5);
    run.receive(4, six_to_4);
    run.message(5, 4);
    run.message(4, 3);
    let three_to_1 = run.send(3);
    run.message(3, 2);
    run.receive(1, six_to_1);
    run.receive(1, three_to_1);
    let last = run.message(2, 1);

    let matrix =
        [1, 2, 3, 4, 5].map(|row| [1, 2, 3, 4, 5, 6].map(|node| run.clocks[1].get(row, &node)));
    let expected = [
        [3, 2, 3, 3, 2, 3],
        [0, 0, 3, 3, 2, 3],
        [0, 0, 0, 3, 2, 3],
        [0, 0, 0, 0, 2, 3],
        [0, 0, 0, 0, 0, 2],
    ];
    assert_eq!(matrix, expected);
    assert!(run.cells(last).all(|(_, by_rules, defined)| by_rules == defined));
    assert_eq!([run.full(last, &[3, 4, 5, 6]), run.full(last, &[2, 3, 4, 6])], [2, 3]);
}

#[test]
fn the_smallest_case_in_which_the_rules_fall_below_the_definition() {
    let [a, b, c] = [0, 1, 2];
    let mut run = Run::new(3, 2);
    run.message(a, b);
    run.message(b, a);
    let last = run.message(a, c);
    assert_eq!((run.clocks[c].get(2, &a), run.defined(last, 2, a)), (0, 1));
}

#[test]
fn a_reset_keeps_only_the_nodes_own_time() {
    let [mut a, mut b, mut c] = ["a", "b", "c"].map(|node| MatrixClock::new(node, 3));
    a.reset();
    assert!(!a.is_partial(), "there was nothing to lose");
    let first = a.send();
    b.receive(&first);
    b.reset();
    c.receive(&b.send());

    let cells = [1, 2, 3].map(|row| ["a", "b", "c"].map(|node| c.get(row, &node)));
    assert_eq!(cells, [[0, 2, 1], [0; 3], [0; 3]]);
    assert!(c.is_partial());
    assert_eq!(first.compare(&c), Causality::Unknown);
    assert_eq!(b.compare(&c), Causality::Before);
}

#[test]
fn a_node_that_joins_late_gets_a_column_wherever_it_sorts() {
    let [mut m, mut z] = ["m", "z"].map(|node| MatrixClock::new(node, 2));
    z.receive(&m.send());
    m.receive(&z.send());
    let mut a = MatrixClock::new("a", 2);
    assert_eq!(a.send().compare(&m), Causality::Concurrent);
    m.receive(&a.send());

    assert_eq!((m.node(), m.nodes(), m.time()), (&"m", &["a", "m", "z"][..], 3));
    assert_eq!(
        [1, 2].map(|row| ["a", "m", "z"].map(|node| m.get(row, &node))),
        [[2, 3, 2], [0, 1, 0]]
    );
}

#[test]
fn clocks_of_different_depths_work_together() {
    let [mut a, mut b, mut c, mut d] = [("a", 0), ("b", 1000), ("c", 2), ("d", 4)]
        .map(|(node, rows)| MatrixClock::new(node, rows));
    assert_eq!((a.depth(), b.depth()), (1, 64));
    b.receive(&a.send());
    c.receive(&b.send());
    d.receive(&c.send());
    assert_eq!([0, 1, 2, 3, 4, 5].map(|row| d.get(row, &"a")), [0, 1, 1, 1, 0, 0]);
}
