//! The contract between the engine and a store.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use crate::{
    Clock, EvictionSink, FileBody, Head, Key, Object, Payload, Result, Timestamp, Version, Want,
};

/// A store of objects.
///
/// The engine gives every call a deadline, so any future may be dropped. It never has two changes
/// of one key in flight on one provider, unless the first was dropped; reads run alongside. No
/// method may block its thread on I/O.
///
/// An expired copy ([`Head::is_expired`]) is never returned or listed.
#[async_trait]
pub trait Provider: Send + Sync + 'static {
    /// What never changes about this provider. The engine asks once.
    fn profile(&self) -> Profile;

    /// What the provider holds, as far as it knows without I/O.
    fn usage(&self) -> Usage {
        Usage::default()
    }

    /// Whether an in-memory directory has `key`, or `None` if only I/O could tell.
    ///
    /// `Some(true)` may be wrong. `Some(false)` is a promise, good across a crash: the engine
    /// then skips both reads and deletes.
    fn presence(&self, _key: &Key) -> Option<bool> {
        None
    }

    /// Asked after [`presence`](Self::presence) has said yes, which a tier also says when a delete
    /// must reach it to be safe. With `false`, only a read can tell.
    #[doc(hidden)]
    fn is_surely_listed(&self, _key: &Key) -> bool {
        true
    }

    /// Reads one whole stored version, or a part of one.
    ///
    /// A provider with a directory checks every byte that it returns, and drops and counts a
    /// damaged copy before it reports `Corrupt`. For the others the engine checks whole bodies
    /// against [`Head::checksum`].
    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>>;

    /// Does [`get`](Self::get) if that takes no waiting, else gives `None`.
    fn get_now(&self, _key: &Key, _want: Want) -> Option<Result<Option<Object>>> {
        None
    }

    /// Stores or replaces an object atomically: a reader sees the old version or the new one.
    ///
    /// A store that processes share keeps a newer version instead, where it can, and succeeds.
    async fn put(&self, key: &Key, head: &Head, body: &Payload, sync: Durability) -> Result<()>;

    /// Does [`put`](Self::put) if that takes no waiting, else gives `None`.
    fn put_now(&self, _key: &Key, _head: &Head, _body: &Bytes) -> Option<Result<()>> {
        None
    }

    /// Removes an object. It succeeds if there is none.
    async fn delete(&self, key: &Key, removal: Removal, sync: Durability) -> Result<()>;

    /// Changes the expiry of the stored copy, and says whether it was the version to change.
    async fn retime(&self, key: &Key, change: Retime, sync: Durability) -> Result<bool>;

    /// Up to `limit` objects whose keys start with `prefix`, in any order, from `cursor` on.
    ///
    /// A page may be short or empty before the end. An object that is left alone during the
    /// listing comes exactly once. The cursor comes back through a client, so it may be garbage.
    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page>;

    /// The keys of a [`list`](Self::list), and the next cursor, for a store that can give them at
    /// less cost. They may include keys that are deleted or expired.
    #[doc(hidden)]
    async fn list_keys(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
    ) -> Result<(Vec<Key>, Option<Vec<u8>>)> {
        let page = self.list(prefix, cursor, limit).await?;
        Ok((page.objects.into_iter().map(|listed| listed.key).collect(), page.cursor))
    }

    /// A URL from which anyone can fetch the body for `valid_for`, if the store can make one.
    async fn url(&self, _key: &Key, _valid_for: Duration) -> Result<Option<String>> {
        Ok(None)
    }

    /// Checks that the store works. The engine calls it at start-up, and while it is unhealthy.
    async fn ping(&self) -> Result<()> {
        Ok(())
    }

    /// Says that evictions now reach the engine, so that background eviction may begin.
    #[doc(hidden)]
    fn start(&self) {}

    /// Takes new limits while it runs, or gives `false` if it cannot. [`profile`](Self::profile)
    /// then has them, and what is over them is evicted in the background.
    #[doc(hidden)]
    async fn resize(&self, _limits: Resize) -> Result<bool> {
        Ok(false)
    }

    /// The store's own id, if it keeps one. It does no I/O, and changes only if the store was lost
    /// and made again, empty.
    #[doc(hidden)]
    fn store_id(&self) -> Option<String> {
        None
    }

    /// Hears that another tier served a read of `key`, which counts for eviction as a read here.
    #[doc(hidden)]
    fn touch(&self, _key: &Key) {}

    /// The file that holds `key`'s body, with its head, if the start of `range` has just been
    /// checked and so may be sent unread. It does not wait, and does not count as a use.
    #[doc(hidden)]
    fn file_now(&self, _key: &Key, _range: Range<u64>) -> Option<(Head, Arc<dyn FileBody>)> {
        None
    }

    /// Stops background work and saves what makes the next start fast.
    async fn close(&self) -> Result<()> {
        Ok(())
    }
}

/// What the engine hands a provider when it opens.
#[derive(Clone)]
#[non_exhaustive]
pub struct Context {
    /// The provider's name in the config, for log lines.
    pub name: Arc<str>,
    /// The time that expiry is judged by.
    pub clock: Arc<dyn Clock>,
    /// Where to signal evictions.
    pub evictions: Arc<dyn EvictionSink>,
}

impl Context {
    /// Bundles the parts.
    pub fn new(name: &str, clock: Arc<dyn Clock>, evictions: Arc<dyn EvictionSink>) -> Self {
        Self { name: name.into(), clock, evictions }
    }
}

/// Where a provider keeps its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    /// In this process. Writes wait for it, and it may hold volatile objects.
    Memory,
    /// On this machine. Writes wait for it, and survive the process.
    Disk,
    /// Across a network. It is written behind, under the invalidation journal.
    Remote,
}

/// What never changes about a provider.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// Where it keeps its bytes.
    pub medium: Medium,
    /// Its budget in bytes, counting keys, heads and overhead.
    pub capacity: Option<u64>,
    /// The largest body that it takes.
    pub max_object_size: u64,
    /// Whether a put that was given up on can never land on top of a later change of its key.
    pub fences_late_writes: bool,
}

impl Profile {
    /// A provider with no limits, and no guard against late writes.
    pub fn new(medium: Medium) -> Self {
        Self { medium, capacity: None, max_object_size: u64::MAX, fences_late_writes: false }
    }
}

/// The limits that a config now gives a running provider.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Resize {
    /// Its budget in bytes.
    pub capacity: Option<u64>,
    /// The most objects.
    pub max_items: Option<u64>,
    /// The largest body, if the config says.
    pub max_object_size: Option<u64>,
}

/// A provider's own figures.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Bytes counted against the capacity, if known.
    pub bytes: Option<u64>,
    /// Objects held, if known.
    pub objects: Option<u64>,
    /// Objects evicted for space since it opened.
    pub evictions: u64,
    /// Damaged records found since it opened, by a provider with a directory.
    pub corrupt: u64,
    /// Objects removed since it opened because they had expired, if it counts them.
    #[doc(hidden)]
    pub expired: u64,
    /// The length of the bodies held, if known.
    #[doc(hidden)]
    pub body_bytes: Option<u64>,
    /// Bytes that it has written again since it opened, to reclaim the space around them.
    #[doc(hidden)]
    pub rewritten_bytes: u64,
}

/// What a finished change must survive, on a provider that can choose.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Durability {
    /// The end of the process, `kill -9` included.
    #[default]
    Process,
    /// A power cut.
    Power,
}

/// Which versions a delete removes from a store that processes share.
///
/// A store that one process owns removes whatever it has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Removal {
    /// Every version below this one is stale, and should be refused if it arrives late.
    Below(Version),
    /// Only this version's copy goes. It may be stored again.
    Copy(Version),
}

/// A new expiry for one version, which becomes a new version with the same body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retime {
    /// The version to change. A layout that stores no version changes whatever it has.
    pub from: Version,
    /// The version that it becomes.
    pub to: Version,
    /// The new [`Head::expires_at`].
    pub expires_at: Option<Timestamp>,
    /// The new [`Head::keep_until`].
    pub keep_until: Option<Timestamp>,
}

impl Retime {
    /// Changes `head` if it is the version to change, and says whether it was.
    pub fn apply(&self, head: &mut Head) -> bool {
        let matches = head.version == self.from;
        if matches {
            head.version = self.to;
            head.expires_at = self.expires_at;
            head.keep_until = self.keep_until;
        }
        matches
    }
}

/// One page of a listing.
#[derive(Debug, Default)]
pub struct Page {
    /// The objects on it.
    pub objects: Vec<Listed>,
    /// Where the next page starts, or `None` at the end.
    pub cursor: Option<Vec<u8>>,
}

/// One object in a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listed {
    /// Its key.
    pub key: Key,
    /// The length of its body.
    pub size: u64,
    /// Its version.
    pub version: Version,
}

impl Listed {
    /// The entry for a head that was looked up. One that cannot be decoded is left out.
    pub(crate) fn of(found: Result<Option<(Key, Head)>>) -> Result<Option<Self>> {
        match found {
            Err(error) if error.is_unreadable() => Ok(None),
            found => {
                Ok(found?.map(|(key, head)| Self { key, size: head.size, version: head.version }))
            }
        }
    }
}
