//! Who shares forks with whom, and how long things take.

use std::collections::BTreeSet;
use std::fmt;

use fastrand::Rng;

use super::history::Micros;

/// Who shares a fork with whom.
#[derive(Clone, Copy, Debug)]
pub enum Graph {
    /// So many philosophers, each with two neighbours.
    Ring(usize),
    /// A square with this side.
    Grid(usize),
    /// So many philosophers, with four neighbours on average.
    Random(usize),
    /// So many philosophers, all neighbours.
    Complete(usize),
}

/// How long a message takes. Those between two philosophers stay in order.
#[derive(Clone, Copy, Debug)]
pub enum Transit {
    /// 0.02 s.
    Constant,
    /// 0.02 s ± 50%, uniformly.
    Jittered,
}

/// One run. Eating takes 1 s on average; it and thinking are exponentially distributed.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    /// Who shares forks.
    pub graph: Graph,
    /// The mean time between meals, in seconds.
    pub thinking: f64,
    /// How long a message takes.
    pub transit: Transit,
    /// How often each philosopher eats.
    pub meals: usize,
    /// The chance that a philosopher's process restarts right after a meal.
    pub restarts: f64,
    /// Decides everything that is random.
    pub seed: u64,
}

impl Workload {
    /// Four graphs, each under heavy, medium and light demand.
    pub fn twelve(transit: Transit, meals: usize) -> impl Iterator<Item = Self> {
        let graphs = [Graph::Ring(16), Graph::Grid(5), Graph::Random(32), Graph::Complete(8)];
        graphs.into_iter().flat_map(move |graph| {
            [0.05, 1.0, 5.0].map(|thinking| Self {
                graph,
                thinking,
                transit,
                meals,
                restarts: 0.0,
                seed: 1,
            })
        })
    }

    /// 1,000 philosophers, whose processes restart after one meal in five.
    pub fn fleet(meals: usize) -> Self {
        let (graph, transit) = (Graph::Random(1000), Transit::Constant);
        Self { graph, thinking: 1.0, transit, meals, restarts: 0.2, seed: 1 }
    }
}

impl Graph {
    /// The number of philosophers, n.
    pub fn nodes(self) -> usize {
        match self {
            Self::Grid(side) => side * side,
            Self::Ring(nodes) | Self::Random(nodes) | Self::Complete(nodes) => nodes,
        }
    }

    /// Each edge, with the lower-numbered philosopher first.
    pub(super) fn edges(self, random: &mut Rng) -> BTreeSet<(usize, usize)> {
        let nodes = self.nodes();
        let pairs = (0..nodes).flat_map(|high| (0..high).map(move |low| (low, high)));
        let edges = pairs.filter(|&(low, high)| match self {
            Self::Ring(_) => high - low == 1 || high - low == nodes - 1,
            Self::Grid(side) => high - low == side || (high - low == 1 && high % side != 0),
            Self::Random(_) => random.u32(..nodes as u32 - 1) < 4,
            Self::Complete(_) => true,
        });
        edges.collect()
    }
}

impl Transit {
    pub(super) fn draw(self, random: &mut Rng) -> Micros {
        match self {
            Self::Constant => 20_000,
            Self::Jittered => random.u64(10_000..=30_000),
        }
    }
}

impl fmt::Display for Graph {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shape = match self {
            Self::Ring(_) => "ring",
            Self::Grid(_) => "grid",
            Self::Random(_) => "random",
            Self::Complete(_) => "complete",
        };
        write!(f, "{shape} of {}", self.nodes())
    }
}
