//! Waits for a connection.

use std::time::Duration;

use sqlx::postgres::PgListener;
use tokio::time::sleep;
use tracing::{Instrument, info_span};
use waitchain::{Builder, Outcome};
use waitchain_sqlx::{PgPool, PgPoolOptions};

use crate::database::{sql, try_sql};
use crate::service::{Holder, Service, outline, request, run, run_with, until};

const SLOW: Duration = Duration::from_millis(400);

/// Who a request that asks now, and gives up, is told has the connections.
async fn holders(bank: &Service, pool: &PgPool) -> Vec<String> {
    let before = bank.reports("probe", "").len();
    let probe = request!("probe", [pool], drop(pool.acquire().await));
    bank.until_blocked("probe", 1).await;
    sleep(SLOW).await;
    probe.abort();
    let chain = until(|| bank.reports("probe", "").into_iter().nth(before)).await;
    let mut holders: Vec<_> =
        chain.hops.iter().map(|it| it.holder.operation().into_owned()).collect();
    holders.sort();
    holders
}

#[test]
fn a_quick_request_names_the_slow_one_that_had_the_connection() {
    run(async |bank| {
        let pool = bank.pool(1).await;
        let export = Holder::start(info_span!("export"), &pool, "SELECT 1").await;
        let quick = request!("quick", [pool], sql(&pool, "SELECT 1").await);
        bank.see_blocked(&pool, "quick").await;
        export.commit().await;
        quick.await.unwrap();
        assert_eq!(bank.outline("quick", "").await, ["granted", "1 postgres pool: bank (export)!"]);
    });
}

#[test]
fn a_request_that_times_out_names_all_that_have_connections() {
    run(async |bank| {
        let options = PgPoolOptions::new().named("primary").max_connections(2);
        let options = options.acquire_timeout(Duration::from_secs(5));
        let pool = options.connect_with(bank.database.options.clone()).await.unwrap();
        let _export = Holder::start(info_span!("export"), &pool, "SELECT 1").await;
        let _import = Holder::start(info_span!("import"), &pool, "SELECT 1").await;
        let quick = request!("quick", [pool], try_sql(&pool, "SELECT 1").await);
        assert!(matches!(quick.await.unwrap(), Err(sqlx::Error::PoolTimedOut)));
        let outline = bank.outline("quick", "").await.join(", ").replace('!', "");
        assert_eq!(outline, "cancelled, 1 primary: bank (export), 1 primary: bank (import)");
    });
}

#[test]
fn connecting_is_no_wait_for_a_holder() {
    run(async |bank| {
        let slowly = PgPoolOptions::new().max_connections(2).after_connect(|_, _| {
            Box::pin(async {
                sleep(SLOW).await;
                Ok(())
            })
        });
        let pool = bank.pool_with(slowly).await;
        let _export = Holder::start(info_span!("export"), &pool, "SELECT 1").await;
        let quick = request!("quick", [pool], pool.acquire().await.unwrap());
        drop(quick.await.unwrap());
        assert_eq!(bank.reports("quick", "").len(), 0);
    });
}

#[test]
fn a_server_that_is_down_is_no_wait_for_a_holder() {
    run(async |bank| {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let options = bank.database.options.clone().port(silent.local_addr().unwrap().port());
        let pool = PgPoolOptions::new()
            .max_connections(1)
            .acquire_timeout(SLOW)
            .connect_lazy_with(options);
        let (first, second) = tokio::join!(pool.acquire(), pool.acquire());
        assert!(first.is_err() && second.is_err());
        assert_eq!(bank.chains().len(), 0);
    });
}

#[test]
fn a_helper_that_asks_for_a_second_connection_is_a_cycle_with_both_lines() {
    run_with(Builder::new(), async |bank| {
        let pool = bank.pool(1).await;
        let line = line!();
        let _handler = request!("handler", [pool], {
            let _transaction = pool.begin().await.unwrap();
            drop(pool.acquire().await);
        });
        let cycle = bank.cycle(Outcome::Stalled).await;
        assert_eq!(outline(&cycle), ["stalled", "1 postgres pool: bank (handler)"]);
        let sites = [cycle.hops[0].holder.call_site(), cycle.waiter.call_site()];
        let expected = [2, 3].map(|below| format!("{}:{}", file!(), line + below));
        assert_eq!(sites.map(|site| site.unwrap().to_string()), expected);
    });
}

#[test]
fn a_connection_that_was_closed_or_detached_is_no_longer_held() {
    run(async |bank| {
        let pool = bank.pool(2).await;
        let _export = Holder::start(info_span!("export"), &pool, "SELECT 1").await;
        let _detached = pool.acquire().instrument(info_span!("gone")).await.unwrap().detach();
        pool.acquire().instrument(info_span!("gone")).await.unwrap().close().await.unwrap();
        pool.acquire().instrument(info_span!("gone")).await.unwrap().close_on_drop();
        let _import = request!("import", [pool], pool.acquire().await).await;
        assert_eq!(holders(bank, &pool).await, ["export", "import"]);
    });
}

#[test]
fn a_connection_past_its_lifetime_is_replaced_and_no_longer_held() {
    run(async |bank| {
        let pool = bank.pool_with(PgPoolOptions::new().max_connections(2).max_lifetime(SLOW)).await;
        let _export = Holder::start(info_span!("export"), &pool, "SELECT 1").await;
        let old = Holder::start(info_span!("old"), &pool, "SET myapp.old = 1").await;
        sleep(SLOW).await;
        old.commit().await;
        let mut import = request!("import", [pool], pool.acquire().await.unwrap()).await.unwrap();
        assert!(try_sql(&mut *import, "SHOW myapp.old").await.is_err());
        assert_eq!(holders(bank, &pool).await, ["export", "import"]);
    });
}

#[test]
fn listeners_and_connections_taken_at_once_are_holders() {
    run(async |bank| {
        let pool = bank.pool_with(PgPoolOptions::new().min_connections(2).max_connections(2)).await;
        let _listener =
            PgListener::connect_with(&pool).instrument(info_span!("listen")).await.unwrap();
        let _taken = until(|| info_span!("take").in_scope(|| pool.try_acquire())).await;
        assert_eq!(holders(bank, &pool).await, ["listen", "take"]);
    });
}
