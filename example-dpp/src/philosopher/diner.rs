//! A philosopher's life: think, dine, and answer the neighbours all the while.
//!
//! A request is answered at once in `think`, and by the end of the meal in `dine`. So every hold
//! begins and ends inside one span, which is the span that its hop names and links to.

use std::future::pending;
use std::io::ErrorKind;
use std::pin::pin;
use std::time::Duration;

use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{Instrument, info_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::neighbour::{Arrival, Neighbour};
use super::rules::{Action, Breach, Fork, Rules};
use super::wire::{Connection, Message};
use super::witness::Witness;
use crate::report::{Failure, Report};
use crate::seat::{Habits, Peer, Plot, Seat};
use crate::table::rank;

const INBOX_CAPACITY: usize = 1024;
/// News of a wait moves on by one philosopher in this time.
const INTERIM_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Diner {
    habits: Habits,
    rules: Rules,
    witness: Witness,
    neighbours: Vec<Neighbour>,
    inbox: mpsc::Receiver<Arrival>,
    reports: mpsc::Sender<Report>,
    rng: fastrand::Rng,
    is_full: bool,
    next_interim: Instant,
    longest_hunger: Duration,
}

impl Diner {
    pub(super) fn new(
        seat: &Seat,
        connections: Vec<Connection>,
        reports: mpsc::Sender<Report>,
    ) -> Self {
        // Either way the later name has priority. An order has no cycle, until a pair is reversed.
        let has_priority = |peer: &Peer| (rank(&seat.name) > rank(&peer.name)) != peer.is_reversed;
        let first_fork = |peer| match (has_priority(peer), seat.habits.plot) {
            (true, Plot::Paper | Plot::Deadlock) => Fork::Clean,
            (false, Plot::Free) => Fork::Dirty,
            _ => Fork::Away,
        };
        let (arrivals, inbox) = mpsc::channel(INBOX_CAPACITY);
        let neighbour = |(index, link)| Neighbour::new(seat, index, link, arrivals.clone());
        let own_seed = (seat.name.bytes()).fold(seat.habits.seed, |seed, byte| {
            fastrand::Rng::with_seed(seed).u64(..) ^ u64::from(byte)
        });
        Self {
            habits: seat.habits,
            rules: Rules::new(seat.peers.iter().map(first_fork).collect()),
            witness: Witness::new(seat.peers.len()),
            neighbours: connections.into_iter().enumerate().map(neighbour).collect(),
            inbox,
            reports,
            rng: fastrand::Rng::with_seed(own_seed),
            is_full: false,
            next_interim: Instant::now() + INTERIM_EVERY,
            longest_hunger: Duration::ZERO,
        }
    }

    /// Eats every meal, stays until the neighbours have too, and gives the longest hunger.
    pub(super) async fn live(&mut self, cue: &Notify) -> Result<Duration, Failure> {
        self.tell_all(&Message::Ready { takes_interims: true }).await?;
        if self.habits.plot == Plot::Deadlock {
            self.collect_forks(cue.notified()).instrument(info_span!("dine", meal = 1)).await?;
        }
        for meal in 1..=self.habits.meals {
            if self.habits.plot == Plot::Free {
                self.think().instrument(info_span!("think")).await?;
            }
            self.dine(cue).instrument(info_span!("dine", meal)).await?;
            let _ = self.reports.try_send(Report::Meals(meal));
        }
        self.is_full = true;
        self.tell_all(&Message::Full).await?;
        let all_full = |diner: &Self| diner.neighbours.iter().all(|neighbour| neighbour.is_full);
        self.serve(pending(), all_full).instrument(info_span!("think")).await?;
        Ok(self.longest_hunger)
    }

    async fn think(&mut self) -> Result<(), Failure> {
        // Waiting for somebody who has yet to sit down is not hunger.
        let all_ready = |diner: &Self| diner.neighbours.iter().all(|neighbour| neighbour.is_ready);
        self.serve(pending(), all_ready).await?;
        let time = self.draw(self.habits.think);
        self.serve(sleep(time), |_| false).await
    }

    async fn dine(&mut self, cue: &Notify) -> Result<(), Failure> {
        self.collect_forks(pending()).await?;
        let known_meals = self.witness.begin_meal();
        // Never entered: a request that arrives now is held by all of `dine`.
        let eating = info_span!("eat");
        // Not on `dine`: Jaeger draws no critical path in a trace whose top span has a link.
        for giver in self.neighbours.iter_mut().filter_map(|neighbour| neighbour.giver.take()) {
            eating.add_link(giver);
        }
        let mut time = self.habits.eat;
        if self.habits.plot == Plot::Paper {
            self.serve(cue.notified(), |_| false).await?;
        } else {
            time = self.draw(time);
        }
        self.serve(sleep(time), |_| false).await?;
        drop(eating);

        for (neighbour, after_your_meals) in self.neighbours.iter_mut().zip(known_meals) {
            neighbour.send(&Message::Ate { after_your_meals }).await?;
        }
        let actions = self.rules.finish_meal();
        self.act(actions).await
    }

    /// Ends with every fork in hand, or else at `give_up`.
    async fn collect_forks(&mut self, give_up: impl Future<Output = ()>) -> Result<(), Failure> {
        let hungry_since = Instant::now();
        let actions = self.rules.become_hungry();
        self.act(actions).await?;
        let (mut has_given_up, starved) = (false, sleep(self.habits.starve_after));
        let end = async {
            tokio::select! {
                () = starved => {}
                () = give_up => has_given_up = true,
            }
        };
        self.serve(end, |diner| diner.rules.is_eating()).await?;
        self.longest_hunger = self.longest_hunger.max(hungry_since.elapsed());
        if self.rules.is_eating() || has_given_up {
            return Ok(());
        }
        let holders: Vec<_> = self.rules.missing().map(|n| &*self.neighbours[n].name).collect();
        Err(Failure::new(format!(
            "starved: no fork from {} in {} (--starve-after)",
            holders.join(", "),
            humantime::format_duration(self.habits.starve_after),
        )))
    }

    /// Handles messages until `event` happens or `is_over` holds.
    async fn serve(
        &mut self,
        event: impl Future<Output = ()>,
        is_over: impl Fn(&Self) -> bool,
    ) -> Result<(), Failure> {
        let mut event = pin!(event);
        while !is_over(self) {
            tokio::select! {
                Some(arrival) = self.inbox.recv() => self.handle(arrival).await?,
                () = sleep_until(self.next_interim), if !self.is_full => self.send_interims().await?,
                () = &mut event => break,
            }
        }
        Ok(())
    }

    async fn send_interims(&mut self) -> Result<(), Failure> {
        self.next_interim = Instant::now() + INTERIM_EVERY;
        for neighbour in &mut self.neighbours {
            neighbour.send_interim().await?;
        }
        Ok(())
    }

    async fn handle(&mut self, (from, arrival): Arrival) -> Result<(), Failure> {
        let neighbour = &mut self.neighbours[from];
        let blame = |deed: &str| Failure::new(format!("{} {deed}", neighbour.name));
        match arrival {
            Ok(Some(Message::Ready { takes_interims })) => {
                (neighbour.is_ready, neighbour.takes_interims) = (true, takes_interims);
            }
            Ok(Some(Message::Holding { headers })) => neighbour.interim_arrived(&headers),
            Ok(Some(Message::Full)) => neighbour.is_full = true,
            Ok(Some(Message::Request)) => {
                let actions =
                    self.rules.on_request(from).map_err(|Breach| blame("asked out of turn"))?;
                neighbour.request_arrived();
                self.act(actions).await?;
                if self.habits.plot == Plot::Paper {
                    let _ = self.reports.send(Report::Asked).await;
                }
            }
            Ok(Some(Message::Fork { headers })) => {
                self.rules.on_fork(from).map_err(|Breach| blame("sent a fork out of turn"))?;
                neighbour.fork_arrived(&headers);
            }
            Ok(Some(Message::Ate { after_your_meals })) => {
                if !self.witness.neighbour_ate(from, after_your_meals) {
                    return Err(blame("ate at the same time as this philosopher"));
                }
            }
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                return Err(blame(&format!("sent no known message: {:?}", error.to_string())));
            }
            Ok(None) | Err(_) if neighbour.is_full && self.is_full => {}
            Ok(None) | Err(_) => return Err(neighbour.left()),
        }
        Ok(())
    }

    async fn act(&mut self, actions: Vec<Action>) -> Result<(), Failure> {
        for action in actions {
            match action {
                Action::Request(to) => self.neighbours[to].request_fork().await?,
                Action::Give(to) => self.neighbours[to].give_fork().await?,
            }
        }
        Ok(())
    }

    async fn tell_all(&mut self, message: &Message) -> Result<(), Failure> {
        for neighbour in &mut self.neighbours {
            neighbour.send(message).await?;
        }
        Ok(())
    }

    /// An exponentially distributed time.
    fn draw(&mut self, mean: Duration) -> Duration {
        mean.mul_f64((1.0 - self.rng.f64()).ln().abs())
    }
}
