//! How sqlx 0.8 and 0.9 differ in taking SQL.

use sqlx::postgres::PgRow;
use sqlx::{Error, Executor, PgConnection};

#[cfg(not(feature = "sqlx-0_8"))]
mod differences {
    use sqlx::AssertSqlSafe;
    pub(crate) use sqlx::SqlSafeStr as BeginStatement;

    pub(crate) fn text_of(statement: impl BeginStatement) -> String {
        statement.into_sql_str().as_str().to_owned()
    }

    pub(crate) fn begin_statement(text: String) -> Option<sqlx::SqlStr> {
        Some(AssertSqlSafe(text).into_sql_str())
    }

    pub(super) fn unprepared(text: &str) -> AssertSqlSafe<&str> {
        AssertSqlSafe(text)
    }
}

#[cfg(feature = "sqlx-0_8")]
mod differences {
    use std::borrow::Cow;

    /// What sqlx's `begin_with` takes.
    pub trait BeginStatement: Into<Cow<'static, str>> {}

    impl<T: Into<Cow<'static, str>>> BeginStatement for T {}

    pub(crate) fn text_of(statement: impl BeginStatement) -> String {
        statement.into().into_owned()
    }

    pub(crate) fn begin_statement(text: String) -> Option<Cow<'static, str>> {
        Some(text.into())
    }

    pub(super) fn unprepared(text: &str) -> &str {
        text
    }
}

pub(crate) use differences::{BeginStatement, begin_statement, text_of};

/// Runs `text` in one message, without preparing it, which works through any pooler.
pub(crate) async fn fetch(connection: &mut PgConnection, text: &str) -> Result<Vec<PgRow>, Error> {
    connection.fetch_all(differences::unprepared(text)).await
}
