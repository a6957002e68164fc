//! Ctrl-C and SIGTERM, as an error.

use std::process::ExitCode;
use std::{fmt, io};

#[derive(Debug)]
pub(crate) struct Interrupted {
    signal: u8,
}

const SIGINT: Interrupted = Interrupted { signal: 2 };

pub(crate) async fn unless_interrupted(
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    tokio::select! {
        // The handlers are then in place before the work begins.
        biased;
        Ok(interrupted) = signal() => Err(anyhow::anyhow!(interrupted)),
        result = work => result,
    }
}

#[cfg(unix)]
async fn signal() -> io::Result<Interrupted> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        result = tokio::signal::ctrl_c() => result.map(|()| SIGINT),
        _ = terminate.recv() => Ok(Interrupted { signal: 15 }),
    }
}

#[cfg(not(unix))]
async fn signal() -> io::Result<Interrupted> {
    tokio::signal::ctrl_c().await.map(|()| SIGINT)
}

impl Interrupted {
    /// As a shell reports a death by this signal.
    pub(crate) fn exit_code(&self) -> ExitCode {
        ExitCode::from(128 + self.signal)
    }
}

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "interrupted by signal {}", self.signal)
    }
}
