//! What holds for any bytes given as a table file. The tests and the fuzz target share it.

use std::collections::BTreeSet;

use crate::table::{MAX_PHILOSOPHERS, Table, file, parse_name};

/// Panics unless `bytes` give a sound table or a usable message, in memory that suits their size.
pub(crate) fn check_file(bytes: &[u8]) {
    let mut result = None;
    let peak = allocation_counter::measure(|| result = Some(file::parse(bytes))).bytes_max;
    // The worst case is a dotted key, in which every two bytes open a TOML table.
    assert!(peak <= 16_384 + 1_024 * bytes.len() as u64, "{peak} bytes for {}", bytes.len());

    match result.expect("the closure ran") {
        Ok(table) => check_table(&table),
        Err(mistake) => {
            let line_ends = bytes.iter().filter(|byte| b"\r\n".contains(byte)).count();
            assert!((1..=line_ends + 1).contains(&mistake.line), "{mistake}");
            let message = mistake.to_string();
            assert!(message.chars().count() < 500, "{message}");
            assert!(message.chars().all(|c| c == '\n' || !c.is_control()), "{message:?}");
        }
    }
}

pub(crate) fn check_table(table: &Table) {
    assert!((1..=MAX_PHILOSOPHERS).contains(&table.places.len()));
    let mut names = BTreeSet::new();
    for (index, place) in table.places.iter().enumerate() {
        assert!(parse_name(&place.name).is_ok() && names.insert(&place.name), "{place:?}");
        let mut seen = BTreeSet::from([index]);
        for &neighbour in &place.neighbours {
            assert!(seen.insert(neighbour), "{place:?}");
            assert!(table.places[neighbour].neighbours.contains(&index), "{place:?}");
        }
    }
}
