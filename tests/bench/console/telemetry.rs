//! The shop's tracing, and tokio-console's subscriber with its defaults and no console attached.

#[path = "../../../example-dpp/src/bin/shop/telemetry.rs"]
mod shops_own;

use std::net::Ipv4Addr;

use console_subscriber::ConsoleLayer;
use tracing_subscriber::{Layer, Registry};

pub(crate) use shops_own::{Flush, Propagating, continuing, propagation, traceparent};

pub(crate) fn init() -> anyhow::Result<(impl Layer<Registry>, Flush)> {
    let (traces, flush) = shops_own::init()?;
    let console = ConsoleLayer::builder().server_addr((Ipv4Addr::LOCALHOST, 0)).spawn();
    Ok((traces.and_then(console), flush))
}
