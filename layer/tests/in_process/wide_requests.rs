//! A request for several permits is in the way from the queue, but only while a permit is free.

use std::sync::Arc;

use expect_test::expect;
use tokio::time::timeout;
use waitchain::sync::{RwLock, Semaphore};

use crate::harness::{Process, ms, show, sleep, task};

async fn reports_of(app: &Process, waiter: &str) -> String {
    show(app.chains(3000).await.iter().filter(|chain| chain.waiter.operation() == waiter))
}

#[tokio::test(start_paused = true)]
async fn a_request_for_some_of_the_permits_keeps_out_one_behind_it() {
    let app = Process::start();
    let memory = Arc::new(Semaphore::new(3).named("memory"));
    for start in [0, 100] {
        task!("sort" at start, [memory], {
            let _share = memory.acquire_many(2).await;
            sleep(1000).await;
        });
    }
    task!("lookup" at 200, [memory], { drop(memory.acquire().await) });
    expect![[r#"
        app (lookup) waited 800 ms for memory: granted, length 2
          memory held by app (sort)    ░░░░░░░░░░░░░░░░░░░░     0 µs own  queued ahead
          └ memory held by app (sort)  ████████████████████   800 ms own  ← culprit, root
    "#]]
    .assert_eq(&reports_of(&app, "lookup").await);
}

#[tokio::test(start_paused = true)]
async fn a_drain_behind_a_full_pool_is_not_in_the_way() {
    let app = Process::start();
    let pool = Arc::new(Semaphore::new(2).named("pool"));
    for hold_ms in [1000, 1010] {
        task!("upload" at 0, [pool], {
            let _permit = pool.acquire().await;
            sleep(hold_ms).await;
        });
    }
    task!("drain" at 100, [pool], {
        let _all = pool.acquire_many(2).await;
        sleep(10).await;
    });
    task!("lookup" at 200, [pool], { drop(pool.acquire().await) });
    expect![[r#"
        app (lookup) waited 820 ms for pool: granted, length 1
          pool held by app (upload)  ████████████████████   810 ms own  ← culprit, 3 went first
    "#]]
    .assert_eq(&reports_of(&app, "lookup").await);
}

#[tokio::test(start_paused = true)]
async fn a_writer_whose_guard_moves_is_not_blamed_for_its_time_in_the_queue() {
    let app = Process::start();
    let index = Arc::new(RwLock::new(()).named("index"));
    task!("snapshot" at 0, [index], {
        let _read = index.read().await;
        sleep(1000).await;
    });
    task!("delete" at 100, [index], {
        let write = index.write_owned().await;
        task!("compact" at 10, [], { drop(write) });
    });
    task!("search" at 200, [index], { drop(index.read().await) });
    expect![[r#"
        app (search) waited 810 ms for index: granted, length 2
          index held by app (compact)     ░░░░░░░░░░░░░░░░░░░░    10 ms own  2 went first
          └ index held by app (snapshot)  ████████████████████   800 ms own  ← culprit, root
    "#]]
    .assert_eq(&reports_of(&app, "search").await);
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_gives_up_just_after_the_writer_got_in_blames_the_long_reader() {
    let app = Process::start();
    let index = Arc::new(RwLock::new(()).named("index"));
    task!("snapshot" at 0, [index], {
        let _read = index.read().await;
        sleep(1000).await;
    });
    task!("delete" at 100, [index], {
        let _write = index.write().await; // @write
        sleep(1000).await;
    });
    task!("search" at 200, [index], {
        timeout(ms(900), index.read()).await.unwrap_err(); // @read
    });
    expect![[r#"
        app (search) waited 900 ms for index at @read: cancelled, length 2
          index held by app (delete)      ░░░░░░░░░░░░░░░░░░██   100 ms own  held 100 ms so far, taken at @write
          └ index held by app (snapshot)  ██████████████████     800 ms own  ← culprit, root
    "#]].assert_eq(&reports_of(&app, "search").await);
}
