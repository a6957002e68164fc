//! Stamps from simulated services, each with its own trace.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use tracing::dispatcher::with_default;
use tracing::{Dispatch, info_span};
use tracing_subscriber::prelude::*;
use waitchain::{Hold, SpanContext, Stamp, Wait};

use crate::host::time;

fn next_span() -> Option<SpanContext> {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    let id = NEXT.fetch_add(1, Relaxed);
    Some(SpanContext::new(u128::from(id).to_be_bytes(), id.to_be_bytes(), true))
}

/// Makes services that share one clock, which moves on at each reading.
fn services(causal: bool) -> impl Fn(&str) -> Dispatch {
    let millis = Arc::new(AtomicU64::new(0));
    move |name: &str| {
        let millis = Arc::clone(&millis);
        let builder =
            waitchain::Builder::new().service(name).causal(causal).span_context(next_span);
        let elapsed = move || Duration::from_millis(millis.fetch_add(7, Relaxed));
        let (layer, _guard) =
            builder.simulated(SystemTime::now(), elapsed).build().expect("a Layer");
        Dispatch::new(tracing_subscriber::registry().with(layer))
    }
}

/// A stamp with no wait behind it.
pub fn lone_hold() -> Stamp {
    with_default(&services(false)("checkout"), || {
        info_span!("POST /checkout").in_scope(|| Hold::on_request(None).stamp())
    })
    .expect("a stamp")
}

/// What p2 sends to p1 in the paper's six-node example, with the process clock.
pub fn six_nodes() -> Stamp {
    // Each fork's waiter and holder, in the order of the hand-offs.
    let forks = [(1, 6), (5, 6), (4, 6), (4, 5), (3, 4), (1, 3), (2, 3), (1, 2)];
    let service = services(true);
    let nodes: Vec<Dispatch> = (0..=6).map(|number| service(&format!("p{number}"))).collect();
    let spans: Vec<_> =
        nodes.iter().map(|node| with_default(node, || info_span!("dine"))).collect();
    fn dining<R>(node: &Dispatch, span: &tracing::Span, act: impl FnOnce() -> R) -> R {
        with_default(node, || span.in_scope(act))
    }
    let waits = forks.map(|(waiter, holder)| {
        dining(&nodes[waiter], &spans[waiter], || Wait::begin(&format!("fork p{waiter}-p{holder}")))
    });
    let holds =
        forks.map(|(_, holder)| dining(&nodes[holder], &spans[holder], || Hold::on_request(None)));
    let mut last = None;
    for (((_, holder), wait), hold) in forks.into_iter().zip(waits).zip(holds) {
        last = dining(&nodes[holder], &spans[holder], || hold.stamp());
        wait.end(last.clone());
    }
    last.expect("a stamp")
}

fn five_hops() -> Stamp {
    let service = services(false);
    let mut open = Vec::new();
    for (name, needs) in
        [("shop", "bins"), ("stock", "ledger"), ("bank", "keys"), ("vault", "disk"), ("store", "")]
    {
        let service = service(name);
        let begun = with_default(&service, || {
            let span = info_span!("handle");
            span.clone().in_scope(|| {
                (span, Hold::on_request(None), (!needs.is_empty()).then(|| Wait::begin(needs)))
            })
        });
        open.push((service, begun));
    }
    let answer =
        |below: Option<Stamp>,
         (service, (span, hold, wait)): (Dispatch, (tracing::Span, Hold, Option<Wait>))| {
            with_default(&service, || {
                let _entered = span.entered();
                if let Some(wait) = wait {
                    wait.end(below);
                }
                hold.stamp()
            })
        };
    open.into_iter().rev().fold(None, answer).expect("a stamp")
}

pub fn as_bytes(operations: u64) -> Duration {
    let stamp = five_hops();
    time(operations, || {
        assert!(black_box(Stamp::from_bytes(&black_box(&stamp).to_bytes())).error().is_none())
    })
}

pub fn as_text(operations: u64) -> Duration {
    let stamp = five_hops();
    time(operations, || {
        assert!(black_box(Stamp::from_text(black_box(&stamp).to_text())).error().is_none())
    })
}
