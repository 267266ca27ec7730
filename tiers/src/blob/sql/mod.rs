//! Two tables in SQLite or MySQL: a row for each object, and the chunks of the large ones.

pub(crate) mod pool;

use std::path::Path;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePool};
use tokio::sync::OnceCell;

use super::bucket::{Bucket, Names, Stat, Upload};
use super::upload::{AbortGuard, Content};
use crate::net::unavailable;
use crate::{Body, Durability, Error, Medium, Result, Want};
use pool::{Pool, ValueLimits, failure, over_packet, sql, sqlite_id};

/// A body up to this size is in its object's row.
const CHUNK_BYTES: u64 = 1 << 20;
const MAX_NAME_BYTES: usize = 512;
/// The suffix is the format's version. Both databases take these columns as they are.
const TABLES: [(&str, &str); 2] = [
    (
        "terrace_objects_1",
        "name VARBINARY(512) NOT NULL PRIMARY KEY, id VARBINARY(32) NOT NULL, \
         size BIGINT NOT NULL, stamp VARBINARY(256) NOT NULL, body MEDIUMBLOB NOT NULL",
    ),
    (
        "terrace_chunks_1",
        "id VARBINARY(32) NOT NULL, number BIGINT NOT NULL, body MEDIUMBLOB NOT NULL, \
         PRIMARY KEY (id, number)",
    ),
];

pub(crate) struct Sql {
    pool: Pool,
    id: Option<String>,
    tables: OnceCell<()>,
    limits: OnceCell<ValueLimits>,
}

impl Sql {
    pub fn sqlite(path: &Path, read_only: bool) -> Self {
        let mut options = SqliteConnectOptions::new().filename(path).read_only(read_only);
        if !read_only {
            options = options.create_if_missing(true).journal_mode(SqliteJournalMode::Wal);
        }
        let id = sqlite_id(&options, read_only);
        Self::new(Pool::Sqlite(SqlitePool::connect_lazy_with(options)), id, read_only)
    }

    pub fn mysql(url: &str, read_only: bool) -> Result<Self> {
        let (pool, id) = Pool::mysql(url)?;
        Ok(Self::new(pool, Some(id), read_only))
    }

    fn new(pool: Pool, id: Option<String>, read_only: bool) -> Self {
        Self {
            pool,
            id,
            tables: OnceCell::new_with(read_only.then_some(())),
            limits: OnceCell::new(),
        }
    }

    /// The pool, once the tables exist.
    async fn pool(&self) -> Result<&Pool> {
        let create = async || {
            for (table, columns) in TABLES {
                self.pool.ensure_table(table, columns).await?;
            }
            Ok::<_, Error>(())
        };
        self.tables.get_or_try_init(create).await.map(|()| &self.pool)
    }

    /// A chunk that one statement cannot carry is sent in pieces, which the server joins.
    async fn put_chunks(
        &self,
        id: &[u8],
        size: u64,
        content: Content,
        limits: ValueLimits,
    ) -> Result<()> {
        let pool = self.pool().await?;
        let own = pool.clone();
        let unused = id.to_vec();
        let guard = AbortGuard::new(async move { delete_chunks(&own, &unused).await });
        let mut parts = content.parts(size, CHUNK_BYTES);
        let mut number = 0_i64;
        while let Some(part) = parts.try_next().await? {
            let chunk = part.read().into_bytes().await?;
            for (place, piece) in chunk.chunks(limits.sent.min(CHUNK_BYTES) as usize).enumerate() {
                let text = match place {
                    0 => "INSERT INTO terrace_chunks_1 (body, id, number) VALUES (?, ?, ?)",
                    _ => {
                        "UPDATE terrace_chunks_1 SET body = CONCAT(body, ?) WHERE id = ? AND number = ?"
                    }
                };
                sql!(change pool, text, piece, id, number).map_err(failure)?;
            }
            number += 1;
        }
        guard.disarm();
        Ok(())
    }
}

/// Chunks that stay behind are never read.
async fn delete_chunks(pool: &Pool, id: &[u8]) {
    let _ = sql!(change pool, "DELETE FROM terrace_chunks_1 WHERE id = ?", id);
}

fn id_of(stat: &Stat) -> &[u8] {
    stat.tag.as_deref().unwrap_or_default().as_bytes()
}

#[async_trait]
impl Bucket for Sql {
    fn medium(&self) -> Medium {
        if self.pool.is_sqlite() { Medium::Disk } else { Medium::Remote }
    }

    fn id(&self) -> Option<String> {
        self.id.clone()
    }

    fn fits(&self, name: &str) -> bool {
        name.len() <= MAX_NAME_BYTES
    }

    async fn get(&self, name: &str, want: Want) -> Result<Option<(Stat, Body)>> {
        let text = match want {
            Want::Head => "SELECT id, size, stamp, x'' FROM terrace_objects_1 WHERE name = ?",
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
        let range = want.resolve(stat.size);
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
                    let (chunk,) = rows.pop().ok_or_else(|| {
                        unavailable("the object was replaced while it was read").of_one_key()
                    })?;
                    Ok(cut(chunk, number * CHUNK_BYTES))
                }
            },
        );
        Ok(Some((stat, Body::Stream(chunks.boxed()))))
    }

    /// Chunks go first, under a new id, so that one statement can then switch to them.
    async fn put(&self, name: &str, upload: Upload<'_>, content: Content) -> Result<bool> {
        let pool = self.pool().await?;
        let limits = *self.limits.get_or_try_init(|| pool.limits()).await?;
        if upload.size.min(CHUNK_BYTES) > limits.stored {
            return Err(over_packet());
        }
        let id = &format!("{:032x}", rand::random::<u128>()).into_bytes()[..];
        let is_chunked = upload.size > CHUNK_BYTES;
        // A body that belongs in its row, but is too long for one statement, goes by way of a chunk.
        let is_staged = !is_chunked && upload.size > limits.sent;
        let body = match is_chunked || is_staged {
            true => {
                self.put_chunks(id, upload.size, content, limits).await.map(|()| Bytes::new())?
            }
            false => content.into_body(upload.size).into_bytes().await?,
        };
        let (source, body) = match is_staged {
            true => ("(SELECT c.body FROM terrace_chunks_1 c WHERE c.id = ?)", id),
            false => ("?", &body[..]),
        };
        let name = name.as_bytes();
        let size = upload.size as i64;
        let stamp = upload.stamp.unwrap_or_default();
        let changed = match upload.over {
            Some(old) => {
                let text = format!(
                    "UPDATE terrace_objects_1 SET id = ?, size = ?, stamp = ?, body = {source} \
                     WHERE name = ? AND id = ?"
                );
                sql!(change pool, text, id, size, stamp.as_bytes(), body, name, id_of(old))
            }
            None => {
                let text = format!("INSERT INTO terrace_objects_1 VALUES (?, ?, ?, ?, {source})");
                sql!(change pool, text, name, id, size, stamp.as_bytes(), body)
            }
        };
        let stored = match changed {
            Err(sqlx::Error::Database(error)) if error.is_unique_violation() => Ok(false),
            // The database has refused, so the statement is known to have done nothing.
            Err(refusal @ sqlx::Error::Database(_)) => Err(failure(refusal)),
            changed => Ok(changed.map_err(failure)? == 1),
        };
        let is_stored = matches!(stored, Ok(true));
        if is_staged || is_chunked && !is_stored {
            delete_chunks(pool, id).await;
        }
        if let Some(old) = upload.over.filter(|old| is_stored && old.size > CHUNK_BYTES) {
            delete_chunks(pool, id_of(old)).await;
        }
        stored
    }

    async fn delete(&self, name: &str, stat: &Stat, _: Durability) -> Result<()> {
        let text = "DELETE FROM terrace_objects_1 WHERE name = ? AND (id = ? OR ?)";
        let any = stat.tag.is_none();
        sql!(change self.pool().await?, text, name.as_bytes(), id_of(stat), any)
            .map_err(failure)?;
        if stat.size > CHUNK_BYTES {
            delete_chunks(&self.pool, id_of(stat)).await;
        }
        Ok(())
    }

    async fn list(&self, prefix: &str, after: &str, limit: usize) -> Result<Names> {
        let text =
            "SELECT name FROM terrace_objects_1 WHERE name >= ? AND name > ? ORDER BY name LIMIT ?";
        let rows: Vec<(Vec<u8>,)> =
            sql!(all self.pool().await?, text, prefix.as_bytes(), after.as_bytes(), limit as i64)
                .map_err(failure)?;
        let names = rows.into_iter().map(|(name,)| String::from_utf8_lossy(&name).into_owned());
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
        let put = sql.put("k", upload, Content::Stream(Body::Stream(stalls.boxed())));
        let steps = async {
            drop(futures::future::select(put, chunks_become(2).boxed_local()).await);
            chunks_become(0).await;
        };
        tokio::time::timeout(std::time::Duration::from_secs(60), steps).await.unwrap();
    }

    #[tokio::test]
    async fn a_file_keeps_its_id_under_another_name() {
        let dir = tempfile::tempdir().unwrap();
        let id = |name: &str, read_only| Sql::sqlite(&dir.path().join(name), read_only).id.unwrap();
        let first = id("one.db", false);
        std::fs::rename(dir.path().join("one.db"), dir.path().join("two.db")).unwrap();
        assert_eq!([id("two.db", false), id("two.db", true)], [&*first; 2]);
        assert_ne!(id("one.db", false), first);
    }

    crate::provider_contract!(async |bench: &Bench| {
        let dir = tempfile::tempdir().unwrap();
        (Blobs::sqlite(&dir.path().join("cache.db"), BlobOptions::default(), bench.context()), dir)
    });
}
