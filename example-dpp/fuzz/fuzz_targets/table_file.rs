//! Any bytes, as a table file. The program has no library, so its source is included by path.

#![no_main]

#[path = "../../src/table/invariants.rs"]
mod invariants;
#[path = "../../src/table/mod.rs"]
#[expect(dead_code, reason = "only the file reader is fuzzed")]
mod table;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| invariants::check_file(bytes));
