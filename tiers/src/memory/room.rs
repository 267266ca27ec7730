//! Making room in the memory tier's budget.

use std::sync::atomic::Ordering::Relaxed;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::SemaphorePermit;

use super::entry::MemoryEntry;
use super::shard::MemoryShard;
use super::{Memory, MemoryOptions};
use crate::eviction::{Admission, Algorithm};
use crate::lock::SpreadLock;
use crate::{Body, Error, ErrorKind, Key, Result, Timestamp};

/// The evictions that a put makes before it waits for their demotions to drain.
pub(super) const BATCH: usize = 1 << 10;
/// The evictions that a put tries before it gives up the version that it replaces.
const PATIENT_ROUNDS: usize = 1 << 14;

/// Ends when the queue that a demotion joined has room.
pub(super) type Backpressure = BoxFuture<'static, ()>;

/// Whether `auto` may evict a body of `size` as it arrives, to spare many smaller ones. Only a
/// raised `max_object_size` lets in one this large.
pub(crate) fn may_decline(capacity: u64, size: u64) -> bool {
    size > super::max_object_size(capacity, None)
}

/// What an eviction freed.
pub(super) struct Eviction {
    pub bytes: u64,
    pub backpressure: Option<Backpressure>,
}

/// The budget, and what counts against it.
#[derive(Default)]
pub(super) struct MemoryUsage {
    pub capacity: u64,
    pub max_items: u64,
    pub max_object_size: Option<u64>,
    /// What a tier that is shrinking may still hold beyond its budget.
    pub excess_bytes: u64,
    pub excess_objects: u64,
    pub bytes: u64,
    pub body_bytes: u64,
    pub objects: u64,
    pub evictions: u64,
    pub expired: u64,
    /// Room that a large put has made so far, which small ones would otherwise take as it waits.
    reserved: u64,
}

impl MemoryUsage {
    pub fn new(options: &MemoryOptions) -> Self {
        Self {
            capacity: options.capacity,
            max_items: options.max_items.unwrap_or(u64::MAX),
            max_object_size: options.max_object_size,
            ..Self::default()
        }
    }

    fn most_bytes(&self) -> u64 {
        self.capacity.saturating_add(self.excess_bytes)
    }
}

/// A put, from one batch of evictions to the next.
pub(super) struct PendingPut<'a> {
    entry: MemoryEntry,
    admission: Option<Admission>,
    rounds: usize,
    backpressure: Option<Backpressure>,
    reservation: Option<Reservation<'a>>,
}

impl PendingPut<'_> {
    pub fn new(entry: MemoryEntry) -> Self {
        Self { entry, admission: None, rounds: 0, backpressure: None, reservation: None }
    }
}

/// The right to [`MemoryUsage::reserved`], which is given back if the put is cancelled.
struct Reservation<'a> {
    usage: &'a Mutex<MemoryUsage>,
    _permit: Option<SemaphorePermit<'a>>,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.usage.lock().reserved = 0;
    }
}

impl Memory {
    pub(super) async fn store(&self, key: &Key, entry: MemoryEntry) -> Result<()> {
        let mut put = PendingPut::new(entry);
        loop {
            if let Some(result) = self.store_now(key, &mut put) {
                return result;
            }
            if put.reservation.is_none() {
                let _permit = self.reserving.acquire().await.ok();
                put.reservation = Some(Reservation { usage: &self.usage, _permit });
            }
            self.reserve_up_to(put.entry.cost());
            if let Some(backpressure) = put.backpressure.take() {
                backpressure.await;
            }
            tokio::task::yield_now().await;
        }
    }

    /// Gives `None` if one batch of evictions did not make the room.
    pub(super) fn store_now(&self, key: &Key, put: &mut PendingPut<'_>) -> Option<Result<()>> {
        let PendingPut { entry, admission, rounds, backpressure, reservation } = put;
        let MemoryUsage { capacity, max_items, .. } = *self.usage.lock();
        if entry.cost() > capacity || max_items == 0 {
            let cause = "the object is larger than the whole tier";
            return Some(Err(Error::new(ErrorKind::TooLarge, cause)));
        }
        let home = self.shard_of(key);
        let now = self.context.clock.now();
        // This gives memory back while the tier is not full.
        self.expire_some(home, now);
        for round in *rounds..*rounds + BATCH {
            let mut shard = self.shards[home].write();
            let old = shard.find(key.as_bytes());
            let admitted = self.charge(entry, old.map(|(_, old)| old), reservation.is_some());
            let old = old.map(|(id, _)| id);
            let admission = *admission
                .get_or_insert_with(|| shard.evictor.admit(key.stable_hash(), entry.cost()));
            if admitted {
                match old {
                    Some(id) => shard.replace(id, entry.clone()),
                    None => shard.insert(entry.clone(), admission),
                }
                self.publish_expiry(home, &shard);
                return Some(Ok(()));
            }
            // Two growing objects could each wait for ever for the room of the other's old version.
            if let Some(id) = old.filter(|_| round >= PATIENT_ROUNDS) {
                self.remove(&mut shard, id);
            }
            drop(shard);
            if self.expire_any(now) {
                continue;
            }
            if self.eviction == Algorithm::None {
                let cause = "the tier is full, and its eviction is \"none\"";
                return Some(Err(Error::new(ErrorKind::Full, cause)));
            }
            let is_judged =
                round == 0 && old.is_none() && may_decline(capacity, entry.body_bytes());
            if is_judged && self.decline(key, entry, admission) {
                return Some(Ok(()));
            }
            // Taking turns spreads the room for a large object over all the shards.
            let from = &self.shards[(home + round) % self.shards.len()];
            if let Some(eviction) = self.evict_one(from, Some(key)) {
                *backpressure = eviction.backpressure.or(backpressure.take());
            }
        }
        *rounds += BATCH;
        None
    }

    /// Removes a few expired entries of some shard, and says whether there may have been any.
    pub(super) fn expire_any(&self, now: Timestamp) -> bool {
        (0..self.shards.len()).any(|index| self.expire_some(index, now))
    }

    fn expire_some(&self, index: usize, now: Timestamp) -> bool {
        if self.next_expiry[index].load(Relaxed) > now.0 {
            return false;
        }
        let mut shard = self.shards[index].write();
        let expired = shard.take_expired(now);
        expired.iter().flatten().for_each(|&id| self.remove_expired(&mut shard, id));
        self.publish_expiry(index, &shard);
        expired.is_some()
    }

    fn publish_expiry(&self, index: usize, shard: &MemoryShard) {
        let earliest = shard.expiry.earliest().0;
        if self.next_expiry[index].load(Relaxed) != earliest {
            self.next_expiry[index].store(earliest, Relaxed);
        }
    }

    /// Evicts `entry` as it arrives if it is worth less than what it would displace, and says
    /// whether it did. No other change of its key is in flight, so it is the current copy.
    fn decline(&self, key: &Key, entry: &MemoryEntry, admission: Admission) -> bool {
        let Some((head, body)) = entry.open().ok().filter(|(head, _)| !head.volatile) else {
            return false;
        };
        let MemoryUsage { capacity, bytes, .. } = *self.usage.lock();
        let share = (bytes + entry.cost()).saturating_sub(capacity) as f32 / bytes.max(1) as f32;
        if !self.shards[self.shard_of(key)].write().evictor.declines(admission, share.min(1.0)) {
            return false;
        }
        if let Some(demotion) = self.context.evictions.evicting(key, &head) {
            drop(demotion.deliver(Body::Bytes(body)));
        }
        self.usage.lock().evictions += 1;
        true
    }

    /// Evicts by the steps of [`EvictionSink`](crate::EvictionSink), to make room for `incoming`, or
    /// without one to shrink. No put waits for that, so it can go at the pace of the tiers below.
    pub(super) fn evict_one(
        &self,
        lock: &SpreadLock<MemoryShard>,
        incoming: Option<&Key>,
    ) -> Option<Eviction> {
        let victim = {
            let mut shard = lock.write();
            shard.evictor.victim().and_then(|id| Some((id, shard.entries[id as usize].clone()?)))
        };
        let Some((id, victim)) = victim else {
            // Other writers hold the remaining victims, for a moment.
            std::thread::yield_now();
            return None;
        };
        if incoming.is_some_and(|key| key.as_bytes() == victim.key()) {
            return None;
        }
        let live = self.is_live(&victim);
        let claim = victim.open().ok().filter(|_| live).and_then(|(head, body)| {
            let key = Key::new(victim.key().to_vec()).ok()?;
            Some((self.context.evictions.evicting(&key, &head)?, Body::Bytes(body)))
        });
        let mut shard = lock.write();
        shard.entries[id as usize].as_ref().filter(|stored| stored.is(&victim))?;
        let backpressure = claim.map(|(demotion, body)| match incoming {
            Some(_) => demotion.deliver(body),
            None => demotion.deliver_unhurried(body),
        });
        self.remove(&mut shard, id);
        let mut usage = self.usage.lock();
        usage.evictions += u64::from(live);
        usage.expired += u64::from(!live);
        Some(Eviction { bytes: victim.cost(), backpressure })
    }

    fn reserve_up_to(&self, cost: u64) {
        let mut usage = self.usage.lock();
        usage.reserved = cost.min(usage.most_bytes().saturating_sub(usage.bytes));
    }

    /// Counts `entry` in place of the one that it replaces, if it fits.
    fn charge(
        &self,
        entry: &MemoryEntry,
        replaced: Option<&MemoryEntry>,
        holds_reservation: bool,
    ) -> bool {
        let mut usage = self.usage.lock();
        let bytes = usage.bytes - replaced.map_or(0, MemoryEntry::cost) + entry.cost();
        let objects = usage.objects + u64::from(replaced.is_none());
        let most_objects =
            usage.max_items.saturating_add(usage.excess_objects).min(u64::from(u32::MAX - 1));
        let reserved = if holds_reservation { 0 } else { usage.reserved };
        let fits = bytes <= usage.most_bytes().saturating_sub(reserved) && objects <= most_objects;
        if fits {
            usage.bytes = bytes;
            usage.body_bytes += entry.body_bytes();
            usage.body_bytes -= replaced.map_or(0, MemoryEntry::body_bytes);
            usage.objects = objects;
            usage.reserved = reserved;
        }
        fits
    }

    pub(super) fn remove(&self, shard: &mut MemoryShard, id: u32) {
        let Some(entry) = shard.remove(id) else { return };
        let mut usage = self.usage.lock();
        usage.bytes -= entry.cost();
        usage.body_bytes -= entry.body_bytes();
        usage.objects -= 1;
    }

    pub(super) fn remove_expired(&self, shard: &mut MemoryShard, id: u32) {
        self.remove(shard, id);
        self.usage.lock().expired += 1;
    }
}
