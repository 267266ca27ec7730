//! Two tables in SQLite or MySQL: a row for each object, and the chunks of the large ones.

use std::path::Path;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use sqlx::mysql::{MySqlConnectOptions, MySqlPool};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePool};
use tokio::sync::OnceCell;

use super::bucket::{AbortGuard, Bucket, Names, Part, Parts, Stat, Upload};
use crate::net::{install_tls_provider, unavailable};
use crate::{Body, Durability, Error, ErrorKind, Medium, Result};

/// A body up to this size is in its object's row.
const CHUNK_BYTES: u64 = 1 << 20;
const MAX_NAME_BYTES: usize = 512;
/// The suffix is the format's version. Both databases take these statements as they are.
const TABLES: [&str; 2] = [
    "CREATE TABLE IF NOT EXISTS terrace_objects_1 (name VARBINARY(512) NOT NULL PRIMARY KEY, \
     id VARBINARY(32) NOT NULL, size BIGINT NOT NULL, stamp VARBINARY(256) NOT NULL, \
     body MEDIUMBLOB NOT NULL)",
    "CREATE TABLE IF NOT EXISTS terrace_chunks_1 (id VARBINARY(32) NOT NULL, \
     number BIGINT NOT NULL, body MEDIUMBLOB NOT NULL, PRIMARY KEY (id, number))",
];

#[derive(Clone)]
pub(crate) enum Pool {
    Sqlite(SqlitePool),
    MySql(MySqlPool),
}

/// Runs one statement on either database. `all` gives its rows, and `change` how many it changed.
macro_rules! sql {
    (all $pool:expr, $text:expr $(, $value:expr)*) => {
        sql!(@either $pool, |pool| sqlx::query_as($text)$(.bind($value))*.fetch_all(pool).await)
    };
    (change $pool:expr, $text:expr $(, $value:expr)*) => {
        sql!(@either $pool, |pool| {
            sqlx::query($text)$(.bind($value))*.execute(pool).await.map(|done| done.rows_affected())
        })
    };
    (@either $pool:expr, |$name:ident| $call:expr) => {
        match $pool {
            Pool::Sqlite($name) => $call,
            Pool::MySql($name) => $call,
        }
    };
}

pub(crate) use sql;

pub(crate) struct Sql {
    pool: Pool,
    tables: OnceCell<()>,
}

pub(crate) fn mysql_options(url: &str) -> Result<MySqlConnectOptions> {
    install_tls_provider();
    url.parse().map_err(|_| unavailable("`url` is not a MySQL URL"))
}

pub(crate) fn failure(error: sqlx::Error) -> Error {
    // SQLite says "database or disk is full", and MySQL "The table '…' is full".
    let full = error.as_database_error().is_some_and(|error| error.message().ends_with("is full"));
    if full { Error::new(ErrorKind::Full, error) } else { unavailable(error) }
}

impl Sql {
    pub fn sqlite(path: &Path, read_only: bool) -> Self {
        let mut options = SqliteConnectOptions::new().filename(path).read_only(read_only);
        if !read_only {
            options = options.create_if_missing(true).journal_mode(SqliteJournalMode::Wal);
        }
        Self::new(Pool::Sqlite(SqlitePool::connect_lazy_with(options)), read_only)
    }

    pub fn mysql(url: &str, read_only: bool) -> Result<Self> {
        let options = mysql_options(url)?;
        Ok(Self::new(Pool::MySql(MySqlPool::connect_lazy_with(options)), read_only))
    }

    fn new(pool: Pool, read_only: bool) -> Self {
        Self { pool, tables: OnceCell::new_with(read_only.then_some(())) }
    }

    /// The pool, once the tables exist.
    async fn pool(&self) -> Result<&Pool> {
        let create = async || {
            for table in TABLES {
                sql!(change & self.pool, table).map_err(failure)?;
            }
            Ok::<_, Error>(())
        };
        self.tables.get_or_try_init(create).await.map(|()| &self.pool)
    }

    async fn put_chunks(&self, id: &[u8], mut parts: Parts) -> Result<()> {
        let pool = self.pool().await?;
        let mut number = 0_i64;
        let own = pool.clone();
        let unused = id.to_vec();
        let guard = AbortGuard::new(async move { own.delete_chunks(&unused, u64::MAX).await });
        while !parts.is_done() {
            let chunk = parts.next().await?;
            sql!(change pool, "INSERT INTO terrace_chunks_1 VALUES (?, ?, ?)", id, number, &chunk[..]).map_err(failure)?;
            number += 1;
        }
        guard.disarm();
        Ok(())
    }
}

impl Pool {
    /// Chunks that stay behind are never read.
    async fn delete_chunks(&self, id: &[u8], size: u64) {
        if size > CHUNK_BYTES {
            let _ = sql!(change self, "DELETE FROM terrace_chunks_1 WHERE id = ?", id);
        }
    }
}

fn id_of(stat: &Stat) -> &[u8] {
    stat.tag.as_deref().unwrap_or_default().as_bytes()
}

#[async_trait]
impl Bucket for Sql {
    fn medium(&self) -> Medium {
        if matches!(self.pool, Pool::Sqlite(_)) { Medium::Disk } else { Medium::Remote }
    }

    fn fits(&self, name: &str) -> bool {
        name.len() <= MAX_NAME_BYTES
    }

    async fn get(&self, name: &str, part: Part) -> Result<Option<(Stat, Body)>> {
        let text = match part {
            Part::Nothing => "SELECT id, size, stamp, x'' FROM terrace_objects_1 WHERE name = ?",
            _ => "SELECT id, size, stamp, body FROM terrace_objects_1 WHERE name = ?",
        };
        let pool = self.pool().await?.clone();
        let rows = sql!(all & pool, text, name.as_bytes()).map_err(failure)?;
        let row: Option<(Vec<u8>, i64, Vec<u8>, Vec<u8>)> = rows.into_iter().next();
        let Some((id, size, stamp, body)) = row else { return Ok(None) };
        let text =
            |bytes: &[u8]| (!bytes.is_empty()).then(|| String::from_utf8_lossy(bytes).into_owned());
        let stat =
            Stat { size: size as u64, stamp: text(&stamp), tag: text(&id), ..Stat::default() };
        let range = part.within(stat.size);
        let cut = move |chunk: Vec<u8>, start: u64| {
            let within = |at: u64| at.saturating_sub(start).min(chunk.len() as u64) as usize;
            let from = within(range.start);
            let to = within(range.end);
            Bytes::from(chunk).slice(from..to)
        };
        if stat.size <= CHUNK_BYTES || range.is_empty() {
            return Ok(Some((stat, Body::Bytes(cut(body, 0)))));
        }
        let chunks = stream::iter(range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES)).then(
            move |number| {
                let pool = pool.clone();
                let id = id.clone();
                async move {
                    let text = "SELECT body FROM terrace_chunks_1 WHERE id = ? AND number = ?";
                    let mut rows: Vec<(Vec<u8>,)> =
                        sql!(all & pool, text, &id[..], number as i64).map_err(failure)?;
                    let (chunk,) = rows
                        .pop()
                        .ok_or_else(|| unavailable("the object was replaced while it was read"))?;
                    Ok(cut(chunk, number * CHUNK_BYTES))
                }
            },
        );
        Ok(Some((stat, Body::Stream(chunks.boxed()))))
    }

    /// Chunks go first, under a new id, so that one statement can then switch to them.
    async fn put(&self, name: &str, upload: Upload<'_>, body: Body) -> Result<bool> {
        let pool = self.pool().await?;
        let id = format!("{:032x}", rand::random::<u128>()).into_bytes();
        let mut parts = Parts::new(body, upload.size, CHUNK_BYTES);
        let body = match upload.size > CHUNK_BYTES {
            true => self.put_chunks(&id, parts).await.map(|()| Bytes::new()),
            false => parts.next().await,
        };
        let name = name.as_bytes();
        let size = upload.size as i64;
        let stamp = upload.stamp.unwrap_or_default();
        let body = body?;
        let changed = match upload.over {
            Some(old) => {
                let text = "UPDATE terrace_objects_1 SET id = ?, size = ?, stamp = ?, body = ? WHERE name = ? AND id = ?";
                sql!(change pool, text, &id[..], size, stamp.as_bytes(), &body[..], name, id_of(old))
            }
            None => {
                let text = "INSERT INTO terrace_objects_1 VALUES (?, ?, ?, ?, ?)";
                sql!(change pool, text, name, &id[..], size, stamp.as_bytes(), &body[..])
            }
        };
        let stored = match changed {
            Err(sqlx::Error::Database(error)) if error.is_unique_violation() => false,
            // The database has refused, so the statement is known to have done nothing.
            Err(refusal @ sqlx::Error::Database(_)) => {
                pool.delete_chunks(&id, upload.size).await;
                return Err(failure(refusal));
            }
            changed => changed.map_err(failure)? == 1,
        };
        match upload.over {
            _ if !stored => pool.delete_chunks(&id, upload.size).await,
            Some(old) => pool.delete_chunks(id_of(old), old.size).await,
            None => {}
        }
        Ok(stored)
    }

    async fn delete(&self, name: &str, stat: &Stat, _: Durability) -> Result<()> {
        let text = "DELETE FROM terrace_objects_1 WHERE name = ? AND (id = ? OR ?)";
        let any = stat.tag.is_none();
        sql!(change self.pool().await?, text, name.as_bytes(), id_of(stat), any)
            .map_err(failure)?;
        self.pool.delete_chunks(id_of(stat), stat.size).await;
        Ok(())
    }

    async fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Names> {
        let text =
            "SELECT name FROM terrace_objects_1 WHERE name >= ? AND name > ? ORDER BY name LIMIT ?";
        let rows: Vec<(Vec<u8>,)> =
            sql!(all self.pool().await?, text, prefix.as_bytes(), after.as_bytes(), limit as i64)
                .map_err(failure)?;
        let names = rows.into_iter().filter_map(|(name,)| String::from_utf8(name).ok());
        Ok(Names::up_to(limit, names.take_while(|name| name.starts_with(prefix))))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::Labels;
    use crate::blob::{BlobOptions, Blobs};
    use crate::testing::{Bench, body};

    #[tokio::test]
    async fn an_upload_that_is_given_up_on_leaves_no_chunks() {
        let dir = tempfile::tempdir().unwrap();
        let labels = Labels::default();
        let sql = Sql::sqlite(&dir.path().join("cache.db"), false);
        let chunks_become = async |count: i64| loop {
            let pool = sql.pool().await.unwrap();
            let rows: Vec<(i64,)> =
                sql!(all pool, "SELECT count(*) FROM terrace_chunks_1").unwrap();
            if rows == [(count,)] {
                break;
            }
        };
        let stalls = stream::iter([Ok(body(1, 2 << 20))]).chain(stream::pending());
        let upload = Upload::new(3 << 20, &labels, Durability::Process);
        let put = sql.put("k", upload, Body::Stream(stalls.boxed()));
        let steps = async {
            drop(futures::future::select(put, chunks_become(2).boxed_local()).await);
            chunks_become(0).await;
        };
        tokio::time::timeout(std::time::Duration::from_secs(60), steps).await.unwrap();
    }

    crate::provider_contract!(async |bench: &Bench| {
        let dir = tempfile::tempdir().unwrap();
        (Blobs::sqlite(&dir.path().join("cache.db"), BlobOptions::default(), bench.context()), dir)
    });
}
