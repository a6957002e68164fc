//! One wait's matrix: which node ended a chain of which length, and when.

use std::cmp::Reverse;

use crate::base::name::{Name, UNKNOWN};
use crate::base::party::Node;
use crate::base::time::{LONG_AGO, Nanos};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) depth: u16,
    pub(crate) node: Node,
    /// The node's logical time at the hand-off.
    pub(crate) time: u64,
    /// The hand-off on this process's clock.
    pub(crate) at: Nanos,
}

impl Entry {
    /// A cell whose node did not fit in a stamp. It still tells the length.
    pub(crate) fn anonymous(depth: u16, at: Nanos) -> Self {
        Self { depth, node: Node { instance: 0, service: Name::new_static(UNKNOWN) }, time: 0, at }
    }

    pub(crate) fn known_node(&self) -> Option<&Node> {
        (self.node.instance != 0).then_some(&self.node)
    }

    /// The deeper cell, then the later. Names break ties, as instance ids differ from run to run.
    pub(super) fn worth(&self) -> (u16, Nanos, Option<&str>) {
        (self.depth, self.at, self.known_node().map(Node::service))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Matrix {
    pub(crate) entries: Vec<Entry>,
    /// The latest hand-off that fell past the last row.
    pub(crate) overflow: Option<Nanos>,
}

impl Matrix {
    pub(crate) fn depth(&self) -> u16 {
        self.entries.iter().map(|entry| entry.depth).max().unwrap_or(0)
    }

    pub(crate) fn add(&mut self, depth: u16, node: &Node, time: u64, at: Nanos) {
        self.entries.push(Entry { depth, node: node.clone(), time, at });
    }

    /// Merges in, `rows` further down, what `other` handed off after `floor`.
    pub(crate) fn merge(&mut self, other: &Self, rows: u16, floor: Nanos) {
        for entry in other.entries.iter().filter(|entry| entry.at > floor) {
            self.add(entry.depth.saturating_add(rows), &entry.node, entry.time, entry.at);
        }
        self.overflow = self.overflow.max(other.overflow.filter(|&at| at > floor));
    }

    /// Keeps the latest hand-off of each (depth, node), in that order.
    pub(crate) fn compact(&mut self) {
        self.entries
            .sort_unstable_by(|a, b| (a.depth, &a.node, b.time).cmp(&(b.depth, &b.node, a.time)));
        self.entries.dedup_by(|next, kept| {
            let is_same = next.depth == kept.depth && next.node == kept.node;
            if is_same {
                // Ages are estimates, and a cell must outlast every hop that it stands for.
                kept.at = kept.at.max(next.at);
            }
            is_same
        });
    }

    pub(crate) fn move_down(&mut self) {
        for entry in &mut self.entries {
            entry.depth = entry.depth.saturating_add(1);
        }
    }

    pub(crate) fn shift_times(&mut self, by: Nanos) {
        for entry in &mut self.entries {
            entry.at += by;
        }
        self.overflow = self.overflow.map(|at| at + by);
    }

    /// Drops the cells below `rows`. `without_cell` is the latest other hand-off that lies there.
    pub(super) fn limit_rows(&mut self, rows: u16, without_cell: Option<Nanos>) {
        let below = self.entries.iter().filter(|entry| entry.depth > rows);
        let Some(fallen) = below.map(|entry| entry.at).chain(without_cell).max() else { return };
        self.overflow = self.overflow.max(Some(fallen));
        self.entries.retain(|entry| entry.depth <= rows);
        // Its path crossed the last row, though a budget may have cost us that cell.
        if !self.entries.iter().any(|entry| entry.depth == rows && entry.at >= fallen) {
            self.entries.push(Entry::anonymous(rows, fallen));
        }
    }

    /// Orders the cells by worth, and says how many decide the length. Those are the cells that
    /// no other is both as deep and as late as: wherever a waiter clips, one of them is deepest.
    pub(crate) fn rank(&mut self) -> usize {
        self.entries.sort_by(|a, b| b.worth().cmp(&a.worth()));
        let mut latest = LONG_AGO;
        let (mut decisive, mut rest): (Vec<Entry>, Vec<Entry>) =
            self.entries.drain(..).partition(|entry| {
                let is_latest = entry.at > latest;
                latest = latest.max(entry.at);
                is_latest
            });
        let count = decisive.len();
        rest.sort_by_key(|entry| Reverse(entry.at));
        decisive.append(&mut rest);
        self.entries = decisive;
        count
    }
}
