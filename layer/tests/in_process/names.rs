//! Which span names the work, and by which name.

use expect_test::expect;
use tracing::field::Empty;
use tracing::{Instrument, Span, debug_span, info_span, trace_span};
use tracing_subscriber::layer::Identity;
use waitchain::sync::Mutex;
use waitchain::{Builder, DropCause};

use crate::harness::{Process, ms, mutex, sleep, task};

async fn hold(lock: &Mutex<()>, millis: u64) {
    let _held = lock.lock().await; // @hold
    sleep(millis).await;
}

#[tokio::test(start_paused = true)]
async fn an_operation_has_the_name_in_otel_name() {
    let app = Process::start();
    let cart = mutex("cart");
    let (verb, route) = ("POST", "/checkout");
    tokio::join!(
        biased;
        hold(&cart, 300).instrument(info_span!("request", otel.name = "PUT /cart")),
        hold(&cart, 0).instrument(info_span!("request", otel.name = %format_args!("{verb} {route}"))),
    );
    expect![[r#"
        app (POST /checkout) waited 300 ms for cart: granted, length 1
          cart held by app (PUT /cart)  ████████████████████   300 ms own  ← culprit
    "#]]
    .assert_eq(&app.reports(0).await);
    assert_eq!(app.handle.metrics().blocked[0].operation, "PUT /cart");
}

#[tokio::test(start_paused = true)]
async fn a_hold_that_was_taken_before_the_name_came_is_reported_under_it() {
    let app = Process::start();
    let cart = mutex("cart");
    let names_itself = async {
        let _held = cart.lock().await;
        sleep(200).await;
        Span::current().record("otel.name", "PUT /cart");
    };
    let holder = names_itself.instrument(info_span!("request", otel.name = Empty));
    tokio::join!(biased; holder, hold(&cart, 0).instrument(info_span!("granted")));

    let request = info_span!("request", otel.name = "GET");
    let gives_up = async {
        sleep(10).await;
        request.record("otel.name", "GET /cart");
        assert!(tokio::time::timeout(ms(200), cart.lock()).await.is_err()); // @gives_up
    };
    let holder = hold(&cart, 300).instrument(request.clone());
    tokio::join!(biased; holder, gives_up.instrument(info_span!("cancelled")));
    expect![[r#"
        app (granted) waited 200 ms for cart: granted, length 1
          cart held by app (PUT /cart)  ████████████████████   200 ms own  ← culprit
        app (cancelled) waited 200 ms for cart at @gives_up: cancelled, length 1
          cart held by app (GET /cart)  ████████████████████   200 ms own  ← culprit, held 210 ms so far, taken at @hold
    "#]].assert_eq(&app.reports(0).await);
}

#[tokio::test(start_paused = true)]
async fn a_span_that_is_named_after_each_url_runs_out_of_names_alone() {
    let app = Process::start();
    let cart = mutex("cart");
    let by_url = |user: u32| info_span!("request", otel.name = format!("GET /users/{user}"));
    (0..5000).for_each(|user| drop(by_url(user)));
    assert!(app.handle.counters().dropped(DropCause::LabelLimit) >= 5000 - 1024);
    for holder in [by_url(7), by_url(5000), info_span!("job", otel.name = "reindex\n")] {
        tokio::join!(biased; hold(&cart, 200).instrument(holder), hold(&cart, 0));
    }
    let chains = app.chains(0).await;
    let holders: Vec<_> = chains.iter().map(|chain| chain.hops[0].holder.operation()).collect();
    assert_eq!(holders, ["GET /users/7", "request", "reindex\u{fffd}"]);
}

#[tokio::test(start_paused = true)]
async fn a_detailed_span_that_the_host_enables_names_work_that_has_no_better() {
    let app = Process::start_beside(Builder::new(), Identity::new());
    let cart = mutex("cart");
    let nestings = [
        [debug_span!("request"), Span::none()],
        [debug_span!("request"), trace_span!("poll")],
        [trace_span!("connection"), debug_span!("request")],
        [info_span!("request"), debug_span!("query")],
        [debug_span!("connection"), info_span!("request")],
    ];
    for [outer, inner] in nestings {
        let holder = hold(&cart, 200).instrument(inner).instrument(outer);
        tokio::join!(biased; holder, hold(&cart, 0));
        assert_eq!(app.chains(0).await[0].hops[0].holder.operation(), "request");
    }
}

#[tokio::test(start_paused = true)]
async fn a_pools_holder_is_the_request_and_not_the_span_of_its_connection() {
    let app = Process::start_beside(Builder::new(), Identity::new());
    let report = async {
        let connection = info_span!("connection", waitchain.hold = "pool");
        sleep(300).instrument(connection).await;
    };
    tokio::spawn(report.instrument(debug_span!("request")));
    task!("query" at 10, [], {
        sleep(300).instrument(info_span!("get", waitchain.wait = "pool")).await;
        drop(info_span!("connection", waitchain.hold = "pool"));
    });
    expect![[r#"
        app (query) waited 300 ms for pool: granted, length 1
          pool held by app (request)  ███████████████████    290 ms own  ← culprit
    "#]]
    .assert_eq(&app.reports(1000).await);
}
