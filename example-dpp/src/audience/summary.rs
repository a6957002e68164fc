//! Totals over a run's chains.

use std::collections::BTreeMap;
use std::time::Duration;

use waitchain::Outcome;

use crate::report::{Finished, Record};
use crate::words::{counted, readable};

const BAR_WIDTH: u64 = 30;
const COSTLIEST_SHOWN: usize = 3;

#[derive(Default)]
pub(super) struct Summary {
    lengths: BTreeMap<usize, Length>,
    waited_ms: f64,
    /// Milliseconds of others' waits, by their culprit, and by the fork that the culprit held.
    by_philosopher: BTreeMap<String, f64>,
    by_fork: BTreeMap<String, f64>,
    /// By waiter.
    longest: BTreeMap<String, Longest>,
}

#[derive(Default)]
struct Length {
    waits: u64,
    too_long: bool,
    overflow: bool,
}

struct Longest {
    length_and_wait: (usize, Duration),
    waterfall: String,
}

impl Summary {
    pub(super) fn add(&mut self, record: &Record, waterfall: String) {
        // A stalled wait is reported again when it ends.
        if record.outcome != Outcome::Granted.as_str() {
            return;
        }
        let length = self.lengths.entry(record.length).or_default();
        length.waits += 1;
        length.too_long |= record.too_long;
        length.overflow |= record.overflow;

        self.waited_ms += record.waited_ms;
        if let (Some(culprit), Some(fork)) = (&record.culprit, &record.culprit_resource)
            && *culprit != record.node
        {
            *self.by_philosopher.entry(culprit.clone()).or_default() += record.waited_ms;
            *self.by_fork.entry(fork.clone()).or_default() += record.waited_ms;
        }

        let length_and_wait = (record.length, duration(record.waited_ms));
        if self.longest.get(&record.node).is_none_or(|old| old.length_and_wait < length_and_wait) {
            self.longest.insert(record.node.clone(), Longest { length_and_wait, waterfall });
        }
    }

    pub(super) fn longest_chain_at(&self, waiter: &str) -> Option<&str> {
        Some(&self.longest.get(waiter)?.waterfall)
    }

    pub(super) fn render(
        &self,
        title: &str,
        elapsed: Duration,
        finished: &BTreeMap<String, Finished>,
    ) -> String {
        let meals = finished.values().map(|finished| finished.meals).sum();
        let mut text = format!("{title}: {} in {}.\n", counted(meals, "meal"), readable(elapsed));
        if let Some((name, most)) = finished.iter().max_by_key(|(_, one)| one.longest_hunger) {
            text += &format!(
                "No neighbours ate together, and nobody starved (longest hunger: {name}, {}).\n",
                readable(most.longest_hunger)
            );
        }
        let Some(longest) = self.longest.values().max_by_key(|chain| chain.length_and_wait) else {
            return text + "No wait was reported.\n";
        };
        text += &self.histogram();
        text += &self.costliest("Philosophers", &self.by_philosopher);
        text += &self.costliest("Forks", &self.by_fork);
        text + &format!("\nThe longest chain:\n{}\n", longest.waterfall)
    }

    fn histogram(&self) -> String {
        let most = self.lengths.values().map(|length| length.waits).max().unwrap_or(1);
        let mut text = "\nlength    waits\n".to_owned();
        for (hops, Length { waits, too_long, overflow }) in &self.lengths {
            let bar = "█".repeat((waits * BAR_WIDTH).div_ceil(most) as usize);
            let more = if *overflow { '+' } else { ' ' };
            let remark = if *too_long { " too long" } else { "" };
            text += &format!("{hops:6}{more}{waits:8}  {bar}{remark}\n");
        }
        text
    }

    fn costliest(&self, kind: &str, costs: &BTreeMap<String, f64>) -> String {
        let mut costs: Vec<_> = costs.iter().collect();
        costs.sort_by(|a, b| b.1.total_cmp(a.1));
        costs.truncate(COSTLIEST_SHOWN);
        let Some(width) = costs.iter().map(|(name, _)| name.chars().count()).max() else {
            return String::new();
        };
        let mut text = format!("\n{kind} that cost the others most:\n");
        for (name, &ms) in costs {
            let (time, share) = (readable(duration(ms)), 100.0 * ms / self.waited_ms);
            text += &format!("  {name:width$} {time:>8}  {share:3.0}% of all waiting\n");
        }
        text
    }
}

fn duration(milliseconds: f64) -> Duration {
    Duration::from_micros((milliseconds * 1000.0) as u64)
}
