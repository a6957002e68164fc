//! The shop under wrk, with and without waitchain.

use crate::throughput::{self, program, under_wrk};

pub fn print_row() {
    throughput::print_row("the shop under wrk", "the shop without waitchain", 0.97, |side| {
        under_wrk(program("SHOP", &[&["serve"], side].concat()))
    });
}
