//! Tables that need no file.

use std::time::Duration;

use super::Table;

/// The paper's worked example. The order of the pairs makes p6 hand its forks to p1, p5 and p4,
/// and p3 to p1 and p2, as the paper's nodes do.
pub(crate) fn paper() -> Table {
    let pairs = [(1, 2), (1, 3), (1, 6), (2, 3), (3, 4), (5, 6), (4, 5), (4, 6)];
    let mut table = Table::numbered(6, pairs.map(|(a, b)| (a - 1, b - 1)));
    for (place, millis) in table.places.iter_mut().zip([60, 60, 60, 60, 60, 760]) {
        place.eat = Some(Duration::from_millis(millis));
    }
    table
}

pub(crate) fn ring(nodes: usize) -> Table {
    Table::numbered(nodes, (0..nodes).map(|node| (node, (node + 1) % nodes)))
}

/// As near to a square as `nodes` allows; the last row may be short.
pub(crate) fn grid(nodes: usize) -> Table {
    let width = (nodes - 1).isqrt() + 1;
    let across = (1..nodes).filter(|node| node % width != 0).map(|node| (node - 1, node));
    let down = (width..nodes).map(|node| (node - width, node));
    Table::numbered(nodes, across.chain(down))
}

pub(crate) fn complete(nodes: usize) -> Table {
    Table::numbered(nodes, (0..nodes).flat_map(|b| (0..b).map(move |a| (a, b))))
}

/// A random tree, so that the table is connected, and `nodes` further random pairs.
pub(crate) fn random(nodes: usize, seed: u64) -> Table {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut below = |end: usize| rng.u32(..end as u32) as usize;
    let mut pairs: Vec<_> = (1..nodes).map(|node| (below(node), node)).collect();
    pairs.extend((0..nodes).map(|_| (below(nodes), below(nodes))));
    Table::numbered(nodes, pairs)
}
