//! The shop's own plain services, with tokio-console's subscriber beside their tracing.
//! `tests/bench/run` builds it, with the `--cfg tokio_unstable` that the subscriber needs.

#[path = "../../../example-dpp/src/bin/shop/bank_api.rs"]
mod bank_api;
#[path = "../../../example-dpp/src/bin/shop/child.rs"]
mod child;
#[expect(dead_code, reason = "it only serves")]
#[path = "../../../example-dpp/src/bin/shop/processes.rs"]
mod processes;
mod telemetry;

#[path = "../../../example-dpp/src/bin/shop/plain"]
mod plain {
    pub(crate) mod bank;
    pub(crate) mod shop;
    pub(crate) mod stock;
}

use anyhow::{Error, Result, bail};
use clap::ValueEnum;

use child::{Service, Version};
// `child` can start either version, and here there is one.
use plain as traced;
use processes::Processes;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        match arguments.as_slice() {
            [mode] if mode == "serve" => serve().await,
            [mode, service, _, upstream @ ..] if mode == "child" => {
                let service = Service::from_str(service, false).map_err(Error::msg)?;
                child::run(service, Version::Plain, upstream.first().cloned()).await
            }
            _ => bail!("usage: console-shop serve"),
        }
    });
    // A read of stdin may never return.
    runtime.shutdown_background();
    result
}

/// As `shop serve`.
async fn serve() -> Result<()> {
    let mut processes = Processes::new(Version::Plain, || Box::new(std::io::stderr()));
    println!("{}/quote", processes.start(None).await?);
    tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await?;
    processes.stop().await.map(drop)
}
