//! Memory, idle time, and how both grow. It reads Linux's `/proc`.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{Instrument, info_span};
use tracing_subscriber::prelude::*;
use waitchain::Handle;
use waitchain::sync::{Mutex, RwLock, Semaphore, oneshot};

use crate::compare::{child, instructions_of, median, numbers, verdict};
use crate::host::{Host, runtime};
use crate::stamps;

const MEGABYTE: f64 = 1e6;

pub fn print_table() {
    let probe =
        |name: &str, size: u64| numbers(child(&[], &["--footprint", name, &size.to_string()]));
    let row = |case: &str, figure: String, goal: &str, is_met: bool| {
        println!("| {case} | {figure} | {goal} | {} |", verdict(is_met))
    };
    println!("\n| case | figure | goal | |\n|---|---|---|---|");

    let extra = [
        size_of::<Mutex<u64>>() - size_of::<tokio::sync::Mutex<u64>>(),
        size_of::<RwLock<u64>>() - size_of::<tokio::sync::RwLock<u64>>(),
        size_of::<Semaphore>() - size_of::<tokio::sync::Semaphore>(),
    ];
    row(
        "a Mutex, RwLock and Semaphore that were never contended",
        format!("{extra:?} bytes more"),
        "≤ 64",
        extra.iter().all(|&bytes| bytes <= 64),
    );

    for (case, stamp, limit) in [
        ("a stamp with no wait behind it", stamps::lone_hold(), 120),
        ("the six-node chain's stamp, with the process clock", stamps::six_nodes(), 700),
    ] {
        let length = stamp.to_text().len();
        row(case, format!("{length} characters"), &format!("≤ {limit}"), length <= limit);
    }

    let idle = probe("idle", 30)[0] * 100.0;
    row(
        "the exporter and the Layer, beside an idle runtime for 30 s",
        format!("{idle:.3}% of a core"),
        "< 0.1%",
        idle < 0.1,
    );

    let growth = probe("soak", 10_000_000)[0] / MEGABYTE;
    row(
        "10 million hand-offs with the collector down",
        format!("{growth:.1} MB more after the first million"),
        "< 5 MB",
        growth < 5.0,
    );

    for (name, case) in [
        ("waiters", "100,000 stalled waiters on one lock"),
        ("locks", "100,000 locks, each with a stalled waiter"),
    ] {
        let rounds: Vec<[Vec<f64>; 2]> =
            (0..5).map(|_| [10_000, 100_000].map(|size| probe(name, size))).collect();
        let [time, memory] = [0, 1].map(|index| {
            median(rounds.iter().map(|[small, large]| large[index] / small[index]).collect())
        });
        let [small, large] =
            ["10000", "100000"].map(|size| instructions_of(&["--footprint", name, size]));
        let work = large.zip(small).map(|(large, small)| large as f64 / small as f64);
        let counted =
            work.map_or_else(String::new, |work| format!("{work:.1}× the instructions, "));
        let figure = format!("{counted}{time:.1}× the time and {memory:.1}× the memory of 10,000");
        // Time also grows as the waiters outgrow the processor's cache.
        row(case, figure, "about 10×", work.unwrap_or(time) < 12.0 && memory < 12.0);
    }
}

/// In the child: prints what the probe measured.
pub fn run_probe(probe: &str, size: &str) {
    let size: u64 = size.parse().expect("a count");
    match probe {
        "idle" => println!("{}", idle_share(Duration::from_secs(size))),
        "soak" => println!("{}", soak(size)),
        _ => {
            let (seconds, bytes) = stall(size, if probe == "locks" { size } else { 1 });
            println!("{seconds} {bytes}");
        }
    }
}

fn resident_bytes() -> f64 {
    let status = fs::read_to_string("/proc/self/status").expect("Linux's /proc");
    let kilobytes = status.split("VmRSS:").nth(1).and_then(|rest| rest.split_whitespace().next());
    kilobytes.and_then(|number| number.parse::<f64>().ok()).expect("VmRSS") * 1024.0
}

fn cpu_seconds() -> f64 {
    let of_thread = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<f64>()
            .ok()
    };
    fs::read_dir("/proc/self/task")
        .expect("Linux's /proc")
        .flatten()
        .filter_map(of_thread)
        .sum::<f64>()
        / 1e9
}

fn idle_share(time: Duration) -> f64 {
    Host::Exporter.install();
    // Its workers are watched from their first span on.
    let runtime = runtime(2);
    runtime.spawn(async {}.instrument(info_span!("request")));
    std::thread::sleep(Duration::from_secs(1));
    let before = cpu_seconds();
    std::thread::sleep(time);
    (cpu_seconds() - before) / time.as_secs_f64()
}

/// Short-lived tasks nest two locks, and every wait deserves a report. Gives the growth in memory.
fn soak(hand_offs: u64) -> f64 {
    let port = std::net::TcpListener::bind("127.0.0.1:0").expect("a loopback port");
    let (layer, guard) = waitchain_otlp::Builder::new()
        .layer(waitchain::Builder::new().min_wait(Duration::ZERO))
        .endpoint(format!("http://{}", port.local_addr().expect("its address")))
        .build()
        .expect("the exporter starts");
    tracing_subscriber::registry().with(layer).init();
    let done = || guard.handle().metrics().chains.iter().map(|kind| kind.count).sum::<u64>();

    let locks = Arc::new(([(); 4].map(|()| Mutex::new(())), Mutex::new(())));
    let runtime = runtime(2);
    let run_until = |count: u64| {
        while done() < count {
            let request = |index: usize| {
                let locks = Arc::clone(&locks);
                let work = async move {
                    for _ in 0..20 {
                        let _both = (locks.0[index % 4].lock().await, locks.1.lock().await);
                        tokio::task::yield_now().await;
                    }
                };
                runtime.spawn(work.instrument(info_span!("request")))
            };
            for task in (0..64).map(request).collect::<Vec<_>>() {
                runtime.block_on(task).expect("the task ends");
            }
        }
        resident_bytes()
    };
    let after_first_million = run_until(hand_offs / 10);
    let growth = run_until(hand_offs) - after_first_million;
    std::mem::forget(guard);
    growth
}

/// Queues `waiters` on `locks`, lets the watchdog find them all stalled, and releases them. Gives
/// the time that it took and the memory at its height.
fn stall(waiters: u64, locks: u64) -> (f64, f64) {
    let epoch = Instant::now();
    let builder = waitchain::Builder::new().stall_after(Duration::from_nanos(1));
    let (layer, guard) = builder
        .simulated(std::time::SystemTime::now(), move || epoch.elapsed())
        .build()
        .expect("a Layer");
    tracing_subscriber::registry().with(layer).init();
    let handle: &Handle = guard.handle();
    let runtime = tokio::runtime::Builder::new_current_thread().build().expect("a runtime");
    let (start, before) = (Instant::now(), resident_bytes());
    let height = runtime.block_on(async {
        let locks: Vec<Arc<Mutex<()>>> = (0..locks).map(|_| Arc::default()).collect();
        let hold = |lock: &Arc<Mutex<()>>| {
            let (lock, (release, released)) = (Arc::clone(lock), oneshot::channel::<()>());
            tokio::spawn(async move { drop((lock.lock().await, released.into_inner().await)) });
            release
        };
        let releases: Vec<oneshot::Sender<()>> = locks.iter().map(hold).collect();
        let wait = |lock: &Arc<Mutex<()>>| {
            let lock = Arc::clone(lock);
            tokio::spawn(async move { drop(lock.lock().await) }.instrument(info_span!("request")))
        };
        let tasks: Vec<_> = locks.iter().cycle().take(waiters as usize).map(wait).collect();
        tokio::spawn(async {}).await.expect("every earlier task has had its turn");
        handle.step();
        handle.step();
        assert_eq!(handle.metrics().stalled.iter().map(|kind| kind.count).sum::<u64>(), waiters);
        let height = resident_bytes();
        drop(releases);
        for task in tasks {
            task.await.expect("the task ends");
        }
        height
    });
    (start.elapsed().as_secs_f64(), height - before)
}
