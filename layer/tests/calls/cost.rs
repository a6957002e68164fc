//! What a healthy call allocates, counted on the test's own thread.

use allocation_counter::measure;
use http::{HeaderMap, Request};
use tracing::{Instrument, info_span};
use waitchain::Builder;
use waitchain::sync::Mutex;
use waitchain::tower::{ClientLayer, ServerLayer, Token};

use crate::harness::*;

#[test]
fn a_healthy_call_and_its_server_allocate_nothing_once_warm() {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let runtime = runtime.unwrap();
    let node = runtime.block_on(async { Node::new("shop", Builder::new()) });
    let _default = tracing::dispatcher::set_default(&node.dispatch);
    let token = Token::new("open-sesame").unwrap();
    let client = ClientLayer::new().trust(|_| true).token(token.clone());
    let (server, lock) = (ServerLayer::new().token(token), Mutex::new(()));
    let request = || {
        let mut request = Request::new(());
        *request.uri_mut() = "http://stock.default.svc.cluster.local:8080/".parse().unwrap();
        *request.headers_mut() = HeaderMap::with_capacity(4);
        request
    };
    // The handler takes a lock and makes a call of its own.
    let exchange = async |first, second| {
        let handler = async {
            let _held = lock.lock().await;
            through(&client, second, |_| reply_after(tokio::task::yield_now())).await
        };
        let serve =
            |request| through(&server, request, |_| handler.instrument(info_span!("serve")));
        assert!(through(&client, first, serve).await.headers().is_empty());
    };
    let allocations = || {
        let mut requests: Vec<_> = (0..200).map(|_| (request(), request())).collect();
        let all = async {
            for (first, second) in requests.drain(..) {
                exchange(first, second).await;
            }
        };
        // tokio boxes a future of this size.
        let all = std::pin::pin!(all);
        measure(|| runtime.block_on(all)).count_total
    };
    let tokios_own = || measure(|| runtime.block_on(tokio::task::yield_now())).count_total;

    // Of three runs, the first warms up, and the token's proof may be renewed in one more.
    let fewest = [allocations(), allocations(), allocations()].into_iter().min();

    assert_eq!(fewest, Some(tokios_own()));
    assert_eq!(node.handle.counters().dropped_by_cause().map(|(_, count)| count).sum::<u64>(), 0);
}
