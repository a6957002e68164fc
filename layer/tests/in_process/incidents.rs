//! Shapes of real incidents, each of which must be explained.

use std::future::pending;
use std::sync::Arc;

use expect_test::expect;
use tokio::time::timeout;
use tracing::{Instrument, info_span};
use waitchain::sync::{Mutex, RwLock, Semaphore, oneshot};
use waitchain::{Builder, DropCause, Wait};

use crate::harness::{Process, ms, mutex, show, sleep, task};

#[tokio::test(start_paused = true)]
async fn searches_queue_behind_a_writer_that_times_out_on_a_long_reader() {
    let app = Process::start();
    let index = Arc::new(RwLock::new(()).named("index"));
    task!("snapshot" at 0, [index], {
        let _read = index.read().await; // @snapshot
        sleep(3000).await;
    });
    task!("delete" at 100, [index], {
        timeout(ms(1000), index.write()).await.unwrap_err(); // @delete
    });
    task!("search" at 200, [index], { drop(index.read().await) });
    expect![[r#"
        app (delete) waited 1.00 s for index at @delete: cancelled, length 1
          index held by app (snapshot)  ████████████████████   1.00 s own  ← culprit, held 1.10 s so far, taken at @snapshot
        app (search) waited 900 ms for index: granted, length 2
          index held by app (delete)      ░░░░░░░░░░░░░░░░░░░░     0 µs own  queued ahead
          └ index held by app (snapshot)  ████████████████████   900 ms own  ← culprit, root, held 1.10 s so far, taken at @snapshot
    "#]].assert_eq(&app.reports(4000).await);
}

#[tokio::test(start_paused = true)]
async fn a_reader_behind_a_writer_that_gets_its_turn_still_blames_the_long_reader() {
    let app = Process::start();
    let index = Arc::new(RwLock::new(()).named("index"));
    task!("snapshot" at 0, [index], {
        let _read = index.read().await;
        sleep(1000).await;
    });
    task!("delete" at 100, [index], {
        let _write = index.write().await;
        sleep(10).await;
    });
    task!("search" at 200, [index], { drop(index.read().await) });
    expect![[r#"
        app (delete) waited 900 ms for index: granted, length 1
          index held by app (snapshot)  ████████████████████   900 ms own  ← culprit
        app (search) waited 810 ms for index: granted, length 2
          index held by app (delete)      ░░░░░░░░░░░░░░░░░░░░    10 ms own  2 went first
          └ index held by app (snapshot)  ████████████████████   800 ms own  ← culprit, root
    "#]]
    .assert_eq(&app.reports(2000).await);
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_a_holding_writer_stops_does_not_blame_the_next_writer() {
    let app = Process::start();
    let index = Arc::new(RwLock::new(()).named("index"));
    task!("rebuild" at 0, [index], {
        let write = index.write().await;
        sleep(1000).await;
        let _read = write.downgrade();
    });
    task!("delete" at 100, [index], {
        let _write = index.write().await;
        sleep(10).await;
    });
    task!("search" at 200, [index], { drop(index.read().await) });
    expect![[r#"
        app (delete) waited 900 ms for index: granted, length 1
          index held by app (rebuild)  ████████████████████   900 ms own  ← culprit, 2 went first
        app (search) waited 810 ms for index: granted, length 1
          index held by app (rebuild)  ████████████████████   800 ms own  ← culprit, 3 went first
    "#]]
    .assert_eq(&app.reports(2000).await);
}

#[tokio::test(start_paused = true)]
async fn a_lock_is_held_across_a_call_to_a_server_without_waitchain() {
    let app = Process::start();
    let page = mutex("page");
    task!("page_read" at 0, [page], {
        let _page = page.lock().await;
        sleep(20).await;
        let call = Wait::call("storage:9000");
        sleep(800).await;
        call.end(None);
    });
    task!("compaction" at 10, [page], { drop(page.lock().await) });
    expect![[r#"
        app (compaction) waited 810 ms for page: granted, length 1
          page held by app (page_read)  ░░░░░░░░░░░░░░░░░░░░    10 ms own
          └ reply held by storage:9000  ████████████████████   800 ms own  ← culprit, root
    "#]]
    .assert_eq(&app.reports(1000).await);
}

fn queue_of_2000(first_hold_ms: u64) {
    let lock = mutex("counter");
    task!("first" at 0, [lock], {
        let _held = lock.lock().await;
        sleep(first_hold_ms).await;
    });
    for _ in 1..2000 {
        task!("increment" at 0, [lock], {
            let _held = lock.lock().await;
            sleep(1).await;
        });
    }
}

#[tokio::test(start_paused = true)]
async fn many_short_holds_are_a_convoy_with_few_reports() {
    let app = Process::start();
    queue_of_2000(1);
    let chains = app.chains(3000).await;
    assert!(
        chains.iter().all(|chain| chain.convoy && chain.length == 1 && chain.culprit().is_none())
    );
    assert_eq!(chains.len(), 11);
    expect![[r#"
        app (increment) waited 100 ms for counter: granted, length 1, convoy
          counter held by app (increment)  ████████████████████     1 ms own  longest of 100 holders in turn
        app (increment) waited 1.10 s for counter: granted, length 1, convoy (990 more like it skipped)
          counter held by app (increment)  ████████████████████     1 ms own  longest of 1100 holders in turn
    "#]].assert_eq(&show([&chains[0], &chains[10]]));
    assert_eq!(app.handle.counters().dropped(DropCause::RateLimited), 1900 - 11);
    assert_eq!(app.handle.metrics().chains.iter().map(|kind| kind.count).sum::<u64>(), 1999);
}

#[tokio::test(start_paused = true)]
async fn the_500th_waiter_still_names_a_slow_first_holder() {
    let app = Process::start_with(Builder::new().rate_limit(None));
    queue_of_2000(1000);
    let chains = app.chains(3500).await;
    assert_eq!(chains.len(), 1999);
    expect![[r#"
        app (increment) waited 1.50 s for counter: granted, length 1
          counter held by app (first)  █████████████          1.00 s own  ← culprit, 500 went first
        app (increment) waited 3.00 s for counter: granted, length 1, convoy
          counter held by app (first)  ████████████████████   1.00 s own  longest of 1999 holders in turn
    "#]]
    .assert_eq(&show([&chains[499], &chains[1998]]));
}

#[tokio::test(start_paused = true)]
async fn a_drain_stalls_on_two_stuck_holders() {
    let app = Process::start();
    let slots = Arc::new(Semaphore::new(4).named("slots"));
    task!("upload" at 0, [slots], {
        let _permit = slots.acquire().await; // @upload
        let _call = Wait::call("dead-peer"); // @call
        pending::<()>().await;
    });
    task!("download" at 1000, [slots], {
        let _permit = slots.acquire().await; // @download
        pending::<()>().await;
    });
    task!("healthy" at 1500, [slots], {
        let _permit = slots.acquire().await;
        sleep(1000).await;
    });
    task!("drain" at 2000, [slots], {
        drop(slots.acquire_many(4).await); // @drain
    });
    task!("late" at 3000, [slots], {
        drop(slots.acquire().await); // @late
    });
    expect![[r#"
        app (drain) has waited 5.00 s for slots at @drain: stalled, length 1
          slots held by app (upload)    ░░░░░░░░░░░░░░░░░░░░     0 µs own  held 7.00 s so far, taken at @upload
          └ reply held by dead-peer     ████████████████████   5.00 s own  ← culprit, root
          slots held by app (download)  ████████████████████   5.00 s own  held 6.00 s so far, taken at @download
        app (late) has waited 5.00 s for slots at @late: stalled, length 2
          slots held by app (drain)       ░░░░░░░░░░░░░░░░░░░░     0 µs own  queued ahead 6.00 s so far, asked at @drain
          └ slots held by app (upload)    ░░░░░░░░░░░░░░░░░░░░     0 µs own  held 8.00 s so far, taken at @upload
           └ reply held by dead-peer      ████████████████████   5.00 s own  ← culprit, root
          └ slots held by app (download)  ████████████████████   5.00 s own  held 7.00 s so far, taken at @download
    "#]].assert_eq(&app.reports(60_000).await);
    expect![[r#"
        upload at @call has waited 60.00 s for reply
          held by dead-peer for 60.00 s
        drain at @drain has waited 58.00 s for slots
          held by upload at @upload for 60.00 s
          held by download at @download for 59.00 s
        late at @late has waited 57.00 s for slots
          queued behind drain at @drain for 58.00 s
    "#]]
    .assert_eq(&crate::harness::with_tags(&app.handle.snapshot().to_string()));
}

#[tokio::test(start_paused = true)]
async fn a_chain_passes_through_a_wait_that_timed_out() {
    let app = Process::start();
    let (outer, inner) = (mutex("outer"), mutex("inner"));
    task!("backup" at 0, [inner], {
        let _inner = inner.lock().await; // @backup
        sleep(3000).await;
    });
    task!("update" at 10, [outer, inner], {
        let _outer = outer.lock().await;
        timeout(ms(1000), inner.lock()).await.unwrap_err(); // @update
        sleep(10).await;
    });
    task!("read" at 20, [outer], { drop(outer.lock().await) });
    expect![[r#"
        app (update) waited 1.00 s for inner at @update: cancelled, length 1
          inner held by app (backup)  ████████████████████   1.00 s own  ← culprit, held 1.01 s so far, taken at @backup
        app (read) waited 1.00 s for outer: granted, length 2
          outer held by app (update)    ░░░░░░░░░░░░░░░░░░░░    10 ms own
          └ inner held by app (backup)  ████████████████████   990 ms own  ← culprit, root, held 1.01 s so far, taken at @backup
    "#]].assert_eq(&app.reports(4000).await);
}

#[tokio::test(start_paused = true)]
async fn a_chain_passes_through_a_spawned_task() {
    for hold_ms in [1000, 6000] {
        let app = Process::start();
        let (outer, inner) = (mutex("outer"), mutex("inner"));
        task!("backup" at 0, [inner], {
            let _inner = inner.lock().await; // @backup
            sleep(hold_ms).await;
        });
        task!("update" at 10, [outer, inner], {
            let _outer = outer.lock().await; // @update
            let flush = async move { drop(inner.lock().await) }.instrument(info_span!("flush"));
            waitchain::spawn(flush).named("task").await.unwrap(); // @spawn
        });
        task!("read" at 20, [outer], {
            drop(outer.lock().await); // @read
        });
        let chains = app.chains(7000).await;
        let report = show(chains.iter().filter(|chain| chain.resource == "outer"));
        if hold_ms == 1000 {
            expect![[r#"
                app (read) waited 980 ms for outer: granted, length 2
                  outer held by app (update)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
                  └ task held by app (flush)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
                   └ inner held by app (backup)  ████████████████████   980 ms own  ← culprit, root
            "#]]
            .assert_eq(&report);
        } else {
            expect![[r#"
                app (read) has waited 5.48 s for outer at @read: stalled, length 2
                  outer held by app (update)     ░░░░░░░░░░░░░░░░░░░░     0 µs own  held 5.49 s so far, taken at @update
                  └ task held by app (flush)     ░░░░░░░░░░░░░░░░░░░░     0 µs own  held 5.49 s so far, taken at @spawn
                   └ inner held by app (backup)  ████████████████████   5.48 s own  ← culprit, root, held 5.50 s so far, taken at @backup
                app (read) waited 5.98 s for outer: granted, length 2
                  outer held by app (update)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
                  └ task held by app (flush)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
                   └ inner held by app (backup)  ████████████████████   5.98 s own  ← culprit, root
            "#]].assert_eq(&report);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_chain_passes_through_a_oneshot_to_the_actor_that_answers() {
    let app = Process::start();
    let (outer, inner) = (mutex("outer"), mutex("inner"));
    let (answer, answered) = oneshot::channel();
    task!("backup" at 0, [inner], {
        let _inner = inner.lock().await;
        sleep(1000).await;
    });
    task!("actor" at 15, [inner], {
        drop(inner.lock().await);
        answer.send(()).unwrap();
    });
    task!("update" at 10, [outer], {
        let _outer = outer.lock().await;
        answered.named("answer").await.unwrap();
    });
    task!("read" at 20, [outer], { drop(outer.lock().await) });
    expect![[r#"
        app (actor) waited 985 ms for inner: granted, length 1
          inner held by app (backup)  ████████████████████   985 ms own  ← culprit
        app (read) waited 980 ms for outer: granted, length 2
          outer held by app (update)     ░░░░░░░░░░░░░░░░░░░░     0 µs own
          └ answer held by app (actor)   ░░░░░░░░░░░░░░░░░░░░     0 µs own
           └ inner held by app (backup)  ████████████████████   980 ms own  ← culprit, root
    "#]]
    .assert_eq(&app.reports(2000).await);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_is_granted_the_lock_but_never_polled_is_the_blocker() {
    let app = Process::start();
    let lock = mutex("state");
    task!("brief" at 0, [lock], {
        let _held = lock.lock().await;
        sleep(200).await;
    });
    task!("forgetful" at 10, [lock], {
        let mut abandoned = Box::pin(lock.lock()); // @abandoned
        timeout(ms(50), &mut abandoned).await.unwrap_err();
        pending::<()>().await;
    });
    task!("victim" at 100, [lock], {
        drop(lock.lock().await); // @victim
    });
    expect![[r#"
        app (forgetful) has waited 5.49 s for state at @abandoned: stalled, length 1
          state held by app (forgetful)   ███████████████████   5.30 s own  granted to a future that is not polled, 5.30 s so far, asked at @abandoned
        app (victim) has waited 5.40 s for state at @victim: stalled, length 1
          state held by app (forgetful)  ████████████████████   5.30 s own  ← culprit, granted to a future that is not polled, 5.30 s so far, asked at @abandoned
    "#]].assert_eq(&app.reports(6000).await);
}

#[tokio::test(start_paused = true)]
async fn a_forgotten_guard_is_named_by_where_it_was_taken() {
    let app = Process::start();
    let lock = Arc::new(Mutex::new(())); // @created
    task!("leak" at 0, [lock], {
        std::mem::forget(lock.lock().await); // @leak
    });
    task!("victim" at 1000, [lock], {
        drop(lock.lock().await); // @victim
    });
    expect![[r#"
        app (victim) has waited 5.00 s for @created at @victim: stalled, length 1
          @created held by app (leak)  ████████████████████   5.00 s own  ← culprit, held 6.00 s so far, taken at @leak
    "#]].assert_eq(&app.reports(7000).await);
}

#[tokio::test(start_paused = true)]
async fn a_holder_of_many_short_waits_is_not_blamed_for_their_time() {
    let app = Process::start();
    let (batch, inner) = (mutex("batch"), mutex("inner"));
    task!("import" at 0, [batch, inner], {
        let _batch = batch.lock().await;
        for _ in 0..1000 {
            let call = Wait::call("database");
            sleep(2).await;
            call.end(None);
        }
        drop(inner.lock().await);
    });
    task!("backup" at 1900, [inner], {
        let _inner = inner.lock().await;
        sleep(250).await;
    });
    task!("read" at 0, [batch], { drop(batch.lock().await) });
    let chain = app.chains(3000).await.pop().unwrap();
    assert_eq!((chain.resource.as_str(), chain.length), ("batch", 2));
    assert_eq!(chain.hops[0].self_time, ms(0));
    assert_eq!(chain.culprit().unwrap().holder.operation(), "backup");
}

#[tokio::test(start_paused = true)]
async fn a_late_waiter_blames_the_inner_holder_of_its_own_time() {
    let app = Process::start();
    let (outer, inner) = (mutex("outer"), mutex("inner"));
    task!("early" at 0, [inner], {
        let _inner = inner.lock().await;
        sleep(1000).await;
    });
    task!("later" at 1, [inner], {
        let _inner = inner.lock().await;
        sleep(500).await;
    });
    task!("update" at 2, [outer, inner], {
        let _both = (outer.lock().await, inner.lock().await);
    });
    task!("read" at 1100, [outer], { drop(outer.lock().await) });
    let chains = app.chains(2000).await;
    expect![[r#"
        app (read) waited 400 ms for outer: granted, length 2
          outer held by app (update)   ░░░░░░░░░░░░░░░░░░░░     0 µs own
          └ inner held by app (later)  ████████████████████   400 ms own  ← culprit, root, 2 went first
    "#]].assert_eq(&show(chains.last()));
}
