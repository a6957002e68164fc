//! The `shop` binary, run as a user runs it.

mod guide;
mod incident;
#[cfg(unix)]
mod serve;

use std::env;
use std::process::Command;

/// The binary, with none of our own environment's settings.
fn shop() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_shop"));
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy().to_uppercase();
        if text.starts_with("OTEL_") || text.starts_with("WAITCHAIN_") || text.ends_with("_PROXY") {
            command.env_remove(name);
        }
    }
    // A loaded machine must not add a stall to the reports.
    command.env("WAITCHAIN_STALL_AFTER", "1h");
    command
}
