//! The shop's tracing, and tokio-console's subscriber with its defaults and no console attached.

#[path = "../../../example-dpp/src/bin/shop/telemetry.rs"]
mod shops_own;

use std::net::{Ipv4Addr, SocketAddrV4};

use console_subscriber::ConsoleLayer;
use tracing_subscriber::{Layer, Registry};

pub(crate) use shops_own::{Flush, Propagating, continuing, propagation, traceparent};

pub(crate) fn init() -> anyhow::Result<(impl Layer<Registry>, Flush)> {
    let (traces, flush) = shops_own::init()?;
    let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0);
    let console = ConsoleLayer::builder().server_addr(address).spawn::<Registry>();
    Ok((traces.and_then(console), flush))
}
