//! `waitchain-sqlx` beside sqlx's own pool, on a PostgreSQL that shares the machine.

use crate::compare::numbers;
use crate::throughput::{print_row, program, under_wrk};

pub fn print_rows() {
    let cost = |case: &str, side: &[&str]| program("SQLX_COST", &[&[case], side].concat());
    print_row("sqlx: a pooled point query", "plain sqlx", Some(0.9), |side| {
        numbers(cost("query", side))[0]
    });
    print_row("sqlx: axum with a transaction a request", "plain sqlx", Some(0.95), |side| {
        under_wrk(cost("serve", side))
    });
}
