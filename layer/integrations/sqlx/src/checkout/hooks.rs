//! The hooks that sqlx's pool is given. Each calls the user's own.

use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use sqlx::pool::PoolConnectionMetadata;
use sqlx::{Connection, Error, PgConnection, Row};

use super::ask::{Ask, End};
use super::connections::{Backend, ConnectionId};
use super::{Lender, Loan, Site};
use crate::locks::sampler;
use crate::tag::Tag;
use crate::{Tags, version};

/// The user's options, with these hooks.
pub(crate) fn installed(lender: &Arc<Lender>) -> sqlx::postgres::PgPoolOptions {
    let options = lender.options.sqlx.clone();
    // sqlx closes an old connection without calling a hook, so the hooks keep its lifetime. One
    // that has been idle for that long is left to sqlx.
    let idle_timeout =
        options.get_idle_timeout().into_iter().chain(options.get_max_lifetime()).min();
    let [opened, taken, returned] = [(); 3].map(|()| Arc::clone(lender));
    options
        .max_lifetime(None)
        .idle_timeout(idle_timeout)
        .test_before_acquire(false)
        .after_connect(move |it, about| after_connect(opened.clone(), it, about).boxed())
        .before_acquire(move |it, about| before_acquire(taken.clone(), it, about).boxed())
        .after_release(move |it, about| after_release(returned.clone(), it, about).boxed())
}

async fn after_connect(
    lender: Arc<Lender>,
    connection: &mut PgConnection,
    about: PoolConnectionMetadata,
) -> Result<(), Error> {
    let (options, id) = (&lender.options, ConnectionId::of(connection));
    let former = lender.connections().opened(id);
    drop(former);
    lender.forget_closed(1);
    // The pool also opens connections for nobody, in a task with no span, to keep its minimum.
    let is_asked_for = options.get_min_connections() == 0 || !tracing::Span::current().is_none();
    let ask = Ask::current(&lender).or_else(|| unseen_ask(&lender).filter(|_| is_asked_for));
    if let Some(ask) = &ask {
        ask.end_wait(End::NewConnection);
    }
    // Before the user's hook, as a `SET ROLE` would hide the session's start.
    if options.tags == Tags::Off
        && options.follow_locks
        && let Ok(backend) = backend_of(connection).await
    {
        let is_first_sign = lender.connections().identified(id, backend);
        if is_first_sign {
            tracing::warn!(
                pool = options.name,
                "connections share a PostgreSQL session, as behind a pooler; locks are not followed without tags"
            );
        }
    }
    if let Some(hook) = &options.after_connect {
        hook(connection, about).await?;
    }
    if let Some(ask) = ask {
        tag(&lender, connection, Some(&ask)).await.transpose()?;
        lend(&lender, id, &ask);
    }
    Ok(())
}

async fn before_acquire(
    lender: Arc<Lender>,
    connection: &mut PgConnection,
    about: PoolConnectionMetadata,
) -> Result<bool, Error> {
    let ask = Ask::current(&lender).or_else(|| unseen_ask(&lender));
    if let Some(ask) = &ask {
        ask.end_wait(End::IdleConnection);
    }
    if is_too_old(&lender, &about) {
        return Ok(false);
    }
    let tested = match tag(&lender, connection, ask.as_deref()).await {
        Some(tested) => tested,
        None if lender.options.get_test_before_acquire() => connection.ping().await,
        None => Ok(()),
    };
    if let Err(error) = tested {
        tracing::info!(%error, "an idle connection failed its test, and is replaced");
        return Ok(false);
    }
    if let Some(hook) = &lender.options.before_acquire
        && !hook(connection, about).await?
    {
        return Ok(false);
    }
    if let Some(ask) = ask {
        lend(&lender, ConnectionId::of(connection), &ask);
    }
    Ok(true)
}

async fn after_release(
    lender: Arc<Lender>,
    connection: &mut PgConnection,
    about: PoolConnectionMetadata,
) -> Result<bool, Error> {
    /// Ends the hold however the hook ends.
    struct Returning<'a>(&'a Lender, ConnectionId);

    impl Drop for Returning<'_> {
        fn drop(&mut self) {
            let ended = self.0.connections().returned(self.1);
            drop(ended);
        }
    }

    let returning = Returning(&lender, ConnectionId::of(connection));
    lender.connections().let_go(returning.1);
    if is_too_old(&lender, &about) {
        return Ok(false);
    }
    if let Some(hook) = &lender.options.after_release
        && !hook(connection, about).await?
    {
        return Ok(false);
    }
    // A cancelled statement keeps the connection until it ends. With none, this sends nothing.
    connection.flush().await?;
    Ok(true)
}

/// Follows a checkout that ran no hook. Its tag is sent, and sqlx reads the answer at the next use.
pub(crate) fn lend_at_once(
    lender: &Arc<Lender>,
    connection: &mut PgConnection,
    loan: Loan,
    site: Site,
) {
    let Some(ask) = Ask::new(lender, loan, site) else { return };
    let id = ConnectionId::of(connection);
    // A refusal would reach the user's statement.
    let is_accepted = lender.counts.failed_tags.load(Relaxed) == 0;
    if let Some(tag) = tag_to_write(lender, id, &ask).filter(|_| is_accepted) {
        let _ = version::fetch(connection, &set_unprepared(&tag)).now_or_never();
        lender.connections().tagged(id, tag);
    }
    lend(lender, id, &ask);
}

fn unseen_ask(lender: &Arc<Lender>) -> Option<Arc<Ask>> {
    Ask::new(lender, Loan::Unseen, Location::caller()).map(Arc::new)
}

fn is_too_old(lender: &Lender, about: &PoolConnectionMetadata) -> bool {
    lender.options.get_max_lifetime().is_some_and(|lifetime| about.age > lifetime)
}

fn lend(lender: &Arc<Lender>, id: ConnectionId, ask: &Ask) {
    ask.is_served.store(true, Relaxed);
    let hold = lender.resource.hold_as(&ask.work, Duration::ZERO);
    let former = lender.connections().lent(id, ask.loan, ask.work.clone(), hold);
    drop(former);
    sampler::keep_running(lender);
}

/// Writes the tag if one is due, which also tests the connection. The result is that test's.
async fn tag(
    lender: &Lender,
    connection: &mut PgConnection,
    ask: Option<&Ask>,
) -> Option<Result<(), Error>> {
    let id = ConnectionId::of(connection);
    let tag = tag_to_write(lender, id, ask?)?;
    // Not `SET`, each of whose texts would be an entry of its own in `pg_stat_statements`. It is
    // prepared only where the user's statements are.
    let written = if connection.cached_statements_size() > 0 {
        let set = sqlx::query("SELECT pg_catalog.set_config('application_name', $1, false)");
        // Of all sqlx's ways to run it, this has the fewest streams to go through.
        set.bind(tag.as_str()).fetch_optional(&mut *connection).await.map(drop)
    } else {
        version::fetch(connection, &set_unprepared(&tag)).await.map(drop)
    };
    let Err(error) = written else {
        lender.connections().tagged(id, tag);
        return Some(Ok(()));
    };
    // A connection that has died is no refusal.
    let tested = connection.ping().await;
    if tested.is_ok() && lender.counts.failed_tags.fetch_add(1, Relaxed) == 0 {
        tracing::warn!(pool = lender.options.name, %error, "a PostgreSQL session refused its tag");
    }
    Some(tested)
}

fn tag_to_write(lender: &Lender, id: ConnectionId, ask: &Ask) -> Option<Tag> {
    let options = &lender.options;
    if options.tags != Tags::Checkout {
        return None;
    }
    let may_be_reset = options.before_acquire.is_some() || options.after_release.is_some();
    let mut connections = lender.connections();
    let tag = connections.tag_for(id, &ask.party);
    (may_be_reset || !connections.has_fresh(id, &tag)).then_some(tag)
}

fn set_unprepared(tag: &Tag) -> String {
    format!("SELECT pg_catalog.set_config('application_name', '{}', false)", tag.as_str())
}

async fn backend_of(connection: &mut PgConnection) -> Result<Backend, Error> {
    const ASK: &str = "SELECT pid, (extract(epoch FROM backend_start) * 1e6)::int8 \
        FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())";
    let row = version::fetch(connection, ASK).await?.pop().ok_or(Error::RowNotFound)?;
    Ok(Backend { pid: row.try_get(0)?, started: row.try_get(1)? })
}
