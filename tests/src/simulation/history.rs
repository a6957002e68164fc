//! Everything that happened in a run, on one clock.

pub(super) type Micros = u64;

/// An index into [`History::requests`].
pub(super) type RequestId = usize;

/// One request for a fork, from asking to getting it.
#[derive(Clone, Debug, Default)]
pub(super) struct Request {
    pub(super) waiter: usize,
    pub(super) holder: usize,
    pub(super) asked: Micros,
    pub(super) arrived: Micros,
    pub(super) handed_off: Micros,
    pub(super) granted: Micros,
    /// The holder kept the fork because it was still collecting others.
    pub(super) behind_collection: bool,
    /// The holder's own requests that were granted while it kept this one waiting.
    pub(super) behind: Vec<RequestId>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    Ask(RequestId),
    Arrive(RequestId),
    HandOff(RequestId),
    Grant(RequestId),
    Restart(usize),
}

#[derive(Default)]
pub(super) struct History {
    pub(super) nodes: usize,
    pub(super) requests: Vec<Request>,
    pub(super) steps: Vec<(Micros, Step)>,
}

impl Request {
    pub(super) fn fork(&self) -> String {
        let [low, high] = [self.waiter.min(self.holder), self.waiter.max(self.holder)].map(name);
        format!("fork {low}-{high}")
    }
}

pub(super) fn name(node: usize) -> String {
    format!("p{}", node + 1)
}
