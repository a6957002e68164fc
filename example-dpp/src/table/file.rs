//! A table from a TOML file of who needs which resources.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Deserialize;
use serde::de::IntoDeserializer;
use toml::Spanned;
use toml::de::DeTable;

use super::decode::decode;
use super::{MAX_PHILOSOPHERS, Place, Table, parse_duration, parse_name};

pub(crate) const MAX_BYTES: usize = 256 * 1024;
/// In characters, for text from the file that a message repeats.
const MAX_QUOTED: usize = 200;
const FORM: &str = "write `[name]`, and under it `needs = [\"resource\", ...]`";

/// What is wrong with a file, and where.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Mistake {
    pub(crate) line: usize,
    message: String,
    source_line: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    needs: Vec<Spanned<String>>,
    eat: Option<Spanned<String>>,
    think: Option<Spanned<String>>,
}

/// Two philosophers share a fork if any resource is needed by both.
pub(crate) fn parse(bytes: &[u8]) -> Result<Table, Mistake> {
    if bytes.len() > MAX_BYTES {
        return Err(Mistake::at("", 0, format!("the file is over {} KiB", MAX_BYTES / 1024)));
    }
    let text = decode(bytes).map_err(|before| {
        Mistake::at(&before, before.len(), "this is not UTF-8 or UTF-16: save the file as UTF-8")
    })?;
    let entries = entries(&text)?;

    let mut table = Table { places: Vec::new() };
    for (name, entry) in &entries {
        table.places.push(Place {
            name: read(&text, name, parse_name)?,
            neighbours: Vec::new(),
            eat: entry.eat.as_ref().map(|eat| read(&text, eat, parse_duration)).transpose()?,
            think: entry.think.as_ref().map(|t| read(&text, t, parse_duration)).transpose()?,
        });
    }
    let needs = needs(&text, entries.iter().map(|(_, entry)| entry))?;
    for (b, theirs) in needs.iter().enumerate() {
        for (a, _) in needs[..b].iter().enumerate().filter(|(_, ours)| !ours.is_disjoint(theirs)) {
            table.lay_fork(a, b);
        }
    }
    Ok(table)
}

/// The philosophers, in the file's order.
fn entries(text: &str) -> Result<Vec<(Spanned<String>, Entry)>, Mistake> {
    let mistake = |error: toml::de::Error| {
        Mistake::at(text, error.span().map_or(0, |span| span.start), error.message())
    };
    let mut tables: Vec<_> =
        DeTable::parse(text).map_err(mistake)?.into_inner().into_iter().collect();
    tables.sort_by_key(|(name, _)| name.span().start);
    let mut entries = Vec::new();
    for (name, value) in tables {
        if !value.get_ref().is_table() {
            let message = format!("expected a philosopher: {FORM}");
            return Err(Mistake::at(text, name.span().start, message));
        }
        let entry = Entry::deserialize(value.into_deserializer()).map_err(mistake)?;
        entries.push((Spanned::new(name.span(), name.into_inner().into_owned()), entry));
    }
    if entries.is_empty() {
        return Err(Mistake::at("", 0, format!("no philosopher: {FORM}")));
    }
    if let Some((name, _)) = entries.get(MAX_PHILOSOPHERS) {
        let message = format!("a table seats at most {MAX_PHILOSOPHERS} philosophers");
        return Err(Mistake::at(text, name.span().start, message));
    }
    Ok(entries)
}

/// Each philosopher's resources. A second spelling of one is refused, as it would hide a conflict.
fn needs<'a>(
    text: &str,
    entries: impl Iterator<Item = &'a Entry>,
) -> Result<Vec<BTreeSet<&'a str>>, Mistake> {
    let mut spellings = BTreeMap::new();
    let mut check = |resource: &'a str| {
        let resource = resource.trim();
        if resource.is_empty() {
            return Err("a resource has no name".to_owned());
        }
        let words: Vec<_> = resource.split_whitespace().map(str::to_lowercase).collect();
        let first = *spellings.entry(words.join(" ")).or_insert(resource);
        if first != resource {
            return Err(format!("{resource:?} was {first:?} earlier: spell it one way"));
        }
        Ok(resource)
    };
    entries
        .map(|entry| entry.needs.iter().map(|resource| read(text, resource, &mut check)).collect())
        .collect()
}

fn read<'a, T>(
    text: &str,
    value: &'a Spanned<String>,
    parse: impl FnOnce(&'a str) -> Result<T, String>,
) -> Result<T, Mistake> {
    parse(value.get_ref()).map_err(|message| Mistake::at(text, value.span().start, message))
}

impl Mistake {
    fn at(text: &str, offset: usize, message: impl AsRef<str>) -> Self {
        let earlier_lines = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Self {
            line: earlier_lines + 1,
            message: printable(message.as_ref()),
            source_line: printable(
                text.lines().nth(earlier_lines).unwrap_or_default().trim_ascii(),
            ),
        }
    }
}

/// Short, with nothing that a terminal would obey, and no odd space that passes for a plain one.
fn printable(text: &str) -> String {
    let mut characters = text.chars().flat_map(|c| match c {
        ' ' | '\t' | '\n' => vec![' '],
        _ if c.is_control() || c.is_whitespace() => c.escape_unicode().collect(),
        _ => vec![c],
    });
    let mut short: String = characters.by_ref().take(MAX_QUOTED).collect();
    short.extend(characters.next().map(|_| '…'));
    short
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.message)?;
        if self.source_line.is_empty() { Ok(()) } else { write!(f, "\n    {}", self.source_line) }
    }
}
