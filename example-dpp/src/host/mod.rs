//! Runs a whole table on loopback, with a process for each philosopher.

pub(crate) mod child;

use std::io;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use tokio::io::BufReader;
use tokio::process::{Child, ChildStdout, Command};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::audience::Audience;
use crate::lines;
use crate::report::{Failure, Report};
use crate::seat::{Habits, Peer, Plot, Seat};
use crate::table::Table;
use child::Order;

/// The hidden subcommand that runs [`child::run`].
pub(crate) const CHILD_COMMAND: &str = "seated";
const REPORTS_IN_FLIGHT: usize = 256;
/// How long a knock-on failure waits for its cause, which first flushes its telemetry.
const CAUSE_TIMEOUT: Duration = Duration::from_secs(15);

/// A child's index, and its report. `None` if it stopped short of its last one.
type Heard = (usize, Option<Report>);

pub(crate) struct Host<'a> {
    table: &'a Table,
    habits: Habits,
    children: Vec<Child>,
}

impl<'a> Host<'a> {
    pub(crate) fn new(table: &'a Table, habits: Habits) -> Self {
        Self { table, habits, children: Vec::new() }
    }

    /// Runs until every philosopher has finished or one fails. Call [`clear`](Self::clear) after it.
    pub(crate) async fn run(&mut self, audience: &mut Audience) -> anyhow::Result<()> {
        let (sender, mut heard) = mpsc::channel(REPORTS_IN_FLIGHT);
        for (index, place) in self.table.places.iter().enumerate() {
            let mut child =
                spawn(&place.name).with_context(|| format!("cannot start {}", place.name))?;
            let output = child.stdout.take().context("a child has no stdout")?;
            tokio::spawn(listen(index, output, sender.clone()));
            self.children.push(child);
        }
        drop(sender);

        let mut addresses = vec![String::new(); self.children.len()];
        let mut requests = 0;
        while let Some((index, report)) = heard.recv().await {
            match report {
                Some(Report::Listening(address)) => {
                    addresses[index] = address.to_string();
                    if !addresses.iter().any(String::is_empty) {
                        self.order_all(|host, at| Order::Sit(host.seat(at, &addresses))).await;
                    }
                }
                // In the paper's case each fork is asked for once, and no meal ends until all have been.
                Some(Report::Asked) => {
                    requests += 1;
                    if requests == self.table.forks() {
                        self.order_all(|_, _| Order::Cue).await;
                    }
                }
                Some(Report::Failed(failure)) if failure.is_knock_on => {
                    let cause = timeout(CAUSE_TIMEOUT, first_cause(&mut heard)).await;
                    let knock_on = (index, Some(Report::Failed(failure)));
                    bail!(self.explain(cause.ok().flatten().unwrap_or(knock_on)).await);
                }
                Some(Report::Failed(_)) | None => bail!(self.explain((index, report)).await),
                Some(report) => {
                    if self.habits.plot == Plot::Deadlock && report.is_deadlock() {
                        self.order_all(|_, _| Order::Cue).await;
                    }
                    audience.hear(&self.table.places[index].name, report).await?;
                }
            }
        }
        Ok(())
    }

    /// Ends every child that is still running, and waits until it has gone.
    pub(crate) async fn clear(mut self) {
        for child in &mut self.children {
            let _ = child.start_kill();
        }
        for child in &mut self.children {
            let _ = child.wait().await;
        }
    }

    fn seat(&self, index: usize, addresses: &[String]) -> Seat {
        let (places, usual) = (&self.table.places, self.habits);
        let place = &places[index];
        let peer = |&n: &usize| Peer {
            name: places[n].name.clone(),
            address: addresses[n].clone(),
            // The fork between the first and the last closes the cycle.
            is_reversed: usual.plot == Plot::Deadlock && n.abs_diff(index) == places.len() - 1,
        };
        let (eat, think) = (place.eat.unwrap_or(usual.eat), place.think.unwrap_or(usual.think));
        Seat {
            name: place.name.clone(),
            peers: place.neighbours.iter().map(peer).collect(),
            habits: Habits { eat, think, ..usual },
        }
    }

    async fn order_all(&mut self, order: impl Fn(&Self, usize) -> Order) {
        for index in 0..self.children.len() {
            let order = order(self, index);
            if let Some(input) = &mut self.children[index].stdin {
                // A child that has died shows in its reports.
                let _ = lines::write(input, &order).await;
            }
        }
    }

    async fn explain(&mut self, (index, report): Heard) -> anyhow::Error {
        let name = &self.table.places[index].name;
        if let Some(Report::Failed(failure)) = report {
            return anyhow!("{name}: {}", failure.reason);
        }
        // Waiting closes its stdin, which ends a child that was only talking nonsense.
        match self.children[index].wait().await {
            Ok(status) => anyhow!("{name} crashed ({status})"),
            Err(error) => anyhow!("{name} crashed ({error})"),
        }
    }
}

/// The name is there to be seen in a list of processes.
fn spawn(name: &str) -> io::Result<Child> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args([CHILD_COMMAND, "--", name]).stdin(Stdio::piped()).stdout(Stdio::piped());
    // Ctrl-C then reaches only the host, which would otherwise see crashes.
    #[cfg(unix)]
    command.process_group(0);
    command.kill_on_drop(true).spawn()
}

async fn listen(index: usize, output: ChildStdout, heard: mpsc::Sender<Heard>) {
    let mut output = BufReader::new(output);
    loop {
        let report = lines::read(&mut output).await.ok().flatten();
        let is_last = matches!(report, None | Some(Report::Finished(_) | Report::Failed(_)));
        if heard.send((index, report)).await.is_err() || is_last {
            break;
        }
    }
}

async fn first_cause(heard: &mut mpsc::Receiver<Heard>) -> Option<Heard> {
    loop {
        let (index, report) = heard.recv().await?;
        if matches!(report, None | Some(Report::Failed(Failure { is_knock_on: false, .. }))) {
            return Some((index, report));
        }
    }
}
