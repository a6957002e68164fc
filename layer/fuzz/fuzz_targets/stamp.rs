//! Any bytes as a stamp. `docs/stamp-format.md` gives the command.

#![no_main]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/transport/network.rs"]
mod network;
#[path = "../../tests/transport/survive.rs"]
mod survive;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| survive::Victims::new().survive(bytes));
