//! Replays a history through the public API, with a Layer for each process and stamps as bytes.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use tracing::{Dispatch, Span};
use tracing_subscriber::prelude::*;
use waitchain::{Builder, Chain, Handle, Hold, SpanContext, Stamp, Wait};

use super::history::{History, RequestId, Step, name};
use super::{MAX_DEPTH, MAX_LENGTH};

/// How the philosophers' processes are set up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hosts {
    /// Their wall clocks are up to a day apart, and their monotonic clocks began at different times.
    pub skewed: bool,
    /// Every stamp carries the process clock too.
    pub causal: bool,
}

/// What the simulation knows of a hand-off.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub(super) instance: u64,
    /// The forks that this instance has sent and received, this one included.
    pub(super) logical_time: u64,
    pub(super) bytes: usize,
}

/// What the simulation knows so far, whatever the Layers say.
#[derive(Default)]
pub(super) struct Facts {
    pub(super) sent: HashMap<RequestId, Sent>,
    /// For each instance, its philosopher and its logical time.
    pub(super) instances: HashMap<u64, (usize, u64)>,
    /// For each philosopher, the instance that is running.
    pub(super) running: HashMap<usize, u64>,
}

thread_local! {
    static RUNNING_SPAN: Cell<Option<SpanContext>> = const { Cell::new(None) };
}

struct Process {
    span: Span,
    dispatch: Dispatch,
    handle: Handle,
    chains: mpsc::Receiver<Chain>,
}

/// The request that a hop's holder was serving, which the simulation hides in its span id.
pub(super) fn request_of(span: SpanContext) -> RequestId {
    u64::from_be_bytes(span.span_id) as RequestId
}

/// Calls `report` with each wait's chain as it ends.
pub(super) fn replay(
    history: &History,
    hosts: Hosts,
    mut report: impl FnMut(RequestId, &Chain, &Facts),
) {
    let clock = Arc::new(AtomicU64::new(0));
    let mut facts = Facts::default();
    let start = |node, facts: &mut Facts| {
        let process = Process::start(node, hosts, Arc::clone(&clock));
        let instance = process.handle.node().instance();
        assert!(facts.instances.insert(instance, (node, 0)).is_none(), "an instance id came twice");
        facts.running.insert(node, instance);
        process
    };
    let mut processes: Vec<Process> =
        (0..history.nodes).map(|node| start(node, &mut facts)).collect();
    let (mut waits, mut holds, mut in_transit) = (HashMap::new(), HashMap::new(), HashMap::new());
    let known = "the history's steps are in order";
    for &(now, step) in &history.steps {
        clock.store(now, Relaxed);
        match step {
            Step::Ask(id) => {
                let (waiter, fork) = (history.requests[id].waiter, history.requests[id].fork());
                waits.insert(id, processes[waiter].run(id, || Wait::begin(&fork)));
            }
            Step::Arrive(id) => {
                let holder = &processes[history.requests[id].holder];
                holds.insert(id, holder.run(id, || Hold::on_request(None)));
            }
            Step::HandOff(id) => {
                let (holder, hold) = (history.requests[id].holder, holds.remove(&id).expect(known));
                let stamp = processes[holder].run(id, || hold.stamp()).expect("there is a Layer");
                let bytes = stamp.to_bytes();
                let (instance, logical_time) = facts.tick(holder);
                facts.sent.insert(id, Sent { instance, logical_time, bytes: bytes.len() });
                in_transit.insert(id, bytes);
            }
            Step::Grant(id) => {
                let stamp = Stamp::from_bytes(&in_transit.remove(&id).expect(known));
                assert_eq!(stamp.error(), None);
                waits.remove(&id).expect(known).end(Some(stamp));
                let waiter = history.requests[id].waiter;
                facts.tick(waiter);
                processes[waiter].handle.flush(Duration::ZERO);
                report(
                    id,
                    &processes[waiter].chains.try_recv().expect("every wait is reported"),
                    &facts,
                );
            }
            Step::Restart(node) => processes[node] = start(node, &mut facts),
        }
    }
}

impl Facts {
    fn tick(&mut self, node: usize) -> (u64, u64) {
        let instance = self.running[&node];
        let (_, time) = self.instances.entry(instance).or_default();
        *time += 1;
        (instance, *time)
    }
}

impl Process {
    fn start(node: usize, hosts: Hosts, clock: Arc<AtomicU64>) -> Self {
        let skew = if hosts.skewed { node as u64 * 7 % 24 * 3_600 } else { 0 };
        let wall = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 - 2 * skew);
        let uptime = Duration::from_secs(skew);
        let (sink, chains) = mpsc::channel();
        let (layer, guard) = Builder::new()
            .service(name(node))
            .max_depth(MAX_DEPTH)
            .adaptive(false)
            .max_length(MAX_LENGTH)
            .min_wait(Duration::ZERO)
            .rate_limit(None)
            .causal(hosts.causal)
            .span_context(|| RUNNING_SPAN.get())
            .simulated(wall, move || uptime + Duration::from_micros(clock.load(Relaxed)))
            .sink(move |chain: &Chain| sink.send(chain.clone()).expect("the process is running"))
            .build()
            .expect("the settings are valid");
        let dispatch = Dispatch::new(tracing_subscriber::registry().with(layer));
        let span = tracing::dispatcher::with_default(&dispatch, || tracing::info_span!("dine"));
        Self { span, dispatch, handle: guard.into_handle(), chains }
    }

    fn run<R>(&self, id: RequestId, f: impl FnOnce() -> R) -> R {
        let trace_id = u128::from(self.handle.node().instance()).to_be_bytes();
        RUNNING_SPAN.set(Some(SpanContext::new(trace_id, (id as u64).to_be_bytes(), true)));
        tracing::dispatcher::with_default(&self.dispatch, || self.span.in_scope(f))
    }
}
