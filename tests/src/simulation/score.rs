//! Sets what was reported beside what was true.

use std::hash::{DefaultHasher, Hash, Hasher};

use waitchain::{Chain, Hop};

use super::history::{History, RequestId, name};
use super::layers::{self, Facts, Hosts, request_of};
use super::oracle::{Best, Truth, depended_on};
use super::workload::Workload;
use super::{MAX_DEPTH, MAX_LENGTH, philosophers, section_4};

/// How well one method finds the lengths of chains.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lengths {
    waits: usize,
    right: usize,
    alarms: usize,
    false_alarms: usize,
    missed_alarms: usize,
}

impl Lengths {
    fn count(&mut self, is_right: bool, alarm: bool, true_length: usize) {
        self.waits += 1;
        self.right += usize::from(is_right);
        self.alarms += usize::from(alarm);
        self.false_alarms += usize::from(alarm && true_length <= MAX_LENGTH);
        self.missed_alarms += usize::from(!alarm && true_length > MAX_LENGTH);
    }

    /// The percentage of waits whose length is right.
    pub fn right(&self) -> f64 {
        percent(self.right, self.waits)
    }

    /// The percentage of alarms that were for a chain of acceptable length.
    pub fn false_alarms(&self) -> f64 {
        percent(self.false_alarms, self.alarms)
    }

    /// The percentage of chains that were too long and raised no alarm.
    pub fn missed_alarms(&self) -> f64 {
        percent(self.missed_alarms, self.alarms - self.false_alarms + self.missed_alarms)
    }
}

/// What came of one workload.
#[derive(Clone, Debug, Default)]
pub struct Score {
    /// Waits, each of which was reported.
    pub waits: usize,
    /// The longest true chain.
    pub longest: usize,
    /// waitchain's lengths.
    pub lengths: Lengths,
    /// The lengths that the paper's Section 4 finds.
    pub section_4: Lengths,
    /// Chains with the right root.
    pub right_roots: usize,
    /// Chains with the right culprit.
    pub right_culprits: usize,
    /// Chains that say `truncated`.
    pub truncated: usize,
    /// Hops, cells and columns of process clocks that were reported.
    pub claims: usize,
    /// Those that match no hand-off which the wait depended on, or name the wrong instance.
    pub invented: usize,
    /// Hops whose holder had restarted by the time of the report.
    pub former_selves: usize,
    /// Restarts of a process.
    pub restarts: usize,
    /// The bytes of all stamps.
    pub bytes: usize,
    /// The bytes of the largest stamp.
    pub largest_stamp: usize,
    /// A hash of every report, leaving out wall times and instance ids.
    pub digest: u64,
}

impl Score {
    /// Runs the workload.
    pub fn of(workload: &Workload, hosts: Hosts) -> Self {
        let history = philosophers::play(workload);
        let section_4 = section_4::lengths(&history);
        let mut score = Self::default();
        layers::replay(&history, hosts, |id, chain, facts| {
            let truth = Truth::of(&history, id);
            score.count(chain, &truth, section_4[id]);
            score.check_claims(&history, id, chain, facts);
            score.bytes += facts.sent[&id].bytes;
            score.largest_stamp = score.largest_stamp.max(facts.sent[&id].bytes);
            score.restarts = facts.instances.len() - history.nodes;
        });
        score
    }

    /// `count` as a percentage of the waits.
    pub fn share(&self, count: usize) -> f64 {
        percent(count, self.waits)
    }

    fn count(&mut self, chain: &Chain, truth: &Truth, by_section_4: usize) {
        fn is_among<K>(hop: Option<&Hop>, best: &Best<K>) -> bool {
            hop.is_some_and(|hop| {
                best.holders.iter().any(|&node| name(node) == hop.holder.service())
            })
        }
        let length = truth.length();
        self.waits += 1;
        self.longest = self.longest.max(length);
        let is_right =
            (chain.length, chain.overflow) == (length.min(MAX_DEPTH), length > MAX_DEPTH);
        self.lengths.count(is_right, chain.too_long, length);
        self.section_4.count(
            by_section_4 == length.min(MAX_DEPTH),
            by_section_4 > MAX_LENGTH,
            length,
        );
        self.right_roots += usize::from(is_among(chain.root(), &truth.root));
        self.right_culprits += usize::from(is_among(chain.culprit(), &truth.culprit));
        self.truncated += usize::from(chain.truncated);

        let mut hasher = DefaultHasher::new();
        (self.digest, chain.to_string()).hash(&mut hasher);
        chain
            .hops
            .iter()
            .for_each(|hop| (hop.offset, hop.duration, hop.self_time).hash(&mut hasher));
        self.digest = hasher.finish();
    }

    fn check_claims(&mut self, history: &History, id: RequestId, chain: &Chain, facts: &Facts) {
        let mut check = |is_true: bool| {
            self.claims += 1;
            self.invented += usize::from(!is_true);
        };
        let sent_by = |id: RequestId, service: &str, instance: u64| {
            name(history.requests[id].holder) == service && facts.sent[&id].instance == instance
        };
        for hop in &chain.hops {
            let parent = hop.parent.map(|parent| &chain.hops[parent]);
            let above = parent.and_then(|hop| Some((request_of(hop.holder.span()?), hop.depth)));
            let (above, depth_above) = above.unwrap_or((id, 1));
            // A hop that lost its names to the size limit claims only what is left of it.
            check(depended_on(history, above, hop.depth - depth_above).into_iter().any(|real| {
                let is_holder = |instance| sent_by(real, hop.holder.service(), instance);
                let is_hold = |span| {
                    request_of(span) == real && hop.resource == history.requests[real].fork()
                };
                hop.holder.instance().is_none_or(is_holder) && hop.holder.span().is_none_or(is_hold)
            }));
        }
        for row in chain.clock.chunk_by(|a, b| a.depth == b.depth) {
            let real = depended_on(history, id, row[0].depth - 1);
            for cell in row.iter().filter(|cell| cell.node.instance() != 0) {
                check(real.iter().any(|&real| {
                    facts.sent[&real].logical_time == cell.time
                        && sent_by(real, cell.node.service(), cell.node.instance())
                }));
            }
        }
        if let Some(clock) = &chain.process_clock {
            for node in clock.nodes() {
                check(facts.instances.get(&node.instance()).is_some_and(|&(philosopher, time)| {
                    name(philosopher) == node.service() && clock.get(1, node) <= time
                }));
            }
        }
        let instances = chain.hops.iter().filter_map(|hop| hop.holder.instance());
        let has_restarted = |instance: &u64| {
            facts.instances.get(instance).is_some_and(|(node, _)| facts.running[node] != *instance)
        };
        self.former_selves += instances.filter(has_restarted).count();
    }
}

fn percent(part: usize, whole: usize) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}
