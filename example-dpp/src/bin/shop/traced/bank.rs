//! The bank answers from its ledger, which a background job keeps locked while it reindexes.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Context;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tonic::transport::server::{Server, TcpIncoming};
use tonic::{Request, Response, Status};
use tracing::{Instrument, info_span, instrument};
use tracing_subscriber::prelude::*;
use waitchain::sync::Mutex;
use waitchain::tower::{ServerLayer, Token};

use crate::bank_api::{self, Account, BankServer, Money};
use crate::telemetry;

const OPENING_CENTS: u64 = 3000;

struct Bank {
    ledger: Mutex<HashMap<u32, u64>>,
}

pub(crate) async fn serve(listener: TcpListener, archive: Option<String>) -> anyhow::Result<()> {
    let (traces, _flush) = telemetry::init()?;
    let (waits, _guard) = waitchain_otlp::init()?;
    tracing_subscriber::registry().with(traces).with(waits).init();

    let bank = Arc::new(Bank { ledger: Mutex::new(HashMap::new()).named("ledger") });
    if let Some(archive) = archive {
        tokio::spawn(reindex(Arc::clone(&bank), archive));
    }
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    let mut server = Server::builder().layer(ServerLayer::new().token(Token::from_env()?));
    Ok(server.add_service(BankServer(bank)).serve_with_incoming(incoming).await?)
}

impl bank_api::Bank for Bank {
    async fn balance(self: Arc<Self>, call: Request<Account>) -> Result<Response<Money>, Status> {
        let span = telemetry::continuing(call.metadata().as_ref(), info_span!("Bank/Balance"));
        let read = async { self.ledger.lock().await.get(&call.get_ref().customer).copied() };
        Ok(Response::new(Money { cents: read.instrument(span).await.unwrap_or(OPENING_CENTS) }))
    }
}

/// Reads lines of `customer cents` from the server at `archive`.
#[instrument(skip_all, err)]
async fn reindex(bank: Arc<Bank>, archive: String) -> anyhow::Result<()> {
    let mut ledger = bank.ledger.lock().await;
    let mut lines = BufReader::new(TcpStream::connect(archive).await?).lines();
    while let Some(line) = lines.next_line().await? {
        let (customer, cents) = line.split_once(' ').context("a line has no balance")?;
        ledger.insert(customer.parse()?, cents.parse()?);
    }
    Ok(())
}
