//! The memory tier. Its shards share one budget, and a hit takes only its own shard's lock.

mod buffer;
mod entry;
mod resize;
mod room;
mod shard;
#[cfg(test)]
mod tests;

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use bytes::Bytes;
use crossbeam::utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::eviction::{Algorithm, Evictor, NEVER, Objective};
use crate::lock::SpreadLock;
use crate::{
    Body, Context, Durability, Head, Key, Listed, Medium, Object, Page, Payload, Profile, Provider,
    Removal, Resize, Result, Retime, Usage, Want,
};
use entry::MemoryEntry;
pub(crate) use entry::cost;
pub(crate) use room::may_decline;
use room::{MemoryUsage, PendingPut};
use shard::MemoryShard;

/// A tier up to this size has one shard, and so one exact eviction order.
const SMALL_BYTES: u64 = 64 << 20;
const SMALL_ITEMS: u64 = 1 << 16;
const SHARDS: usize = 32;
/// A body that is being loaded from a file is not yet in the budget.
const LOADS_AT_ONCE: usize = 2;
/// The most entries that one page of a listing looks at.
const LIST_STEPS: usize = 1 << 14;

/// How to set up a [`Memory`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct MemoryOptions {
    /// The budget for keys, heads, bodies and overhead, in bytes.
    pub capacity: u64,
    /// The most objects. By default there is no limit.
    pub max_items: Option<u64>,
    /// The largest body. By default an eighth of the capacity.
    pub max_object_size: Option<u64>,
    /// What to evict when it is full.
    pub eviction: Algorithm,
    /// The hit ratio that [`Algorithm::Auto`] aims at.
    pub objective: Objective,
}

impl MemoryOptions {
    /// The defaults, for `capacity` bytes.
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            max_items: None,
            max_object_size: None,
            eviction: Algorithm::default(),
            objective: Objective::default(),
        }
    }
}

pub(crate) fn max_object_size(capacity: u64, configured: Option<u64>) -> u64 {
    configured.unwrap_or(capacity / 8).min(capacity)
}

/// Objects in this process's memory. Readers share the stored bytes.
pub struct Memory {
    eviction: Algorithm,
    /// For the task that shrinks it, if it was made by [`shared`](Self::shared).
    this: Weak<Self>,
    context: Context,
    shards: Box<[SpreadLock<MemoryShard>]>,
    /// For each shard, a time before which nothing in it expires. It is read without the lock.
    next_expiry: Box<[AtomicU64]>,
    /// Taken last, and never on a hit.
    usage: CachePadded<Mutex<MemoryUsage>>,
    loads: Semaphore,
    /// Held by the one put that is reserving room.
    reserving: Semaphore,
}

impl Memory {
    /// An empty tier.
    pub fn new(options: MemoryOptions, context: Context) -> Self {
        let small =
            options.capacity <= SMALL_BYTES || options.max_items.is_some_and(|n| n <= SMALL_ITEMS);
        let count = if small { 1 } else { SHARDS };
        let shard = |_| {
            MemoryShard::new(Evictor::new(
                options.eviction,
                options.objective,
                options.capacity / count as u64,
            ))
        };
        let shards = (0..count).map(shard).map(SpreadLock::new).collect();
        Self {
            eviction: options.eviction,
            this: Weak::new(),
            context,
            shards,
            next_expiry: (0..count).map(|_| AtomicU64::new(NEVER.0)).collect(),
            usage: Mutex::new(MemoryUsage::new(&options)).into(),
            loads: Semaphore::new(LOADS_AT_ONCE),
            reserving: Semaphore::new(1),
        }
    }

    /// An empty tier that shrinks in the background when it is resized.
    pub fn shared(options: MemoryOptions, context: Context) -> Arc<Self> {
        Arc::new_cyclic(|this| Self { this: this.clone(), ..Self::new(options, context) })
    }

    fn shard_of(&self, key: &Key) -> usize {
        (key.stable_hash() >> 32) as usize % self.shards.len()
    }

    fn is_live(&self, entry: &MemoryEntry) -> bool {
        entry.deadline() == NEVER || entry.deadline() > self.context.clock.now()
    }

    fn read(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        let lock = &self.shards[self.shard_of(key)];
        let shard = lock.read();
        let Some((id, entry)) = shard.find(key.as_bytes()) else { return Ok(None) };
        let opened = entry.open();
        let live = self.is_live(entry);
        if !live || want != Want::Head && !shard.evictor.touch_shared(id) {
            let entry = entry.clone();
            drop(shard);
            let mut shard = lock.write();
            if shard.entries[id as usize].as_ref().is_some_and(|stored| stored.is(&entry)) {
                if live { shard.evictor.touch(id) } else { self.remove_expired(&mut shard, id) }
            }
        }
        let (head, body) = opened?;
        Ok(live.then(|| Object { head, body: Body::Bytes(want.slice(body)) }))
    }
}

#[async_trait]
impl Provider for Memory {
    fn profile(&self) -> Profile {
        let MemoryUsage { capacity, max_object_size, .. } = *self.usage.lock();
        Profile {
            medium: Medium::Memory,
            capacity: (capacity != u64::MAX).then_some(capacity),
            max_object_size: self::max_object_size(capacity, max_object_size),
            fences_late_writes: true,
        }
    }

    fn usage(&self) -> Usage {
        let MemoryUsage { bytes, body_bytes, objects, evictions, expired, .. } = *self.usage.lock();
        Usage {
            bytes: Some(bytes),
            objects: Some(objects),
            evictions,
            expired,
            body_bytes: Some(body_bytes),
            ..Usage::default()
        }
    }

    fn presence(&self, key: &Key) -> Option<bool> {
        let shard = self.shards[self.shard_of(key)].read();
        Some(shard.find(key.as_bytes()).is_some_and(|(_, entry)| self.is_live(entry)))
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        self.read(key, want)
    }

    fn get_now(&self, key: &Key, want: Want) -> Option<Result<Option<Object>>> {
        Some(self.read(key, want))
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, _: Durability) -> Result<()> {
        let _loading = self.loads.acquire().await;
        let chunks = body.read(0..head.size).into_stream();
        self.store(key, MemoryEntry::from_stream(key, head, chunks).await?).await
    }

    fn put_now(&self, key: &Key, head: &Head, body: &Bytes) -> Option<Result<()>> {
        let stored = |entry| self.store_now(key, &mut PendingPut::new(entry));
        MemoryEntry::new(key, head, body).map_or_else(|error| Some(Err(error)), stored)
    }

    async fn delete(&self, key: &Key, _: Removal, _: Durability) -> Result<()> {
        let mut shard = self.shards[self.shard_of(key)].write();
        if let Some((id, _)) = shard.find(key.as_bytes()) {
            self.remove(&mut shard, id);
        }
        Ok(())
    }

    async fn retime(&self, key: &Key, change: Retime, _: Durability) -> Result<bool> {
        let stored =
            self.shards[self.shard_of(key)].read().find(key.as_bytes()).map(|(_, e)| e.clone());
        let Some(stored) = stored.filter(|entry| self.is_live(entry)) else { return Ok(false) };
        let (mut head, body) = stored.open()?;
        if !change.apply(&mut head) {
            return Ok(false);
        }
        self.store(key, MemoryEntry::new(key, &head, &body)?).await.map(|()| true)
    }

    async fn resize(&self, limits: Resize) -> Result<bool> {
        self.set_limits(limits);
        match (self.this.upgrade(), tokio::runtime::Handle::try_current()) {
            (Some(this), Ok(runtime)) => drop(runtime.spawn(async move { this.shrink().await })),
            _ => self.shrink().await,
        }
        Ok(true)
    }

    /// A cursor is a shard and an id in it, as two big-endian `u32`. An object keeps its id.
    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        let position = |cursor: &[u8]| cursor.try_into().map_or(u64::MAX, u64::from_be_bytes);
        let position = cursor.map_or(0, position);
        let shard_index = position >> 32;
        let first = position as u32 as usize;
        let mut page = Page::default();
        let Some(shard) = self.shards.get(shard_index as usize).map(|shard| shard.read()) else {
            return Ok(page);
        };
        let mut next = first;
        for entry in shard.entries.iter().skip(first).take(LIST_STEPS) {
            if page.objects.len() >= limit {
                break;
            }
            next += 1;
            let wanted = entry.as_ref().filter(|e| e.key().starts_with(prefix) && self.is_live(e));
            if let Some((entry, Ok(key))) =
                wanted.map(|entry| (entry, Key::new(entry.key().to_vec())))
            {
                let (head, _) = entry.open()?;
                page.objects.push(Listed { key, size: head.size, version: head.version });
            }
        }
        let next = if next < shard.entries.len() {
            shard_index << 32 | next as u64
        } else {
            (shard_index + 1) << 32
        };
        page.cursor = (next >> 32 < self.shards.len() as u64).then(|| next.to_be_bytes().to_vec());
        Ok(page)
    }
}
