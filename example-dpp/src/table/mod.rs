//! Who sits at a table, and who shares a fork with whom.

mod decode;
pub(crate) mod file;
#[cfg(test)]
mod invariants;
pub(crate) mod shapes;
#[cfg(test)]
mod tests;

use std::time::Duration;

/// Each philosopher is a process, with a socket for each neighbour.
pub(crate) const MAX_PHILOSOPHERS: usize = 128;
/// In bytes. A fork's name, which holds two of these, then fits in a stamp uncut.
const MAX_NAME: usize = 28;
const MAX_DURATION: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Table {
    pub(crate) places: Vec<Place>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) name: String,
    /// Indexes of places, in the order in which they get their forks after a meal.
    pub(crate) neighbours: Vec<usize>,
    pub(crate) eat: Option<Duration>,
    pub(crate) think: Option<Duration>,
}

impl Table {
    /// Philosophers `p1` to `p{nodes}`, with a fork for each distinct pair of indexes.
    fn numbered(nodes: usize, pairs: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let place = |number| Place { name: format!("p{number}"), ..Place::default() };
        let mut table = Self { places: (1..=nodes).map(place).collect() };
        pairs.into_iter().for_each(|(a, b)| table.lay_fork(a, b));
        table
    }

    fn lay_fork(&mut self, a: usize, b: usize) {
        if a != b && !self.places[a].neighbours.contains(&b) {
            self.places[a].neighbours.push(b);
            self.places[b].neighbours.push(a);
        }
    }

    pub(crate) fn forks(&self) -> usize {
        self.places.iter().map(|place| place.neighbours.len()).sum::<usize>() / 2
    }
}

/// Orders names as people do, with `p2` before `p10`. Two neighbours agree on it without talking.
pub(crate) fn rank(name: &str) -> impl Ord {
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    (stem, name.len(), name)
}

pub(crate) fn fork_name(a: &str, b: &str) -> String {
    if rank(a) < rank(b) { format!("fork {a}-{b}") } else { format!("fork {b}-{a}") }
}

pub(crate) fn parse_name(name: &str) -> Result<String, String> {
    let is_allowed = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    if (1..=MAX_NAME).contains(&name.len()) && name.chars().all(is_allowed) {
        return Ok(name.to_owned());
    }
    Err(format!(
        "{name:?} is not a name: use letters, digits, `-`, `_` and `.`, in 1 to {MAX_NAME} bytes"
    ))
}

pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim())
        .ok()
        .filter(|duration| *duration <= MAX_DURATION)
        .ok_or_else(|| format!("{text:?} is not a duration from 0 to 24h, such as \"20ms\""))
}
