use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;

use super::invariants::{check_file, check_table};
use super::{Table, file, fork_name, shapes};

const OFFICE: &str = include_str!("../../tables/office.toml");
const PAPER: &str = include_str!("../../tables/paper.toml");

fn forks(table: &Table) -> BTreeSet<String> {
    let places = &table.places;
    places
        .iter()
        .flat_map(|a| a.neighbours.iter().map(|&b| fork_name(&a.name, &places[b].name)))
        .collect()
}

/// `text` with each kind of line end, in each encoding, with and without a byte-order mark.
fn encodings(text: &str) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    for line_end in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", text.lines().collect::<Vec<_>>().join(line_end));
            all.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            all.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            all.push(text.into_bytes());
        }
    }
    all
}

#[test]
fn shapes_have_the_forks_that_their_names_promise() {
    assert_eq!([2, 3, 16].map(|nodes| shapes::ring(nodes).forks()), [1, 3, 16]);
    assert_eq!([2, 4, 7, 25].map(|nodes| shapes::grid(nodes).forks()), [1, 4, 8, 40]);
    assert_eq!([2, 8].map(|nodes| shapes::complete(nodes).forks()), [1, 28]);
    assert_eq!(shapes::random(32, 7), shapes::random(32, 7));
    assert_ne!(shapes::random(32, 7), shapes::random(32, 8));
    for nodes in 2..40 {
        let random = shapes::random(nodes, nodes as u64);
        assert!(random.places.iter().all(|place| !place.neighbours.is_empty()));
        [shapes::ring(nodes), shapes::grid(nodes), random].iter().for_each(check_table);
    }
}

#[test]
fn a_fork_has_one_name_from_either_side() {
    assert_eq!([fork_name("p10", "p2"), fork_name("p2", "p10")], ["fork p2-p10"; 2]);
    assert_eq!(fork_name("bob", "alice"), "fork alice-bob");
}

#[test]
fn the_sample_files_give_their_graphs() {
    assert_eq!(forks(&file::parse(PAPER.as_bytes()).unwrap()), forks(&shapes::paper()));
    let office = file::parse(OFFICE.as_bytes()).unwrap();
    let expected =
        ["backup-billing", "backup-mailer", "backup-reports", "billing-reports", "labels-reports"];
    assert_eq!(forks(&office), expected.map(|pair| format!("fork {pair}")).into());
    assert_eq!(office.places[0].eat, Some(Duration::from_millis(40)));
}

#[test]
fn a_mistake_is_reported_with_its_line_in_every_encoding() {
    let crowd: String = (0..200).map(|n| format!("[p{n}]\nneeds = []\n")).collect();
    for (text, line, words) in [
        ("# nobody", 1, "no philosopher"),
        ("[a]\nneeds = []\n[a]\nneeds = []", 3, "duplicate"),
        ("[a]\nneeds = []\n\n[b]\neat = \"1s\"", 4, "missing field `needs`"),
        ("[a]\nneed = []", 2, "unknown field `need`"),
        ("[a]\nneeds = \"disk\"", 2, "expected a sequence"),
        ("[a]\nneeds = [disk]", 2, "quoted"),
        ("[a]\nneeds = [\n  \"x\",\n  \" \"]", 4, "no name"),
        ("[a]\nneeds = [\"disk\"]\n[b]\nneeds = [\"Disk\"]", 4, "spell it one way"),
        ("[a]\nneeds = []\nthink = \"5\"", 3, "not a duration"),
        ("[a]\nneeds = []\neat = \"9999years\"", 3, "not a duration"),
        ("\n[\"a b\"]\nneeds = []", 2, "not a name"),
        ("[a]\nneeds =\u{a0}[]", 2, "needs =\\u{a0}[]"),
        ("\na = 3", 2, "expected a philosopher"),
        ("\na = [\"disk\", \"tape\"]", 2, "expected a philosopher"),
        (&crowd, 257, "at most 128"),
    ] {
        for bytes in encodings(text) {
            let mistake = file::parse(&bytes).unwrap_err();
            assert!(mistake.line == line && mistake.to_string().contains(words), "{mistake}");
        }
    }
}

#[test]
fn other_encodings_and_huge_files_are_refused() {
    let message = |bytes: &[u8]| file::parse(bytes).unwrap_err().to_string();
    assert!(message(b"[a]\r\nneeds = [\"caf\xe9\"]").starts_with("line 2: this is not UTF-8"));
    assert!(message(b"\xff\xfe\0\0[\0\0\0").starts_with("line 1: this is not UTF-8"));
    assert!(message(&vec![b'\n'; file::MAX_BYTES + 1]).contains("over 256 KiB"));
}

#[test]
fn neighbours_are_exactly_those_with_a_resource_in_common() {
    for seed in 0..100 {
        let mut rng = Rng::with_seed(seed);
        let needs: Vec<u16> = (0..rng.usize(1..12)).map(|_| rng.u16(..) & rng.u16(..512)).collect();
        let mut text = String::new();
        for (index, bits) in needs.iter().enumerate() {
            let resources = (0..16).filter(|bit| bits >> bit & 1 == 1);
            let names: Vec<_> = resources.map(|bit| format!("'🍴{bit}'")).collect();
            text += &format!("[\"é{index}\"]\nneeds = [{}]\n", names.join(", "));
        }
        for bytes in encodings(&text) {
            let table = file::parse(&bytes).unwrap();
            assert_eq!(table.places.len(), needs.len());
            for (a, place) in table.places.iter().enumerate() {
                let sharing = (0..needs.len()).filter(|&b| a != b && needs[a] & needs[b] != 0);
                assert_eq!(place.neighbours, sharing.collect::<Vec<_>>(), "seed {seed}");
            }
        }
    }
}

#[test]
fn damaged_files_give_a_sound_table_or_a_usable_message() {
    const SYNTAX: &[u8] = b"[]{}\"'=,.#\\\n\r\0\x1b9";
    let samples = [encodings(OFFICE), encodings(PAPER)].concat();
    for seed in 0..3_000 {
        let mut rng = Rng::with_seed(seed);
        let mut bytes = samples[rng.usize(..samples.len())].clone();
        for _ in 0..rng.usize(1..4) {
            let start = rng.usize(..=bytes.len());
            let end = bytes.len().min(start + rng.usize(..8));
            let patch = match rng.u8(..4) {
                0 => Vec::new(),
                1 => vec![rng.u8(..)],
                2 => vec![SYNTAX[rng.usize(..SYNTAX.len())]],
                _ => bytes[start..end].repeat(rng.usize(2..50)),
            };
            bytes.splice(start..end, patch);
        }
        check_file(&bytes);
    }
}

#[test]
fn deep_nesting_does_not_overflow_the_stack() {
    for opener in ["[", "{a=", "a."] {
        check_file(format!("a = {}", opener.repeat(50_000)).as_bytes());
        check_file(format!("{}a = 1", opener.repeat(50_000)).as_bytes());
    }
}
