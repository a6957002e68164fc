//! Runs a test in a process of its own, for a global subscriber or variables of its own.

use std::process::Command;

const MARKER: &str = "WAITCHAIN_TEST_ALONE";

/// Runs `body` in a new process with `variables`, and gives what it wrote to stderr. In that
/// process, this does not return.
pub(crate) fn run(variables: &[(&str, &str)], body: impl FnOnce()) -> String {
    if std::env::var_os(MARKER).is_some() {
        body();
        std::process::exit(42);
    }
    let output = Command::new(std::env::current_exe().unwrap())
        .args([
            std::thread::current().name().unwrap(),
            "--exact",
            "--nocapture",
            "--test-threads=2",
        ])
        .env_clear()
        .env(MARKER, "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(42), "{stderr}");
    stderr
}
