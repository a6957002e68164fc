//! The compact matrix clock of Drummond and Barbosa, usable without the [`Layer`](crate::Layer).
//!
//! A clock has X rows and a column for each node that it has heard of. Row 1 is a vector clock.
//! The cell in row `y` and column `j` is the latest event at `j` that lies `y` messages back.
//!
//! ```
//! use waitchain::clock::{Causality, MatrixClock};
//!
//! let [mut a, mut b, mut c] = ["a", "b", "c"].map(|node| MatrixClock::new(node, 2));
//! let first = a.send();
//! b.receive(&first);
//! c.receive(&b.send());
//!
//! assert_eq!(c.get(2, &"a"), 1); // a's first event lies two messages back
//! assert_eq!(first.compare(&c), Causality::Before);
//! ```

use std::cmp::Ordering;
use std::sync::Arc;

use crate::base::limits;

/// How two events are ordered by cause and effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Causality {
    /// The first happened before the second.
    Before,
    /// The second happened before the first.
    After,
    /// They are one event.
    Same,
    /// Neither could have caused the other.
    Concurrent,
    /// A [partial](MatrixClock::is_partial) clock lacks what would decide it.
    Unknown,
}

/// One node's X×n matrix clock, with nodes named by `N`. Nodes may join at any time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MatrixClock<N> {
    /// Sorted, and shared between copies: a message then costs only its numbers.
    nodes: Arc<[N]>,
    own_column: usize,
    /// Row after row.
    cells: Vec<u64>,
    partial: bool,
}

impl<N: Ord + Clone> MatrixClock<N> {
    /// The clock of `node` before its first event, with `depth` rows (held to between 1 and 64).
    pub fn new(node: N, depth: usize) -> Self {
        Self {
            nodes: Arc::new([node]),
            own_column: 0,
            cells: vec![0; depth.clamp(1, limits::DEPTH)],
            partial: false,
        }
    }

    /// The node whose clock this is.
    pub fn node(&self) -> &N {
        &self.nodes[self.own_column]
    }

    /// The columns, in ascending order.
    pub fn nodes(&self) -> &[N] {
        &self.nodes
    }

    /// The number of rows, X.
    pub fn depth(&self) -> usize {
        self.cells.len() / self.nodes.len()
    }

    /// The number of events at this node so far.
    pub fn time(&self) -> u64 {
        self.cells[self.own_column]
    }

    /// The cell in `row`, counted from 1, and `node`'s column; zero if there is no such cell.
    pub fn get(&self, row: usize, node: &N) -> u64 {
        match self.nodes.binary_search(node) {
            Ok(column) if (1..=self.depth()).contains(&row) => {
                self.cells[(row - 1) * self.nodes.len() + column]
            }
            _ => 0,
        }
    }

    /// Whether this clock, or one that it received, was reset or cut to fit a limit. Its cells are
    /// then lower bounds.
    pub fn is_partial(&self) -> bool {
        self.partial
    }

    /// Counts an event that is neither a send nor a receive.
    pub fn tick(&mut self) {
        self.set_time(self.time().saturating_add(1));
    }

    /// Counts a send, and returns the clock to attach to the message.
    #[must_use = "attach the returned clock to the message"]
    pub fn send(&mut self) -> Self {
        self.tick();
        self.clone()
    }

    /// Counts the receipt of a message that carried `attached`, and merges it in one row down.
    pub fn receive(&mut self, attached: &Self) {
        let time = self.time().saturating_add(1);
        let same_columns =
            Arc::ptr_eq(&self.nodes, &attached.nodes) || self.nodes == attached.nodes;
        if same_columns {
            self.merge_aligned(attached);
        } else {
            self.merge_by_node(attached);
        }
        self.partial |= attached.partial;
        self.set_time(time);
    }

    /// Zeroes every cell but this node's own time, as a node does before a send that waited for
    /// nothing.
    pub fn reset(&mut self) {
        let time = self.time();
        self.set_time(0);
        self.partial |= self.cells.iter().any(|&cell| cell != 0);
        self.cells.fill(0);
        self.set_time(time);
    }

    /// Orders this clock's latest event against `other`'s, by row 1.
    pub fn compare(&self, other: &Self) -> Causality {
        if self.node() == other.node() {
            return match self.time().cmp(&other.time()) {
                Ordering::Less => Causality::Before,
                Ordering::Equal => Causality::Same,
                Ordering::Greater => Causality::After,
            };
        }
        let precedes = |a: &Self, b: &Self| a.time() > 0 && b.get(1, a.node()) >= a.time();
        if precedes(self, other) {
            Causality::Before
        } else if precedes(other, self) {
            Causality::After
        } else if self.partial || other.partial {
            Causality::Unknown
        } else {
            Causality::Concurrent
        }
    }

    fn merge_aligned(&mut self, attached: &Self) {
        let width = self.nodes.len();
        let (first_row, lower_rows) = self.cells.split_at_mut(width);
        let sender_in_row_2 = lower_rows.get(attached.own_column).copied();
        for rows in [first_row, &mut *lower_rows] {
            for (ours, &theirs) in rows.iter_mut().zip(&attached.cells) {
                *ours = theirs.max(*ours);
            }
        }
        // The sender is not its own predecessor.
        if let Some(unchanged) = sender_in_row_2 {
            lower_rows[attached.own_column] = unchanged;
        }
    }

    fn merge_by_node(&mut self, attached: &Self) {
        if attached.nodes.iter().any(|node| self.nodes.binary_search(node).is_err()) {
            let mut nodes: Vec<N> = self.nodes.iter().chain(&*attached.nodes).cloned().collect();
            nodes.sort();
            nodes.dedup();
            self.set_columns(nodes);
        }
        let width = self.nodes.len();
        let depth = self.depth();
        for (their_column, node) in attached.nodes.iter().enumerate() {
            let Ok(column) = self.nodes.binary_search(node) else { continue };
            let mut raise = |row: usize, time: u64| {
                let cell = &mut self.cells[row * width + column];
                *cell = time.max(*cell);
            };
            raise(0, attached.cells[their_column]);
            let skipped = usize::from(their_column == attached.own_column);
            for (row, time) in (1..depth).zip(attached.column(their_column)).skip(skipped) {
                raise(row, time);
            }
        }
    }

    /// Rebuilds the matrix on `nodes`, which are sorted and include this clock's own.
    fn set_columns(&mut self, nodes: Vec<N>) {
        let mut cells = vec![0; self.depth() * nodes.len()];
        let mut own_column = 0;
        for (column, node) in nodes.iter().enumerate() {
            let Ok(old_column) = self.nodes.binary_search(node) else { continue };
            if old_column == self.own_column {
                own_column = column;
            }
            for (row, time) in self.column(old_column).enumerate() {
                cells[row * nodes.len() + column] = time;
            }
        }
        *self = Self { nodes: nodes.into(), own_column, cells, partial: self.partial };
    }

    /// The cells of the column at `index` in [`nodes`](Self::nodes), from row 1 down.
    pub(crate) fn column(&self, index: usize) -> impl Iterator<Item = u64> + '_ {
        self.cells.iter().skip(index).step_by(self.nodes.len()).copied()
    }

    /// A clock from its columns, each from row 1 down. `None` if one repeats or `node` has none.
    pub(crate) fn from_columns(
        node: &N,
        mut columns: Vec<(N, Vec<u64>)>,
        partial: bool,
    ) -> Option<Self> {
        columns.sort_by(|a, b| a.0.cmp(&b.0));
        if columns.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return None;
        }
        let own_column = columns.iter().position(|(other, _)| other == node)?;
        let depth = columns.iter().map(|(_, times)| times.len()).max()?.max(1);
        let mut cells = vec![0; depth * columns.len()];
        for (column, (_, times)) in columns.iter().enumerate() {
            for (row, &time) in times.iter().enumerate() {
                cells[row * columns.len() + column] = time;
            }
        }
        let nodes = columns.into_iter().map(|(node, _)| node).collect();
        Some(Self { nodes, own_column, cells, partial })
    }

    pub(crate) fn set_time(&mut self, time: u64) {
        self.cells[self.own_column] = time;
    }

    /// Raises `node`'s cell in row 1 to `time`. `false` if it has no column yet.
    pub(crate) fn raise_known(&mut self, node: &N, time: u64) -> bool {
        let column = self.nodes.binary_search(node);
        column.map(|column| self.cells[column] = self.cells[column].max(time)).is_ok()
    }

    pub(crate) fn set_depth(&mut self, depth: usize) {
        self.cells.resize(depth.clamp(1, limits::DEPTH) * self.nodes.len(), 0);
    }

    pub(crate) fn mark_partial(&mut self) {
        self.partial = true;
    }

    /// Cuts the clock to its own column and those that `keep` accepts.
    pub(crate) fn retain(&mut self, keep: impl Fn(&N) -> bool) {
        let kept: Vec<N> =
            self.nodes.iter().filter(|&node| node == self.node() || keep(node)).cloned().collect();
        if kept.len() < self.nodes.len() {
            self.partial = true;
            self.set_columns(kept);
        }
    }
}
