//! Stamps stay out of shared caches.

use axum::http::{HeaderName, HeaderValue, Method};
use axum::middleware::map_response;
use axum::response::Response;

use crate::support::*;

#[tokio::test]
async fn a_stamp_is_neither_offered_to_a_cache_nor_believed_from_one() {
    let clock = Clock::default();
    let (shop, bank) = (clock.node("shop"), clock.node("bank"));
    // With the reply's header: whether a stamp is sent, and whether it is believed.
    let cases = [
        (Method::GET, ("cache-control", "public, max-age=60"), false, false),
        (Method::GET, ("cache-control", "no-cache"), false, false),
        (Method::GET, ("cache-control", "max-age=60, private=\"x-user\""), false, false),
        (Method::HEAD, ("expires", "Thu, 01 Jan 2099 00:00:00 GMT"), false, false),
        (Method::GET, ("etag", "\"1\""), false, false),
        (Method::GET, ("cache-control", "max-age=60, Private"), true, true),
        (Method::GET, ("cache-control", "no-store"), true, true),
        (Method::PUT, ("etag", "\"1\""), true, true),
        (Method::GET, ("age", "0"), true, true),
        (Method::GET, ("age", "3"), true, false),
    ];
    for (method, header @ (name, value), is_stamped, is_believed) in cases {
        let case = format!("{method} with {header:?}");
        let add_header = map_response(move |mut reply: Response| async move {
            let headers = reply.headers_mut();
            headers.insert(HeaderName::from_static(name), HeaderValue::from_static(value));
            reply
        });
        let wire = Tap::default();
        let routes = bank_routes(&clock).layer(add_header).layer(trusting_server());
        let address = bank.serve(wire.round(routes)).await;
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let request = client.request(method, format!("http://{address}/"));

        let call = async { trusting_client().send(request).await.unwrap() };
        let (chain, reply) = checkout_behind(&shop, call).await;

        assert_eq!(wire.reply().contains_key("waitchain"), is_stamped, "{case}");
        assert_eq!(reply.headers()[name], value, "{case}");
        if is_believed {
            assert_eq!(hops(&chain), THROUGH_THE_BANK, "{case}");
        } else {
            assert_eq!(hops(&chain), stopped_at(address), "{case}");
        }
    }
}
