//! Runs a program on a paused clock, and gives its reports as a user reads them.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use tokio::time::Instant;
use tracing::Subscriber;
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Layer, Registry, registry};
use waitchain::{Builder, Chain, Handle};

const STEP_MS: u64 = 500;
pub(crate) const HOUR_MS: u64 = 3_600_000;

/// Spawns `$body` in a span called `$name`, to begin after `$start` milliseconds.
macro_rules! task {
    ($name:literal at $start:expr, [$($shared:ident),*], $body:block) => {{
        $(let $shared = $shared.clone();)*
        let work = async move {
            $crate::harness::sleep($start).await;
            $body
        };
        tokio::spawn(tracing::Instrument::instrument(work, tracing::info_span!($name)))
    }};
}
pub(crate) use task;

pub(crate) async fn sleep(millis: u64) {
    if millis > 0 {
        tokio::time::sleep(ms(millis)).await;
    }
}

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn mutex(name: &'static str) -> Arc<waitchain::sync::Mutex<()>> {
    Arc::new(waitchain::sync::Mutex::new(()).named(name))
}

pub(crate) struct Process {
    pub(crate) handle: Handle,
    chains: Arc<Mutex<Vec<Chain>>>,
    pub(crate) dispatch: tracing::Dispatch,
    _default: Option<DefaultGuard>,
}

impl Process {
    /// The service `app` with default settings, as this thread's subscriber.
    pub(crate) fn start() -> Self {
        Self::start_with(Builder::new())
    }

    pub(crate) fn start_with(builder: Builder) -> Self {
        Self::peer(builder.service("app")).into_default()
    }

    /// With a layer of the host's own.
    pub(crate) fn start_beside(
        builder: Builder,
        hosts: impl Layer<Registry> + Send + Sync,
    ) -> Self {
        Self::on(registry().with(hosts), builder.service("app")).into_default()
    }

    fn into_default(self) -> Self {
        Self { _default: Some(tracing::dispatcher::set_default(&self.dispatch)), ..self }
    }

    /// A process that runs only where its `dispatch` is set.
    pub(crate) fn peer(builder: Builder) -> Self {
        Self::on(registry(), builder)
    }

    fn on(host: impl Subscriber + for<'a> LookupSpan<'a> + Send + Sync, builder: Builder) -> Self {
        let (start, chains) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
        let sink = Arc::clone(&chains);
        let (layer, guard) = builder
            .simulated(SystemTime::UNIX_EPOCH, move || start.elapsed())
            .sink(move |chain: &Chain| sink.lock().unwrap().push(chain.clone()))
            .build()
            .unwrap();
        let dispatch = host.with(layer).into();
        Self { handle: guard.into_handle(), chains, dispatch, _default: None }
    }

    /// Lets time pass with the watchdog running, and gives the reports that were made.
    pub(crate) async fn chains(&self, millis: u64) -> Vec<Chain> {
        for _ in 0..millis.div_ceil(STEP_MS) {
            sleep(STEP_MS).await;
            tokio::task::yield_now().await;
            self.handle.step();
        }
        self.handle.step();
        std::mem::take(&mut self.chains.lock().unwrap())
    }

    pub(crate) async fn reports(&self, millis: u64) -> String {
        show(&self.chains(millis).await)
    }
}

pub(crate) fn show<'a>(chains: impl IntoIterator<Item = &'a Chain>) -> String {
    let describe = |chain: &Chain| {
        let mut chain = chain.clone();
        for hop in &mut chain.hops {
            hop.resource = with_tags(&hop.resource);
        }
        with_tags(&format!("{chain}\n"))
    };
    chains.into_iter().map(describe).collect()
}

/// Replaces each call site in these tests by its line's `// @tag`, so that edits do not move it.
pub(crate) fn with_tags(text: &str) -> String {
    const FOLDER: &str = "layer/tests/in_process/";
    let mut parts = text.split(FOLDER);
    let mut tagged = parts.next().unwrap().to_owned();
    for part in parts {
        let (file, rest) = part.split_once(':').unwrap();
        let (line, rest) =
            rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        let source = std::fs::read_to_string(format!(
            "{}/tests/in_process/{file}",
            env!("CARGO_MANIFEST_DIR")
        ))
        .unwrap();
        let line = source.lines().nth(line.parse::<usize>().unwrap() - 1).unwrap();
        tagged += &format!("@{}{rest}", line.split_once("// @").map_or("", |(_, tag)| tag));
    }
    // A call site in a label would otherwise shift the columns with the length of its line number.
    let squeeze = |line: &str| match line.split_once(")  ") {
        Some((label, rest)) if label.contains("(@") || text.contains(&format!("({FOLDER}")) => {
            format!("{label})  {}\n", rest.trim_start())
        }
        _ => format!("{line}\n"),
    };
    if tagged.ends_with('\n') { tagged.lines().map(squeeze).collect() } else { tagged }
}
