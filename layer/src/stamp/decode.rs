//! Reads a stamp's bytes, trusting none of them.

use std::iter::successors;

use smallvec::SmallVec;

use super::format::{MAX_GAP, MAX_MICROS, MAX_WALL_MICROS, OVERFLOW_ROW, VERSION, has, hop};
use super::wire::Input;
use super::{Content, SentClock, StampError};
use crate::base::limits;
use crate::base::name::{Name, name};
use crate::base::party::{CallSite, Node, SpanContext};
use crate::base::time::{Interval, Nanos};
use crate::clock::MatrixClock;
use crate::trail::matrix::{Entry, Matrix};
use crate::trail::{Hidden, Kind, Trail, TrailHop};

/// The fewest bytes that a hop below the first takes.
const LEAST_HOP_BYTES: usize = 9;

pub(super) fn decode(bytes: &[u8]) -> Result<Content, StampError> {
    match bytes {
        [VERSION, flags, rest @ ..] => {
            let mut reader = Reader {
                input: Input(rest),
                names: SmallVec::new(),
                nodes: SmallVec::new(),
                traces: SmallVec::new(),
                last_wall: 0,
            };
            reader.content(*flags).ok_or(StampError::Corrupt)
        }
        [version, ..] if *version > VERSION => Err(StampError::NewerVersion),
        _ => Err(StampError::Corrupt),
    }
}

/// Each method gives `None` for bytes that break the format.
pub(super) struct Reader<'a> {
    pub(super) input: Input<'a>,
    names: SmallVec<[Name; 24]>,
    nodes: SmallVec<[Node; 12]>,
    traces: SmallVec<[[u8; 16]; 12]>,
    last_wall: i64,
}

impl Reader<'_> {
    fn content(&mut self, flags: u8) -> Option<Content> {
        let set = |flag: u8| flags & flag != 0;
        let mut content = Content { on_request: set(has::ON_REQUEST), ..Content::default() };
        if set(has::SENDER) {
            let sender = self.process()??.clone();
            let time = self.input.number()?;
            if set(has::HAND_OFF) {
                content.trail = self.trail(&sender, set(has::WAITS))?;
                content.trail.truncated = set(has::TRUNCATED);
            }
            if set(has::CLOCK) {
                content.clock = Some(self.clock(&sender, set(has::PARTIAL_CLOCK))?);
            }
            content.sender = Some((sender, time));
        } else if set(has::HAND_OFF | has::CLOCK) {
            return None;
        }
        if set(has::EXTENSION) {
            self.extension(&mut content);
        }
        (self.input.0.is_empty() || set(has::EXTENSION)).then_some(content)
    }

    fn trail(&mut self, sender: &Node, has_waits: bool) -> Option<Trail> {
        let mut first = TrailHop::default();
        if self.hold(&mut first, Some(sender))? & !hop::OF_FIRST != 0 {
            return None;
        }
        first.level = 1;
        first.kind = Kind::Relay;
        first.hold = Interval::new(-first.held, 0);
        first.wait = first.hold;
        first.hidden = first.hidden.within(first.hold);
        let mut trail = Trail::default();
        let below = if has_waits {
            self.input.at_most((self.input.0.len() / LEAST_HOP_BYTES) as u64)?
        } else {
            0
        };
        trail.hops.reserve_exact(below as usize + 1);
        trail.hops.push(first);
        for _ in 0..below {
            // A hop is large, so it is filled where it will stay.
            trail.hops.push(TrailHop::default());
            let (hop, before) = trail.hops.split_last_mut()?;
            self.nested_hop(hop, before)?;
        }
        if has_waits {
            trail.matrix = self.cells()?;
        }
        Some(trail)
    }

    fn cells(&mut self) -> Option<Matrix> {
        let mut matrix = Matrix::default();
        for _ in 0..self.input.number()? {
            let (row, at) = (self.input.at_most(limits::DEPTH as u64)?, -self.nanos()?);
            if row == OVERFLOW_ROW {
                matrix.overflow = matrix.overflow.max(Some(at));
                continue;
            }
            let depth = row as u16;
            matrix.entries.push(match self.process()?.cloned() {
                Some(node) => Entry { depth, node, time: self.input.number()?, at },
                None => Entry::anonymous(depth, at),
            });
        }
        Some(matrix)
    }

    /// Reads the fields that every hop has, and gives its flags. The first hop's node is the sender.
    fn hold(&mut self, hop: &mut TrailHop, sender: Option<&Node>) -> Option<u64> {
        let flags = self.input.at_most(hop::ALL)?;
        let set = |flag: u64| flags & flag != 0;
        hop.holder.node = if sender.is_some() { sender.cloned() } else { self.node()?.cloned() };
        hop.holder.span_name = self.name()?.cloned();
        if set(hop::SPAN) {
            hop.holder.span = Some(self.span(set(hop::SAMPLED))?);
        }
        if set(hop::CALL_SITE) {
            hop.holder.call_site = Some(self.call_site()?);
        }
        hop.held = self.nanos()?;
        if set(hop::WALL) {
            hop.wall = self.wall()?;
        }
        if set(hop::HIDDEN) {
            hop.hidden = self.hidden()?;
        }
        Some(flags)
    }

    fn nested_hop(&mut self, hop: &mut TrailHop, before: &[TrailHop]) -> Option<()> {
        let flags = self.hold(hop, None)?;
        let set = |flag: u64| flags & flag != 0;
        let parent_index = before.len() - self.input.at_most(before.len() as u64)? as usize;
        // Hops come depth first, so the parent is the last hop or one above it.
        let parent = successors(Some(before.len() - 1), |&index| before[index].parent)
            .find(|&index| index == parent_index)
            .map(|index| &before[index])
            .filter(|parent| parent.kind != Kind::Idle)?;
        hop.parent = Some(parent_index);
        hop.resource = self.name()??.clone();
        hop.hold = self.interval()?;
        let end = hop.hold.end;
        let earlier = self.input.signed().filter(|micros| micros.unsigned_abs() <= MAX_MICROS)?;
        hop.handed_off = (end - earlier * 1000).min(0);
        if set(hop::ASKED_AT) {
            hop.asked_at = Some(self.call_site()?);
        }
        hop.wait = hop.hold;
        if set(hop::WIDER_WAIT) {
            hop.wait = Interval::new(hop.hold.start - self.nanos()?, end + self.nanos()?);
        }
        hop.wait = hop.wait.within(parent.hold);
        hop.hold = hop.hold.within(hop.wait);
        hop.hidden = hop.hidden.within(hop.hold);
        if set(hop::QUEUE) {
            hop.queue = self.input.at_most(u32::MAX.into())? as u32;
        }
        let skipped_levels = if set(hop::GAP) { self.input.at_most(MAX_GAP)? } else { 0 };
        let skipped_rows = if set(hop::GAP) { self.input.at_most(skipped_levels)? } else { 0 };
        hop.kind = match (set(hop::RELAY), set(hop::IDLE)) {
            (false, false) => Kind::Held,
            (true, false) => Kind::Relay,
            (false, true) => Kind::Idle,
            (true, true) => return None,
        };
        hop.level = parent.level.saturating_add(1 + skipped_levels as u16);
        hop.depth =
            parent.depth.saturating_add(u16::from(hop.kind == Kind::Held) + skipped_rows as u16);
        hop.convoy = set(hop::CONVOY);
        hop.still_held = set(hop::STILL_HELD);
        hop.may_have_moved = set(hop::MAY_HAVE_MOVED);
        hop.queued = set(hop::QUEUED);
        Some(())
    }

    fn clock(&mut self, sender: &Node, partial: bool) -> Option<SentClock> {
        let mut columns: Vec<(Node, Vec<u64>)> = Vec::new();
        while let Some(node) = self.process()?.cloned() {
            let rows = self.input.at_most(limits::DEPTH as u64)?;
            columns.push((node, (0..rows).map(|_| self.input.number()).collect::<Option<_>>()?));
        }
        let order: Vec<Node> = columns.iter().map(|(node, _)| node.clone()).collect();
        if order.first() != Some(sender) {
            return None;
        }
        let matrix = MatrixClock::from_columns(sender, columns, partial)?;
        let by_worth =
            order.iter().filter_map(|node| matrix.nodes().binary_search(node).ok()).collect();
        Some(SentClock { matrix, by_worth })
    }

    fn span(&mut self, sampled: bool) -> Option<SpanContext> {
        let known = if self.traces.is_empty() { 0 } else { self.input.index()? };
        let trace_id = match known {
            0 => {
                let id = self.input.array()?;
                self.traces.push(id);
                id
            }
            known => *self.traces.get(known - 1)?,
        };
        Some(SpanContext::new(trace_id, self.input.array()?, sampled))
    }

    fn hidden(&mut self) -> Option<Hidden> {
        let during = self.interval()?;
        Some(Hidden { during, waited: (during.len() - self.nanos()?).max(0) })
    }

    fn interval(&mut self) -> Option<Interval> {
        let end = -self.nanos()?;
        Some(Interval::new(end - self.nanos()?, end))
    }

    fn wall(&mut self) -> Option<Nanos> {
        let micros = self.last_wall.checked_add(self.input.signed()?)?;
        self.last_wall = micros;
        (0..=MAX_WALL_MICROS as i64).contains(&micros).then(|| micros * 1000)
    }

    #[inline(always)]
    fn call_site(&mut self) -> Option<CallSite> {
        let file = self.name()??.clone();
        Some(CallSite { file, line: self.input.at_most(u32::MAX.into())? as u32 })
    }

    /// A node that runs waitchain, or none.
    pub(super) fn process(&mut self) -> Option<Option<&Node>> {
        self.node().filter(|node| node.is_none_or(|node| node.instance != 0))
    }

    #[inline(always)]
    fn node(&mut self) -> Option<Option<&Node>> {
        let index = match self.input.index()? {
            0 => return Some(None),
            1 => self.new_node()?,
            known => known - 2,
        };
        self.nodes.get(index).map(Some)
    }

    fn new_node(&mut self) -> Option<usize> {
        let instance = u64::from_be_bytes(self.input.array()?);
        let service = self.name()??.clone();
        self.nodes.push(Node { instance, service });
        Some(self.nodes.len() - 1)
    }

    #[inline(always)]
    fn name(&mut self) -> Option<Option<&Name>> {
        let index = match self.input.index()? {
            0 => return Some(None),
            known if known % 2 == 0 => known / 2 - 1,
            spelled => self.new_name(spelled / 2)?,
        };
        self.names.get(index).map(Some)
    }

    fn new_name(&mut self, len: usize) -> Option<usize> {
        self.names.push(name(str::from_utf8(self.input.bytes(len)?).ok()?));
        Some(self.names.len() - 1)
    }

    #[inline(always)]
    pub(super) fn nanos(&mut self) -> Option<Nanos> {
        Some(self.input.at_most(MAX_MICROS)? as Nanos * 1000)
    }
}
