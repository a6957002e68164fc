//! The servers that `tests/stack/run` has started.

use std::process::Command;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};
use std::{env, thread};

use serde_json::Value;

/// The slowest thing awaited, an alert's end, takes about half of this.
pub(crate) const DEADLINE: Duration = Duration::from_secs(150);

static COLLECTOR: RwLock<()> = RwLock::new(());

pub(crate) fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("{name} is not set: use tests/stack/run"))
}

pub(crate) fn http() -> ureq::Agent {
    let config = ureq::Agent::config_builder().proxy(None).timeout_global(Some(DEADLINE));
    config.http_status_as_error(false).build().into()
}

pub(crate) fn get_json(url: &str) -> Value {
    let mut response = http().get(url).call().unwrap();
    let status = response.status();
    // Jaeger's answer for a trace that has yet to arrive.
    assert!(status.is_success() || status == 404, "{url}: {status}");
    serde_json::from_reader(response.body_mut().as_reader()).unwrap()
}

pub(crate) fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + DEADLINE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(200));
    }
}

/// No test stops the Collector while this lives.
pub(crate) fn steady_collector() -> RwLockReadGuard<'static, ()> {
    COLLECTOR.read().unwrap_or_else(PoisonError::into_inner)
}

/// The Collector, for one test alone. It is back to its defaults afterwards.
pub(crate) struct OwnCollector {
    _alone: RwLockWriteGuard<'static, ()>,
}

impl OwnCollector {
    pub(crate) fn new() -> Self {
        Self { _alone: COLLECTOR.write().unwrap_or_else(PoisonError::into_inner) }
    }

    pub(crate) fn stop(&self) {
        assert!(control("stop", &[]));
    }

    pub(crate) fn start(&self, settings: &[(&str, &str)]) {
        assert!(control("start", settings));
    }
}

impl Drop for OwnCollector {
    fn drop(&mut self) {
        let is_back = control("stop", &[]) && control("start", &[]);
        assert!(is_back || thread::panicking());
    }
}

fn control(order: &str, settings: &[(&str, &str)]) -> bool {
    let mut command = Command::new(variable("STACK_COLLECTOR_CTL"));
    command.arg(order).envs(settings.iter().copied()).status().is_ok_and(|it| it.success())
}
