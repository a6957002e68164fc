//! One philosopher, which has its process to itself.

mod diner;
mod neighbour;
mod own_spans;
mod rules;
mod telemetry;
#[cfg(test)]
mod tests;
mod wire;
mod witness;

use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::sync::{Notify, mpsc};
use tokio::task::spawn_blocking;

use crate::report::{Failure, Finished, Report, columns};
use crate::seat::{Plot, Seat};
use diner::Diner;
use telemetry::Telemetry;

const REPORTS_IN_FLIGHT: usize = 256;

/// Starts the philosopher. Its last report is `Finished` or `Failed`. The seat's [`Plot`] says what
/// `cue` is for.
pub(crate) fn start(seat: Seat, listener: TcpListener, cue: Arc<Notify>) -> mpsc::Receiver<Report> {
    let (reports, receiver) = mpsc::channel(REPORTS_IN_FLIGHT);
    tokio::spawn(async move {
        let last = match tokio::spawn(run(seat, listener, cue, reports.clone())).await {
            Ok(result) => result.map_or_else(Report::Failed, Report::Finished),
            Err(panic) => Report::Failed(Failure::new(panic)),
        };
        let _ = reports.send(last).await;
    });
    receiver
}

async fn run(
    seat: Seat,
    listener: TcpListener,
    cue: Arc<Notify>,
    reports: mpsc::Sender<Report>,
) -> Result<Finished, Failure> {
    let telemetry = Telemetry::install(&seat.name, reports.clone())?;
    let connections = wire::connect(&seat, listener).await?;
    let mut diner = Diner::new(&seat, connections, reports);
    let life = diner.live(&cue).await;
    if seat.habits.plot == Plot::Deadlock && life.is_ok() {
        // The process ends with its wait open. Dropped, it would be reported again, as cancelled.
        std::mem::forget(diner);
    } else {
        drop(diner);
    }
    let clock = columns(&telemetry.handle().process_clock());
    // After a failure too, when the last chains matter most. The runtime must go on meanwhile.
    let losses = spawn_blocking(|| telemetry.shut_down()).await.map_err(Failure::new)?;
    Ok(Finished { meals: seat.habits.meals, longest_hunger: life?, clock, losses })
}
