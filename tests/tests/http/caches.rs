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
        (Method::GET, ("cdn-cache-control", "max-age=60"), false, false),
        (Method::GET, ("cdn-cache-control", "no-store"), true, true),
        (Method::GET, ("surrogate-control", "max-age=60"), false, false),
        (Method::GET, ("surrogate-control", "no-store"), true, true),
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

#[tokio::test]
async fn a_header_for_one_kind_of_cache_wins_over_cache_control() {
    let clock = Clock::default();
    let bank = clock.node("bank");
    // With `Cache-Control` and one other header: whether a stamp is sent.
    let cases = [
        ("no-store", ("cdn-cache-control", "max-age=60"), false),
        ("private", ("cloudflare-cdn-cache-control", "max-age=60"), false),
        ("private", ("surrogate-control", "max-age=60"), false),
        ("private", ("surrogate-control", "no-store-remote, max-age=60"), false),
        ("private", ("surrogate-control", "no-store, max-age=60;edge"), false),
        ("private", ("x-accel-expires", "60"), false),
        ("max-age=60", ("cdn-cache-control", "no-store"), false),
        ("private", ("cdn-cache-control", "Private"), true),
        ("private", ("surrogate-control", "no-store"), true),
        ("private", ("x-accel-expires", "0"), true),
    ];
    for (general, targeted, is_stamped) in cases {
        let clock = clock.clone();
        let handler = move || async move {
            charge(clock).await;
            [("cache-control", general), targeted]
        };
        let routes = axum::Router::new().fallback(handler).layer(trusting_server());
        let request = get(bank.serve(routes).await).header(ASK.0, ASK.1).header(TOKEN.0, TOKEN.1);

        let reply = request.send().await.unwrap();

        assert_eq!(reply.headers().contains_key("waitchain"), is_stamped, "{general} {targeted:?}");
    }
}
