//! Which replies carry a stamp.

use std::sync::Arc;

use http::Request;
use waitchain::sync::Mutex;
use waitchain::{Builder, Stamp};

use crate::harness::*;

async fn is_stamped(bank: &Node, handler: impl Future<Output = ()> + Send + 'static) -> bool {
    let ask = Request::builder().header(Stamp::KEY, "AQA").body(()).unwrap();
    bank.clone().serve(ask, handler).await.headers().contains_key(Stamp::KEY)
}

/// Waits `millis` for a lock that another task of `node` holds.
async fn wait_for_a_lock(node: Node, millis: u64) {
    let ledger = Arc::new(Mutex::new(()).named("ledger"));
    let held = Arc::clone(&ledger);
    node.spawn(async move { drop((held.lock().await, sleep(millis).await)) });
    while ledger.try_lock().is_ok() {
        tokio::task::yield_now().await;
    }
    drop(ledger.lock().await);
}

#[tokio::test(start_paused = true)]
async fn a_reply_is_brief_under_a_tenth_of_the_minimum_wait_or_the_setting() {
    let cases = [
        (Builder::new(), 9, false),
        (Builder::new(), 10, true),
        (Builder::new().min_wait(ms(1000)), 99, false),
        (Builder::new().min_wait(ms(0)), 0, true),
        (Builder::new().brief_reply(ms(50)), 49, false),
        (Builder::new().brief_reply(ms(0)), 0, true),
        (Builder::new().causal(true), 0, true),
    ];
    for (index, (builder, millis, expected)) in cases.into_iter().enumerate() {
        let bank = Node::new("bank", builder);
        assert_eq!(is_stamped(&bank, sleep(millis)).await, expected, "case {index}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_keeps_a_process_clock_hears_of_every_reply() {
    let shop = Node::new("shop", Builder::new().causal(true));
    let bank = Node::new("bank", Builder::new());
    let server = bank.clone();

    shop.spawn(call("bank", |request| server.serve(request, async {}))).await.unwrap();

    assert!(shop.handle.process_clock().get(1, bank.handle.node()) > 0);
}

#[tokio::test(start_paused = true)]
async fn a_brief_reply_is_stamped_only_if_a_wait_for_a_held_resource_lies_behind_it() {
    let (bank, vault) = (Node::new("bank", Builder::new()), Node::new("vault", Builder::new()));
    let waits = |node: &Node| wait_for_a_lock(node.clone(), 2);
    let in_a_task = |work| async { waitchain::spawn(work).await.unwrap() };
    let _default = tracing::dispatcher::set_default(&bank.dispatch);

    assert!(is_stamped(&bank, waits(&bank)).await);
    assert!(is_stamped(&bank, in_a_task(waits(&bank))).await);
    let (server, handler) = (vault.clone(), waits(&vault));
    assert!(is_stamped(&bank, call("vault", |request| server.serve(request, handler))).await);

    assert!(!is_stamped(&bank, async { drop(Mutex::new(()).lock().await) }).await);
    assert!(!is_stamped(&bank, query(2)).await);
    assert!(!is_stamped(&bank, async { waitchain::spawn(query(2)).await.unwrap() }).await);
}

#[tokio::test(start_paused = true)]
async fn a_chain_names_the_peer_of_a_brief_reply() {
    let (shop, bank) = (Node::new("shop", Builder::new()), Node::new("bank", Builder::new()));

    let chain = chain_behind(&shop, 0, async {
        call("the-bank", |request| bank.serve(request, sleep(5))).await;
        sleep(200).await;
    });

    assert_eq!(hops(&chain.await), ["cart: shop (request) 200", "reply: the-bank (unknown) 5"]);
}
