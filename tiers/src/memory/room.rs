//! Making room in the memory tier's budget.

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::SemaphorePermit;

use super::Memory;
use super::entry::MemoryEntry;
use super::shard::MemoryShard;
use crate::eviction::{Admission, Algorithm};
use crate::lock::SpreadLock;
use crate::{Body, Error, ErrorKind, Key, Result};

/// The entries that each put checks for expiry.
const SWEEP_STEPS: usize = 4;
/// The evictions that a put makes before it waits for their demotions to drain.
pub(super) const BATCH: usize = 1 << 10;
/// The evictions that a put tries before it gives up the version that it replaces.
const PATIENT_ROUNDS: usize = 1 << 14;

/// Ends when the queue that a demotion joined has room.
type Backpressure = BoxFuture<'static, ()>;

#[derive(Default)]
pub(super) struct MemoryUsage {
    pub bytes: u64,
    pub objects: u64,
    pub evictions: u64,
    /// Room that a large put has made so far, which small ones would otherwise take as it waits.
    reserved: u64,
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
        if entry.cost() > self.options.capacity || self.options.max_items == Some(0) {
            let cause = "the object is larger than the whole tier";
            return Some(Err(Error::new(ErrorKind::TooLarge, cause)));
        }
        let home = self.shard_of(key);
        let now = self.context.clock.now();
        for round in *rounds..*rounds + BATCH {
            let mut shard = self.shards[home].write();
            shard.sweep(SWEEP_STEPS, now, |expired| self.refund(&expired));
            let old = shard.find(key.as_bytes()).map(|(id, old)| (id, old.cost()));
            let admission = *admission
                .get_or_insert_with(|| shard.evictor.admit(key.stable_hash(), entry.cost()));
            if self.charge(entry.cost(), old.map(|(_, cost)| cost), reservation.is_some()) {
                match old {
                    Some((id, _)) => shard.replace(id, entry.clone()),
                    None => shard.insert(entry.clone(), admission),
                }
                return Some(Ok(()));
            }
            // Two growing objects could each wait for ever for the room of the other's old version.
            if let Some((id, _)) = old.filter(|_| round >= PATIENT_ROUNDS) {
                self.remove(&mut shard, id);
            }
            drop(shard);
            if self.options.eviction != Algorithm::None {
                // Taking turns spreads the room for a large object over all the shards.
                let from = &self.shards[(home + round) % self.shards.len()];
                *backpressure = self.evict_one(from, key).or(backpressure.take());
            } else if round == 0 {
                for shard in &self.shards {
                    shard.write().sweep(usize::MAX, now, |expired| self.refund(&expired));
                }
            } else {
                let cause = "the tier is full, and its eviction is \"none\"";
                return Some(Err(Error::new(ErrorKind::Full, cause)));
            }
        }
        *rounds += BATCH;
        None
    }

    /// Evicts by the steps of [`EvictionSink`](crate::EvictionSink), to make room for `incoming`.
    fn evict_one(&self, lock: &SpreadLock<MemoryShard>, incoming: &Key) -> Option<Backpressure> {
        let victim = {
            let mut shard = lock.write();
            shard.evictor.victim().and_then(|id| Some((id, shard.entries[id as usize].clone()?)))
        };
        let Some((id, victim)) = victim else {
            // Other writers hold the remaining victims, for a moment.
            std::thread::yield_now();
            return None;
        };
        if victim.key() == incoming.as_bytes() {
            return None;
        }
        let live = self.is_live(&victim);
        let claim = victim.open().ok().filter(|_| live).and_then(|(head, body)| {
            let key = Key::new(victim.key().to_vec()).ok()?;
            Some((self.context.evictions.evicting(&key, &head)?, body))
        });
        let mut shard = lock.write();
        shard.entries[id as usize].as_ref().filter(|stored| stored.is(&victim))?;
        let backpressure = claim.map(|(demotion, body)| demotion.deliver(Body::Bytes(body)));
        self.remove(&mut shard, id);
        self.usage.lock().evictions += u64::from(live);
        backpressure
    }

    fn reserve_up_to(&self, cost: u64) {
        let mut usage = self.usage.lock();
        usage.reserved = cost.min(self.options.capacity - usage.bytes);
    }

    /// Counts an entry in place of one that cost `replaced`, if it fits.
    fn charge(&self, cost: u64, replaced: Option<u64>, holds_reservation: bool) -> bool {
        let mut usage = self.usage.lock();
        let bytes = usage.bytes - replaced.unwrap_or(0) + cost;
        let objects = usage.objects + u64::from(replaced.is_none());
        let most_objects = self.options.max_items.unwrap_or(u64::MAX).min(u64::from(u32::MAX - 1));
        let reserved = if holds_reservation { 0 } else { usage.reserved };
        let fits = bytes <= self.options.capacity - reserved && objects <= most_objects;
        if fits {
            (usage.bytes, usage.objects, usage.reserved) = (bytes, objects, reserved);
        }
        fits
    }

    fn refund(&self, entry: &MemoryEntry) {
        let mut usage = self.usage.lock();
        usage.bytes -= entry.cost();
        usage.objects -= 1;
    }

    pub(super) fn remove(&self, shard: &mut MemoryShard, id: u32) {
        shard.remove(id).iter().for_each(|entry| self.refund(entry));
    }
}
