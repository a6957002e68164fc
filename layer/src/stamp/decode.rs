//! Reads a stamp's bytes, trusting none of them.

use std::iter::successors;

use smallvec::SmallVec;

use super::format::{MAX_GAP, MAX_MICROS, MAX_WALL_MICROS, OVERFLOW_ROW, VERSION, has, hop};
use super::{Content, SentClock, StampError};
use crate::base::limits;
use crate::base::name::{Name, name};
use crate::base::party::{CallSite, Node, Party, SpanContext};
use crate::base::time::{Interval, Nanos};
use crate::clock::MatrixClock;
use crate::trail::matrix::{Entry, Matrix};
use crate::trail::{Hidden, Kind, Link, Trail};

/// The fewest bytes that a hop below the first takes.
const LEAST_HOP_BYTES: usize = 9;

pub(super) fn decode(bytes: &[u8]) -> Result<Content, StampError> {
    match bytes {
        [VERSION, flags, rest @ ..] => {
            Reader { rest, ..Reader::default() }.content(*flags).ok_or(StampError::Corrupt)
        }
        [version, ..] if *version > VERSION => Err(StampError::NewerVersion),
        _ => Err(StampError::Corrupt),
    }
}

/// Each method gives `None` for bytes that break the format.
#[derive(Default)]
struct Reader<'a> {
    rest: &'a [u8],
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
            let sender = self.process()??;
            let time = self.number()?;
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
        (self.rest.is_empty() || set(has::EXTENSION)).then_some(content)
    }

    fn trail(&mut self, sender: &Node, has_waits: bool) -> Option<Trail> {
        let (flags, mut first) = self.hold(Some(sender))?;
        if flags & !hop::OF_FIRST != 0 {
            return None;
        }
        first.level = 1;
        first.kind = Kind::Relay;
        first.hold = Interval::new(-first.held, 0);
        first.wait = first.hold;
        first.hidden = first.hidden.within(first.hold);
        let mut trail = Trail::default();
        let below =
            if has_waits { self.at_most((self.rest.len() / LEAST_HOP_BYTES) as u64)? } else { 0 };
        trail.links.reserve_exact(below as usize + 1);
        trail.links.push(first);
        for _ in 0..below {
            let link = self.nested_hop(&trail.links)?;
            trail.links.push(link);
        }
        if has_waits {
            trail.matrix = self.cells()?;
        }
        Some(trail)
    }

    fn cells(&mut self) -> Option<Matrix> {
        let mut matrix = Matrix::default();
        for _ in 0..self.number()? {
            let (row, at) = (self.at_most(limits::DEPTH as u64)?, -self.nanos()?);
            if row == OVERFLOW_ROW {
                matrix.overflow = matrix.overflow.max(Some(at));
                continue;
            }
            match self.process()? {
                Some(node) => matrix.add(row as u16, &node, self.number()?, at),
                None => matrix.entries.push(Entry::anonymous(row as u16, at)),
            }
        }
        Some(matrix)
    }

    /// The fields that every hop has. The first hop's node is the sender.
    fn hold(&mut self, sender: Option<&Node>) -> Option<(u64, Link)> {
        let flags = self.at_most(hop::ALL)?;
        let set = |flag: u64| flags & flag != 0;
        let holder = Party {
            node: if sender.is_some() { sender.cloned() } else { self.node()? },
            span_name: self.name()?,
            span: if set(hop::SPAN) { Some(self.span(set(hop::SAMPLED))?) } else { None },
            call_site: self.call_site(set(hop::CALL_SITE))?,
        };
        let held = self.nanos()?;
        let wall = if set(hop::WALL) { self.wall()? } else { 0 };
        let hidden = if set(hop::HIDDEN) { self.hidden()? } else { Hidden::default() };
        Some((flags, Link { holder, held, wall, hidden, ..Link::default() }))
    }

    fn nested_hop(&mut self, before: &[Link]) -> Option<Link> {
        let (flags, mut link) = self.hold(None)?;
        let set = |flag: u64| flags & flag != 0;
        let parent_index = before.len() - self.at_most(before.len() as u64)? as usize;
        // Hops come depth first, so the parent is the last hop or one above it.
        let parent = successors(Some(before.len() - 1), |&index| before[index].parent)
            .find(|&index| index == parent_index)
            .map(|index| &before[index])
            .filter(|parent| parent.kind != Kind::Idle)?;
        link.parent = Some(parent_index);
        link.resource = self.name()??;
        link.hold = self.interval()?;
        let end = link.hold.end;
        let earlier = self.signed().filter(|micros| micros.unsigned_abs() <= MAX_MICROS)?;
        link.handed_off = (end - earlier * 1000).min(0);
        link.asked_at = self.call_site(set(hop::ASKED_AT))?;
        link.wait = link.hold;
        if set(hop::WIDER_WAIT) {
            link.wait = Interval::new(link.hold.start - self.nanos()?, end + self.nanos()?);
        }
        link.wait = link.wait.within(parent.hold);
        link.hold = link.hold.within(link.wait);
        link.hidden = link.hidden.within(link.hold);
        if set(hop::QUEUE) {
            link.queue = self.at_most(u32::MAX.into())? as u32;
        }
        let skipped_levels = if set(hop::GAP) { self.at_most(MAX_GAP)? } else { 0 };
        let skipped_rows = if set(hop::GAP) { self.at_most(skipped_levels)? } else { 0 };
        link.kind = match (set(hop::RELAY), set(hop::IDLE)) {
            (false, false) => Kind::Held,
            (true, false) => Kind::Relay,
            (false, true) => Kind::Idle,
            (true, true) => return None,
        };
        link.level = parent.level.saturating_add(1 + skipped_levels as u16);
        link.depth =
            parent.depth.saturating_add(u16::from(link.kind == Kind::Held) + skipped_rows as u16);
        link.convoy = set(hop::CONVOY);
        link.still_held = set(hop::STILL_HELD);
        link.may_have_moved = set(hop::MAY_HAVE_MOVED);
        link.queued = set(hop::QUEUED);
        Some(link)
    }

    fn clock(&mut self, sender: &Node, partial: bool) -> Option<SentClock> {
        let mut columns: Vec<(Node, Vec<u64>)> = Vec::new();
        while let Some(node) = self.process()? {
            let rows = self.at_most(limits::DEPTH as u64)?;
            columns.push((node, (0..rows).map(|_| self.number()).collect::<Option<_>>()?));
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
        let known = if self.traces.is_empty() { 0 } else { self.index()? };
        let trace_id = match known {
            0 => {
                let id = self.array()?;
                self.traces.push(id);
                id
            }
            known => *self.traces.get(known - 1)?,
        };
        Some(SpanContext::new(trace_id, self.array()?, sampled))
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
        let micros = self.last_wall.checked_add(self.signed()?)?;
        self.last_wall = micros;
        (0..=MAX_WALL_MICROS as i64).contains(&micros).then(|| micros * 1000)
    }

    fn call_site(&mut self, present: bool) -> Option<Option<CallSite>> {
        if !present {
            return Some(None);
        }
        Some(Some(CallSite { file: self.name()??, line: self.at_most(u32::MAX.into())? as u32 }))
    }

    /// A node that runs waitchain, or none.
    fn process(&mut self) -> Option<Option<Node>> {
        self.node().filter(|node| node.as_ref().is_none_or(|node| node.instance != 0))
    }

    fn node(&mut self) -> Option<Option<Node>> {
        Some(match self.index()? {
            0 => None,
            1 => {
                let node =
                    Node { instance: u64::from_be_bytes(self.array()?), service: self.name()?? };
                self.nodes.push(node.clone());
                Some(node)
            }
            known => Some(self.nodes.get(known - 2)?.clone()),
        })
    }

    fn name(&mut self) -> Option<Option<Name>> {
        Some(match self.index()? {
            0 => None,
            known if known % 2 == 0 => Some(self.names.get(known / 2 - 1)?.clone()),
            spelled => {
                let (bytes, rest) = self.rest.split_at_checked(spelled / 2)?;
                self.rest = rest;
                let name = name(str::from_utf8(bytes).ok()?);
                self.names.push(name.clone());
                Some(name)
            }
        })
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.rest.split_first_chunk()?;
        self.rest = rest;
        Some(*bytes)
    }

    fn nanos(&mut self) -> Option<Nanos> {
        Some(self.at_most(MAX_MICROS)? as Nanos * 1000)
    }

    fn index(&mut self) -> Option<usize> {
        self.number()?.try_into().ok()
    }

    fn at_most(&mut self, limit: u64) -> Option<u64> {
        self.number().filter(|&value| value <= limit)
    }

    fn signed(&mut self) -> Option<i64> {
        let zigzag = self.number()?;
        Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    #[inline]
    fn number(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return (shift < 63 || byte <= 1).then_some(value);
            }
        }
        None
    }
}
