//! The generalized dining philosophers, one process each, who work out whom they waited for.

mod audience;
mod host;
mod lines;
mod options;
mod philosopher;
mod report;
mod seat;
mod signals;
mod table;
mod words;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, anyhow, bail, ensure};
use clap::Parser;
use tokio::net::TcpListener;

use audience::{Audience, Ending};
use host::Host;
use options::{Options, Role, Shape, Single};
use report::Report;
use seat::{Habits, Plot, Seat};
use signals::{Interrupted, unless_interrupted};
use table::{Table, file, shapes};
use words::{aside, counted};

const DEFAULT_NODES: usize = 8;
const DEFAULT_DEADLOCK_NODES: usize = 5;
/// Two philosophers share only one fork, and a cycle must fit in a stamp.
const DEADLOCK_NODES: RangeInclusive<usize> = 3..=16;

fn main() -> ExitCode {
    let Err(error) = run(Options::parse()) else { return ExitCode::SUCCESS };
    if let Some(interrupted) = error.downcast_ref::<Interrupted>() {
        return interrupted.exit_code();
    }
    // Whoever reads our output, such as `head`, has seen enough.
    if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    aside(&format!("error: {error:#}\n"));
    ExitCode::FAILURE
}

fn run(options: Options) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        match options.role {
            None => run_table(&options).await,
            Some(Role::Philosopher(single)) => unless_interrupted(run_single(single)).await,
            Some(Role::Child { name }) => host::child::run().await.context(name),
        }
    });
    // A read of stdin, or a write to a full pipe, may never return.
    runtime.shutdown_background();
    result
}

async fn run_table(options: &Options) -> anyhow::Result<()> {
    let mut habits = options.common.habits();
    let (table, ending) = if options.deadlock {
        let nodes = options.nodes.unwrap_or(DEFAULT_DEADLOCK_NODES);
        let (least, most) = DEADLOCK_NODES.into_inner();
        ensure!(DEADLOCK_NODES.contains(&nodes), "--deadlock needs --nodes from {least} to {most}");
        aside(&format!(
            "{nodes} philosophers each hold one fork and wait for the next one's. \
             That is a deadlock once it has stood for the stall time.\n"
        ));
        habits = Habits { meals: 0, plot: Plot::Deadlock, ..habits };
        (shapes::ring(nodes), Ending::Deadlock)
    } else if options.is_paper_case() {
        habits = Habits { meals: 1, plot: Plot::Paper, ..habits };
        (shapes::paper(), Ending::Paper)
    } else {
        let (table, kind) = lay_table(options, habits.seed)?;
        let philosophers = counted(table.places.len() as u64, "philosopher");
        let title = format!("{kind}, {philosophers}, {}", counted(table.forks() as u64, "fork"));
        (table, Ending::Summary { title })
    };
    let mut audience = Audience::new(options.common.json, habits.meals * table.places.len() as u64);
    let mut host = Host::new(&table, habits);
    let result = unless_interrupted(async {
        host.run(&mut audience).await?;
        audience.conclude(ending).await
    })
    .await;
    host.clear().await;
    result
}

fn lay_table(options: &Options, seed: u64) -> anyhow::Result<(Table, String)> {
    if let Some(path) = &options.table_file {
        let name = path.display().to_string();
        return Ok((read_table(path).context(name.clone())?, name));
    }
    let nodes = options.nodes.unwrap_or(DEFAULT_NODES);
    let (table, kind) = match options.table.unwrap_or(Shape::Ring) {
        Shape::Ring => (shapes::ring(nodes), "Ring"),
        Shape::Grid => (shapes::grid(nodes), "Grid"),
        Shape::Complete => (shapes::complete(nodes), "Complete graph"),
        Shape::Random => (shapes::random(nodes, seed), "Random graph"),
    };
    Ok((table, kind.to_owned()))
}

fn read_table(path: &Path) -> anyhow::Result<Table> {
    let mut bytes = Vec::new();
    File::open(path)?.take(file::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    file::parse(&bytes).map_err(|mistake| anyhow!(mistake))
}

async fn run_single(Single { name, listen, peers, common }: Single) -> anyhow::Result<()> {
    let mut names = BTreeSet::from([&name]);
    for peer in &peers {
        ensure!(names.insert(&peer.name), "--peer {}: that name is already taken", peer.name);
    }
    let listener =
        TcpListener::bind(&listen).await.with_context(|| format!("cannot listen on {listen}"))?;
    let title = format!("{name}, with {}", counted(peers.len() as u64, "neighbour"));
    aside(&format!("{title}, listens on {}\n", listener.local_addr()?));

    let seat = Seat { name: name.clone(), peers, habits: common.habits() };
    let mut audience = Audience::new(common.json, seat.habits.meals);
    let mut reports = philosopher::start(seat, listener, Default::default());
    while let Some(report) = reports.recv().await {
        match report {
            Report::Failed(failure) => bail!("{name}: {}", failure.reason),
            Report::Finished(_) => {
                audience.hear(&name, report).await?;
                break;
            }
            _ => audience.hear(&name, report).await?,
        }
    }
    audience.conclude(Ending::Summary { title }).await
}
