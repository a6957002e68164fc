//! What a stamp has spelled out so far, which its later fields refer to.

use std::cell::RefCell;

use crate::base::name::{Name, name};
use crate::base::party::Node;

const RECENT_NAMES: usize = 128;

thread_local! {
    static KEPT: RefCell<Spelled> = const { RefCell::new(Spelled::new()) };
}

pub(super) struct Spelled {
    pub(super) names: Vec<Name>,
    pub(super) nodes: Vec<Node>,
    pub(super) traces: Vec<[u8; 16]>,
    /// From this thread's earlier stamps. A fleet has few names, and one that is here needs neither
    /// checks nor an allocation.
    recent: Vec<Name>,
}

impl Spelled {
    const fn new() -> Self {
        Self { names: Vec::new(), nodes: Vec::new(), traces: Vec::new(), recent: Vec::new() }
    }

    /// Gives `read` empty lists, with the room that the thread's last stamp left in them.
    #[inline]
    pub(super) fn with<R>(read: impl Fn(&mut Self) -> R) -> R {
        let reuse = |kept: &RefCell<Self>| {
            let mut kept = kept.borrow_mut();
            kept.names.clear();
            kept.nodes.clear();
            kept.traces.clear();
            read(&mut kept)
        };
        KEPT.try_with(reuse).unwrap_or_else(|_| read(&mut Self::new()))
    }

    /// Adds a name, and gives its index. `None` if it is not UTF-8.
    #[inline(never)]
    pub(super) fn add_name(&mut self, bytes: &[u8]) -> Option<usize> {
        let place = fingerprint(bytes) as usize % RECENT_NAMES;
        match self.recent.get(place) {
            Some(known) if known.as_bytes() == bytes => self.names.push(known.clone()),
            _ => self.add_unknown_name(bytes, place)?,
        }
        Some(self.names.len() - 1)
    }

    #[cold]
    fn add_unknown_name(&mut self, bytes: &[u8], place: usize) -> Option<()> {
        let new = name(str::from_utf8(bytes).ok()?);
        self.recent.resize(RECENT_NAMES, Name::default());
        self.recent[place] = new.clone();
        self.names.push(new);
        Some(())
    }
}

/// Tells most names apart, from three of their bytes.
#[inline(always)]
pub(super) fn fingerprint(name: &[u8]) -> u32 {
    let (Some(&first), Some(&last)) = (name.first(), name.last()) else { return 0 };
    let parts = [name.len() as u8, first, name[name.len() / 2], last];
    u32::from_le_bytes(parts).wrapping_mul(0x9e37_79b9) >> 24
}
