//! The token stays in the process, and what travels in its place soon expires.

use std::sync::{Arc, Mutex};
use std::time::UNIX_EPOCH;

use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderMap, Response};
use axum::middleware::map_request;
use axum::response::Redirect;
use axum::routing::any;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tower::{Layer, ServiceExt};
use tracing::level_filters::LevelFilter;
use waitchain::tower::{ClientLayer, Token};
use waitchain::{DropCause, Stamp};

use crate::support::*;

/// The headers of every request that reaches some routes, as an outermost layer would log them.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<HeaderMap>>>);

impl Log {
    fn round(&self, routes: Router) -> Router {
        let log = self.clone();
        routes.layer(map_request(move |request: Request| {
            log.0.lock().unwrap().push(request.headers().clone());
            async { request }
        }))
    }

    /// Checks that no request had the secret, as text or in base64, and gives them.
    fn without_the_secret(&self) -> Vec<HeaderMap> {
        let requests = self.0.lock().unwrap().clone();
        for value in requests.iter().flat_map(HeaderMap::values) {
            let text = value.to_str().unwrap();
            let bytes = URL_SAFE_NO_PAD.decode(text.trim_start_matches("waitchain="));
            let decoded = String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned();
            assert!(!text.contains(SECRET) && !decoded.contains(SECRET), "{text}");
        }
        requests
    }
}

/// A proof as the manual specifies it, made `seconds` from now.
fn proof(secret: &str, seconds: i64) -> String {
    let period = UNIX_EPOCH.elapsed().unwrap().as_secs().saturating_add_signed(seconds) / 30;
    let message = [b"waitchain ask\0".as_slice(), &period.to_be_bytes()].concat();
    let signature = hmac_sha256::HMAC::mac(message, secret);
    URL_SAFE_NO_PAD.encode([&[1, 0x80, 1, 14], &signature[..14]].concat())
}

#[tokio::test]
async fn no_run_of_redirects_takes_the_token_to_another_origin() {
    let clock = Clock::default();
    let (shop, others) = (clock.node("shop"), Node::without_waitchain());
    let log = Log::default();
    let routes = Router::new()
        .route("/a", any(async || Redirect::to("/b")))
        .route("/b", any(async || Redirect::temporary("/c")))
        .route("/c", any(async || "there"));
    let outside = others.serve(log.round(routes)).await;
    let away = async move || Redirect::to(&format!("http://{outside}/a"));
    let trusted = others.serve(Router::new().fallback(away)).await;
    let client = ClientLayer::new().trust(move |call| call.uri.port_u16() == Some(trusted.port()));

    let client = client.token(token());

    for _ in 0..2 {
        let client = client.clone();
        let reply = shop.run(async move { client.send(get(trusted)).await }).await;
        assert_eq!(reply.unwrap().text().await.unwrap(), "there");
    }

    // Once a call has left the origin, not even the proof follows the first redirect.
    let [_, _, _, again, _, _] = log.without_the_secret().try_into().unwrap();
    assert_eq!((again[ASK.0].to_str().unwrap(), again.get("cookie2")), (ASK.1, None));
}

#[tokio::test]
async fn a_layer_outside_the_servers_cannot_log_the_token() {
    for is_causal in [false, true] {
        let clock = Clock::default();
        let shop = Node::new(clock.builder("shop").causal(is_causal), LevelFilter::INFO);
        let (bank, log) = (clock.node("bank"), Log::default());
        let routes = log.round(bank_routes(&clock).layer(trusting_server()));
        let address = bank.serve(routes).await;
        let hyper =
            hyper_util::client::legacy::Client::builder(hyper_util::rt::TokioExecutor::new());
        let request = Request::get(format!("http://{address}/")).body(String::new()).unwrap();

        let call = trusting_client().layer(hyper.build_http()).oneshot(request);
        assert_eq!(hops(&checkout_behind(&shop, call).await.0), THROUGH_THE_BANK);
        let call = async move { trusting_client().send(get(address)).await };
        assert_eq!(hops(&checkout_behind(&shop, call).await.0), THROUGH_THE_BANK);

        assert_eq!(log.without_the_secret().len(), 2);
    }
}

#[tokio::test]
async fn a_request_has_one_header_which_any_version_reads_as_a_stamp() {
    let shop = Clock::default().node("shop");
    let echo = tower::service_fn(async |request: Request<()>| {
        Ok::<_, ()>(Response::new(request.headers().clone()))
    });

    let call = trusting_client().layer(echo).oneshot(Request::new(()));
    let headers = shop.run(call).await.unwrap().into_body();

    assert_eq!((headers.len(), Stamp::from_text(&headers[Stamp::KEY]).error()), (1, None));
    let shown =
        format!("{headers:?} {:?} {:?} {:?}", token(), trusting_client(), trusting_server());
    assert!(!shown.contains(SECRET), "{shown}");
}

#[tokio::test]
async fn a_proof_that_is_stale_or_of_another_token_is_refused_and_counted() {
    let clock = Clock::default();
    let bank = clock.node("bank");
    let server = trusting_server().token(Token::new("the-next-one").unwrap());
    let address = bank.serve(bank_routes(&clock).layer(server)).await;
    let refused = || bank.handle().counters().dropped(DropCause::TokenRefused);
    let cases = [
        (SECRET, 0, true),
        (SECRET, 60, true),
        ("the-next-one", 0, true),
        (SECRET, -90, false),
        (SECRET, 600, false),
        ("a-guess", 0, false),
    ];
    for (secret, seconds, is_stamped) in cases {
        let before = refused();

        let reply = get(address).header(Stamp::KEY, proof(secret, seconds)).send().await.unwrap();

        assert_eq!(reply.status(), 200);
        assert_eq!(reply.headers().contains_key(Stamp::KEY), is_stamped, "{secret} {seconds}");
        assert_eq!(refused() - before, u64::from(!is_stamped));
    }
}
