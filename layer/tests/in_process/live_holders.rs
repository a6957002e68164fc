//! Which of a resource's live holders is in the way, and since when.

use std::future::pending;
use std::sync::Arc;

use expect_test::expect;
use tokio::time::timeout;
use tracing::{Instrument, info_span};
use waitchain::sync::{Mutex, Semaphore, mpsc, oneshot};

use crate::harness::{HOUR_MS, Process, ms, mutex, show, sleep, task};

#[tokio::test(start_paused = true)]
async fn an_idle_dispatcher_does_not_silence_the_guards_that_it_gave_away() {
    let app = Process::start();
    let (pool, state) = (Arc::new(Semaphore::new(1).named("pool")), mutex("state"));
    let (jobs, mut inbox) = mpsc::channel(1);
    task!("dispatch" at 0, [pool, state], {
        while let Some(()) = inbox.recv().await {
            let permit = pool.clone().acquire_owned().await; // @permit
            let guard = state.clone().lock_owned().await; // @guard
            task!("job" at 0, [], {
                let _held = (permit, guard);
                pending::<()>().await;
            });
        }
    });
    jobs.send(()).await.unwrap();
    task!("query" at 500, [pool], {
        drop(pool.acquire().await); // @query
    });
    task!("update" at 1000, [state], {
        drop(state.lock().await); // @update
    });
    expect![[r#"
        app (query) has waited 5.00 s for pool at @query: stalled, length 1
          pool held by app (dispatch)  ████████████████████   5.00 s own  ← culprit, held 5.50 s so far, taken at @permit, guard may have moved
        app (update) has waited 5.00 s for state at @update: stalled, length 1
          state held by app (dispatch)  ████████████████████   5.00 s own  ← culprit, held 6.00 s so far, taken at @guard, guard may have moved
    "#]].assert_eq(&app.reports(20_000).await);
}

#[tokio::test(start_paused = true)]
async fn workers_that_share_a_receiver_through_owned_guards_are_idle() {
    let app = Process::start();
    let (_jobs, inbox) = mpsc::channel::<()>(1);
    let inbox = Arc::new(Mutex::new(inbox));
    for _ in 0..4 {
        task!("worker" at 0, [inbox], { inbox.lock_owned().await.recv().await });
    }
    assert_eq!(app.reports(60_000).await, "");
}

#[tokio::test(start_paused = true)]
async fn a_small_share_held_all_day_is_not_blamed_by_a_waiter_for_several_permits() {
    let app = Process::start();
    let memory = Arc::new(Semaphore::new(4).named("memory"));
    task!("cache" at 0, [memory], {
        let _share = memory.acquire().await; // @cache
        sleep(24 * HOUR_MS).await;
    });
    for (start, hold_ms) in [(1, 900), (2, 5000)] {
        task!("sort" at start, [memory], {
            let _share = memory.acquire_many(3).await; // @sort
            sleep(hold_ms).await;
        });
    }
    task!("export" at 101, [memory], {
        timeout(ms(1000), memory.acquire_many(3)).await.unwrap_err(); // @export
    });
    expect![[r#"
        app (export) waited 1.00 s for memory at @export: cancelled, length 1
          memory held by app (sort)   ████████████████       800 ms own  ← culprit
          memory held by app (cache)                  ████   200 ms own  held 1.10 s so far, taken at @cache
          memory held by app (sort)                   ████   200 ms own  root, held 200 ms so far, taken at @sort
    "#]].assert_eq(&show(app.chains(2000).await.last()));
}

#[tokio::test(start_paused = true)]
async fn a_send_that_times_out_sees_all_of_the_receivers_turns() {
    let app = Process::start();
    let (jobs, mut inbox) = mpsc::channel(1);
    let jobs = jobs.named("jobs");
    task!("writer" at 0, [], {
        loop {
            inbox.recv().await; // @recv
            sleep(300).await;
        }
    });
    for _ in 0..10 {
        task!("producer" at 10, [jobs], { jobs.send(()).await.unwrap() });
    }
    task!("hasty" at 20, [jobs], {
        jobs.send_timeout((), ms(1000)).await.unwrap_err(); // @send
    });
    expect![[r#"
        app (hasty) waited 1.00 s for jobs at @send: cancelled, length 1
          jobs held by app (writer)  ████████████████████   1.00 s own  ← culprit, held 110 ms so far, taken at @recv
    "#]].assert_eq(&show(app.chains(1100).await.iter().filter(|chain| chain.waiter.operation() == "hasty")));
}

#[tokio::test(start_paused = true)]
async fn a_reply_awaited_in_a_joined_branch_is_not_the_holders_own_time() {
    let app = Process::start();
    let (outer, inner) = (mutex("outer"), mutex("inner"));
    let (_actor, reply) = oneshot::channel::<()>();
    task!("backup" at 0, [inner], {
        let _inner = inner.lock().await; // @backup
        sleep(HOUR_MS).await;
    });
    task!("update" at 0, [outer, inner], {
        let _outer = outer.lock().await; // @update
        let ask = reply.named("answer").instrument(info_span!("ask"));
        let write = async {
            sleep(900).await;
            drop(inner.lock().await);
        };
        let _ = tokio::join!(ask, write.instrument(info_span!("write")));
    });
    task!("read" at 10, [outer], {
        timeout(ms(1000), outer.lock()).await.unwrap_err(); // @read
    });
    expect![[r#"
        app (read) waited 1.00 s for outer at @read: cancelled, length 2
          outer held by app (update)    ░░░░░░░░░░░░░░░░░░░░     0 µs own  held 1.01 s so far, taken at @update
          └ inner held by app (backup)                    ██   110 ms own  root, held 1.01 s so far, taken at @backup
          └ answer held by unknown      ████████████████████   1.00 s own
    "#]].assert_eq(&app.reports(2000).await);
}
