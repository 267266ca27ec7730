//! Other programs' layouts in Redis, in which a body is one plain string.

use std::sync::LazyLock;
use std::time::Duration;

use async_trait::async_trait;
use deadpool_redis::redis::{FromRedisValue, cmd};
use futures::future::join_all;

use crate::net::unavailable;
use crate::redis::{Client, Lua, Servers, encode, lifetime, removal_op, version_text};
use crate::{
    Body, Context, Durability, Head, Key, Label, Layout, Listed, Medium, Object, Page, Payload,
    Profile, Provider, Removal, Result, Retime, Version, Want, set_till_metadata,
};

/// A string is held whole in memory on its way in, so larger bodies go to other tiers.
const MAX_WRITTEN_BYTES: u64 = 64 << 20;
const SCAN_STEP: usize = 256;

static SCRIPT: LazyLock<Lua> = LazyLock::new(|| Lua::new(include_str!("redis_strings.lua")));

/// Objects as Redis strings, on one server. It keeps no count: see [`Bounded`](crate::Bounded).
pub struct RedisStrings {
    client: Client,
    id: String,
    /// What starts the names of the value, and of the metadata and Terrace's head if there are any.
    prefixes: &'static [&'static str],
    context: Context,
}

impl RedisStrings {
    /// Connects when first used.
    pub fn new(servers: &Servers, layout: Layout, context: Context) -> Result<Self> {
        let prefixes: &[&str] = match layout {
            Layout::Till => &["::till:value:", "::till:metadata:", "::terrace:1:"],
            Layout::Shardcache => &[""],
            _ => return Err(unavailable("this layout does not keep objects as Redis strings")),
        };
        let id = format!("{}/{}", servers.id(), prefixes[0]);
        Ok(Self { client: Client::new(servers)?, id, prefixes, context })
    }

    async fn run<T: FromRedisValue>(&self, op: &str, key: &Key, arguments: &[&[u8]]) -> Result<T> {
        let name = |prefix: &&str| [prefix.as_bytes(), key.as_bytes()].concat();
        let keys: Vec<_> = self.prefixes.iter().map(name).collect();
        self.client.run(0, &SCRIPT, &keys, &[&[op.as_bytes()], arguments].concat()).await
    }

    /// Stores `head` beside the value, and gives the object its lifetime.
    async fn change(&self, op: &str, key: &Key, head: &Head, rest: &[&[u8]]) -> Result<bool> {
        let version = version_text(head.version);
        let encoded = encode(head);
        let lifetime = lifetime(head, self.context.clock.now());
        self.run(op, key, &[&[&version[..], &encoded, &lifetime], rest].concat()).await
    }
}

#[async_trait]
impl Provider for RedisStrings {
    fn profile(&self) -> Profile {
        Profile { max_object_size: MAX_WRITTEN_BYTES, ..Profile::new(Medium::Remote) }
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        type Found = (i64, u64, Vec<u8>, Vec<u8>, Vec<u8>);
        let part: &[u8] = if want == Want::Head { b"head" } else { b"body" };
        let now = self.context.clock.now();
        let found: Option<Found> = self.run("get", key, &[part]).await?;
        let Some((left_ms, size, stored_head, metadata, body)) = found else { return Ok(None) };
        let head = if stored_head.is_empty() {
            let mut head = Head::new(Version::UNKNOWN, size, None);
            head.expires_at =
                u64::try_from(left_ms).ok().map(|ms| now.after(Duration::from_millis(ms)));
            set_till_metadata(&mut head, &metadata);
            head
        } else {
            Head::decode(&mut stored_head.into())?
        };
        let body = Body::Bytes(want.slice(body.into()));
        Ok((!head.is_expired(now)).then_some(Object { head, body }))
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, _: Durability) -> Result<()> {
        let body = body.read(0..head.size).into_bytes().await?;
        let metadata = head.labels.get(Label::META).unwrap_or_default();
        self.change("put", key, head, &[metadata, &body]).await.map(drop)
    }

    async fn delete(&self, key: &Key, removal: Removal, _: Durability) -> Result<()> {
        let (op, version) = removal_op(removal);
        self.run::<bool>(op, key, &[&version]).await.map(drop)
    }

    async fn retime(&self, key: &Key, change: Retime, _: Durability) -> Result<bool> {
        let Some(Object { mut head, .. }) = self.get(key, Want::Head).await? else {
            return Ok(false);
        };
        let from = if head.version == Version::UNKNOWN { head.version } else { change.from };
        Ok(Retime { from, ..change }.apply(&mut head)
            && self.change("retime", key, &head, &[&version_text(from)]).await?)
    }

    /// A cursor is SCAN's own, and the last key given from the batch that starts there.
    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        let (at, after) = cursor
            .and_then(<[u8]>::split_first_chunk)
            .map_or((0, &[][..]), |(at, after)| (u64::from_le_bytes(*at), after));
        let start = [self.prefixes[0].as_bytes(), prefix].concat();
        let pattern: Vec<u8> = start.iter().flat_map(|&byte| [b'\\', byte]).chain(*b"*").collect();
        let mut scan = cmd("SCAN");
        scan.arg(at).arg("MATCH").arg(pattern).arg("COUNT").arg(SCAN_STEP);
        let (next, names): (u64, Vec<Vec<u8>>) = self.client.query(0, &scan).await?;
        let keys = names.iter().filter_map(|name| name.get(self.prefixes[0].len()..));
        let mut keys: Vec<_> = keys.filter(|key| *key > after).collect();
        keys.sort_unstable();
        keys.dedup();
        let cursor = match keys.len() > limit.max(1) {
            true => Some([&at.to_le_bytes(), keys[limit.max(1) - 1]].concat()),
            false => (next != 0).then(|| next.to_le_bytes().into()),
        };
        let keys = keys.into_iter().take(limit).filter_map(|key| Key::new(key.to_vec()).ok());
        let listed = keys.map(|key| async move {
            let found = self.get(&key, Want::Head).await;
            Listed::of(found.map(|found| found.map(|object| (key, object.head))))
        });
        let objects = join_all(listed).await.into_iter().filter_map(Result::transpose);
        Ok(Page { objects: objects.collect::<Result<_>>()?, cursor })
    }

    async fn ping(&self) -> Result<()> {
        self.client.ping(|_| cmd("PING")).await
    }

    fn store_id(&self) -> Option<String> {
        Some(self.id.clone())
    }
}
