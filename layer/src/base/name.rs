//! Names are bounded and printable from the moment they enter, so no output has to escape them.

use smol_str::SmolStr;

use super::limits::NAME_BYTES;

pub(crate) type Name = SmolStr;

pub(crate) const UNKNOWN: &str = "unknown";

/// Keeps the start of `text`.
pub(crate) fn name(text: &str) -> Name {
    if is_plain(text) {
        return Name::new(text);
    }
    printable(text.chars()).collect()
}

/// As [`name`], without a copy where the text can stand as it is.
pub(crate) fn static_name(text: &'static str) -> Name {
    if is_plain(text) { Name::new_static(text) } else { name(text) }
}

/// Keeps the end of `path`, which tells files apart.
pub(crate) fn path_name(path: &str) -> Name {
    let excess = path.len().saturating_sub(NAME_BYTES);
    let tail = (excess..).find_map(|start| path.get(start..)).unwrap_or("");
    match tail.split_once(['/', '\\']) {
        Some((_, whole_folders)) if excess > 0 => name(whole_folders),
        _ => name(tail),
    }
}

#[inline]
fn is_plain(text: &str) -> bool {
    // No early exit, so that the check vectorises.
    let all_printable = |all: bool, byte: u8| all & (b' '..=b'~').contains(&byte);
    text.len() <= NAME_BYTES && text.bytes().fold(true, all_printable)
}

fn printable(chars: impl Iterator<Item = char>) -> impl Iterator<Item = char> {
    let mut bytes = 0;
    chars.map(|c| if steers_output(c) { '\u{fffd}' } else { c }).take_while(move |c| {
        bytes += c.len_utf8();
        bytes <= NAME_BYTES
    })
}

/// Control characters, line separators and the marks that reorder text.
fn steers_output(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_replaced() {
        assert_eq!(name("a\x1b[2J\r\n\u{202e}é"), "a�[2J���é");
    }

    #[test]
    fn long_names_are_cut_between_characters() {
        assert_eq!(name(&"€".repeat(100)), "€".repeat(21));
    }

    #[test]
    fn long_paths_keep_their_last_whole_folders() {
        let path = format!("/{}/pool/src/lib.rs", "é".repeat(70));
        assert_eq!(path_name(&path), "pool/src/lib.rs");
        assert_eq!(path_name("src/lib.rs"), "src/lib.rs");
    }
}
