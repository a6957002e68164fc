//! Tasks on a real runtime, where timeouts and cooperative scheduling take part.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::spawn;
use super::sync::{Mutex, RwLock, Semaphore, mpsc};

/// Each task is a list of (what to do, how much). Gives the order and times in which steps ended.
pub(crate) fn run(tasks: &[Vec<(u8, u8)>]) -> Vec<(usize, bool, Duration)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let start = Instant::now();
        let log = Arc::new(std::sync::Mutex::new(Vec::new()));
        let shared = Arc::new((Mutex::new(()), RwLock::new(()), Semaphore::new(3)));
        let (sender, mut receiver) = mpsc::channel(2);
        spawn(async move {
            while let Some(time) = receiver.recv().await {
                sleep(time).await;
            }
        });
        let mut handles = Vec::new();
        for (task, steps) in tasks.iter().cloned().enumerate() {
            let (log, shared, sender) = (log.clone(), shared.clone(), sender.clone());
            handles.push(spawn(async move {
                let (mutex, rwlock, semaphore) = &*shared;
                for (what, amount) in steps {
                    let time = Duration::from_millis(u64::from(amount % 8));
                    let step = async {
                        match what % 6 {
                            0 => drop((mutex.lock().await, sleep(time).await)),
                            1 => drop((rwlock.read().await, sleep(time).await)),
                            2 => drop((rwlock.write().await, sleep(time).await)),
                            3 => drop((semaphore.acquire_many(u32::from(amount % 3) + 1).await, sleep(time).await)),
                            4 => drop(sender.send_timeout(time, time).await),
                            // Often more than a task's budget.
                            _ => {
                                for _ in 0..amount {
                                    drop(mutex.lock().await);
                                }
                            }
                        }
                    };
                    let finished = timeout(Duration::from_millis(u64::from(what / 16)), step).await.is_ok();
                    log.lock().unwrap().push((task, finished, start.elapsed()));
                }
            }));
        }
        for handle in handles {
            handle.await.unwrap();
        }
        log.lock().unwrap().clone()
    })
}
