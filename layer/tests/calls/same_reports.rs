//! Random programs across four services, run through the middleware and again through `Wait` and
//! `Hold`, which record every call and stamp every reply.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use tracing::instrument::WithSubscriber;
use waitchain::sync::Mutex;
use waitchain::{Builder, Chain, Hold, Wait};

use crate::harness::*;

const SERVICES: [&str; 4] = ["shop", "stock", "bank", "vault"];
const PROGRAMS: usize = 100;
/// One way.
const TRANSIT_MS: u64 = 1;

#[derive(Clone, Debug)]
enum Step {
    Work(u64),
    Query(u64),
    /// Takes the service's next lock, if it has one left. Nothing can then deadlock.
    Lock(Vec<Step>),
    /// Calls the next service, if there is one.
    Call(Vec<Step>),
    Spawn(Vec<Step>),
    Join(Vec<Step>),
    GiveUp(u64, Vec<Step>),
}

/// Requests, each with its start and its service.
type Program = Vec<(u64, usize, Vec<Step>)>;

fn programs() -> impl Strategy<Value = Program> {
    let millis = || prop_oneof![6 => 0..6u64, 1 => 20..300u64];
    let leaf = prop_oneof![millis().prop_map(Step::Work), millis().prop_map(Step::Query)];
    let step = leaf.prop_recursive(5, 40, 3, |step| {
        let steps = || vec(step.clone(), 1..4);
        prop_oneof![
            4 => steps().prop_map(Step::Lock),
            5 => steps().prop_map(Step::Call),
            1 => steps().prop_map(Step::Spawn),
            1 => steps().prop_map(Step::Join),
            1 => (50..400u64, steps()).prop_map(|(limit, steps)| Step::GiveUp(limit, steps)),
        ]
    });
    let request = vec(step, 1..4).prop_map(|steps| vec![Step::Lock(steps)]);
    vec((0..900u64, 0..SERVICES.len(), request), 10..24)
}

struct Fleet {
    nodes: Vec<(Node, [Mutex<()>; 2])>,
    has_middleware: bool,
}

#[derive(Clone)]
struct Place {
    fleet: Arc<Fleet>,
    service: usize,
    next_lock: usize,
}

impl Place {
    fn run(self, steps: Vec<Step>) -> BoxFuture<'static, ()> {
        let all = async move {
            for step in steps {
                self.clone().step(step).await;
            }
        };
        all.boxed()
    }

    async fn step(self, step: Step) {
        let fleet = Arc::clone(&self.fleet);
        let (node, locks) = &fleet.nodes[self.service];
        match step {
            Step::Work(millis) => sleep(millis).await,
            Step::Query(millis) if fleet.has_middleware => query(millis).await,
            Step::Query(millis) => {
                let wait = Wait::call("database");
                sleep(millis).await;
                wait.end(None);
            }
            Step::Lock(steps) => match locks.get(self.next_lock) {
                Some(lock) => {
                    let _held = lock.lock().await;
                    Self { next_lock: self.next_lock + 1, ..self }.run(steps).await;
                }
                None => self.run(steps).await,
            },
            Step::Call(steps) if self.service + 1 < SERVICES.len() => {
                Self { service: self.service + 1, next_lock: 0, ..self }.call(steps).await;
            }
            Step::Call(steps) => self.run(steps).await,
            Step::Spawn(steps) => {
                let task =
                    tracing::Instrument::instrument(self.run(steps), tracing::info_span!("job"));
                waitchain::spawn(task.with_subscriber(node.dispatch.clone())).await.unwrap();
            }
            Step::Join(steps) => {
                join_all(steps.into_iter().map(|step| self.clone().run(vec![step]))).await;
            }
            Step::GiveUp(limit, steps) => {
                drop(tokio::time::timeout(ms(limit), self.run(steps)).await)
            }
        }
    }

    /// Calls this place from the service before it.
    async fn call(self, steps: Vec<Step>) {
        let (peer, node) = (SERVICES[self.service], self.fleet.nodes[self.service].0.clone());
        if self.fleet.has_middleware {
            return call(peer, |request| in_transit(node.serve(request, self.run(steps)))).await;
        }
        let wait = Wait::call(peer);
        let handler = async {
            let hold = Hold::on_request(None);
            self.run(steps).await;
            hold.stamp()
        };
        let stamp = in_transit(async { node.spawn(handler).await.unwrap() }).await;
        wait.end(stamp.map(|stamp| waitchain::Stamp::from_text(stamp.to_text())));
    }
}

async fn in_transit<T>(answer: impl Future<Output = T>) -> T {
    sleep(TRANSIT_MS).await;
    let reply = answer.await;
    sleep(TRANSIT_MS).await;
    reply
}

fn reports(program: &Program, has_middleware: bool, builder: fn() -> Builder) -> Vec<Chain> {
    let run = async {
        let node = |service| {
            let locks = ["outer", "inner"].map(|name| Mutex::new(()).named(name));
            (Node::new(service, builder().stall_after(ms(500))), locks)
        };
        let fleet = Arc::new(Fleet { nodes: SERVICES.map(node).into(), has_middleware });
        let start = |(start, service, steps): &(u64, usize, Vec<Step>)| {
            let place = Place { fleet: Arc::clone(&fleet), service: *service, next_lock: 0 };
            let (start, request) = (*start, place.run(steps.clone()));
            fleet.nodes[*service].0.spawn(async move { (sleep(start).await, request.await) })
        };
        let requests: Vec<_> = program.iter().map(start).collect();
        let mut chains = Vec::new();
        while !requests.iter().all(|request| request.is_finished()) {
            sleep(250).await;
            chains.extend(fleet.nodes.iter().flat_map(|(node, _)| node.chains()));
        }
        chains
    };
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(run)
}

/// Each report with every call recorded, beside the same wait's through the middleware.
fn pairs(builder: fn() -> Builder) -> Vec<(Chain, Chain)> {
    let (mut runner, mut pairs) = (TestRunner::deterministic(), Vec::new());
    for _ in 0..PROGRAMS {
        let program = programs().new_tree(&mut runner).unwrap().current();
        let [whole, ours] = [false, true].map(|it| reports(&program, it, builder));
        assert_eq!(whole.len(), ours.len(), "{program:?}");
        pairs.extend(whole.into_iter().zip(ours));
    }
    let crossing = pairs.iter().filter(|(whole, _)| whole.length > 1 && whole.hops.len() > 3);
    let crossing = crossing.count();
    assert!(crossing > PROGRAMS, "only {crossing} chains are long");
    pairs
}

#[test]
fn with_every_reply_stamped_every_hop_is_the_same() {
    for (whole, ours) in pairs(|| Builder::new().brief_reply(ms(0))) {
        let sorted = |chain| {
            let mut hops = hops(chain);
            hops.sort();
            hops
        };
        assert_eq!((ours.length, ours.outcome), (whole.length, whole.outcome), "{ours}\n{whole}");
        if !whole.truncated {
            assert_eq!(sorted(&ours), sorted(&whole), "{ours}\n{whole}");
        }
    }
}

#[test]
fn with_brief_replies_unstamped_no_length_or_culprit_changes() {
    let pairs = pairs(Builder::new);
    let culprit = |chain: &Chain| {
        let hop = chain.culprit()?;
        Some((hop.holder.service().to_owned(), hop.holder.operation().into_owned(), hop.self_time))
    };
    let mut shortened = 0;
    for (whole, ours) in &pairs {
        assert_eq!((ours.length, ours.convoy), (whole.length, whole.convoy), "{ours}\n{whole}");
        // A culprit that had less than a brief call is no more than one of many.
        if culprit(whole).is_some_and(|(.., time)| time >= ms(10 + 2 * TRANSIT_MS)) {
            assert_eq!(culprit(ours), culprit(whole), "{ours}\n{whole}");
        }
        shortened += usize::from(hops(ours) != hops(whole));
    }
    let changed = pairs.iter().filter(|(whole, ours)| culprit(whole) != culprit(ours)).count();
    println!(
        "{} reports, {shortened} with a brief reply, {changed} with another culprit",
        pairs.len()
    );
    assert!(shortened > PROGRAMS / 2, "only {shortened} reports had a brief reply");
}
