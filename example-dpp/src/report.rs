//! What a philosopher tells whoever started it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use waitchain::clock::MatrixClock;
use waitchain::{Chain, Hop, Node, Outcome};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Report {
    Listening(SocketAddr),
    /// A request has arrived, in the paper's case.
    Asked,
    /// Meals so far. Some of these are skipped when the reader is slow.
    Meals(u64),
    Chain {
        record: Box<Record>,
        waterfall: String,
    },
    Finished(Finished),
    Failed(Failure),
}

/// A line of `--json`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) node: String,
    resource: String,
    pub(crate) outcome: String,
    pub(crate) length: usize,
    pub(crate) too_long: bool,
    pub(crate) overflow: bool,
    truncated: bool,
    pub(crate) waited_ms: f64,
    root: Option<String>,
    pub(crate) culprit: Option<String>,
    pub(crate) culprit_resource: Option<String>,
    clock: Vec<CellRecord>,
    hops: Vec<HopRecord>,
}

#[derive(Debug, Serialize, Deserialize)]
struct CellRecord {
    depth: usize,
    node: String,
    time: u64,
}

#[derive(Debug, Serialize, Deserialize)]
struct HopRecord {
    depth: usize,
    parent: Option<usize>,
    node: String,
    operation: String,
    resource: String,
    self_ms: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Finished {
    pub(crate) meals: u64,
    pub(crate) longest_hunger: Duration,
    /// The process clock's columns, each from row 1 down.
    pub(crate) clock: BTreeMap<String, Vec<u64>>,
    pub(crate) losses: Losses,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Losses {
    /// Chains that never got through the Layer's queue.
    pub(crate) unreported_chains: u64,
    pub(crate) unexported_chains: u64,
    /// The philosopher's own spans.
    pub(crate) unexported_spans: u64,
    pub(crate) unexported_metrics: bool,
    pub(crate) export_error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub(crate) reason: String,
    /// A neighbour went away, and may have a better reason to give.
    pub(crate) is_knock_on: bool,
}

impl Report {
    pub(crate) fn is_deadlock(&self) -> bool {
        matches!(self, Self::Chain { record, .. } if record.outcome == Outcome::Deadlock.as_str())
    }

    pub(crate) fn of_chain(chain: &Chain) -> Self {
        let node = |hop: &Hop| hop.holder.service().to_owned();
        let cells = chain.clock.iter().map(|cell| CellRecord {
            depth: cell.depth,
            node: cell.node.service().to_owned(),
            time: cell.time,
        });
        let hops = chain.hops.iter().map(|hop| HopRecord {
            depth: hop.depth,
            parent: hop.parent,
            node: node(hop),
            operation: hop.holder.operation().to_string(),
            resource: hop.resource.clone(),
            self_ms: milliseconds(hop.self_time),
        });
        let record = Record {
            node: chain.waiter.service().to_owned(),
            resource: chain.resource.clone(),
            outcome: chain.outcome.to_string(),
            length: chain.length,
            too_long: chain.too_long,
            overflow: chain.overflow,
            truncated: chain.truncated,
            waited_ms: milliseconds(chain.waited),
            root: chain.root().map(node),
            culprit: chain.culprit().map(node),
            culprit_resource: chain.culprit().map(|hop| hop.resource.clone()),
            clock: cells.collect(),
            hops: hops.collect(),
        };
        Self::Chain { record: Box::new(record), waterfall: chain.to_string() }
    }
}

pub(crate) fn columns(clock: &MatrixClock<Node>) -> BTreeMap<String, Vec<u64>> {
    let column = |node| (1..=clock.depth()).map(|row| clock.get(row, node)).collect();
    clock.nodes().iter().map(|node| (node.service().to_owned(), column(node))).collect()
}

fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

impl Failure {
    pub(crate) fn new(reason: impl ToString) -> Self {
        Self { reason: reason.to_string(), is_knock_on: false }
    }
}
