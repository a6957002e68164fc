//! Calls that began, or ended, before anybody had a reason to look.

use futures_util::future::join_all;
use waitchain::tower::ServerLayer;
use waitchain::{Builder, Outcome};

use crate::harness::*;

fn node(service: &str) -> Node {
    Node::new(service, Builder::new())
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_comes_late_finds_the_call() {
    let chain = chain_behind(&node("shop"), 100, query(700)).await;

    assert_eq!(hops(&chain), ["cart: shop (request) 0", "reply: database (unknown) 600"]);
}

#[tokio::test(start_paused = true)]
async fn a_stall_and_a_snapshot_find_the_open_call() {
    let shop = node("shop");
    let watcher = shop.clone();
    let watch = tokio::spawn(async move {
        sleep(6000).await;
        (watcher.handle.snapshot(), watcher.chains())
    });

    let ended = chain_behind(&shop, 100, query(9000)).await;

    let (snapshot, stalls) = watch.await.unwrap();
    let open: Vec<_> = snapshot.waits.iter().map(|it| (&*it.resource, it.waited)).collect();
    assert_eq!(open, [("reply", ms(6000)), ("cart", ms(5900))]);
    assert_eq!(stalls[0].outcome, Outcome::Stalled);
    assert_eq!(hops(&stalls[0])[1..], ["reply: database (unknown) 5900"]);
    assert_eq!(hops(&ended)[1..], ["reply: database (unknown) 8900"]);
    assert_eq!(shop.handle.counters().open_waits, 0);
}

#[tokio::test(start_paused = true)]
async fn more_calls_than_there_are_slots_are_all_followed() {
    let shop = node("shop");
    let tasks: Vec<_> =
        (0..100).map(|_| shop.spawn(join_all((0..30).map(|_| query(50))))).collect();

    sleep(10).await;
    assert_eq!(shop.handle.counters().open_waits, 3000);
    assert_eq!(shop.handle.snapshot().omitted, 2000);
    tasks[..50].iter().for_each(|task| task.abort());
    join_all(tasks).await;
    assert_eq!(shop.handle.counters().open_waits, 0);
}

#[tokio::test(start_paused = true)]
async fn brief_calls_that_add_up_are_not_taken_for_the_handlers_own_time() {
    // Within what a handler keeps, and past it.
    for count in [20, 60] {
        let (shop, bank) = (node("shop"), node("bank"));
        let handler = async move {
            for _ in 0..count {
                query(8).await;
            }
            sleep(3).await;
        };

        let chain = chain_behind(&shop, 0, call("bank", |it| bank.serve(it, handler))).await;

        assert_eq!(hops(&chain)[1], "reply: bank (request) 3", "{count} calls");
        assert_eq!(chain.culprit().unwrap().holder.service(), "database");
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_inside_another_shares_its_calls() {
    let (shop, bank) = (node("shop"), node("bank"));
    let ask = http::Request::builder().header("waitchain", "AQA").body(()).unwrap();
    let handler = async {
        through(ServerLayer::new().trust(|_| true), ask, |_| reply_after(query(200))).await;
        query(300).await;
    };

    let chain = chain_behind(&shop, 0, call("bank", |it| bank.serve(it, handler))).await;

    let expected = [
        "reply: bank (request) 0",
        "reply: database (unknown) 200",
        "reply: database (unknown) 300",
    ];
    assert_eq!(hops(&chain)[1..], expected);
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_panics_leaves_nothing_for_the_next() {
    let (shop, bank) = (node("shop"), node("bank"));
    let ask = http::Request::builder().header("waitchain", "AQA").body(()).unwrap();
    let panics = bank.clone().serve(ask, async {
        query(5).await;
        panic!("the handler fails");
    });
    assert!(tokio::spawn(panics).await.is_err());

    let chain = chain_behind(&shop, 0, call("bank", |it| bank.serve(it, query(200)))).await;

    assert_eq!(hops(&chain)[1..], ["reply: bank (request) 0", "reply: database (unknown) 200"]);
}

#[tokio::test(start_paused = true)]
async fn an_actors_call_is_kept_for_those_who_wait_for_its_answer() {
    use waitchain::sync::{mpsc, oneshot};
    let shop = node("shop");
    let _default = tracing::dispatcher::set_default(&shop.dispatch);
    let (mailbox, mut questions) = mpsc::channel::<oneshot::Sender<()>>(8);
    shop.spawn(async move {
        while let Some(answer) = questions.recv().await {
            query(400).await;
            answer.send(()).unwrap();
        }
    });
    let ask = |mailbox: mpsc::Sender<_>| async move {
        let (answer, answered) = oneshot::channel();
        mailbox.send(answer).await.unwrap();
        answered.await.unwrap();
    };

    join_all([shop.spawn(ask(mailbox.clone())), shop.spawn(ask(mailbox))]).await;

    let chain = shop.chains().pop().expect("the second asker's report");
    assert_eq!(chain.culprit().unwrap().holder.service(), "database", "{chain}");
}
