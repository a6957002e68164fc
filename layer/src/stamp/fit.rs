//! Fits a stamp to its size limit, giving up what matters least first.

use super::Content;
use super::encode::Writer;
use crate::base::limits::STAMP_BYTES;
use crate::base::name::UNKNOWN;
use crate::base::party::Party;
use crate::trail::matrix::Entry;
use crate::trail::prune::Ranking;
use crate::trail::{Trail, TrailHop};

/// What a long trail leaves for the process clock.
const CLOCK_SHARE: usize = STAMP_BYTES / 8;
/// 120 characters: most stamps have no wait behind them, so these are kept smallest.
const LONE_HOLD_BYTES: usize = 90;

/// Gives the stamp's bytes to `take`.
pub(super) fn encode_within_limit<T>(content: &Content, take: impl FnOnce(&[u8]) -> T) -> T {
    let smaller;
    let mut writer = Writer::new();
    writer.hand_off(content, &content.trail);
    if let Some(trail) = smaller_trail(content, writer.size()) {
        smaller = trail;
        writer = Writer::new();
        writer.hand_off(content, &smaller);
    }
    if let Some(clock) = &content.clock {
        writer.clock(clock, STAMP_BYTES);
    }
    take(writer.output.written())
}

/// What to send instead, if the content's own trail is too large at `size` bytes.
fn smaller_trail(content: &Content, size: usize) -> Option<Trail> {
    let limit = STAMP_BYTES - if content.clock.is_some() { CLOCK_SHARE } else { 0 };
    match content.trail.hops.as_slice() {
        [hold]
            if size > LONE_HOLD_BYTES
                && content.trail.matrix.entries.is_empty()
                && hold.holder.span_name.is_some()
                && hold.holder.call_site.is_some() =>
        {
            let mut trail = content.trail.clone();
            trail.hops[0].holder.call_site = None;
            Some(trail)
        }
        _ => (size > limit).then(|| shrink(content, limit)),
    }
}

fn size_with(content: &Content, trail: &Trail) -> usize {
    let mut writer = Writer::new();
    writer.hand_off(content, trail);
    writer.size()
}

/// How much of a trail is kept, counting from what ranks first.
struct Allowance {
    hops: usize,
    /// With their span ids, call sites and wall times.
    detailed_hops: usize,
    named_hops: usize,
    cells: usize,
    named_cells: usize,
    call_sites: bool,
}

/// Names go before the numbers that decide the length and the culprit, so that a waiter who clips
/// the trail finds an unknown holder rather than the wrong one.
fn shrink(content: &Content, limit: usize) -> Trail {
    let mut whole = content.trail.clone();
    let decisive_cells = whole.matrix.rank();
    let ranking = whole.rank();
    let mut kept = Allowance {
        hops: whole.hops.len(),
        detailed_hops: usize::MAX,
        named_hops: usize::MAX,
        cells: whole.matrix.entries.len(),
        named_cells: usize::MAX,
        call_sites: true,
    };
    loop {
        // The last step leaves three hops and a cell, which fit whatever their names.
        let has_shrunk = reduce(&mut kept.hops, usize::MAX, ranking.on_paths)
            || reduce(&mut kept.cells, usize::MAX, decisive_cells)
            || reduce(&mut kept.hops, usize::MAX, ranking.decisive)
            || reduce(&mut kept.detailed_hops, kept.hops, ranking.essential)
            || reduce(&mut kept.named_cells, kept.cells, 1)
            || reduce(&mut kept.named_hops, kept.hops, ranking.essential)
            || std::mem::take(&mut kept.call_sites)
            || reduce(&mut kept.hops, usize::MAX, ranking.essential)
            || reduce(&mut kept.cells, usize::MAX, 1);
        let trail = kept.of(&whole, &ranking);
        if !has_shrunk || size_with(content, &trail) <= limit {
            return trail;
        }
    }
}

/// Takes a quarter off `count`, from `most` down to `least`. `false` if it is there already.
fn reduce(count: &mut usize, most: usize, least: usize) -> bool {
    let before = most.min(*count);
    *count = (before * 3 / 4).max(least.min(before));
    *count < before
}

impl Allowance {
    fn of(&self, whole: &Trail, ranking: &Ranking) -> Trail {
        let mut trail = Trail { truncated: true, ..whole.clone() };
        for &index in ranking.order.iter().skip(self.detailed_hops) {
            let hop = &mut trail.hops[index];
            (hop.holder.span, hop.wall) = (None, 0);
            drop_call_sites(hop);
        }
        for &index in ranking.order.iter().skip(self.named_hops) {
            let hop = &mut trail.hops[index];
            (hop.holder, hop.resource) = (Party::default(), UNKNOWN.into());
        }
        trail.keep_best(ranking, self.hops);
        trail.hops.iter_mut().filter(|_| !self.call_sites).for_each(drop_call_sites);
        trail.matrix.entries.truncate(self.cells);
        for entry in trail.matrix.entries.iter_mut().skip(self.named_cells) {
            *entry = Entry::anonymous(entry.depth, entry.at);
        }
        trail
    }
}

fn drop_call_sites(hop: &mut TrailHop) {
    hop.asked_at = None;
    // Without a span's name, the call site is the operation.
    hop.holder.call_site.take_if(|_| hop.holder.span_name.is_some());
}
