//! Which waits belong to which holds.

use std::sync::Arc;

use expect_test::expect;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tracing::{Instrument, info_span};
use waitchain::separate;
use waitchain::sync::{Mutex, MutexGuard};

use crate::harness::{Process, mutex, show, sleep, task};

/// `b` is held from the start until `millis`, and a victim asks for `a` at 20 ms.
fn stage(millis: u64) -> (Arc<Mutex<()>>, Arc<Mutex<()>>) {
    let (a, b) = (mutex("a"), mutex("b"));
    task!("b_holder" at 0, [b], {
        let _b = b.lock().await; // @b
        sleep(millis).await;
    });
    task!("victim" at 20, [a], {
        drop(a.lock().await); // @victim
    });
    (a, b)
}

/// The victim's reports: a stall read from live state, and then the grant.
async fn victims_reports(app: &Process) -> String {
    show(app.chains(8000).await.iter().filter(|chain| chain.resource == "a"))
}

async fn hold_and_sleep(a: &Mutex<()>) {
    let _a = a.lock().await; // @a
    sleep(7000).await;
}

async fn wait_for(b: &Mutex<()>) {
    drop(b.lock().await);
}

#[tokio::test(start_paused = true)]
async fn joined_futures_in_their_own_spans_are_separate_work() {
    let app = Process::start();
    let (a, b) = stage(6000);
    task!("request" at 10, [], {
        tokio::join!(hold_and_sleep(&a).instrument(info_span!("left")), wait_for(&b).instrument(info_span!("right")));
    });
    expect![[r#"
        app (victim) has waited 5.48 s for a at @victim: stalled, length 1
          a held by app (left)  ████████████████████   5.48 s own  ← culprit, held 5.49 s so far, taken at @a
        app (victim) waited 6.99 s for a: granted, length 1
          a held by app (left)  ████████████████████   6.99 s own  ← culprit
    "#]].assert_eq(&victims_reports(&app).await);
}

#[tokio::test(start_paused = true)]
async fn marked_futures_are_separate_work() {
    let app = Process::start();
    let (a, b) = stage(6000);
    task!("request" at 10, [], {
        let mut futures = FuturesUnordered::new();
        for holds in [true, false] {
            let (a, b) = (&a, &b);
            futures.push(separate(async move { if holds { hold_and_sleep(a).await } else { wait_for(b).await } }));
        }
        while futures.next().await.is_some() {}
    });
    expect![[r#"
        app (victim) has waited 5.48 s for a at @victim: stalled, length 1
          a held by app (request)  ████████████████████   5.48 s own  ← culprit, held 5.49 s so far, taken at @a
        app (victim) waited 6.99 s for a: granted, length 1
          a held by app (request)  ████████████████████   6.99 s own  ← culprit
    "#]].assert_eq(&victims_reports(&app).await);
}

#[tokio::test(start_paused = true)]
async fn a_hold_round_a_join_includes_every_branch() {
    let app = Process::start();
    let (a, b) = stage(6000);
    task!("request" at 10, [], {
        let _a = a.lock().await; // @a
        tokio::join!(sleep(100).instrument(info_span!("left")), separate(wait_for(&b)));
    });
    expect![[r#"
        app (victim) has waited 5.48 s for a at @victim: stalled, length 2
          a held by app (request)     ░░░░░░░░░░░░░░░░░░░░     0 µs own  held 5.49 s so far, taken at @a
          └ b held by app (b_holder)  ████████████████████   5.48 s own  ← culprit, root, held 5.50 s so far, taken at @b
        app (victim) waited 5.98 s for a: granted, length 2
          a held by app (request)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
          └ b held by app (b_holder)  ████████████████████   5.98 s own  ← culprit, root
    "#]].assert_eq(&victims_reports(&app).await);
}

#[tokio::test(start_paused = true)]
async fn a_guard_from_a_helper_belongs_to_the_caller() {
    async fn helper(a: &Mutex<()>) -> MutexGuard<'_, ()> {
        a.lock().instrument(info_span!("helper")).await // @helper
    }
    let app = Process::start();
    let (a, b) = stage(6000);
    task!("request" at 10, [], {
        let _a = helper(&a).await;
        wait_for(&b).instrument(info_span!("sibling")).await;
    });
    expect![[r#"
        app (victim) has waited 5.48 s for a at @victim: stalled, length 2
          a held by app (request)     ░░░░░░░░░░░░░░░░░░░░     0 µs own  held 5.49 s so far, taken at @helper
          └ b held by app (b_holder)  ████████████████████   5.48 s own  ← culprit, root, held 5.50 s so far, taken at @b
        app (victim) waited 5.98 s for a: granted, length 2
          a held by app (request)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
          └ b held by app (b_holder)  ████████████████████   5.98 s own  ← culprit, root
    "#]].assert_eq(&victims_reports(&app).await);
}

/// While the helper's span is open, it looks like a branch of a `join!` that still has the guard.
#[tokio::test(start_paused = true)]
async fn a_helper_whose_span_stays_open_keeps_its_guard_until_the_hand_off() {
    let app = Process::start();
    let (a, b) = stage(6000);
    task!("request" at 10, [], {
        let helper = info_span!("helper");
        let _a = a.lock().instrument(helper.clone()).await; // @helper
        wait_for(&b).await;
    });
    expect![[r#"
        app (victim) has waited 5.48 s for a at @victim: stalled, length 1
          a held by app (helper)  ████████████████████   5.48 s own  ← culprit, held 5.49 s so far, taken at @helper
        app (victim) waited 5.98 s for a: granted, length 2
          a held by app (request)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
          └ b held by app (b_holder)  ████████████████████   5.98 s own  ← culprit, root
    "#]].assert_eq(&victims_reports(&app).await);
}

#[tokio::test(start_paused = true)]
async fn an_owned_guard_belongs_to_the_work_that_drops_it() {
    let app = Process::start();
    let (a, b) = stage(1000);
    task!("taker" at 10, [], {
        let guard = a.lock_owned().await;
        task!("dropper" at 0, [], {
            wait_for(&b).await;
            drop(guard);
        });
    });
    expect![[r#"
        app (victim) waited 980 ms for a: granted, length 2
          a held by app (dropper)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
          └ b held by app (b_holder)  ████████████████████   980 ms own  ← culprit, root
    "#]]
    .assert_eq(&victims_reports(&app).await);
}

#[tokio::test(start_paused = true)]
async fn a_long_lived_parent_span_does_not_join_its_tasks() {
    let app = Process::start();
    let (a, b) = stage(6000);
    sleep(10).await;
    let server = info_span!("server");
    tokio::spawn(async move { hold_and_sleep(&a).await }.instrument(server.clone()));
    tokio::spawn(async move { wait_for(&b).await }.instrument(server));
    expect![[r#"
        app (victim) has waited 5.49 s for a at @victim: stalled, length 1
          a held by app (server)  ████████████████████   5.49 s own  ← culprit, held 5.50 s so far, taken at @a
        app (victim) waited 6.99 s for a: granted, length 1
          a held by app (server)  ████████████████████   6.99 s own  ← culprit
    "#]].assert_eq(&victims_reports(&app).await);
}

#[tokio::test(start_paused = true)]
async fn an_aborted_holder_hands_off_with_its_cancelled_wait() {
    let app = Process::start();
    let (a, b) = stage(6000);
    let request = task!("request" at 10, [], {
        let _a = a.lock().await;
        wait_for(&b).await;
    });
    sleep(1000).await;
    request.abort();
    expect![[r#"
        app (victim) waited 980 ms for a: granted, length 2
          a held by app (request)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
          └ b held by app (b_holder)  ████████████████████   980 ms own  ← culprit, root, held 1.00 s so far, taken at @b
    "#]].assert_eq(&victims_reports(&app).await);
}
