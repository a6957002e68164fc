//! Checks that neighbours never eat together, without looking at a fork or a clock.
//!
//! After each meal a philosopher tells each neighbour how many of that neighbour's meals it knew
//! to be over when it began. The neighbour must have begun exactly that many: one more, and
//! nothing kept the two meals apart.

pub(super) struct Witness {
    begun: u64,
    /// For each neighbour, how many of its meals are known to be over.
    over: Vec<u64>,
}

impl Witness {
    pub(super) fn new(neighbours: usize) -> Self {
        Self { begun: 0, over: vec![0; neighbours] }
    }

    /// Gives what to tell each neighbour when this meal ends.
    pub(super) fn begin_meal(&mut self) -> Vec<u64> {
        self.begun += 1;
        self.over.clone()
    }

    /// Notes a neighbour's meal, and says whether it was apart from all of ours.
    #[must_use]
    pub(super) fn neighbour_ate(&mut self, neighbour: usize, after_our_meals: u64) -> bool {
        self.over[neighbour] += 1;
        after_our_meals == self.begun
    }
}
