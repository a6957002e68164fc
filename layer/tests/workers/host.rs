//! What watching does to the host, and what the machine does to it.

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;
use std::{env, io, thread};

use tokio::task::yield_now;
use tokio::time::Instant;
use tracing::{Instrument, info_span};
use waitchain::Builder;
use waitchain::Outcome::Stalled;

use crate::rig::{Rig, STALL_AFTER, block, eventually, spin};

#[test]
fn a_runtime_that_has_shut_down_is_let_go() {
    let rig = Rig::new();
    let builders = [
        tokio::runtime::Builder::new_multi_thread(),
        tokio::runtime::Builder::new_current_thread(),
    ];
    for mut builder in builders {
        let alive = Arc::new(());
        let kept_by_its_handle = Arc::clone(&alive);
        let runtime = builder.on_thread_park(move || _ = &kept_by_its_handle).build().unwrap();
        drop(builder);
        runtime.block_on(runtime.spawn(async {}.instrument(info_span!("request")))).unwrap();
        drop(runtime);
        eventually(|| Arc::strong_count(&alive) == 1);
    }
    assert_eq!(rig.rest(), "");
}

#[tokio::test(start_paused = true)]
async fn paused_time_stays_where_it_is() {
    let (rig, start) = (Rig::new(), Instant::now());
    let sleeper = tokio::spawn(tokio::time::sleep(Duration::from_secs(3600)));
    async { drop(rig.block_by("export", Stalled)) }.instrument(info_span!("export")).await;
    yield_now().await;
    assert_eq!((start.elapsed(), sleeper.is_finished()), (Duration::ZERO, false));
    sleeper.await.unwrap();
    assert_eq!(start.elapsed().as_secs(), 3600);
}

#[test]
fn the_setting_turns_it_off() {
    let off = Rig::with(Builder::new().stall_after(STALL_AFTER).watch_workers(false));
    let runtime = off.runtime(1);
    let gate = block(&runtime, info_span!("export"));
    let on = Rig::new();
    on.rest();
    drop(gate);
    on.rest();
    assert_eq!(off.handle.counters().reports, 0);
}

#[test]
fn a_process_that_is_suspended_blames_nobody() {
    const MARKER: &str = "WAITCHAIN_TEST_SUSPENDED";
    if env::var_os(MARKER).is_some() {
        let rig = Rig::new();
        let runtime = rig.runtime(2);
        for step in [spin, thread::sleep] {
            let polls = async move {
                loop {
                    step(Duration::from_millis(2));
                    yield_now().await;
                }
            };
            runtime.spawn(polls.instrument(info_span!("poll")));
        }
        eprintln!("running");
        io::stdin().read_to_end(&mut Vec::new()).unwrap();
        return assert_eq!(rig.rest(), "");
    }
    let mut child = Command::new(env::current_exe().unwrap())
        .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(MARKER, "1")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut said = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(said.next().as_deref(), Some("running"));
    for stopped_ms in [110, 150, 300, 1000] {
        for (signal, millis) in [("CONT", 60), ("STOP", stopped_ms), ("CONT", 0)] {
            let kill = format!("kill -{signal} {}", child.id());
            assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
            thread::sleep(Duration::from_millis(millis));
        }
    }
    drop(child.stdin.take());
    let said: Vec<String> = said.collect();
    assert!(child.wait().unwrap().success(), "{said:#?}");
}
