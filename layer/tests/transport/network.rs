//! Processes that share one thread and one simulated clock, and exchange stamps as text.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use tracing::Dispatch;
use tracing_subscriber::prelude::*;
use waitchain::{Builder, Chain, Handle, Hold, SpanContext, Stamp, Wait};

/// When every process's wall clock starts, after the Unix epoch.
pub(crate) const START: Duration = Duration::from_secs(1_800_000_000);

thread_local! {
    static CONTEXT: Cell<Option<SpanContext>> = const { Cell::new(None) };
}

#[derive(Default)]
pub(crate) struct Network {
    millis: Arc<AtomicU64>,
    processes: Cell<u8>,
}

pub(crate) struct Process {
    pub(crate) handle: Handle,
    pub(crate) context: SpanContext,
    dispatch: Dispatch,
    chains: mpsc::Receiver<Chain>,
}

impl Network {
    pub(crate) fn at(&self, millis: u64) {
        assert!(self.millis.swap(millis, Relaxed) <= millis, "time ran backwards");
    }

    pub(crate) fn process(&self, service: &str) -> Process {
        self.process_with(service, |builder| builder)
    }

    /// A process that reports every wait.
    pub(crate) fn process_with(&self, service: &str, set: impl Fn(Builder) -> Builder) -> Process {
        let (sink, chains) = mpsc::channel();
        let millis = Arc::clone(&self.millis);
        let builder = Builder::new()
            .service(service)
            .min_wait(Duration::ZERO)
            .rate_limit(None)
            .span_context(|| CONTEXT.get())
            .simulated(SystemTime::UNIX_EPOCH + START, move || {
                Duration::from_millis(millis.load(Relaxed))
            })
            .sink(move |chain: &Chain| sink.send(chain.clone()).unwrap());
        let (layer, guard) = set(builder).build().unwrap();
        let id = self.processes.replace(self.processes.get().wrapping_add(1));
        Process {
            handle: guard.into_handle(),
            context: SpanContext::new([id; 16], [!id; 8], true),
            dispatch: Dispatch::new(tracing_subscriber::registry().with(layer)),
            chains,
        }
    }
}

impl Process {
    pub(crate) fn run<R>(&self, f: impl FnOnce() -> R) -> R {
        CONTEXT.set(Some(self.context));
        tracing::dispatcher::with_default(&self.dispatch, f)
    }

    pub(crate) fn wait(&self, resource: &str) -> Wait {
        self.run(|| Wait::begin(resource))
    }

    /// A hold that begins as a request arrives.
    pub(crate) fn hold(&self) -> Hold {
        self.run(|| Hold::on_request(None))
    }

    pub(crate) fn stamp(&self, hold: Hold) -> String {
        self.run(|| hold.stamp()).unwrap().to_text()
    }

    /// The reports since the last call.
    pub(crate) fn chains(&self) -> Vec<Chain> {
        assert!(self.handle.flush(Duration::ZERO));
        self.chains.try_iter().collect()
    }

    /// The one report since the last call.
    pub(crate) fn chain(&self) -> Chain {
        let [chain] = self.chains().try_into().unwrap();
        chain
    }
}

pub(crate) fn deliver(wait: Wait, text: &str) {
    wait.end(Some(Stamp::from_text(text)));
}
