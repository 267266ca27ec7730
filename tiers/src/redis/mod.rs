//! The Redis tier: one server, a Cluster, or a master behind Sentinels.

mod client;
mod cluster;
mod janitor;
mod store;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use deadpool_redis::redis::cmd;
use futures::future::join_all;
use tokio::task::JoinSet;

use crate::{
    Context, Durability, Error, ErrorKind, Head, Key, Listed, Medium, Object, Page, Payload,
    Profile, Provider, Removal, Resize, Result, Retime, Usage, Want,
};
pub use client::Servers;
pub(crate) use client::{Client, Lua};
use store::{GROUPS, Store, cost};
pub(crate) use store::{encode, lifetime, version_text};

/// The most groups, and objects, that one page of a listing looks at.
const LIST_GROUPS: usize = 32;
const LIST_OBJECTS: usize = 256;

/// How to set up a [`Redis`].
#[derive(Clone)]
#[non_exhaustive]
pub struct RedisOptions {
    /// Where it is.
    pub servers: Servers,
    /// Starts the name of every key. It must hold no braces, which would choose a Cluster slot.
    pub prefix: String,
    /// The budget in bytes, for all processes that share the prefix.
    pub capacity: Option<u64>,
    /// The most objects.
    pub max_items: Option<u64>,
    /// Whether the oldest writes make room. If not, a write past the budget is refused.
    pub evict: bool,
    /// Whether it is never changed.
    pub read_only: bool,
}

impl RedisOptions {
    /// No budget, and the prefix `terrace:`.
    pub fn new(servers: Servers) -> Self {
        Self {
            servers,
            prefix: "terrace:".into(),
            capacity: None,
            max_items: None,
            evict: true,
            read_only: false,
        }
    }
}

/// Objects in Redis, which processes may share. Every change is conditional on the version.
pub struct Redis {
    store: Arc<Store>,
    _janitor: JoinSet<()>,
}

impl Redis {
    /// Connects when first used. It must be called within a Tokio runtime.
    pub fn new(options: RedisOptions, context: Context) -> Result<Self> {
        let client = Client::new(&options.servers)?;
        let totals = vec![Default::default(); GROUPS].into();
        let limits = Resize {
            capacity: options.capacity,
            max_items: options.max_items,
            max_object_size: None,
        };
        let store = Arc::new(Store {
            client,
            options,
            context,
            totals,
            limits: limits.into(),
            evictions: 0.into(),
            writes: 0.into(),
            grown: Default::default(),
        });
        let mut janitor = JoinSet::new();
        if !store.options.read_only {
            janitor.spawn(Arc::clone(&store).maintain());
        }
        Ok(Self { store, _janitor: janitor })
    }
}

/// A script's operation for `removal`, and its argument.
pub(crate) fn removal_op(removal: Removal) -> (&'static str, Vec<u8>) {
    match removal {
        Removal::Below(version) => ("below", version_text(version)),
        Removal::Copy(version) => ("copy", version_text(version)),
    }
}

#[async_trait]
impl Provider for Redis {
    fn profile(&self) -> Profile {
        let capacity = self.store.limits.lock().capacity;
        Profile {
            medium: Medium::Remote,
            capacity,
            max_object_size: capacity.unwrap_or(u64::MAX),
            fences_late_writes: true,
        }
    }

    fn usage(&self) -> Usage {
        let (bytes, objects) = (!self.store.options.read_only).then(|| self.store.total()).unzip();
        Usage { bytes, objects, evictions: self.store.evictions.load(Relaxed), ..Usage::default() }
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        let found = self.store.read(key, want).await?;
        Ok(found.filter(|object| !object.head.is_expired(self.store.context.clock.now())))
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, _: Durability) -> Result<()> {
        self.store.writes.fetch_add(1, Relaxed);
        if !self.store.options.evict && self.store.excess(cost(key, head), 1) > 0 {
            let replaced = self.store.read(key, Want::Head).await?.map(|old| cost(key, &old.head));
            let more = cost(key, head).saturating_sub(replaced.unwrap_or(0));
            if self.store.excess(more, replaced.is_none().into()) > 0 {
                return Err(Error::new(
                    ErrorKind::Full,
                    "the tier is full, and its eviction is \"none\"",
                ));
            }
        }
        self.store.write(key, head, body).await
    }

    async fn delete(&self, key: &Key, removal: Removal, _: Durability) -> Result<()> {
        let (op, version) = removal_op(removal);
        self.store.change(op, key, "", &[&version]).await.map(drop)
    }

    async fn retime(&self, key: &Key, change: Retime, _: Durability) -> Result<bool> {
        let Some(Object { mut head, .. }) = self.get(key, Want::Head).await? else {
            return Ok(false);
        };
        if !change.apply(&mut head) {
            return Ok(false);
        }
        let from = version_text(change.from);
        let to = version_text(change.to);
        let lifetime = lifetime(&head, self.store.context.clock.now());
        let arguments = [&from[..], &to, &encode(&head), &lifetime];
        self.store.change("retime", key, "", &arguments).await
    }

    /// A cursor is a group's number, and the last key listed in it.
    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        let (first, mut after) = cursor
            .and_then(<[u8]>::split_first)
            .map_or((0, &[][..]), |(g, key)| ((*g).into(), key));
        let limit = limit.min(LIST_OBJECTS);
        let mut keys = Vec::<Vec<u8>>::new();
        let mut page = Page::default();
        for group in (first..GROUPS).take(LIST_GROUPS) {
            let from =
                if after < prefix { [b"[", prefix].concat() } else { [b"(", after].concat() };
            let mut command = cmd("ZRANGEBYLEX");
            command
                .arg(self.store.name(group, "k", b""))
                .arg(from)
                .arg("+")
                .arg("LIMIT")
                .arg(0)
                .arg(limit - keys.len());
            let found: Vec<Vec<u8>> = self.store.client.query(group, &command).await?;
            keys.extend(found.into_iter().take_while(|key| key.starts_with(prefix)));
            if let Some(last) = keys.last().filter(|_| keys.len() == limit) {
                page.cursor = Some([&[group as u8], &last[..]].concat());
                break;
            }
            (after, page.cursor) = (&[], u8::try_from(group + 1).ok().map(|next| vec![next]));
        }
        let keys: Vec<_> = keys.into_iter().filter_map(|key| Key::new(key).ok()).collect();
        let heads = join_all(keys.iter().map(|key| self.get(key, Want::Head))).await;
        for (key, found) in keys.into_iter().zip(heads) {
            let found = found.map(|found| found.map(|object| (key, object.head)));
            page.objects.extend(Listed::of(found)?);
        }
        Ok(page)
    }

    async fn ping(&self) -> Result<()> {
        let exists = |group| cmd("EXISTS").arg(self.store.name(group, "k", b"")).clone();
        self.store.client.ping(exists).await
    }

    async fn resize(&self, limits: Resize) -> Result<bool> {
        *self.store.limits.lock() = limits;
        self.store.grown.notify_one();
        Ok(true)
    }

    fn store_id(&self) -> Option<String> {
        Some(format!("{}/{}", self.store.options.servers.id(), self.store.options.prefix))
    }
}
