//! A philosopher's process at a host's table: orders come on stdin, and reports go to stdout.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};
use tokio::io::{BufReader, stdin, stdout};
use tokio::net::TcpListener;
use tokio::sync::Notify;

use crate::report::Report;
use crate::seat::Seat;
use crate::{lines, philosopher};

#[derive(Serialize, Deserialize)]
pub(super) enum Order {
    Sit(Seat),
    Cue,
}

/// Ends early when stdin does. So however the host dies, its philosophers follow.
pub(crate) async fn run() -> anyhow::Result<()> {
    let (mut orders, mut output) = (BufReader::new(stdin()), stdout());
    let listener =
        TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("cannot listen on loopback")?;
    if lines::write(&mut output, &Report::Listening(listener.local_addr()?)).await.is_err() {
        return Ok(());
    }
    let seat = match lines::read(&mut orders).await? {
        Some(Order::Sit(seat)) => seat,
        Some(Order::Cue) => bail!("a cue came before a seat"),
        None => return Ok(()),
    };
    let cue = Arc::new(Notify::new());
    let mut reports = philosopher::start(seat, listener, Arc::clone(&cue));
    let obey = async {
        while let Ok(Some(Order::Cue)) = lines::read(&mut orders).await {
            cue.notify_one();
        }
    };
    let relay = async {
        while let Some(report) = reports.recv().await {
            let is_last = matches!(report, Report::Finished(_) | Report::Failed(_));
            if lines::write(&mut output, &report).await.is_err() || is_last {
                break;
            }
        }
    };
    tokio::select! {
        () = obey => Ok(()),
        () = relay => Ok(()),
    }
}
