//! Three ordinary services in three processes: shop calls stock over HTTP, and stock calls bank
//! over gRPC.
//!
//! [`plain`] has them without waitchain and [`traced`] with it. `docs/shop.md` is the difference.

mod bank_api;
mod child;
mod incident;
mod processes;
#[path = "../../signals.rs"]
mod signals;
mod telemetry;

mod plain {
    pub(crate) mod bank;
    pub(crate) mod shop;
    pub(crate) mod stock;
}

mod traced {
    pub(crate) mod bank;
    pub(crate) mod shop;
    pub(crate) mod stock;
}

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use child::{Service, Version};
use processes::Processes;
use signals::{Interrupted, unless_interrupted};

/// Starts three services, stages an incident among them, and prints the chain of a checkout that
/// it delays. With OTEL_EXPORTER_OTLP_ENDPOINT set, they export too.
#[derive(Parser)]
#[command(name = "shop", version)]
struct Options {
    #[command(subcommand)]
    mode: Option<Mode>,
}

#[derive(Subcommand)]
enum Mode {
    /// Prints a URL whose GET passes through every service and lock, and serves until stdin closes
    /// or a signal comes
    Serve {
        /// Run the services without waitchain
        #[arg(long)]
        plain: bool,
    },
    #[command(hide = true)]
    Child { service: Service, version: Version, upstream: Option<String> },
}

fn main() -> ExitCode {
    let Err(error) = run(Options::parse().mode) else { return ExitCode::SUCCESS };
    if let Some(interrupted) = error.downcast_ref::<Interrupted>() {
        return interrupted.exit_code();
    }
    let _ = writeln!(io::stderr(), "error: {error:#}");
    ExitCode::FAILURE
}

fn run(mode: Option<Mode>) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        match mode {
            None => stage().await,
            Some(Mode::Serve { plain }) => serve(plain).await,
            Some(Mode::Child { service, version, upstream }) => {
                child::run(service, version, upstream).await
            }
        }
    });
    // A read of stdin may never return.
    runtime.shutdown_background();
    result
}

async fn stage() -> Result<()> {
    let mut processes = Processes::new(Version::Traced, || Box::new(io::stdout()));
    let result = unless_interrupted(incident::stage(&mut processes)).await;
    let printed = processes.stop().await;
    result?;
    if !printed? {
        writeln!(io::stdout(), "The checkout's wait was under WAITCHAIN_MIN_WAIT: no report.")?;
    }
    Ok(())
}

async fn serve(plain: bool) -> Result<()> {
    let version = if plain { Version::Plain } else { Version::Traced };
    let mut processes = Processes::new(version, || Box::new(io::stderr()));
    let result = unless_interrupted(async {
        writeln!(io::stdout(), "{}/quote", processes.start(None).await?)?;
        let (mut stdin, mut nowhere) = (tokio::io::stdin(), tokio::io::sink());
        tokio::select! {
            closed = tokio::io::copy(&mut stdin, &mut nowhere) => Ok(closed.map(drop)?),
            error = processes.until_one_exits() => Err(error),
        }
    })
    .await;
    result.and(processes.stop().await.map(drop))
}
