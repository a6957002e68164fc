//! Fits a stamp to its size limit, giving up what matters least first.

use super::Content;
use super::encode::Writer;
use crate::base::limits::STAMP_BYTES;
use crate::trail::Trail;

/// What a long trail leaves for the process clock.
const CLOCK_SHARE: usize = STAMP_BYTES / 8;
/// 120 characters: most stamps have no wait behind them, so these are kept smallest.
const LONE_HOLD_BYTES: usize = 90;

pub(super) fn encode_within_limit(content: &Content) -> Vec<u8> {
    let whole = Writer::hand_off(content, &content.trail);
    let limit = STAMP_BYTES - if content.clock.is_some() { CLOCK_SHARE } else { 0 };
    let smaller = match content.trail.links.as_slice() {
        [hold]
            if whole.bytes.len() > LONE_HOLD_BYTES
                && content.trail.matrix.entries.is_empty()
                && hold.holder.span_name.is_some() =>
        {
            let mut trail = content.trail.clone();
            trail.links[0].holder.call_site = None;
            trail
        }
        _ if whole.bytes.len() > limit => shrink(content, limit),
        _ => return with_clock(whole, content),
    };
    with_clock(Writer::hand_off(content, &smaller), content)
}

fn with_clock<'a>(mut writer: Writer<'a>, content: &'a Content) -> Vec<u8> {
    if let Some(clock) = &content.clock {
        writer.clock(clock, STAMP_BYTES);
    }
    writer.bytes
}

/// Drops side branches, then the cells that do not decide the length, then the middle of the paths
/// to the root and the culprit, and at last the shallower of the deciding cells.
fn shrink(content: &Content, limit: usize) -> Trail {
    let mut whole = content.trail.clone();
    let decisive_cells = whole.matrix.rank();
    let ranking = whole.rank();
    let (mut hops, mut cells) = (whole.links.len(), whole.matrix.entries.len());
    let fewer = |count: usize, least: usize| (count * 3 / 4).max(least);
    loop {
        let mut is_least = false;
        if hops > ranking.on_paths {
            hops = fewer(hops, ranking.on_paths);
        } else if cells > decisive_cells {
            cells = fewer(cells, decisive_cells);
        } else if hops > ranking.essential {
            hops = fewer(hops, ranking.essential);
        } else if cells > 1 {
            cells = fewer(cells, 1);
        } else {
            is_least = true;
        }
        let mut trail = whole.clone();
        trail.truncated = true;
        trail.keep_best(&ranking, hops);
        trail.matrix.entries.truncate(cells);
        if is_least {
            // Three hops and a cell then fit, whatever their names.
            for link in &mut trail.links {
                (link.asked_at, link.holder.call_site) = (None, None);
            }
        }
        if is_least || Writer::hand_off(content, &trail).bytes.len() <= limit {
            return trail;
        }
    }
}
