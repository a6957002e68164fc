//! A service that gets into trouble on request, set up by the `OTEL_*` and `WAITCHAIN_*` variables.
//! Each line of stdin is an order, which it prints once carried out. It exits when stdin closes.
//!
//! | order | effect |
//! |---|---|
//! | `chain RESOURCE LENGTH TIMES` | so many waits for `RESOURCE`, each in a chain of that length |
//! | `overflow` | waits for `ledger` until the Layer's queue has lost a report |
//! | `stall` | `checkout` waits for `cart`, whose holder waits for `ledger`, which `reindex` keeps |
//! | `release` | `reindex` lets go |
//! | `deadlock` | `deposit` and `withdraw` take `savings` and `checking` in opposite orders |

use std::error::Error;
use std::io;
use std::sync::Arc;

use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tokio::sync::{Barrier, oneshot};
use tokio::task::{JoinHandle, yield_now};
use tracing::{Instrument, Span, info_span};
use tracing_subscriber::prelude::*;
use waitchain::sync::Mutex;
use waitchain::{DropCause, Handle};

type Lock = Arc<Mutex<()>>;

fn main() -> Result<(), Box<dyn Error>> {
    // Its own spans are sampled but never sent, as a stuck request's are.
    let tracer = SdkTracerProvider::builder().build().tracer("trouble");
    let (waits, guard) = waitchain_otlp::init()?;
    let spans = tracing_opentelemetry::layer().with_tracer(tracer);
    tracing_subscriber::registry().with(spans).with(waits).init();

    let handle = guard.handle();
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let mut stalled = None;
    for order in io::stdin().lines() {
        let order = order?;
        runtime.block_on(async {
            match order.split(' ').collect::<Vec<_>>()[..] {
                ["chain", resource, length, times] => {
                    let mut resources = vec!["page"; length.parse()?];
                    *resources.first_mut().ok_or("a chain has at least one hop")? = resource;
                    for _ in 0..times.parse()? {
                        Jam::on(&resources, handle).await.release().await;
                    }
                }
                ["overflow"] => {
                    while handle.counters().dropped(DropCause::QueueFull) == 0 {
                        Jam::on(&["ledger"], handle).await.release().await;
                    }
                }
                ["stall"] => stalled = Some(Jam::on(&["cart", "ledger"], handle).await),
                ["release"] => stalled.take().ok_or("nothing is stalled")?.release().await,
                ["deadlock"] => deadlock(handle).await,
                _ => return Err(format!("unknown order: {order}").into()),
            }
            Ok::<(), Box<dyn Error>>(())
        })?;
        println!("{order}");
    }
    Ok(())
}

/// `checkout` waits for the first resource, whose holder waits for the next. `reindex` has the last.
struct Jam {
    release: oneshot::Sender<()>,
    checkout: JoinHandle<()>,
}

impl Jam {
    async fn on(resources: &[&str], handle: &Handle) -> Self {
        let locks: Vec<_> = resources.iter().map(|name| lock(name)).collect();
        let (release, released) = oneshot::channel();
        let (say_taken, taken) = oneshot::channel();
        let last = Arc::clone(&locks[locks.len() - 1]);
        spawn(info_span!("reindex"), async move {
            let _held = last.lock().await;
            let _ = say_taken.send(());
            let _ = released.await;
        });
        taken.await.expect("reindex has started");

        for (before, pair) in locks.windows(2).rev().enumerate() {
            let (mine, next) = (Arc::clone(&pair[0]), Arc::clone(&pair[1]));
            spawn(info_span!("refresh"), async move {
                let _held = (mine.lock().await, next.lock().await);
            });
            until_waiting(before + 1, handle).await;
        }
        let first = Arc::clone(&locks[0]);
        let checkout = spawn(info_span!("checkout"), async move { drop(first.lock().await) });
        until_waiting(locks.len(), handle).await;
        Self { release, checkout }
    }

    async fn release(self) {
        drop(self.release);
        self.checkout.await.expect("checkout does not panic");
    }
}

async fn deadlock(handle: &Handle) {
    let (savings, checking) = (lock("savings"), lock("checking"));
    let both_hold_one = Arc::new(Barrier::new(2));
    for (span, first, second) in [
        (info_span!("deposit"), Arc::clone(&savings), Arc::clone(&checking)),
        (info_span!("withdraw"), checking, savings),
    ] {
        let both_hold_one = Arc::clone(&both_hold_one);
        spawn(span, async move {
            let _held = (first.lock().await, both_hold_one.wait().await, second.lock().await);
        });
    }
    until_waiting(2, handle).await;
}

fn lock(name: &str) -> Lock {
    Arc::new(Mutex::new(()).named(name.to_owned().leak()))
}

fn spawn(span: Span, work: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
    tokio::spawn(work.instrument(span))
}

async fn until_waiting(waits: usize, handle: &Handle) {
    while handle.snapshot().waits.len() < waits {
        yield_now().await;
    }
}
