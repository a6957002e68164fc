//! Senders on real threads, whose messages can reach a mailbox in another order than their letters.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, SystemTime};

use tracing::{Dispatch, dispatcher, info_span};
use tracing_subscriber::prelude::*;
use waitchain::sync::{mailbox, oneshot};

const QUESTIONS: usize = 500;

#[test]
fn a_turn_is_never_named_after_another_sender() {
    let builder = waitchain::Builder::new().simulated(SystemTime::UNIX_EPOCH, || Duration::ZERO);
    let (layer, guard) = builder.build().unwrap();
    let dispatch: Dispatch = tracing_subscriber::registry().with(layer).into();
    let spans =
        dispatcher::with_default(&dispatch, || [info_span!("a"), info_span!("b"), info_span!("c")]);
    let (jobs, mut inbox) = mailbox::unbounded_channel::<(&str, oneshot::Sender<()>)>();
    let together = Barrier::new(spans.len());

    let mut named = 0;
    thread::scope(|threads| {
        for span in &spans {
            let ask = || {
                let _entered = span.enter();
                for _ in 0..QUESTIONS {
                    let (reply, answer) = oneshot::channel();
                    together.wait();
                    jobs.send((span.metadata().unwrap().name(), reply)).unwrap();
                    answer.blocking_recv().unwrap();
                }
            };
            let dispatch = &dispatch;
            threads.spawn(move || dispatcher::with_default(dispatch, ask));
        }

        let _default = dispatcher::set_default(&dispatch);
        let _actor = info_span!("actor").entered();
        for turn in 0..QUESTIONS * spans.len() {
            let (sender, reply) = inbox.blocking_recv().unwrap();
            // Each round's first turn has the other two behind it.
            while turn % spans.len() == 0 && guard.handle().counters().open_waits < spans.len() {
                thread::yield_now();
            }
            for blocker in guard.handle().snapshot().waits.iter().flat_map(|wait| &wait.blockers) {
                let holder = blocker.party.operation();
                assert!(holder == sender || holder == "actor", "{holder} in {sender}'s turn");
                named += usize::from(holder == sender);
            }
            reply.send(()).unwrap();
        }
    });
    assert!(named > 0);
}
