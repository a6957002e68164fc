//! The incident. Each step waits until the one before it has taken effect.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::time;

use crate::child::Service;
use crate::processes::Processes;

/// How long the reindex goes on once everyone is queued behind it.
const REINDEX: Duration = Duration::from_millis(750);
const DEADLINE: Duration = Duration::from_secs(60);

pub(crate) async fn stage(processes: &mut Processes) -> Result<()> {
    time::timeout(DEADLINE, steps(processes)).await.context("the incident did not unfold")?
}

async fn steps(processes: &mut Processes) -> Result<()> {
    // The bank's reindex takes the ledger, and keeps it until it has read all of our archive.
    let archive = TcpListener::bind("127.0.0.1:0").await?;
    let shop = processes.start(Some(archive.local_addr()?.to_string())).await?;
    let (being_read, _) = archive.accept().await?;

    // One customer's quote takes the bins on its way to the ledger.
    let http = reqwest::Client::builder().no_proxy().build()?;
    let quote = tokio::spawn(http.get(format!("{shop}/quote/1007")).send());
    processes.until_waiting(Service::Bank, "ledger").await?;

    // Another's refresh takes their cart, and needs the same bins.
    let refresh = tokio::spawn(http.put(format!("{shop}/cart/7")).send());
    processes.until_waiting(Service::Stock, "bins").await?;

    // Their checkout needs only the cart.
    let checkout = tokio::spawn(http.post(format!("{shop}/checkout/7")).send());
    processes.until_waiting(Service::Shop, "cart").await?;

    time::sleep(REINDEX).await;
    drop(being_read);
    for request in [quote, refresh, checkout] {
        request.await??.error_for_status()?;
    }
    Ok(())
}
