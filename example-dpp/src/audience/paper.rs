//! The six-node case, as p1 saw it.

use std::collections::BTreeMap;

use super::summary::Summary;
use crate::report::Finished;

const OBSERVER: &str = "p1";

pub(super) fn render(summary: &Summary, finished: &BTreeMap<String, Finished>) -> String {
    let chain = summary.longest_chain_at(OBSERVER).unwrap_or("p1 reported no chain.");
    let mut text = format!(
        "Six philosophers, each in its own process, get hungry at once. \
         p1 works out whom it waited for:\n\n{chain}\n"
    );
    if let Some(Finished { clock, .. }) = finished.get(OBSERVER) {
        text +=
            "\np1's process clock (row y: each node's latest event that lies y forks back):\n\n";
        text += &matrix(clock);
    }
    text
}

/// Down to the last row that is not all zeroes.
fn matrix(columns: &BTreeMap<String, Vec<u64>>) -> String {
    let last_used = |times: &Vec<u64>| times.iter().rposition(|&time| time > 0);
    let names: String = columns.keys().map(|name| format!("{name:>4}")).collect();
    let mut text = format!("       {names}\n");
    for row in 0..=columns.values().filter_map(last_used).max().unwrap_or(0) {
        let cells: String = columns.values().map(|times| format!("{:4}", times[row])).collect();
        text += &format!("  row {}{cells}\n", row + 1);
    }
    text
}
