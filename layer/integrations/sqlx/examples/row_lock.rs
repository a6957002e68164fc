//! Shows a full pool and a locked row on your own database:
//!
//! ```sh
//! DATABASE_URL=postgres://user:password@localhost/db cargo run --example row_lock
//! ```
//!
//! It makes the table `waitchain_example`, and drops it again.

#[cfg(feature = "sqlx-0_8")]
extern crate sqlx_0_8 as sqlx;

use std::error::Error;
use std::time::Duration;

use tokio::time::sleep;
use tracing::instrument;
use tracing_subscriber::prelude::*;
use waitchain::sync::Mutex;
use waitchain_sqlx::{PgPool, PgPoolOptions}; // in place of sqlx's

static RATES: Mutex<()> = Mutex::const_new(()).named("rates");

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let url = std::env::var("DATABASE_URL").map_err(|_| "set DATABASE_URL to a PostgreSQL URL")?;
    let printed = waitchain::Waterfall::new(std::io::stdout());
    let (layer, _guard) = waitchain::Builder::new().service("bank").sink(printed).build()?;
    tracing_subscriber::registry().with(layer).init();

    let pool = PgPoolOptions::new().min_connections(2).max_connections(2).connect(&url).await?;
    sqlx::query("CREATE TABLE waitchain_example AS SELECT 0 AS balance").execute(&pool).await?;
    let outcome = tokio::try_join!(
        refresh_rates(),
        after(50, transfer(&pool)),
        after(250, deposit(&pool)),
        after(450, balance(&pool)),
    );
    sqlx::query("DROP TABLE waitchain_example").execute(&pool).await?;
    pool.close().await;
    outcome?;
    Ok(())
}

async fn after<T>(millis: u64, request: impl Future<Output = T>) -> T {
    sleep(Duration::from_millis(millis)).await;
    request.await
}

#[instrument]
async fn refresh_rates() -> sqlx::Result<()> {
    let _rates = RATES.lock().await;
    sleep(Duration::from_millis(1500)).await;
    Ok(())
}

/// Keeps the row while it waits for the rates.
#[instrument(skip_all)]
async fn transfer(pool: &PgPool) -> sqlx::Result<()> {
    let mut transaction = pool.begin().await?;
    sqlx::query("UPDATE waitchain_example SET balance = 1").execute(&mut *transaction).await?;
    let _rates = RATES.lock().await;
    transaction.commit().await
}

/// Waits for the row, on the pool's last connection.
#[instrument(skip_all)]
async fn deposit(pool: &PgPool) -> sqlx::Result<()> {
    sqlx::query("UPDATE waitchain_example SET balance = 2").execute(pool).await.map(drop)
}

/// Waits for a connection.
#[instrument(skip_all)]
async fn balance(pool: &PgPool) -> sqlx::Result<i32> {
    sqlx::query_scalar("SELECT balance FROM waitchain_example").fetch_one(pool).await
}
