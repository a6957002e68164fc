//! One service's process. It answers its parent on stdout, and ends when its stdin closes, so it
//! cannot outlive the parent.

use std::fmt;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::TcpListener;

use crate::{plain, traced};

/// Begins each line that is for the parent. The others are the service's own.
pub(crate) const ANSWER: &str = "@ ";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Service {
    Shop,
    Stock,
    Bank,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Version {
    Plain,
    Traced,
}

/// `upstream` is the next service's URL, or for the bank the address of an archive to index.
pub(crate) async fn run(
    service: Service,
    version: Version,
    upstream: Option<String>,
) -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    let serve = async {
        let next = upstream.clone().context("the next service's URL is missing");
        match (service, version) {
            (Service::Shop, Version::Plain) => plain::shop::serve(listener, next?).await,
            (Service::Shop, Version::Traced) => traced::shop::serve(listener, next?).await,
            (Service::Stock, Version::Plain) => plain::stock::serve(listener, next?).await,
            (Service::Stock, Version::Traced) => traced::stock::serve(listener, next?).await,
            (Service::Bank, Version::Plain) => plain::bank::serve(listener, upstream).await,
            (Service::Bank, Version::Traced) => traced::bank::serve(listener, upstream).await,
        }
    };
    tokio::select! {
        // The service sets itself up in its first poll, before the parent hears of it.
        biased;
        result = serve => result.context(service),
        result = answer_parent(url) => result,
    }
}

/// Gives the URL. Then each line names a resource, and is repeated once somebody waits for that.
async fn answer_parent(url: String) -> Result<()> {
    writeln!(io::stdout(), "{ANSWER}{url}")?;
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while let Some(resource) = lines.next_line().await? {
        let waitchain = waitchain::Handle::current().context("waitchain is not installed")?;
        tokio::spawn(async move {
            while !waitchain.snapshot().waits.iter().any(|wait| wait.resource == resource) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            writeln!(io::stdout(), "{ANSWER}{resource}")
        });
    }
    Ok(())
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Shop => "shop",
            Self::Stock => "stock",
            Self::Bank => "bank",
        })
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Plain => "plain",
            Self::Traced => "traced",
        })
    }
}
