//! Chains through PostgreSQL, from whole programs. `waitchain-sqlx` has the other cases.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::chains::assert_all_linked;
use crate::jaeger::find_chain;
use crate::programs::sqlx_example;
use crate::servers::steady_collector;

/// Returns once the service has reached its state.
fn clerk(service: &str, order: &str) -> Child {
    let mut command = sqlx_example("clerk");
    command.arg(order).env("OTEL_SERVICE_NAME", service);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let said = BufReader::new(child.stdout.as_mut().unwrap()).lines().next();
    assert_eq!(said.unwrap().unwrap(), format!("{order}ing"));
    child
}

#[test]
fn a_row_that_another_service_holds_leads_to_its_trace() {
    let _collector = steady_collector();
    // Waiting closes the holder's stdin, and so frees the row.
    for mut service in [clerk("reports", "hold"), clerk("payments", "wait")] {
        assert!(service.wait().unwrap().success());
    }

    let (trace, chain) = find_chain("payments", &["waitchain.resource:row in ledger"]);
    assert_eq!(chain.tag("waitchain.operation"), "transfer");
    let [hop] = trace.path_under(&chain)[..] else { panic!("not one hop under {chain:#?}") };
    assert_eq!(hop.name, "row in ledger held by reports (culprit: month_end)");
    assert_all_linked(&chain);
}

#[test]
fn the_example_runs_and_leaves_nothing_behind() {
    for _ in 0..2 {
        let output = sqlx_example("row_lock").output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let printed = String::from_utf8_lossy(&output.stdout);
        assert!(printed.contains("rates held by bank (refresh_rates)"), "{printed}");
        assert!(!printed.contains("└ postgres pool"), "{printed}");
    }
}
