//! Chandy and Misra's protocol, as a discrete-event simulation.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::history::{History, Micros, Request, RequestId, Step};
use super::workload::Workload;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Thinking,
    Hungry,
    Eating,
}

#[derive(Clone, Default)]
struct Philosopher {
    state: State,
    meals: usize,
    /// By neighbour.
    forks: BTreeMap<usize, Fork>,
}

/// One philosopher's side of a fork.
#[derive(Clone, Default)]
struct Fork {
    here: bool,
    clean: bool,
    postponed: Option<RequestId>,
    /// When our last message to the neighbour arrives.
    last_arrival: Micros,
}

enum Event {
    GetHungry(usize),
    FinishEating(usize),
    RequestArrives(RequestId),
    ForkArrives(RequestId),
}

struct Table<'a> {
    workload: &'a Workload,
    random: Rng,
    seats: Vec<Philosopher>,
    now: Micros,
    /// By time, and then in the order in which they were planned.
    agenda: BTreeMap<(Micros, usize), Event>,
    planned: usize,
    history: History,
}

pub(super) fn play(workload: &Workload) -> History {
    let nodes = workload.graph.nodes();
    let mut table = Table {
        workload,
        random: Rng::with_seed(workload.seed),
        seats: vec![Philosopher::default(); nodes],
        now: 0,
        agenda: BTreeMap::new(),
        planned: 0,
        history: History { nodes, ..History::default() },
    };
    for (low, high) in workload.graph.edges(&mut table.random) {
        table.seats[low].forks.insert(high, Fork::default());
        table.seats[high].forks.insert(low, Fork { here: true, ..Fork::default() });
    }
    (0..nodes).for_each(|node| table.plan_after(workload.thinking, Event::GetHungry(node)));
    while let Some(((now, _), event)) = table.agenda.pop_first() {
        table.now = now;
        match event {
            Event::GetHungry(node) => table.get_hungry(node),
            Event::FinishEating(node) => table.finish_eating(node),
            Event::RequestArrives(id) => table.request_arrives(id),
            Event::ForkArrives(id) => table.fork_arrives(id),
        }
    }
    assert!(table.seats.iter().all(|seat| seat.meals == workload.meals), "somebody starved");
    table.history
}

impl Table<'_> {
    fn get_hungry(&mut self, node: usize) {
        self.seats[node].state = State::Hungry;
        for (neighbour, fork) in self.seats[node].forks.clone() {
            if !fork.here {
                self.ask(node, neighbour);
            }
        }
        self.try_to_eat(node);
    }

    fn ask(&mut self, waiter: usize, holder: usize) {
        let id = self.history.requests.len();
        let request = Request { waiter, holder, asked: self.now, ..Request::default() };
        self.history.requests.push(request);
        self.note(Step::Ask(id));
        self.send(waiter, holder, Event::RequestArrives(id));
    }

    fn request_arrives(&mut self, id: RequestId) {
        self.note(Step::Arrive(id));
        let request = &mut self.history.requests[id];
        request.arrived = self.now;
        let (waiter, holder) = (request.waiter, request.holder);
        let state = self.seats[holder].state;
        let fork = self.seats[holder].forks.entry(waiter).or_default();
        if fork.clean || state == State::Eating {
            fork.postponed = Some(id);
            request.behind_collection = state == State::Hungry;
            return;
        }
        self.hand_off(id);
        if state == State::Hungry {
            self.ask(holder, waiter);
        }
    }

    fn hand_off(&mut self, id: RequestId) {
        self.note(Step::HandOff(id));
        self.history.requests[id].handed_off = self.now;
        let Request { waiter, holder, .. } = self.history.requests[id];
        let fork = self.fork(holder, waiter);
        assert!(fork.here, "a fork was in two places");
        (fork.here, fork.postponed) = (false, None);
        self.send(holder, waiter, Event::ForkArrives(id));
    }

    fn fork_arrives(&mut self, id: RequestId) {
        self.note(Step::Grant(id));
        self.history.requests[id].granted = self.now;
        let Request { waiter, holder, .. } = self.history.requests[id];
        for postponed in self.postponed(waiter) {
            self.history.requests[postponed].behind.push(id);
        }
        let fork = self.fork(waiter, holder);
        (fork.here, fork.clean) = (true, true);
        self.try_to_eat(waiter);
    }

    fn try_to_eat(&mut self, node: usize) {
        if self.seats[node].forks.values().all(|fork| fork.here) {
            self.seats[node].state = State::Eating;
            self.plan_after(1.0, Event::FinishEating(node));
        }
    }

    fn finish_eating(&mut self, node: usize) {
        let seat = &mut self.seats[node];
        seat.state = State::Thinking;
        seat.meals += 1;
        seat.forks.values_mut().for_each(|fork| fork.clean = false);
        if seat.meals < self.workload.meals {
            self.plan_after(self.workload.thinking, Event::GetHungry(node));
        }
        self.postponed(node).into_iter().for_each(|id| self.hand_off(id));
        if self.random.f64() < self.workload.restarts {
            self.note(Step::Restart(node));
        }
    }

    fn postponed(&self, node: usize) -> Vec<RequestId> {
        self.seats[node].forks.values().filter_map(|fork| fork.postponed).collect()
    }

    fn fork(&mut self, node: usize, neighbour: usize) -> &mut Fork {
        self.seats[node].forks.entry(neighbour).or_default()
    }

    fn send(&mut self, from: usize, to: usize, event: Event) {
        let earliest = self.now + self.workload.transit.draw(&mut self.random);
        let fork = self.fork(from, to);
        let arrival = fork.last_arrival.max(earliest);
        fork.last_arrival = arrival;
        self.plan(arrival, event);
    }

    fn plan_after(&mut self, mean_seconds: f64, event: Event) {
        let seconds = -mean_seconds * (1.0 - self.random.f64()).ln();
        self.plan(self.now + 1 + (seconds * 1e6) as Micros, event);
    }

    fn plan(&mut self, at: Micros, event: Event) {
        self.planned += 1;
        self.agenda.insert((at, self.planned), event);
    }

    fn note(&mut self, step: Step) {
        self.history.steps.push((self.now, step));
    }
}
