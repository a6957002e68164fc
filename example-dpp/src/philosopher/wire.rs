//! One TCP connection to each neighbour. Of two, the one whose name comes first dials.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::lines;
use crate::report::Failure;
use crate::seat::{Peer, Seat};
use crate::table::rank;

const REDIAL_AFTER: Duration = Duration::from_millis(100);
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) type Connection = BufReader<TcpStream>;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Message {
    /// The sender has met all its neighbours, and will answer requests.
    Ready {
        /// An older philosopher does not say so, and would leave at a `Holding`.
        #[serde(default)]
        takes_interims: bool,
    },
    Request,
    /// The fork that was asked for is not coming yet. `headers` holds an interim stamp.
    Holding {
        headers: HashMap<String, String>,
    },
    /// `headers` holds `traceparent` and the stamp.
    Fork {
        headers: HashMap<String, String>,
    },
    /// For the [`Witness`](super::witness::Witness).
    Ate {
        after_your_meals: u64,
    },
    /// The sender has had its last meal, and stays only to answer requests.
    Full,
}

#[derive(Serialize, Deserialize)]
struct Hello {
    from: String,
    to: String,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Answer {
    Welcome,
    Refused { reason: String },
}

enum Attempt {
    Met(usize, Connection),
    Greeted(Hello, Connection),
    Unreachable(usize, io::Error),
    Refused(usize, String),
    /// Something that is no philosopher connected.
    Stray,
}

/// Meets every peer, in whatever order they start.
pub(super) async fn connect(
    seat: &Seat,
    listener: TcpListener,
) -> Result<Vec<Connection>, Failure> {
    let deadline = Instant::now() + seat.habits.connect_timeout;
    let mut met: Vec<Result<Connection, String>> = Vec::new();
    let mut attempts = JoinSet::new();
    let dial =
        |index: usize, delay| dial(seat.name.clone(), index, seat.peers[index].clone(), delay);
    for (index, peer) in seat.peers.iter().enumerate() {
        if rank(&seat.name) < rank(&peer.name) {
            attempts.spawn(dial(index, Duration::ZERO));
            met.push(Err(format!("{} at {} has not answered", peer.name, peer.address)));
        } else {
            met.push(Err(format!("{} has not called", peer.name)));
        }
    }
    while met.iter().any(Result::is_err) {
        let attempt = tokio::select! {
            Some(Ok(attempt)) = attempts.join_next() => attempt,
            accepted = listener.accept() => {
                match accepted {
                    Ok((stream, _)) => drop(attempts.spawn(hear_hello(stream))),
                    Err(_) => sleep(REDIAL_AFTER).await,
                }
                continue;
            }
            () = sleep_until(deadline) => {
                let absent: Vec<_> = met.into_iter().filter_map(Result::err).collect();
                let waited = humantime::format_duration(seat.habits.connect_timeout);
                let reason = format!("after {waited} (--connect-timeout), {}", absent.join("; "));
                return Err(Failure::new(reason));
            }
        };
        match attempt {
            Attempt::Met(index, connection) => met[index] = Ok(connection),
            Attempt::Greeted(hello, mut connection) => {
                let admitted = admit(seat, &hello, &met);
                let answer = match admitted.clone() {
                    Ok(_) => Answer::Welcome,
                    Err(reason) => Answer::Refused { reason },
                };
                if let (Ok(()), Ok(index)) =
                    (lines::write(&mut connection, &answer).await, admitted)
                {
                    met[index] = Ok(connection);
                }
            }
            Attempt::Unreachable(index, error) => {
                let Peer { name, address, .. } = &seat.peers[index];
                met[index] = Err(format!("{name} at {address} has not answered: {error}"));
                attempts.spawn(dial(index, REDIAL_AFTER));
            }
            Attempt::Refused(index, reason) => {
                let Peer { name, address, .. } = &seat.peers[index];
                return Err(Failure::new(format!("calling {name} at {address}: {reason:?}")));
            }
            Attempt::Stray => {}
        }
    }
    Ok(met.into_iter().flatten().collect())
}

fn admit(seat: &Seat, hello: &Hello, met: &[Result<Connection, String>]) -> Result<usize, String> {
    let (name, Hello { from, to }) = (&seat.name, hello);
    if to != name {
        return Err(format!("this is {name}, not {to}"));
    }
    match seat.peers.iter().position(|peer| peer.name == *from) {
        None => Err(format!("{name} has no --peer named {from}")),
        Some(index) if met[index].is_ok() => Err(format!("{name} has met another {from}")),
        Some(index) => Ok(index),
    }
}

async fn dial(from: String, index: usize, peer: Peer, delay: Duration) -> Attempt {
    sleep(delay).await;
    let call = async {
        let mut connection = buffered(TcpStream::connect(&peer.address).await?)?;
        lines::write(&mut connection, &Hello { from, to: peer.name }).await?;
        match lines::read(&mut connection).await? {
            Some(Answer::Welcome) => Ok(Attempt::Met(index, connection)),
            Some(Answer::Refused { reason }) => Ok(Attempt::Refused(index, reason)),
            None => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    };
    call.await.unwrap_or_else(|error| Attempt::Unreachable(index, error))
}

async fn hear_hello(stream: TcpStream) -> Attempt {
    let Ok(mut connection) = buffered(stream) else { return Attempt::Stray };
    match timeout(GREETING_TIMEOUT, lines::read(&mut connection)).await {
        Ok(Ok(Some(hello))) => Attempt::Greeted(hello, connection),
        _ => Attempt::Stray,
    }
}

fn buffered(stream: TcpStream) -> io::Result<Connection> {
    // Nagle's algorithm would keep a fork back behind the message before it.
    stream.set_nodelay(true)?;
    Ok(BufReader::new(stream))
}
