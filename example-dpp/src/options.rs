//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};

use crate::host::CHILD_COMMAND;
use crate::seat::{Habits, Peer, Plot};
use crate::table::{MAX_PHILOSOPHERS, parse_duration, parse_name};

const DEFAULT_MEALS: u64 = 20;
const DEFAULT_PACE: Duration = Duration::from_millis(10);

/// Dining philosophers, one process each, who work out whom they waited for.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
#[command(after_help = "With no option from --table to --seed, runs the paper's six-node case.
Set OTEL_EXPORTER_OTLP_ENDPOINT to export spans and metrics too.")]
pub(crate) struct Options {
    #[command(subcommand)]
    pub(crate) role: Option<Role>,
    /// ring (the default), grid, complete or random
    #[arg(long, value_name = "SHAPE", hide_possible_values = true)]
    pub(crate) table: Option<Shape>,
    /// How many philosophers [default: 8, or 5 with --deadlock]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(2..=MAX_PHILOSOPHERS as u64))]
    pub(crate) nodes: Option<usize>,
    /// Who needs what, in TOML: `[name]`, then `needs = ["disk", ...]`
    #[arg(long, value_name = "FILE", conflicts_with_all = ["table", "nodes"])]
    pub(crate) table_file: Option<PathBuf>,
    /// Start a ring whose priorities form a cycle, print its deadlock, and exit
    #[arg(long, conflicts_with_all = ["table", "table_file", "meals", "eat", "think", "seed"])]
    pub(crate) deadlock: bool,
    #[command(flatten)]
    pub(crate) common: Common,
}

#[derive(Subcommand)]
pub(crate) enum Role {
    /// Run one philosopher, at a table that may span machines
    Philosopher(Single),
    #[command(name = CHILD_COMMAND, hide = true)]
    Child { name: String },
}

#[derive(Args)]
pub(crate) struct Single {
    /// This philosopher's name, which is also its service name
    #[arg(long, value_parser = parse_name)]
    pub(crate) name: String,
    /// Where its neighbours reach it
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    pub(crate) listen: String,
    /// A neighbour, which must name this philosopher too; once for each
    #[arg(long = "peer", value_name = "NAME=HOST:PORT", value_parser = parse_peer, required = true)]
    pub(crate) peers: Vec<Peer>,
    #[command(flatten)]
    pub(crate) common: Common,
}

#[derive(Args)]
pub(crate) struct Common {
    /// Meals for each philosopher [default: 20]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    meals: Option<u64>,
    /// The mean time of a meal [default: 10ms]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    eat: Option<Duration>,
    /// The mean time between meals [default: 10ms]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    think: Option<Duration>,
    /// Decides those times, and a random table [default: 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Fail if a philosopher is hungry for this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "60s")]
    starve_after: Duration,
    /// Fail if a neighbour has not been met by then
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "5m")]
    connect_timeout: Duration,
    /// Print each chain as a line of JSON, and nothing else, on stdout
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Shape {
    Ring,
    Grid,
    Complete,
    Random,
}

impl Options {
    pub(crate) fn is_paper_case(&self) -> bool {
        let Common { meals, eat, think, seed, .. } = self.common;
        let has_table = self.table.is_some() || self.nodes.is_some() || self.table_file.is_some();
        !has_table && meals.or(seed).is_none() && eat.or(think).is_none()
    }
}

impl Common {
    pub(crate) fn habits(&self) -> Habits {
        Habits {
            meals: self.meals.unwrap_or(DEFAULT_MEALS),
            eat: self.eat.unwrap_or(DEFAULT_PACE),
            think: self.think.unwrap_or(DEFAULT_PACE),
            seed: self.seed.unwrap_or_default(),
            starve_after: self.starve_after,
            connect_timeout: self.connect_timeout,
            plot: Plot::Free,
        }
    }
}

fn parse_peer(text: &str) -> Result<Peer, String> {
    let (name, address) = text.split_once('=').ok_or("write it as in p2=127.0.0.1:7002")?;
    Ok(Peer { name: parse_name(name)?, address: parse_address(address)?, is_reversed: false })
}

fn parse_address(text: &str) -> Result<String, String> {
    match text.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("give a host and a port, as in 127.0.0.1:7002".into()),
    }
}
