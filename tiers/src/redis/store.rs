//! Objects as Redis keys.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use deadpool_redis::redis::{Script, cmd};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::RedisOptions;
use super::client::Client;
use crate::{
    Body, Context, Error, ErrorKind, Head, Key, Object, Payload, Result, Timestamp, Version, Want,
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

static CHANGE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("change.lua")));

#[derive(Debug, Clone, Copy, Default)]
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
    pub evictions: AtomicU64,
    pub grown: Notify,
}

/// Compares as the version does.
pub(crate) fn version_text(version: Version) -> Vec<u8> {
    format!("{:020}{:010}", version.time.0, version.node).into()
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
        [format!("{}{{{group:02x}}}{kind}", self.options.prefix).as_bytes(), rest].concat()
    }

    /// Runs one operation of the script, and gives its answer.
    pub async fn change(
        &self,
        group: usize,
        op: &str,
        key: &[u8],
        arguments: &[&[u8]],
    ) -> Result<u64> {
        let mut call = CHANGE.prepare_invoke();
        for index in ["k", "a", "s"] {
            call.key(self.name(group, index, b""));
        }
        call.arg(op).arg(key).arg(arguments);
        let reply = call.invoke_async(&mut self.client.connection().await?).await;
        let (answer, bytes, objects, oldest_ms): (u64, i64, u64, u64) =
            self.client.checked(reply)?;
        self.totals.lock()[group] = Totals { bytes: bytes.max(0) as u64, objects, oldest_ms };
        Ok(answer)
    }

    /// Reads in one round trip, unless the body is in chunks. The copy may have expired.
    pub async fn read(self: &Arc<Self>, key: &Key, want: Want) -> Result<Option<Object>> {
        let group = group_of(key);
        let body_field = if want == Want::Head { "-" } else { "b" };
        let mut command = cmd("HMGET");
        command.arg(self.name(group, "o:", key.as_bytes())).arg(&["h", "c", body_field]);
        let (head, chunks, body): (Option<Vec<u8>>, Option<String>, Option<Vec<u8>>) =
            self.client.query(&command).await?;
        let Some(head) = head else { return Ok(None) };
        let head = Head::decode(&mut head.into())?;
        let range = want.resolve(head.size);
        let Some((id, _)) = chunks.as_deref().and_then(|chunks| chunks.split_once(' ')) else {
            return Ok(Some(Object {
                head,
                body: Body::Bytes(want.slice(body.unwrap_or_default().into())),
            }));
        };
        let store = Arc::clone(self);
        let id = id.to_owned();
        let numbers = if range.is_empty() {
            0..0
        } else {
            range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES)
        };
        let chunks = stream::iter(numbers).then(move |n| {
            let name = store.name(group, "c:", format!("{id}:{n}").as_bytes());
            let store = Arc::clone(&store);
            let start = n * CHUNK_BYTES;
            let from = range.start.saturating_sub(start);
            let to = (range.end - start).min(CHUNK_BYTES);
            async move {
                let chunk: Vec<u8> =
                    store.client.query(cmd("GETRANGE").arg(name).arg(from).arg(to - 1)).await?;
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
        let (field, value) = if head.size <= CHUNK_BYTES {
            ("b", part(0).await?)
        } else {
            let id = format!("{:032x}", rand::random::<u128>());
            let count = head.size.div_ceil(CHUNK_BYTES);
            let mut chunks =
                std::pin::pin!(stream::iter(0..count).then(part).into_stream().enumerate());
            while let Some((n, chunk)) = chunks.next().await {
                let name = self.name(group, "c:", format!("{id}:{n}").as_bytes());
                self.client
                    .query::<()>(cmd("SET").arg(name).arg(&chunk?[..]).arg("PX").arg(UNFINISHED_MS))
                    .await?;
            }
            ("c", format!("{id} {count}").into())
        };
        let cost = cost(key, head).to_string();
        let now = (self.context.clock.now().0 / 1000).to_string();
        let version = version_text(head.version);
        let encoded = encode(head);
        let lifetime = lifetime(head, self.context.clock.now());
        let arguments = [
            &version,
            &encoded,
            field.as_bytes(),
            &value,
            &lifetime,
            cost.as_bytes(),
            now.as_bytes(),
        ];
        self.change(group, "put", key.as_bytes(), &arguments).await?;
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
