//! The paper's six philosophers.

use std::collections::BTreeMap;

use tracing::{Span, info_span};
use waitchain::clock::Causality;
use waitchain::{Chain, Outcome};

use crate::chains::{cells, root_and_culprit};
use crate::network::{Network, Process, deliver};

/// Each fork as (holder, waiter), with the millisecond at which it is sent. It arrives one later.
const FORKS: [(usize, usize, u64); 8] = [
    (6, 1, 600),
    (6, 5, 602),
    (6, 4, 604),
    (5, 4, 650),
    (4, 3, 700),
    (3, 1, 750),
    (3, 2, 752),
    (2, 1, 800),
];

/// The philosophers, from p1 on, once they have all eaten; and the longest stamp that they sent.
fn dine() -> (Vec<Process>, usize) {
    let network = Network::default();
    let table: Vec<Process> = (1..=6)
        .map(|seat| network.process_with(&format!("p{seat}"), |set| set.max_depth(5).causal(true)))
        .collect();
    let meals: Vec<Span> = table.iter().map(|seat| seat.run(|| info_span!("dine"))).collect();
    let seat = |number: usize| (&table[number - 1], meals[number - 1].enter());

    let mut waits = BTreeMap::new();
    for (holder, waiter, _) in FORKS {
        waits.insert((holder, waiter), seat(waiter).0.wait(&format!("fork p{waiter}-p{holder}")));
    }
    network.at(1);
    let holds = FORKS.map(|(holder, ..)| seat(holder).0.hold());
    let mut longest = 0;
    for ((holder, waiter, sent), hold) in FORKS.into_iter().zip(holds) {
        network.at(sent);
        let text = seat(holder).0.stamp(hold);
        longest = longest.max(text.len());
        network.at(sent + 1);
        deliver(waits.remove(&(holder, waiter)).unwrap(), &text);
    }
    (table, longest)
}

#[test]
fn p1_has_chains_of_lengths_1_4_and_5() {
    let (table, _) = dine();
    let chains = table[0].chains();
    let summary = |chain: &Chain| (chain.length, chain.too_long, chain.overflow, chain.truncated);
    assert_eq!(
        chains.iter().map(summary).collect::<Vec<_>>(),
        [(1, false, false, false), (4, true, false, false), (5, true, false, false)]
    );

    let longest = &chains[2];
    assert_eq!(longest.outcome, Outcome::Granted);
    assert_eq!(root_and_culprit(longest), ("p6", Some("p6")));
    assert_eq!(cells(longest), "1:p2=2 2:p3=3 3:p4=3 4:p5=2 4:p6=3 5:p6=2");
    let spans: Vec<_> = longest.hops.iter().map(|hop| hop.holder.span().unwrap()).collect();
    assert_eq!(spans, [1, 2, 3, 5, 4, 5].map(|index| table[index].context));
    assert!(longest.hops.iter().all(|hop| hop.holder.call_site().is_some()));
    assert_eq!(
        longest.to_string(),
        "\
p1 (dine) waited 801 ms for fork p1-p2: granted, length 5, too long
  fork p1-p2 held by p2 (dine)       ░░░░░░░░░░░░░░░░░░░█    49 ms own
  └ fork p2-p3 held by p3 (dine)     ░░░░░░░░░░░░░░░░░░█     52 ms own
   └ fork p3-p4 held by p4 (dine)    ░░░░░░░░░░░░░░░░██      50 ms own
    └ fork p4-p6 held by p6 (dine)   ███████████████        604 ms own  ← culprit
    └ fork p4-p5 held by p5 (dine)   ░░░░░░░░░░░░░░░█        48 ms own
     └ fork p5-p6 held by p6 (dine)  ███████████████        602 ms own  root"
    );
}

#[test]
fn p1s_process_clock_is_the_papers_matrix() {
    let (table, _) = dine();
    let clock = table[0].handle.process_clock();
    let row = |row| table.iter().map(|seat| clock.get(row, seat.handle.node())).collect::<Vec<_>>();
    let expected = [
        [3, 2, 3, 3, 2, 3],
        [0, 0, 3, 3, 2, 3],
        [0, 0, 0, 3, 2, 3],
        [0, 0, 0, 0, 2, 3],
        [0, 0, 0, 0, 0, 2],
    ];
    assert_eq!([1, 2, 3, 4, 5].map(row), expected);
    assert!(!clock.is_partial());
    assert_eq!(table[0].chains()[2].process_clock, Some(clock));
}

#[test]
fn process_clocks_order_chains_from_different_hosts() {
    let (table, _) = dine();
    let clocks =
        |seat: usize| table[seat - 1].chains().into_iter().map(|c| c.process_clock.unwrap());
    let (p1, p5): (Vec<_>, Vec<_>) = (clocks(1).collect(), clocks(5).collect());
    assert_eq!(p5[0].compare(&p1[0]), Causality::Concurrent);
    assert_eq!(p5[0].compare(&p1[1]), Causality::Before);
}

#[test]
fn the_longest_stamp_is_at_most_700_characters() {
    let (_, longest) = dine();
    assert!(longest <= 700, "{longest} characters");
}
