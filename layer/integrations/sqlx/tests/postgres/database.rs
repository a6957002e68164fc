//! A database of its own for each test.

use std::net::SocketAddr;

use sqlx::postgres::{PgConnectOptions, PgRow};
use sqlx::{ConnectOptions, Executor, PgConnection, PgExecutor, Row};

pub(crate) const UPDATE: &str = "UPDATE accounts SET balance = balance + 1 WHERE id = 1";
const SCHEMA: &str = "CREATE TABLE accounts (id int PRIMARY KEY, balance int8 NOT NULL DEFAULT 0);
    INSERT INTO accounts SELECT generate_series(1, 9);
    GRANT ALL ON accounts TO PUBLIC";

pub(crate) fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set: use tests/stack/run"))
}

/// Runs `text` without preparing it.
pub(crate) async fn try_sql(on: impl PgExecutor<'_>, text: &str) -> sqlx::Result<Vec<PgRow>> {
    #[cfg(not(feature = "sqlx-0_8"))]
    let text = sqlx::AssertSqlSafe(text);
    on.fetch_all(text).await
}

pub(crate) async fn sql(on: impl PgExecutor<'_>, text: &str) -> Vec<PgRow> {
    try_sql(on, text).await.unwrap_or_else(|error| panic!("{text}: {error}"))
}

pub(crate) async fn application_name(on: impl PgExecutor<'_>) -> String {
    sql(on, "SHOW application_name").await[0].get(0)
}

pub(crate) struct Database {
    pub(crate) name: String,
    /// As the role `app`, which owns it.
    pub(crate) options: PgConnectOptions,
}

impl Database {
    pub(crate) async fn create() -> Self {
        let server: PgConnectOptions = variable("STACK_POSTGRES_URL").parse().unwrap();
        let name = format!("test_{:x}", fastrand::u64(..));
        let mut admin = server.clone().username("admin").connect().await.unwrap();
        sql(&mut admin, &format!("CREATE DATABASE {name} OWNER app")).await;
        let database = Self { options: server.database(&name), name };
        database.session("app", "set-up").await.execute(SCHEMA).await.unwrap();
        database
    }

    /// A client that has no waitchain. Of the roles, only `admin` has any privilege.
    pub(crate) async fn session(&self, role: &str, application: &str) -> PgConnection {
        self.options.clone().username(role).application_name(application).connect().await.unwrap()
    }

    /// Such a client, which has updated the row and not committed.
    pub(crate) async fn session_with_row(&self, role: &str, application: &str) -> PgConnection {
        let mut session = self.session(role, application).await;
        sql(&mut session, &format!("BEGIN; {UPDATE}")).await;
        session
    }

    /// In transaction mode, with three server connections for each role.
    pub(crate) fn through_pgbouncer(&self) -> PgConnectOptions {
        let address: SocketAddr = variable("STACK_PGBOUNCER_ADDR").parse().unwrap();
        self.options.clone().port(address.port())
    }

    /// How many of this database's sessions meet `condition`, in `pg_stat_activity`.
    pub(crate) async fn count(&self, condition: &str) -> i64 {
        let count = format!(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND {condition}"
        );
        sql(&mut self.session("admin", "count").await, &count).await[0].get(0)
    }

    pub(crate) async fn until_blocked(&self, sessions: i64) {
        while self.count("wait_event_type = 'Lock'").await != sessions {
            crate::service::pause().await;
        }
    }
}
