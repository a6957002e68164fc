//! Permits that are forgotten and added again: gates, quotas, token buckets and changing limits.

use std::sync::Arc;

use expect_test::expect;
use waitchain::sync::Semaphore;

use crate::harness::{HOUR_MS, Process, sleep, task, with_tags};

fn semaphore(name: &'static str, permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits).named(name))
}

#[tokio::test(start_paused = true)]
async fn a_gate_is_held_by_the_work_that_forgot_its_permit() {
    let app = Process::start();
    let gate = semaphore("gate", 1000);
    for (start, length) in [(0, 10), (5, 7000)] {
        task!("connection" at start, [gate], {
            gate.try_acquire().unwrap().forget(); // @enter
            sleep(length).await;
            gate.add_permits(1);
        });
    }
    task!("close" at 50, [gate], { drop(gate.acquire_many(1000).await) }); // @close
    expect![[r#"
        app (close) has waited 5.45 s for gate at @close: stalled, length 1
          gate held by app (connection)  ████████████████████   5.45 s own  ← culprit, held 5.50 s so far, taken at @enter, guard may have moved
        app (close) waited 6.96 s for gate: granted, length 1
          gate held by app (connection)  ████████████████████   6.96 s own  ← culprit
    "#]].assert_eq(&app.reports(8000).await);
}

#[tokio::test(start_paused = true)]
async fn a_quota_that_was_sized_later_and_comes_back_in_parts_is_its_takers() {
    let app = Process::start();
    let quota = semaphore("bytes", 1);
    quota.add_permits(99);
    task!("upload" at 0, [quota], {
        quota.acquire_many(80).await.unwrap().forget(); // @upload
        sleep(100).await;
        quota.add_permits(10);
        sleep(HOUR_MS).await;
    });
    task!("resize" at 10, [quota], { drop(quota.acquire_many(50).await) }); // @resize
    expect![[r#"
        app (resize) has waited 5.49 s for bytes at @resize: stalled, length 1
          bytes held by app (upload)  ████████████████████   5.49 s own  ← culprit, held 5.50 s so far, taken at @upload, guard may have moved
    "#]].assert_eq(&app.reports(8000).await);
}

/// A bucket of two that gets a token a second, `refills` times, and `calls` that want one at once.
fn token_bucket(refills: usize, calls: usize) {
    let bucket = semaphore("bucket", 2);
    task!("ticker" at 0, [bucket], {
        for _ in 0..refills {
            sleep(1000).await;
            bucket.add_permits(1); // @refill
        }
    });
    for _ in 0..calls {
        task!("call" at 0, [bucket], { bucket.acquire().await.unwrap().forget() }); // @call
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_bucket_has_no_culprit_and_does_not_stall_while_it_moves() {
    let app = Process::start();
    token_bucket(20, 14);
    let chains = app.chains(20_000).await;
    assert_eq!(chains.len(), 12);
    for chain in &chains {
        assert_eq!(chain.outcome, waitchain::Outcome::Granted);
        assert!(chain.culprit().is_none() && chain.hops[0].refill, "{chain}");
    }
    expect![[r#"
        app (call) waited 12.00 s for bucket: granted, length 1
          bucket refilled by app (ticker)  ████████████████████  12.00 s own  waited for a refill
    "#]]
    .assert_eq(&crate::harness::show(chains.last()));
    assert_eq!(app.handle.metrics().blocked, []);
}

#[tokio::test(start_paused = true)]
async fn a_token_bucket_stalls_when_its_refills_stop() {
    let app = Process::start();
    token_bucket(1, 4);
    expect![[r#"
        app (call) waited 1.00 s for bucket: granted, length 1
          bucket refilled by app (ticker)  ████████████████████   1.00 s own  waited for a refill
        app (call) has waited 6.00 s for bucket at @call: stalled, length 1
          bucket refilled by app (ticker)  ████████████████████   6.00 s own  waiting for a refill, the last 5.00 s ago
    "#]].assert_eq(&app.reports(20_000).await);
    expect![[r#"
        call at @call has waited 20.00 s for bucket
          last refilled by ticker at @refill, 19.00 s ago
    "#]]
    .assert_eq(&with_tags(&app.handle.snapshot().to_string()));
}

#[tokio::test(start_paused = true)]
async fn callers_that_have_finished_are_not_blamed_for_a_bucket_that_was_never_refilled() {
    let app = Process::start();
    token_bucket(0, 3);
    expect![[r#"
        app (call) has waited 5.00 s for bucket at @call: stalled, length 1
          bucket held by unknown  ████████████████████   5.00 s own
    "#]]
    .assert_eq(&app.reports(20_000).await);
}

#[tokio::test(start_paused = true)]
async fn work_that_lowers_a_limit_is_not_among_its_holders() {
    let app = Process::start();
    let limit = semaphore("limit", 2);
    task!("controller" at 0, [limit], {
        limit.acquire().await.unwrap().forget();
        sleep(HOUR_MS).await;
    });
    task!("slow" at 10, [limit], {
        let _permit = limit.acquire().await; // @slow
        sleep(HOUR_MS).await;
    });
    task!("quick" at 20, [limit], { drop(limit.acquire().await) }); // @quick
    expect![[r#"
        app (quick) has waited 5.48 s for limit at @quick: stalled, length 1
          limit held by app (slow)  ████████████████████   5.48 s own  ← culprit, held 5.49 s so far, taken at @slow
    "#]].assert_eq(&app.reports(8000).await);
}

#[tokio::test(start_paused = true)]
async fn a_request_for_several_permits_names_a_larger_one_that_was_queued_ahead() {
    let process = Process::start();
    let memory = semaphore("memory", 4);
    for (start, permits, time, span) in [
        (0, 1, 300, tracing::info_span!("scan")),
        (10, 4, 400, tracing::info_span!("sort")),
        (20, 2, 0, tracing::info_span!("join")),
    ] {
        let memory = memory.clone();
        let work = async move {
            sleep(start).await;
            let _share = memory.acquire_many(permits).await;
            sleep(time).await;
        };
        tokio::spawn(tracing::Instrument::instrument(work, span));
    }
    let chain = process.chains(1000).await.pop().unwrap();
    let hops = chain.hops.iter().map(|hop| (hop.holder.operation(), hop.self_time.as_millis()));
    assert_eq!(Vec::from_iter(hops), [("sort".into(), 400), ("scan".into(), 280)]);
}
