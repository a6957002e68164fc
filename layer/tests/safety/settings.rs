//! Variables and builder methods.

use std::time::Duration;

use expect_test::expect;
use tracing_subscriber::Registry;
use waitchain::Builder;

use crate::alone;

fn outcome(builder: Builder) -> String {
    match builder.build::<Registry>() {
        Ok((_, guard)) => {
            format!("{} with X = {}\n", guard.handle().node().service(), guard.handle().max_depth())
        }
        Err(error) => format!("{error}\n"),
    }
}

#[test]
fn a_bad_variable_is_named_with_its_value_and_what_is_accepted() {
    let bad = [
        ("WAITCHAIN_MAX_DEPTH", "65"),
        ("WAITCHAIN_ADAPTIVE", "yes please"),
        ("WAITCHAIN_MAX_LENGTH", "-1"),
        ("WAITCHAIN_MIN_WAIT", "100"),
        ("WAITCHAIN_STALL_AFTER", "0"),
        ("WAITCHAIN_CAUSAL", "\x1b[2J"),
        ("WAITCHAIN_RATE_LIMIT", "0"),
        ("WAITCHAIN_QUEUE_CAPACITY", "many"),
        ("WAITCHAIN_SPAN_LEVEL", "loud"),
    ];
    let errors =
        bad.map(|variable| alone::run(&[variable], || eprint!("{}", outcome(Builder::new()))));
    expect![[r#"
        WAITCHAIN_MAX_DEPTH is "65"; expected a whole number from 1 to 64
        WAITCHAIN_ADAPTIVE is "yes please"; expected true or false
        WAITCHAIN_MAX_LENGTH is "-1"; expected a whole number from 0 to 64
        WAITCHAIN_MIN_WAIT is "100"; expected a duration with its unit, such as 100ms or 2s, or 0
        WAITCHAIN_STALL_AFTER is "0"; expected a duration above zero with its unit, such as 500ms or 5s
        WAITCHAIN_CAUSAL is "\u{1b}[2J"; expected true or false
        WAITCHAIN_RATE_LIMIT is "0"; expected reports a second, from 1 to 1000000, or off
        WAITCHAIN_QUEUE_CAPACITY is "many"; expected a whole number from 1 to 1000000
        WAITCHAIN_SPAN_LEVEL is "loud"; expected off, error, warn, info, debug or trace
    "#]].assert_eq(&errors.concat());
}

#[test]
fn a_method_wins_over_its_variable() {
    let variables = [
        ("WAITCHAIN_MAX_DEPTH", " 8 "),
        ("WAITCHAIN_MIN_WAIT", "0"),
        ("WAITCHAIN_CAUSAL", "TRUE"),
        ("WAITCHAIN_MAX_LENGTH", ""),
        ("OTEL_RESOURCE_ATTRIBUTES", "team=pay, service.name=the%20shop"),
    ];
    let output = alone::run(&variables, || {
        eprint!("{}", outcome(Builder::new()));
        eprint!("{}", outcome(Builder::new().max_depth(4).service("bank")));
        eprint!("{}", outcome(Builder::new().max_depth(0)));
        eprint!("{}", outcome(Builder::new().min_wait(Duration::MAX).stall_after(Duration::MAX)));
    });
    expect![[r#"
        the shop with X = 8
        bank with X = 4
        max_depth is 0; expected a whole number from 1 to 64
        the shop with X = 8
    "#]]
    .assert_eq(&output);
}

#[test]
fn the_default_service_name_is_that_of_opentelemetrys_sdk() {
    let program = std::env::current_exe().unwrap();
    assert_eq!(
        alone::run(&[], || eprint!("{}", outcome(Builder::new()))),
        format!("unknown_service:{} with X = 16\n", program.file_name().unwrap().display())
    );
}
