//! Connections to SQLite or MySQL, and what their errors mean.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use sqlx::mysql::{MySqlConnectOptions, MySqlDatabaseError, MySqlPool, MySqlPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePool};
use sqlx::{ConnectOptions, Connection};

use crate::net::{install_tls_provider, unavailable};
use crate::{Error, ErrorKind, Result};

/// MySQL's errors for a write to a server, or in a transaction, that is read-only.
const READ_ONLY_ERRORS: [u16; 3] = [1290, 1792, 1836];
/// Room in a packet for all of a statement but its body.
const STATEMENT_BYTES: u64 = 4096;

#[derive(Clone)]
pub(crate) enum Pool {
    Sqlite(SqlitePool),
    MySql(MySql),
}

#[derive(Clone)]
pub(crate) struct MySql {
    pub pool: MySqlPool,
    /// Connections from before this are to a server that has become read-only.
    failed_over_at: Arc<Mutex<Option<Instant>>>,
}

/// Runs one statement on either database. `all` gives its rows, and `change` how many it changed.
/// The text must hold nothing of a client's: that goes in the values.
macro_rules! sql {
    (all $pool:expr, $text:expr $(, $value:expr)*) => {
        sql!(@either $pool, $text, |pool, text| {
            sqlx::query_as(text)$(.bind($value))*.fetch_all(pool).await
        })
    };
    (change $pool:expr, $text:expr $(, $value:expr)*) => {
        sql!(@either $pool, $text, |pool, text| {
            sqlx::query(text)$(.bind($value))*.execute(pool).await.map(|done| done.rows_affected())
        })
    };
    (@either $pool:expr, $text:expr, |$handle:ident, $safe:ident| $call:expr) => {{
        let text: &str = &$text;
        match $pool {
            Pool::Sqlite($handle) => {
                let $safe = sqlx::AssertSqlSafe(text);
                $call
            }
            Pool::MySql(server) => {
                let mut is_retry = false;
                loop {
                    let $handle = &server.pool;
                    let $safe = sqlx::AssertSqlSafe(text);
                    let result = $call;
                    if !server.has_failed_over(result.as_ref().err()) || is_retry {
                        break result;
                    }
                    is_retry = true;
                }
            }
        }
    }};
}

pub(crate) use sql;

impl MySql {
    /// After a failover the old primary keeps its connections, and refuses writes. If `error` says
    /// so, this retires them all, so that the next statement finds the new primary.
    pub fn has_failed_over(&self, error: Option<&sqlx::Error>) -> bool {
        let error = error.and_then(sqlx::Error::as_database_error);
        let error = error.and_then(|error| error.try_downcast_ref::<MySqlDatabaseError>());
        let is_read_only = error.is_some_and(|error| READ_ONLY_ERRORS.contains(&error.number()));
        if is_read_only {
            *self.failed_over_at.lock() = Some(Instant::now());
        }
        is_read_only
    }
}

impl Pool {
    /// The pool for `url`, which connects when first used, and the database's id.
    pub fn mysql(url: &str) -> Result<(Self, String)> {
        install_tls_provider();
        let options: MySqlConnectOptions =
            url.parse().map_err(|_| unavailable("`url` is not a MySQL URL"))?;
        let database = options.get_database().unwrap_or_default();
        let id = format!("mysql:{}:{}/{database}", options.get_host(), options.get_port());
        let failed_over_at = Arc::<Mutex<Option<Instant>>>::default();
        let since = Arc::clone(&failed_over_at);
        let pool = MySqlPoolOptions::new().before_acquire(move |_, connection| {
            let is_current = since.lock().is_none_or(|since| connection.age < since.elapsed());
            Box::pin(async move { Ok(is_current) })
        });
        Ok((Self::MySql(MySql { pool: pool.connect_lazy_with(options), failed_over_at }), id))
    }

    pub fn is_sqlite(&self) -> bool {
        matches!(self, Self::Sqlite(_))
    }

    /// Looks before it creates, since MySQL wants the right to create a table even if it exists.
    pub async fn ensure_table(&self, table: &str, columns: &str) -> Result<()> {
        if sql!(change self, format!("SELECT 1 FROM {table} LIMIT 0")).is_err() {
            sql!(change self, format!("CREATE TABLE IF NOT EXISTS {table} ({columns})"))
                .map_err(failure)?;
        }
        Ok(())
    }

    pub async fn limits(&self) -> Result<ValueLimits> {
        if self.is_sqlite() {
            return Ok(ValueLimits { stored: u64::MAX, sent: u64::MAX });
        }
        let rows: Vec<(i64,)> =
            sql!(all self, "SELECT CAST(@@max_allowed_packet AS SIGNED)").map_err(failure)?;
        let stored = rows.first().map_or(u64::MAX, |(bytes,)| bytes.unsigned_abs());
        Ok(ValueLimits { stored, sent: stored.saturating_sub(STATEMENT_BYTES).max(stored / 2) })
    }
}

/// What `max_allowed_packet` allows, in bytes. MySQL closes a connection that sends more.
#[derive(Clone, Copy)]
pub(crate) struct ValueLimits {
    /// The longest value that the server will put together.
    pub stored: u64,
    /// The longest that one statement can carry.
    pub sent: u64,
}

pub(crate) fn over_packet() -> Error {
    Error::new(ErrorKind::TooLarge, "the body is too large for the server's max_allowed_packet")
}

pub(crate) fn failure(error: sqlx::Error) -> Error {
    let Some(refusal) = error.as_database_error() else { return unavailable(error) };
    // These classes of SQLSTATE are bad data, a constraint, a deadlock and a trigger's refusal.
    let state = refusal.try_downcast_ref::<MySqlDatabaseError>().and_then(MySqlDatabaseError::code);
    let is_of_one_row =
        state.is_some_and(|state| matches!(state.get(..2), Some("22" | "23" | "40" | "45")));
    // SQLite says "database or disk is full", and MySQL "The table '…' is full".
    if refusal.message().ends_with("is full") {
        Error::new(ErrorKind::Full, error)
    } else if is_of_one_row {
        unavailable(error).of_one_key()
    } else {
        unavailable(error)
    }
}

/// The id in an SQLite file, which a writable store makes if it is missing. It blocks. A file that
/// cannot be used now has none, and is reported by the calls that need it.
pub(crate) fn sqlite_id(options: &SqliteConnectOptions, read_only: bool) -> Option<String> {
    let read = async {
        let mut connection = options.connect().await.ok()?;
        if !read_only {
            let create = "CREATE TABLE IF NOT EXISTS terrace_store_1 AS SELECT lower(hex(randomblob(16))) AS id";
            sqlx::query(create).execute(&mut connection).await.ok()?;
        }
        let row = sqlx::query_as("SELECT id FROM terrace_store_1").fetch_one(&mut connection).await;
        let _ = connection.close().await;
        row.ok().map(|(id,): (String,)| format!("sqlite:{id}"))
    };
    futures::executor::block_on(read)
}
