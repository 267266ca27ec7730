//! Objects as Redis keys.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use deadpool_redis::redis::cmd;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::RedisOptions;
use super::client::{Client, Lua};
use crate::net::unavailable;
use crate::{
    Body, Context, Error, ErrorKind, Head, Key, Object, Payload, Resize, Result, Timestamp,
    Version, Want,
};

/// Keys are spread over this many groups. Each has one Cluster slot, and an index of its own.
pub(super) const GROUPS: usize = 256;
const CHUNK_BYTES: u64 = 512 << 10;
/// How long the chunks of an upload that is never finished stay.
const UNFINISHED_MS: u64 = 3_600_000;
/// An estimate of what Redis spends on an object beside its key, head and body.
const OVERHEAD_BYTES: u64 = 400;
/// A key stands in its record's name and in three indexes.
const KEY_COPIES: u64 = 4;
/// No server holds a body of more, so a record that says otherwise is damaged.
const MAX_CHUNKS: u64 = 1 << 20;
/// How often a change is sent again because the object has other chunks than it declared.
const ATTEMPTS: usize = 8;

static CHANGE: LazyLock<Lua> = LazyLock::new(|| Lua::new(include_str!("change.lua")));

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub bytes: u64,
    pub objects: u64,
    pub oldest_ms: u64,
}

pub(super) struct Store {
    pub client: Client,
    pub options: RedisOptions,
    pub context: Context,
    /// Each group's, as of the last change to it from here.
    pub totals: Mutex<Vec<Totals>>,
    /// The budget, which a reload may change.
    pub limits: Mutex<Resize>,
    pub evictions: AtomicU64,
    /// The writes since the janitor last looked, which set its pace.
    pub writes: AtomicU64,
    pub grown: Notify,
}

/// Compares as the version does.
pub(crate) fn version_text(version: Version) -> Vec<u8> {
    format!("{:020}{:010}", version.time.0, version.node).into()
}

/// The part of a name that puts all of a group's keys in one Cluster slot.
pub(super) fn tag(group: usize) -> String {
    format!("{{{group:02x}}}")
}

pub(super) fn group_of(key: &Key) -> usize {
    (key.stable_hash() >> 56) as usize
}

pub(crate) fn encode(head: &Head) -> Vec<u8> {
    let mut encoded = Vec::new();
    head.encode(&mut encoded);
    encoded
}

/// The milliseconds that Redis should keep a copy, or 0 for ever. Its clock may differ.
pub(crate) fn lifetime(head: &Head, now: Timestamp) -> Vec<u8> {
    const LONGEST_MS: u128 = 1 << 43;
    let left = head.deadline().map(|deadline| deadline.since(now));
    left.map_or(0, |left| (left.as_millis() + 1).min(LONGEST_MS)).to_string().into()
}

pub(super) fn cost(key: &Key, head: &Head) -> u64 {
    KEY_COPIES * key.as_bytes().len() as u64
        + head.encoded_len() as u64
        + head.size
        + OVERHEAD_BYTES
}

impl Store {
    pub fn name(&self, group: usize, kind: &str, rest: &[u8]) -> Vec<u8> {
        [self.options.prefix.as_bytes(), tag(group).as_bytes(), kind.as_bytes(), rest].concat()
    }

    /// The names of the chunks that a record's `ID COUNT` stands for.
    fn chunk_names(&self, group: usize, chunks: &str) -> Vec<Vec<u8>> {
        let (id, count) = chunks.split_once(' ').unwrap_or_default();
        let count = count.parse().ok().filter(|&count| count <= MAX_CHUNKS).unwrap_or(0_u64);
        (0..count).map(|n| self.name(group, "c:", format!("{id}:{n}").as_bytes())).collect()
    }

    /// Runs the script with the group's indexes and `keys`, and gives its answer.
    pub async fn run(
        &self,
        group: usize,
        keys: Vec<Vec<u8>>,
        arguments: &[&[u8]],
    ) -> Result<String> {
        let indexes = ["k", "a", "s"].map(|index| self.name(group, index, b""));
        let keys: Vec<_> = indexes.into_iter().chain(keys).collect();
        let (answer, bytes, objects, oldest_ms): (String, i64, u64, u64) =
            self.client.run(group, &CHANGE, &keys, arguments).await?;
        self.totals.lock()[group] = Totals { bytes: bytes.max(0) as u64, objects, oldest_ms };
        Ok(answer)
    }

    /// Makes one change to `key`, which may store `new_chunks`, and says whether it applied.
    pub async fn change(
        &self,
        op: &str,
        key: &Key,
        new_chunks: &str,
        arguments: &[&[u8]],
    ) -> Result<bool> {
        let group = group_of(key);
        let mut old_chunks = String::new();
        for _ in 0..ATTEMPTS {
            let mut keys = vec![self.name(group, "o:", key.as_bytes())];
            keys.extend(self.chunk_names(group, &old_chunks));
            keys.extend(self.chunk_names(group, new_chunks));
            let all = [&[op.as_bytes(), key.as_bytes(), old_chunks.as_bytes()], arguments].concat();
            let answer = self.run(group, keys, &all).await?;
            match answer.strip_prefix("chunks ") {
                Some(chunks) => old_chunks = chunks.into(),
                None => return Ok(answer == "1"),
            }
        }
        Err(unavailable("the object kept changing during the call").of_one_key())
    }

    /// Reads in one round trip, unless the body is in chunks. The copy may have expired.
    ///
    /// Under `maxmemory` Redis evicts each chunk by itself, so an object is there only if they all
    /// are. What is left of one that is not is removed.
    pub async fn read(self: &Arc<Self>, key: &Key, want: Want) -> Result<Option<Object>> {
        let group = group_of(key);
        let body_field = if want == Want::Head { "-" } else { "b" };
        let mut command = cmd("HMGET");
        command.arg(self.name(group, "o:", key.as_bytes())).arg(&["h", "c", body_field]);
        let (head, chunks, body): (Option<Vec<u8>>, Option<String>, Option<Vec<u8>>) =
            self.client.query(group, &command).await?;
        let Some(head) = head else { return Ok(None) };
        let head = Head::decode(&mut head.into())?;
        let Some(chunks) = chunks else {
            let body = Body::Bytes(want.slice(body.unwrap_or_default().into()));
            return Ok(Some(Object { head, body }));
        };
        let names = self.chunk_names(group, &chunks);
        if names.is_empty() || names.len() as u64 != head.size.div_ceil(CHUNK_BYTES) {
            return Err(Error::new(ErrorKind::Corrupt, "the object's list of chunks is damaged"));
        }
        if self.client.query::<usize>(group, cmd("EXISTS").arg(&names)).await? < names.len() {
            if !self.options.read_only {
                let _ = self.change("copy", key, "", &[&version_text(head.version)]).await;
            }
            return Ok(None);
        }
        let range = want.resolve(head.size);
        let store = Arc::clone(self);
        let parts =
            (0..).step_by(CHUNK_BYTES as usize).zip(names).filter_map(move |(start, name)| {
                let from = range.start.saturating_sub(start);
                let to = range.end.saturating_sub(start).min(CHUNK_BYTES);
                (from < to).then_some((name, from, to))
            });
        let chunks = stream::iter(parts).then(move |(name, from, to)| {
            let store = Arc::clone(&store);
            async move {
                let chunk: Vec<u8> = store
                    .client
                    .query(group, cmd("GETRANGE").arg(name).arg(from).arg(to - 1))
                    .await?;
                let gone = || Error::new(ErrorKind::Corrupt, "a chunk of the body is gone");
                (chunk.len() as u64 == to - from).then(|| Bytes::from(chunk)).ok_or_else(gone)
            }
        });
        Ok(Some(Object { head, body: Body::Stream(chunks.boxed()) }))
    }

    /// Chunks go first, under a new id, so that one script can then switch to them.
    pub async fn write(&self, key: &Key, head: &Head, body: &Payload) -> Result<()> {
        let group = group_of(key);
        let part =
            |n: u64| body.read(n * CHUNK_BYTES..head.size.min((n + 1) * CHUNK_BYTES)).into_bytes();
        let mut chunks = String::new();
        let (field, value) = if head.size <= CHUNK_BYTES {
            ("b", part(0).await?)
        } else {
            chunks = format!("{:032x} {}", rand::random::<u128>(), head.size.div_ceil(CHUNK_BYTES));
            for (n, name) in (0..).zip(self.chunk_names(group, &chunks)) {
                let mut command = cmd("SET");
                command.arg(name).arg(&part(n).await?[..]).arg("PX").arg(UNFINISHED_MS);
                self.client.query::<()>(group, &command).await?;
            }
            ("c", chunks.clone().into())
        };
        let now = self.context.clock.now();
        let version = version_text(head.version);
        let encoded = encode(head);
        let lifetime = lifetime(head, now);
        let cost = cost(key, head).to_string();
        let now_ms = (now.0 / 1000).to_string();
        let arguments = [
            &version,
            &encoded,
            field.as_bytes(),
            &value,
            &lifetime,
            cost.as_bytes(),
            now_ms.as_bytes(),
        ];
        self.change("put", key, &chunks, &arguments).await?;
        self.grown.notify_one();
        Ok(())
    }

    pub fn total(&self) -> (u64, u64) {
        self.totals
            .lock()
            .iter()
            .fold((0, 0), |(bytes, objects), group| (bytes + group.bytes, objects + group.objects))
    }
}
