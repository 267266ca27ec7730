//! Shardcache's table in SQLite or MySQL: a row for each key, with its value and nothing else.

use std::path::Path;

use async_trait::async_trait;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions};
use tokio::sync::OnceCell;

use crate::blob::sql::pool::{Pool, ValueLimits, failure, over_packet, sql, sqlite_id};
use crate::net::hex;
use crate::{
    Body, Durability, Error, ErrorKind, Head, Key, Listed, Medium, Object, Page, Payload, Profile,
    Provider, Removal, Result, Retime, Version, Want,
};

/// A value is held whole in memory on its way in and out.
const MAX_WRITTEN_BYTES: u64 = 64 << 20;
/// MySQL's key column holds 255 hex digits.
const MAX_MYSQL_KEY_BYTES: usize = 127;

/// The names of Shardcache's table and of its columns.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct TableNames {
    /// The table.
    pub table: String,
    /// The key, in hex.
    pub key: String,
    /// The key itself.
    pub key_bytes: String,
    /// The key's length, in SQLite only.
    pub key_size: String,
    /// The value.
    pub value: String,
    /// The value's length.
    pub value_size: String,
}

impl Default for TableNames {
    fn default() -> Self {
        let [table, key, key_bytes, key_size, value, value_size] =
            ["storage", "key", "keybytes", "keysize", "value", "valuesize"].map(String::from);
        Self { table, key, key_bytes, key_size, value, value_size }
    }
}

/// Objects in Shardcache's table, which is made if it is missing.
///
/// A row has no room for a version, a checksum, labels or an expiry, so an object that expires is
/// refused. Each constructor must be called within a Tokio runtime.
pub struct ShardcacheTable {
    pool: Pool,
    /// Each one quoted.
    names: TableNames,
    id: Option<String>,
    created: OnceCell<()>,
    limits: OnceCell<ValueLimits>,
}

/// A key in hex, and as the original writes it on x86, with `ff` for every byte above 0x7f.
fn spellings(key: &Key) -> [String; 2] {
    let clipped: Vec<_> = key.as_bytes().iter().map(|&b| if b < 0x80 { b } else { 0xff }).collect();
    [hex(key.as_bytes()), hex(&clipped)]
}

fn no_room_for(what: &str) -> Error {
    Error::new(ErrorKind::TooLarge, format_args!("Shardcache's table has no room for {what}"))
}

impl ShardcacheTable {
    /// In the SQLite file at `path`.
    pub fn sqlite(path: &Path, names: &TableNames, read_only: bool) -> Self {
        let options = SqliteConnectOptions::new().filename(path);
        let options = options.read_only(read_only).create_if_missing(!read_only);
        let id = sqlite_id(&options, read_only);
        // The file keeps its journal mode, in which a writer shuts out every other connection.
        let pool = SqlitePoolOptions::new().max_connections(1).connect_lazy_with(options);
        Self::new(Pool::Sqlite(pool), id, names, read_only)
    }

    /// In the MySQL or MariaDB database at `url`.
    pub fn mysql(url: &str, names: &TableNames, read_only: bool) -> Result<Self> {
        let (pool, id) = Pool::mysql(url)?;
        Ok(Self::new(pool, Some(id), names, read_only))
    }

    fn new(pool: Pool, id: Option<String>, names: &TableNames, read_only: bool) -> Self {
        let id = id.map(|database| format!("{database}/{}", names.table));
        let TableNames { table, key, key_bytes, key_size, value, value_size } = names;
        let [table, key, key_bytes, key_size, value, value_size] =
            [table, key, key_bytes, key_size, value, value_size]
                .map(|name| format!("`{}`", name.replace('`', "``")));
        let names = TableNames { table, key, key_bytes, key_size, value, value_size };
        Self {
            pool,
            names,
            id,
            created: OnceCell::new_with(read_only.then_some(())),
            limits: OnceCell::new(),
        }
    }

    /// `column` as bytes, whatever type another program gave its values.
    fn bytes(&self, column: &str) -> String {
        format!("CAST({column} AS {})", if self.pool.is_sqlite() { "BLOB" } else { "BINARY" })
    }

    fn length(&self) -> String {
        format!("COALESCE(LENGTH({}), 0)", self.bytes(&self.names.value))
    }

    /// Picks a key's rows, given its two spellings and its bytes.
    fn rows(&self) -> String {
        let TableNames { table, key, key_bytes, .. } = &self.names;
        format!("FROM {table} WHERE {key} IN (?, ?) AND {} = ?", self.bytes(key_bytes))
    }

    /// The pool, once the table exists.
    async fn pool(&self) -> Result<&Pool> {
        let TableNames { table, key, key_bytes, key_size, value, value_size } = &self.names;
        let create = async || {
            let columns = match self.pool.is_sqlite() {
                true => format!(
                    "{key} TEXT PRIMARY KEY, {key_size} INTEGER, {key_bytes} BLOB, \
                     {value_size} INTEGER, {value} BLOB"
                ),
                false => format!(
                    "{key} CHAR(255) PRIMARY KEY, {key_bytes} BLOB, {value_size} INT, {value} LONGBLOB"
                ),
            };
            self.pool.ensure_table(table, &columns).await
        };
        self.created.get_or_try_init(create).await.map(|()| &self.pool)
    }

    async fn delete_rows(&self, key: &Key, [first, second]: [&str; 2]) -> Result<()> {
        let text = format!("DELETE {}", self.rows());
        sql!(change self.pool().await?, text, first, second, key.as_bytes())
            .map(drop)
            .map_err(failure)
    }
}

#[async_trait]
impl Provider for ShardcacheTable {
    fn profile(&self) -> Profile {
        let medium = if self.pool.is_sqlite() { Medium::Disk } else { Medium::Remote };
        Profile { max_object_size: MAX_WRITTEN_BYTES, ..Profile::new(medium) }
    }

    fn store_id(&self) -> Option<String> {
        self.id.clone()
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        let value =
            if want == Want::Head { self.bytes("''") } else { self.bytes(&self.names.value) };
        // The true spelling sorts first.
        let length = self.length();
        let rows = self.rows();
        let order = &self.names.key;
        let text = format!("SELECT {length}, {value} {rows} ORDER BY {order} LIMIT 1");
        let [exact, clipped] = spellings(key);
        let rows = sql!(all self.pool().await?, text, &exact, &clipped, key.as_bytes());
        let row: Option<(i64, Option<Vec<u8>>)> = rows.map_err(failure)?.pop();
        Ok(row.map(|(size, value)| Object {
            head: Head::new(Version::UNKNOWN, size.unsigned_abs(), None),
            body: Body::Bytes(want.slice(value.unwrap_or_default().into())),
        }))
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, _: Durability) -> Result<()> {
        let bytes = key.as_bytes();
        let [exact, clipped] = spellings(key);
        if head.deadline().is_some() {
            return Err(no_room_for("an expiry"));
        } else if !self.pool.is_sqlite() && bytes.len() > MAX_MYSQL_KEY_BYTES {
            return Err(no_room_for("a key of over 127 bytes"));
        } else if head.size > self.limits.get_or_try_init(|| self.pool.limits()).await?.sent {
            return Err(over_packet());
        }
        let TableNames { table, key: name, key_bytes, key_size, value, value_size } = &self.names;
        let (more, length) = match self.pool.is_sqlite() {
            true => (format!(", {key_size}"), format!(", {}", bytes.len())),
            false => Default::default(),
        };
        let text = format!(
            "REPLACE INTO {table} ({name}, {key_bytes}, {value_size}, {value}{more}) \
             VALUES (?, ?, ?, ?{length})"
        );
        let body = body.read(0..head.size).into_bytes().await?;
        sql!(change self.pool().await?, text, &exact, bytes, head.size as i64, &body[..])
            .map_err(failure)?;
        if clipped == exact { Ok(()) } else { self.delete_rows(key, [&clipped, &clipped]).await }
    }

    /// A row may be all that there is of a value, so it is no copy to evict.
    async fn delete(&self, key: &Key, removal: Removal, _: Durability) -> Result<()> {
        let [exact, clipped] = spellings(key);
        match removal {
            Removal::Below(_) => self.delete_rows(key, [&exact, &clipped]).await,
            Removal::Copy(_) => Ok(()),
        }
    }

    /// A row cannot take an expiry, so the engine then removes it.
    async fn retime(&self, key: &Key, change: Retime, _: Durability) -> Result<bool> {
        let is_there = self.get(key, Want::Head).await?.is_some();
        Ok(is_there && change.expires_at.or(change.keep_until).is_none())
    }

    /// A cursor is the last key, in hex.
    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        let after = std::str::from_utf8(cursor.unwrap_or_default());
        let Ok(after) = after else { return Ok(Page::default()) };
        let TableNames { table, key, key_bytes, .. } = &self.names;
        let name = self.bytes(key);
        let bytes = self.bytes(key_bytes);
        let length = self.length();
        let text = format!(
            "SELECT {name}, {bytes}, {length} FROM {table} WHERE {key} > ? ORDER BY {key} LIMIT ?"
        );
        let rows: Vec<(Vec<u8>, Option<Vec<u8>>, i64)> =
            sql!(all self.pool().await?, text, after, limit as i64).map_err(failure)?;
        let cursor = rows.last().filter(|_| rows.len() >= limit).map(|(name, ..)| name.clone());
        let listed = |(name, bytes, size): (Vec<u8>, Option<Vec<u8>>, i64)| {
            let key = Key::new(bytes?).ok().filter(|key| key.as_bytes().starts_with(prefix))?;
            let is_found = spellings(&key).iter().any(|spelling| spelling.as_bytes() == name);
            is_found.then(|| Listed { key, size: size.unsigned_abs(), version: Version::UNKNOWN })
        };
        Ok(Page { objects: rows.into_iter().filter_map(listed).collect(), cursor })
    }

    async fn ping(&self) -> Result<()> {
        self.list(b"", None, 1).await.map(drop)
    }
}
