//! Writes a stamp's bytes.

use smallvec::SmallVec;

use super::format::{MAX_GAP, MAX_MICROS, MAX_WALL_MICROS, OVERFLOW_ROW, VERSION, has, hop};
use super::{Content, SentClock};
use crate::base::party::{CallSite, Node, Party};
use crate::base::time::Nanos;
use crate::trail::matrix::Matrix;
use crate::trail::{Kind, Link, Trail};

const FLAGS_AT: usize = 1;
const LONGEST_WALL_BYTES: usize = 8;

/// A stamp being written. Names, nodes and trace ids are spelled out once, then referred to.
#[derive(Default)]
pub(super) struct Writer<'a> {
    pub(super) bytes: Vec<u8>,
    names: SmallVec<[&'a str; 24]>,
    nodes: SmallVec<[&'a Node; 12]>,
    traces: SmallVec<[&'a [u8; 16]; 12]>,
    last_wall: i64,
    saved_on_walls: usize,
}

impl<'a> Writer<'a> {
    /// Writes all but the process clock, with `trail` in place of the content's own.
    pub(super) fn hand_off(content: &'a Content, trail: &'a Trail) -> Self {
        let mut writer =
            Self { bytes: Vec::with_capacity(64 + 96 * trail.links.len()), ..Self::default() };
        writer.bytes.extend([VERSION, 0]);
        let Some((sender, time)) = &content.sender else { return writer };
        writer.flag(has::SENDER, true);
        writer.node(Some(sender));
        writer.number(*time);
        if trail.links.is_empty() {
            return writer;
        }
        writer.flag(has::HAND_OFF, true);
        writer.flag(has::ON_REQUEST, content.on_request);
        writer.flag(has::TRUNCATED, trail.truncated);
        writer.hop(&trail.links, 0);
        if trail.links.len() > 1 || trail.matrix != Matrix::default() {
            writer.flag(has::WAITS, true);
            writer.count(trail.links.len() - 1);
            for index in 1..trail.links.len() {
                writer.hop(&trail.links, index);
            }
            writer.cells(&trail.matrix);
        }
        writer
    }

    /// The bytes so far, counting each wall time at its longest, so that what is cut to fit never
    /// depends on how the hosts' clocks are set.
    pub(super) fn size(&self) -> usize {
        self.bytes.len() + self.saved_on_walls
    }

    fn cells(&mut self, matrix: &'a Matrix) {
        self.count(matrix.entries.len() + usize::from(matrix.overflow.is_some()));
        for entry in &matrix.entries {
            self.number(entry.depth.into());
            self.number(age(entry.at));
            self.node(entry.known_node());
            if entry.known_node().is_some() {
                self.number(entry.time);
            }
        }
        if let Some(at) = matrix.overflow {
            self.number(OVERFLOW_ROW);
            self.number(age(at));
        }
    }

    /// Appends as many of the clock's columns as leave the stamp within `limit` bytes.
    pub(super) fn clock(&mut self, clock: &'a SentClock, limit: usize) {
        let start = self.bytes.len();
        let mut columns = 0;
        for &index in &clock.by_worth {
            let before = self.bytes.len();
            let times: SmallVec<[u64; 16]> = clock.matrix.column(index).collect();
            let rows = times.iter().rposition(|&time| time != 0).map_or(0, |last| last + 1);
            self.node(Some(&clock.matrix.nodes()[index]));
            self.count(rows);
            times[..rows].iter().for_each(|&time| self.number(time));
            if self.size() >= limit {
                self.bytes.truncate(before);
                break;
            }
            columns += 1;
        }
        if self.bytes.len() > start {
            self.node(None);
            self.flag(has::CLOCK, true);
            self.flag(
                has::PARTIAL_CLOCK,
                clock.matrix.is_partial() || columns < clock.by_worth.len(),
            );
        }
    }

    fn hop(&mut self, links: &'a [Link], index: usize) {
        let link = &links[index];
        let parent = link.parent.map(|parent| (index - parent, &links[parent]));
        let gap = parent.map_or((0, 0), |(_, parent)| {
            let own_row = u16::from(link.kind == Kind::Held);
            let levels = link.level.saturating_sub(parent.level).saturating_sub(1);
            (levels, link.depth.saturating_sub(parent.depth).saturating_sub(own_row).min(levels))
        });
        let [start, end] = [link.hold.start, link.hold.end].map(age);
        let wider = (age(link.wait.start) - start, end - age(link.wait.end));
        let flags = hop_flags(link, parent.is_some(), gap != (0, 0), wider != (0, 0));
        self.number(flags);

        self.holder(&link.holder, parent.is_some());
        self.number(micros(link.held));
        if flags & hop::WALL != 0 {
            let wall = (link.wall / 1000).clamp(0, MAX_WALL_MICROS as i64);
            let longest = self.bytes.len() + LONGEST_WALL_BYTES;
            self.signed(wall - self.last_wall);
            self.saved_on_walls += longest - self.bytes.len();
            self.last_wall = wall;
        }
        if flags & hop::HIDDEN != 0 {
            let [start, end] = [link.hidden.during.start, link.hidden.during.end].map(age);
            self.number(end);
            self.number(start - end);
            self.number(micros(link.hidden.during.len() - link.hidden.waited).min(start - end));
        }
        let Some((distance, _)) = parent else { return };
        self.count(distance);
        self.name(Some(&link.resource));
        self.number(end);
        self.number(start - end);
        self.signed(age(link.handed_off) as i64 - end as i64);
        self.call_site(link.asked_at.as_ref());
        if flags & hop::WIDER_WAIT != 0 {
            self.number(wider.0);
            self.number(wider.1);
        }
        if flags & hop::QUEUE != 0 {
            self.number(link.queue.into());
        }
        if flags & hop::GAP != 0 {
            self.number(MAX_GAP.min(gap.0.into()));
            self.number(MAX_GAP.min(gap.1.into()));
        }
    }

    fn holder(&mut self, holder: &'a Party, with_node: bool) {
        if with_node {
            self.node(holder.node.as_ref());
        }
        self.name(holder.span_name.as_deref());
        if let Some(span) = &holder.span {
            match self.traces.iter().position(|&known| *known == span.trace_id) {
                Some(index) => self.count(index + 1),
                None => {
                    if !self.traces.is_empty() {
                        self.count(0);
                    }
                    self.traces.push(&span.trace_id);
                    self.bytes.extend_from_slice(&span.trace_id);
                }
            }
            self.bytes.extend_from_slice(&span.span_id);
        }
        self.call_site(holder.call_site.as_ref());
    }

    fn call_site(&mut self, site: Option<&'a CallSite>) {
        if let Some(site) = site {
            self.name(Some(&site.file));
            self.number(site.line.into());
        }
    }

    fn node(&mut self, node: Option<&'a Node>) {
        let Some(node) = node else { return self.count(0) };
        match self.nodes.iter().position(|&known| known == node) {
            Some(index) => self.count(index + 2),
            None => {
                self.nodes.push(node);
                self.count(1);
                self.bytes.extend_from_slice(&node.instance.to_be_bytes());
                self.name(Some(&node.service));
            }
        }
    }

    fn name(&mut self, name: Option<&'a str>) {
        let Some(name) = name else { return self.count(0) };
        match self.names.iter().position(|&known| known == name) {
            Some(index) => self.count((index + 1) * 2),
            None => {
                self.names.push(name);
                self.count(name.len() * 2 + 1);
                self.bytes.extend_from_slice(name.as_bytes());
            }
        }
    }

    fn flag(&mut self, flag: u8, set: bool) {
        if set {
            self.bytes[FLAGS_AT] |= flag;
        }
    }

    fn count(&mut self, count: usize) {
        self.number(count as u64);
    }

    fn signed(&mut self, value: i64) {
        self.number(((value << 1) ^ (value >> 63)) as u64);
    }

    #[inline]
    fn number(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.bytes.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.bytes.push(value as u8);
    }
}

fn hop_flags(link: &Link, nested: bool, gap: bool, wider_wait: bool) -> u64 {
    let when = |set: bool, flag: u64| if set { flag } else { 0 };
    let of_hold = when(link.holder.span.is_some(), hop::SPAN)
        | when(link.holder.span.is_some_and(|span| span.sampled), hop::SAMPLED)
        | when(link.holder.call_site.is_some(), hop::CALL_SITE)
        | when(link.wall != 0, hop::WALL)
        | when(micros(link.hidden.waited) != 0, hop::HIDDEN);
    let of_wait = when(link.asked_at.is_some(), hop::ASKED_AT)
        | when(link.kind == Kind::Relay, hop::RELAY)
        | when(link.kind == Kind::Idle, hop::IDLE)
        | when(wider_wait, hop::WIDER_WAIT)
        | when(link.queue != 0, hop::QUEUE)
        | when(gap, hop::GAP)
        | when(link.convoy, hop::CONVOY)
        | when(link.still_held, hop::STILL_HELD)
        | when(link.may_have_moved, hop::MAY_HAVE_MOVED)
        | when(link.queued, hop::QUEUED);
    of_hold | when(nested, of_wait)
}

fn micros(nanos: Nanos) -> u64 {
    (nanos.max(0).unsigned_abs() / 1000).min(MAX_MICROS)
}

/// How long before the hand-off, which is at zero.
fn age(instant: Nanos) -> u64 {
    micros(-instant)
}
