//! A budget for a store that keeps no count of its own.

mod index;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, MutexGuard, Notify};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    Context, Durability, Error, ErrorKind, Head, Key, Object, Page, Payload, Profile, Provider,
    Removal, Resize, Result, Retime, Usage, Want,
};
use index::{Entry, Index};

const STRIPES: usize = 256;
const TICK: Duration = Duration::from_secs(1);
/// How often the store is counted again, for what other processes have done to it.
const SCAN_INTERVAL: Duration = Duration::from_secs(600);
const SCAN_TIMEOUT: Duration = Duration::from_secs(3600);
const SCAN_PAGE: usize = 50_000;
const LOOKUPS_AT_ONCE: usize = 16;
const EVICTION_TIMEOUT: Duration = Duration::from_secs(60);

/// What a [`Bounded`] store may hold.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Bounds {
    /// The most bytes of keys, heads and bodies.
    pub capacity: Option<u64>,
    /// The most objects.
    pub max_items: Option<u64>,
    /// Whether a write past the budget is refused. If not, the oldest writes make room.
    pub refuse_when_full: bool,
}

/// Keeps any provider within [`Bounds`], by an index in memory that a listing fills at start-up.
pub struct Bounded {
    inner: Arc<Inner>,
    _janitor: JoinSet<()>,
}

struct Inner {
    store: Arc<dyn Provider>,
    bounds: Mutex<Bounds>,
    context: Context,
    index: Mutex<Index>,
    /// Held while making room, so that two writes do not count on the same space.
    admission: AsyncMutex<()>,
    /// Keeps an eviction from removing a version that has just replaced its victim.
    stripes: Vec<AsyncMutex<()>>,
    written: Notify,
    evictions: AtomicU64,
}

enum Victim {
    Expired(Key),
    Oldest(Key),
}

/// Room for one write. One that is given up on may still land, so it stays counted.
struct Reservation<'a> {
    inner: &'a Inner,
    key: &'a Key,
    replaced: Option<Entry>,
    failed: bool,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let mut index = self.inner.index.lock();
        let entry = if self.failed { self.replaced } else { index.get(self.key) };
        index.set(self.key, entry.map(|entry| Entry { writing: false, ..entry }));
        self.inner.written.notify_one();
    }
}

impl Bounded {
    /// It must be called within a Tokio runtime.
    pub fn new(store: Arc<dyn Provider>, bounds: Bounds, context: Context) -> Self {
        let inner = Arc::new(Inner {
            store,
            bounds: bounds.into(),
            context,
            index: Mutex::default(),
            admission: AsyncMutex::default(),
            stripes: (0..STRIPES).map(|_| AsyncMutex::default()).collect(),
            written: Notify::new(),
            evictions: 0.into(),
        });
        let mut janitor = JoinSet::new();
        janitor.spawn(Arc::clone(&inner).maintain());
        Self { inner, _janitor: janitor }
    }
}

impl Inner {
    async fn lock(&self, key: &Key) -> MutexGuard<'_, ()> {
        self.stripes[key.stable_hash() as usize % STRIPES].lock().await
    }

    fn holds(&self, bytes: u64, objects: u64) -> bool {
        let bounds = *self.bounds.lock();
        bounds.capacity.is_none_or(|most| bytes <= most)
            && bounds.max_items.is_none_or(|most| objects <= most)
    }

    async fn reserve<'a>(&'a self, key: &'a Key, head: &Head) -> Result<Reservation<'a>> {
        let entry = Entry { writing: true, ..Entry::new(key, head) };
        if !self.holds(entry.cost, 1) {
            return Err(Error::new(ErrorKind::TooLarge, "the object is larger than the tier"));
        }
        let admitting = self.admission.lock().await;
        loop {
            let victim = {
                let mut index = self.index.lock();
                let replaced = index.get(key);
                let bytes = index.bytes - replaced.map_or(0, |old| old.cost) + entry.cost;
                if self.holds(bytes, index.objects() + u64::from(replaced.is_none())) {
                    index.add_newest(key, entry);
                    return Ok(Reservation { inner: self, key, replaced, failed: false });
                }
                match index.expired(self.context.clock.now()) {
                    None if self.bounds.lock().refuse_when_full => {
                        let cause = "the tier is full, and its eviction is \"none\"";
                        return Err(Error::new(ErrorKind::Full, cause));
                    }
                    None => index.oldest(Some(key)).map(Victim::Oldest),
                    Some(expired) => Some(Victim::Expired(expired)),
                }
            };
            match victim {
                Some(victim) => self.evict(victim, &admitting).await?,
                None => self.written.notified().await,
            }
        }
    }

    /// With `admission` held, no write of the victim can be admitted meanwhile.
    async fn evict(&self, victim: Victim, _: &tokio::sync::MutexGuard<'_, ()>) -> Result<()> {
        let (Victim::Expired(key) | Victim::Oldest(key)) = &victim;
        let _key_lock = self.lock(key).await;
        let Some(entry) = self.index.lock().get(key) else { return Ok(()) };
        let head = match self.store.get(key, Want::Head).await {
            Err(error) if error.concerns_one_key() => None,
            found => found?.map(|object| object.head),
        };
        // It was renewed while this waited for the lock, or by another process.
        if let (Victim::Expired(_), Some(head)) = (&victim, &head)
            && !head.is_expired(self.context.clock.now())
        {
            self.index.lock().add_newest(key, Entry::new(key, head));
            return Ok(());
        }
        if let Some(head) = &head
            && let Some(demotion) = self.context.evictions.evicting(key, head)
            && let Ok(Some(Object { head: current, body })) = self.store.get(key, Want::Whole).await
            && current == *head
        {
            demotion.deliver(body).await;
        }
        let version = head.as_ref().map_or(entry.version, |head| head.version);
        let removal = Removal::Below(version.successor());
        match self.store.delete(key, removal, Durability::Process).await {
            // A victim that cannot be removed must not hold up every write. The next scan counts it.
            Err(error) if error.concerns_one_key() => {}
            removed => removed?,
        }
        self.index.lock().set(key, None);
        self.evictions.fetch_add(head.is_some().into(), Relaxed);
        Ok(())
    }

    async fn maintain(self: Arc<Self>) {
        let mut due = Instant::now();
        loop {
            // The engine's own calls report a store that is down.
            if Instant::now() >= due
                && matches!(timeout(SCAN_TIMEOUT, self.scan()).await, Ok(Ok(())))
            {
                due = Instant::now() + SCAN_INTERVAL;
            }
            while matches!(timeout(EVICTION_TIMEOUT, self.trim()).await, Ok(Ok(true))) {}
            sleep(TICK).await;
        }
    }

    /// Removes one object that has expired or is over the budget, and says whether there was one.
    async fn trim(&self) -> Result<bool> {
        let admitting = self.admission.lock().await;
        let victim = {
            let index = self.index.lock();
            let evicts = !self.bounds.lock().refuse_when_full;
            let over = evicts && !self.holds(index.bytes, index.objects());
            let expired = index.expired(self.context.clock.now()).map(Victim::Expired);
            expired.or_else(|| index.oldest(None).filter(|_| over).map(Victim::Oldest))
        };
        let Some(victim) = victim else { return Ok(false) };
        self.evict(victim, &admitting).await.map(|()| true)
    }

    async fn scan(&self) -> Result<()> {
        let began = self.index.lock().first_unfinished();
        let mut found = HashMap::new();
        let mut cursor = None;
        loop {
            let page = self.store.list(b"", cursor.as_deref(), SCAN_PAGE).await?;
            let entries = stream::iter(page.objects).map(|listed| async move {
                let known = self.index.lock().get(&listed.key);
                let entry = match known {
                    Some(entry) => entry,
                    None => match self.store.get(&listed.key, Want::Head).await {
                        Ok(Some(object)) => Entry::new(&listed.key, &object.head),
                        Err(error) if !error.concerns_one_key() => return Err(error),
                        _ => return Ok(None),
                    },
                };
                Ok(Some((listed.key, entry)))
            });
            let entries: Vec<_> = entries.buffer_unordered(LOOKUPS_AT_ONCE).try_collect().await?;
            found.extend(entries.into_iter().flatten());
            cursor = page.cursor;
            if cursor.is_none() {
                self.index.lock().reconcile(found, began, self.context.clock.now());
                return Ok(());
            }
        }
    }
}

#[async_trait]
impl Provider for Bounded {
    fn profile(&self) -> Profile {
        let profile = self.inner.store.profile();
        let capacity = self.inner.bounds.lock().capacity;
        let max_object_size = profile.max_object_size.min(capacity.unwrap_or(u64::MAX));
        Profile { capacity, max_object_size, ..profile }
    }

    fn usage(&self) -> Usage {
        let index = self.inner.index.lock();
        Usage {
            bytes: Some(index.bytes),
            objects: Some(index.objects()),
            evictions: self.inner.evictions.load(Relaxed),
            ..Usage::default()
        }
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        self.inner.store.get(key, want).await
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, sync: Durability) -> Result<()> {
        let mut reservation = self.inner.reserve(key, head).await?;
        let _key_lock = self.inner.lock(key).await;
        let stored = self.inner.store.put(key, head, body, sync).await;
        reservation.failed = stored.is_err();
        stored
    }

    async fn delete(&self, key: &Key, removal: Removal, sync: Durability) -> Result<()> {
        let inner = &self.inner;
        let _key_lock = self.inner.lock(key).await;
        inner.store.delete(key, removal, sync).await?;
        // The store decides whether the removal applied to the version that it has.
        let counted = inner.index.lock().get(key).is_some();
        if counted && matches!(inner.store.get(key, Want::Head).await, Ok(None)) {
            inner.index.lock().set(key, None);
        }
        Ok(())
    }

    async fn retime(&self, key: &Key, change: Retime, sync: Durability) -> Result<bool> {
        let inner = &self.inner;
        let _key_lock = self.inner.lock(key).await;
        let changed = inner.store.retime(key, change, sync).await?;
        let mut index = inner.index.lock();
        if let Some(entry) = index.get(key).filter(|_| changed) {
            let deadline = change.expires_at.into_iter().chain(change.keep_until).min();
            index.add_newest(key, Entry { version: change.to, deadline, ..entry });
        }
        Ok(changed)
    }

    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        self.inner.store.list(prefix, cursor, limit).await
    }

    async fn list_keys(
        &self,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
    ) -> Result<(Vec<Key>, Option<Vec<u8>>)> {
        self.inner.store.list_keys(prefix, cursor, limit).await
    }

    async fn url(&self, key: &Key, valid_for: Duration) -> Result<Option<String>> {
        self.inner.store.url(key, valid_for).await
    }

    async fn ping(&self) -> Result<()> {
        self.inner.store.ping().await
    }

    /// The janitor evicts what is over the new budget.
    async fn resize(&self, limits: Resize) -> Result<bool> {
        let mut bounds = self.inner.bounds.lock();
        bounds.capacity = limits.capacity;
        bounds.max_items = limits.max_items;
        Ok(true)
    }

    fn store_id(&self) -> Option<String> {
        self.inner.store.store_id()
    }

    async fn close(&self) -> Result<()> {
        self.inner.store.close().await
    }
}
