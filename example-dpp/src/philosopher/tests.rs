//! Whole tables of [`Rules`] and [`Witness`]es, under seeded schedules.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

use super::rules::{Action, Breach, Fork, Rules};
use super::witness::Witness;
use crate::table::{Table, shapes};

const MEALS: u64 = 6;

enum Message {
    Request,
    Fork,
    Ate(u64),
}

enum State {
    Thinking,
    Hungry,
    Eating(Vec<u64>),
}

struct Diner {
    rules: Rules,
    witness: Witness,
    state: State,
    meals: u64,
    /// For each neighbour whose request has arrived, the meals begun here since.
    overtook: BTreeMap<usize, u64>,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Findings {
    ate_together: bool,
    witness_objected: bool,
    starved: bool,
    most_overtakes: u64,
}

struct Simulation<'a> {
    table: &'a Table,
    diners: Vec<Diner>,
    /// By sender and receiver; never empty.
    in_transit: BTreeMap<(usize, usize), VecDeque<Message>>,
    findings: Findings,
}

impl Simulation<'_> {
    /// `first_fork(a, b)` is how `a` starts with the fork that it shares with `b`.
    fn run(table: &Table, seed: u64, first_fork: impl Fn(usize, usize) -> Fork) -> Findings {
        let diners = table.places.iter().enumerate().map(|(a, place)| Diner {
            rules: Rules::new(place.neighbours.iter().map(|&b| first_fork(a, b)).collect()),
            witness: Witness::new(place.neighbours.len()),
            state: State::Thinking,
            meals: 0,
            overtook: BTreeMap::new(),
        });
        let (in_transit, findings) = Default::default();
        let mut simulation = Simulation { table, diners: diners.collect(), in_transit, findings };
        let mut rng = Rng::with_seed(seed);
        while simulation.step(&mut rng) {}
        let starved = simulation.diners.iter().any(|diner| diner.meals < MEALS);
        Findings { starved, ..simulation.findings }
    }

    fn step(&mut self, rng: &mut Rng) -> bool {
        let can_move = |diner: &Diner| diner.meals < MEALS && !matches!(diner.state, State::Hungry);
        let movers: Vec<_> =
            (0..self.diners.len()).filter(|&a| can_move(&self.diners[a])).collect();
        let Some(choice) = rng.choice(0..movers.len() + self.in_transit.len()) else {
            return false;
        };
        let at = match movers.get(choice) {
            Some(&at) => self.change_state(at),
            None => self.deliver(choice - movers.len()),
        };
        if matches!(self.diners[at].state, State::Hungry) && self.diners[at].rules.is_eating() {
            self.begin_meal(at);
        }
        true
    }

    fn begin_meal(&mut self, at: usize) {
        let is_eating = |&other: &usize| matches!(self.diners[other].state, State::Eating(_));
        self.findings.ate_together |= self.table.places[at].neighbours.iter().any(is_eating);
        let diner = &mut self.diners[at];
        diner.state = State::Eating(diner.witness.begin_meal());
        for meals in diner.overtook.values_mut() {
            *meals += 1;
            self.findings.most_overtakes = self.findings.most_overtakes.max(*meals);
        }
    }

    fn change_state(&mut self, at: usize) -> usize {
        let actions = match std::mem::replace(&mut self.diners[at].state, State::Hungry) {
            State::Eating(known) => {
                for (neighbour, meals) in known.into_iter().enumerate() {
                    self.send(at, neighbour, Message::Ate(meals));
                }
                let diner = &mut self.diners[at];
                (diner.state, diner.meals) = (State::Thinking, diner.meals + 1);
                diner.rules.finish_meal()
            }
            _ => self.diners[at].rules.become_hungry(),
        };
        self.act(at, actions);
        at
    }

    fn deliver(&mut self, channel: usize) -> usize {
        let (&(sender, at), queue) = self.in_transit.iter_mut().nth(channel).unwrap();
        let message = queue.pop_front().unwrap();
        self.in_transit.retain(|_, queue| !queue.is_empty());
        let from = self.table.places[at].neighbours.iter().position(|&n| n == sender).unwrap();
        let diner = &mut self.diners[at];
        match message {
            Message::Request => {
                diner.overtook.insert(from, 0);
                let actions = diner.rules.on_request(from).unwrap();
                self.act(at, actions);
            }
            Message::Fork => diner.rules.on_fork(from).unwrap(),
            Message::Ate(meals) => {
                self.findings.witness_objected |= !diner.witness.neighbour_ate(from, meals);
            }
        }
        at
    }

    fn act(&mut self, at: usize, actions: Vec<Action>) {
        for action in actions {
            match action {
                Action::Request(to) => self.send(at, to, Message::Request),
                Action::Give(to) => {
                    assert!(self.diners[at].overtook.remove(&to).is_some(), "nobody asked");
                    self.send(at, to, Message::Fork);
                }
            }
        }
    }

    fn send(&mut self, at: usize, neighbour: usize, message: Message) {
        let to = self.table.places[at].neighbours[neighbour];
        self.in_transit.entry((at, to)).or_default().push_back(message);
    }
}

#[test]
fn everybody_eats_and_never_beside_a_neighbour() {
    for seed in 0..200 {
        let nodes = 2 + seed as usize % 9;
        let shapes = [shapes::ring, shapes::grid, shapes::complete].map(|shape| shape(nodes));
        for table in shapes.iter().chain([&shapes::random(nodes, seed)]) {
            let found =
                Simulation::run(table, seed, |a, b| if a < b { Fork::Dirty } else { Fork::Away });
            let sound = Findings { most_overtakes: found.most_overtakes.min(1), ..<_>::default() };
            assert_eq!(found, sound, "seed {seed}: {table:?}");
        }
    }
}

#[test]
fn the_witness_objects_whenever_copied_forks_let_neighbours_eat_together() {
    let runs = (0..100).map(|seed| Simulation::run(&shapes::ring(3), seed, |_, _| Fork::Dirty));
    let clashes: Vec<_> = runs.filter(|found| found.ate_together).collect();
    assert!(clashes.len() > 50);
    assert!(clashes.iter().all(|found| found.witness_objected));
}

#[test]
fn a_cycle_of_priorities_can_starve_the_table() {
    let cyclic = |a, b| if (a + 1) % 3 == b { Fork::Clean } else { Fork::Away };
    assert!((0..100).any(|seed| Simulation::run(&shapes::ring(3), seed, cyclic).starved));
}

#[test]
fn messages_out_of_turn_are_breaches() {
    let mut rules = Rules::new(vec![Fork::Away, Fork::Clean]);
    assert_eq!(rules.on_fork(0), Err(Breach));
    assert_eq!(rules.become_hungry(), [Action::Request(0)]);
    assert_eq!(rules.on_request(0), Err(Breach));
    assert_eq!(rules.on_fork(1), Err(Breach));
    assert_eq!(rules.on_request(1), Ok(Vec::new()));
    assert_eq!(rules.on_request(1), Err(Breach));
}
