//! A process that has run for a while gives the reports of a fresh one.

use expect_test::expect;
use tracing::{Instrument, Span, info_span};

use crate::harness::{Process, mutex, sleep, task};

/// Finished requests, which use up the generations of the Registry's first span slots.
fn age(requests: usize) {
    for _ in 0..requests {
        let _spans = (info_span!("a"), info_span!("b"), info_span!("c"));
    }
}

async fn joined_futures_after(requests: usize) -> String {
    let app = Process::start();
    age(requests);
    let (l, m) = (mutex("l"), mutex("m"));
    let spans = (info_span!("slow_io"), info_span!("wants_m"));
    task!("other" at 0, [l, m], {
        let _m = m.lock().await; // @other
        sleep(20).await;
        drop(l.lock().await); // @other_asks
    });
    tokio::spawn(async move {
        let slow_io = async {
            let _l = l.lock().await; // @slow_io
            sleep(20_000).await;
        };
        let wants_m = async {
            sleep(40).await;
            drop(m.lock().await); // @wants_m
        };
        tokio::join!(slow_io.instrument(spans.0), wants_m.instrument(spans.1));
    });
    app.reports(15_000).await
}

#[tokio::test(start_paused = true)]
async fn joined_futures_stay_apart_at_any_age() {
    let fresh = joined_futures_after(0).await;
    expect![[r#"
        app (other) has waited 5.48 s for l at @other_asks: stalled, length 1
          l held by app (slow_io)  ████████████████████   5.48 s own  ← culprit, held 5.50 s so far, taken at @slow_io
        app (wants_m) has waited 5.46 s for m at @wants_m: stalled, length 2
          m held by app (other)      ░░░░░░░░░░░░░░░░░░░░     0 µs own  held 5.50 s so far, taken at @other
          └ l held by app (slow_io)  ████████████████████   5.46 s own  ← culprit, root, held 5.50 s so far, taken at @slow_io
    "#]].assert_eq(&fresh);
    for requests in [2100, 4100, 8190, 12_300] {
        assert_eq!(joined_futures_after(requests).await, fresh, "after {requests} requests");
    }
}

#[tokio::test(start_paused = true)]
async fn a_closed_helper_is_not_taken_for_the_span_that_has_its_id_now() {
    let app = Process::start();
    let (l, m) = (mutex("l"), mutex("m"));
    task!("migration" at 0, [m], {
        let _m = m.lock().await; // @migration
        sleep(20_000).await;
    });
    task!("caller" at 10, [l, m], {
        let helper = info_span!("helper");
        let id = helper.id();
        let _l = l.lock().instrument(helper).await; // @helper
        let _same_id: Span = (0..100_000)
            .map(|_| info_span!(parent: None, "unrelated"))
            .find(|span| span.id() == id)
            .expect("the Registry uses ids again");
        drop(m.lock().await); // @caller
    });
    task!("victim" at 20, [l], { drop(l.lock().await) }); // @victim
    expect![[r#"
        app (caller) has waited 5.49 s for m at @caller: stalled, length 1
          m held by app (migration)  ████████████████████   5.49 s own  ← culprit, held 5.50 s so far, taken at @migration
        app (victim) has waited 5.48 s for l at @victim: stalled, length 2
          l held by app (caller)       ░░░░░░░░░░░░░░░░░░░░     0 µs own  held 5.49 s so far, taken at @helper
          └ m held by app (migration)  ████████████████████   5.48 s own  ← culprit, root, held 5.50 s so far, taken at @migration
    "#]].assert_eq(&app.reports(6000).await);
}
