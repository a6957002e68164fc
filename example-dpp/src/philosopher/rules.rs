//! Chandy and Misra's rules for one philosopher, with no I/O and no clock.
//!
//! Neighbours are numbered from zero, and messages between two of them must arrive in order.

/// Whoever has a clean fork has priority over it, and whoever has a dirty one has not. A meal
/// dirties them all, so it reverses the eater's priorities and never makes a cycle of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fork {
    Clean,
    Dirty,
    Away,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Request(usize),
    Give(usize),
}

/// A message that the rules do not allow.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Breach;

pub(super) struct Rules {
    forks: Vec<Fork>,
    postponed: Vec<bool>,
    /// From the first request to the end of the meal.
    dining: bool,
}

impl Rules {
    pub(super) fn new(forks: Vec<Fork>) -> Self {
        Self { postponed: vec![false; forks.len()], forks, dining: false }
    }

    pub(super) fn is_eating(&self) -> bool {
        self.dining && self.missing().next().is_none()
    }

    pub(super) fn missing(&self) -> impl Iterator<Item = usize> {
        (0..self.forks.len()).filter(|&neighbour| self.forks[neighbour] == Fork::Away)
    }

    pub(super) fn become_hungry(&mut self) -> Vec<Action> {
        self.dining = true;
        self.missing().map(Action::Request).collect()
    }

    pub(super) fn on_request(&mut self, from: usize) -> Result<Vec<Action>, Breach> {
        if self.forks[from] == Fork::Away || self.postponed[from] {
            return Err(Breach);
        }
        if self.is_eating() || (self.dining && self.forks[from] == Fork::Clean) {
            self.postponed[from] = true;
            return Ok(Vec::new());
        }
        self.forks[from] = Fork::Away;
        let ask_back = self.dining.then_some(Action::Request(from));
        Ok([Action::Give(from)].into_iter().chain(ask_back).collect())
    }

    pub(super) fn on_fork(&mut self, from: usize) -> Result<(), Breach> {
        if !self.dining || self.forks[from] != Fork::Away {
            return Err(Breach);
        }
        self.forks[from] = Fork::Clean;
        Ok(())
    }

    pub(super) fn finish_meal(&mut self) -> Vec<Action> {
        self.dining = false;
        let mut actions = Vec::new();
        for (neighbour, fork) in self.forks.iter_mut().enumerate() {
            *fork = Fork::Dirty;
            if std::mem::take(&mut self.postponed[neighbour]) {
                *fork = Fork::Away;
                actions.push(Action::Give(neighbour));
            }
        }
        actions
    }
}
