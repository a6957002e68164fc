//! The two sides of the benchmark's rows, on `DATABASE_URL`. Both sample every request's span, so
//! each checkout has a new tag to write. With `--plain` there is no Layer, and the pool is sqlx's.
//!
//! | argument | effect |
//! |---|---|
//! | `query` | prints how many point queries a second one task makes |
//! | `serve` | prints the URL of a service with a transaction a request, and ends when stdin closes |

#[cfg(feature = "sqlx-0_8")]
extern crate sqlx_0_8 as sqlx;

use std::error::Error;
use std::time::{Duration, Instant};

use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use sqlx::{Acquire, PgExecutor, Postgres};
use tracing::{Instrument, Level, info_span};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

const ACCOUNTS: i32 = 10_000;
const SET_UP: &str = "DROP TABLE IF EXISTS accounts;
    CREATE TABLE accounts (id int PRIMARY KEY, balance int8 NOT NULL) WITH (fillfactor = 50);
    INSERT INTO accounts SELECT id, 0 FROM generate_series(0, 9999) id;
    ANALYZE accounts";

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let has = |word: &str| std::env::args().any(|argument| argument == word);
    let url = std::env::var("DATABASE_URL")?;
    let spans = tracing_opentelemetry::layer()
        .with_tracer(SdkTracerProvider::builder().build().tracer("cost"));
    let subscriber = tracing_subscriber::registry()
        .with(spans.with_filter(Targets::new().with_target("cost", Level::INFO)));
    if has("--plain") {
        subscriber.init();
        return run(sqlx::PgPool::connect(&url).await?, has("serve")).await;
    }
    // The real exporter, pointed at a loopback port that never answers.
    let collector = std::net::TcpListener::bind("127.0.0.1:0")?;
    let endpoint = format!("http://{}", collector.local_addr()?);
    let (waits, guard) = waitchain_otlp::Builder::new().endpoint(endpoint).build()?;
    std::mem::forget(guard);
    subscriber.with(waits).init();
    run(waitchain_sqlx::PgPool::connect(&url).await?, has("serve")).await
}

async fn run<P>(pool: P, serves: bool) -> Result<(), Box<dyn Error>>
where
    P: Send + Sync + 'static,
    &'static P: PgExecutor<'static> + Acquire<'static, Database = Postgres>,
{
    let pool: &'static P = Box::leak(Box::new(pool));
    sqlx::raw_sql(SET_UP).execute(pool).await?;
    if !serves {
        let mut rate = 0.0;
        // The first is to warm up.
        for length in [Duration::from_millis(300), Duration::from_secs(1)] {
            let (start, mut queries) = (Instant::now(), 0_u32);
            while start.elapsed() < length {
                let select = sqlx::query("SELECT balance FROM accounts WHERE id = $1");
                let select = select.bind(fastrand::i32(0..ACCOUNTS)).fetch_one(pool);
                select.instrument(info_span!("balance")).await?;
                queries += 1;
            }
            rate = f64::from(queries) / start.elapsed().as_secs_f64();
        }
        println!("{rate}");
        return Ok(());
    }
    let handler = move || deposit(pool.begin()).instrument(info_span!("deposit"));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("http://{}/", listener.local_addr()?);
    let router = axum::Router::new().route("/", axum::routing::get(handler));
    tokio::spawn(axum::serve(listener, router).into_future());
    tokio::task::spawn_blocking(|| std::io::stdin().lines().count()).await?;
    Ok(())
}

async fn deposit(
    begin: impl Future<Output = sqlx::Result<sqlx::Transaction<'static, Postgres>>>,
) -> String {
    let (mut transaction, id) = (begin.await.expect("a transaction"), fastrand::i32(0..ACCOUNTS));
    let select = sqlx::query_scalar("SELECT balance FROM accounts WHERE id = $1 FOR UPDATE");
    let balance: i64 = select.bind(id).fetch_one(&mut *transaction).await.expect("the account");
    let update = sqlx::query("UPDATE accounts SET balance = $2 WHERE id = $1").bind(id);
    update.bind(balance + 1).execute(&mut *transaction).await.expect("the update");
    transaction.commit().await.expect("the commit");
    balance.to_string()
}
