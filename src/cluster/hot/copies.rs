//! The holder's side of hot copies.
//!
//! A copy is served only while its owner's lease lasts, and is kept apart from the tiers, so none
//! outlives a restart or is ever demoted.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam::utils::CachePadded;
use foldhash::HashMap;
use parking_lot::RwLock;
use terrace_tiers::{Body, Head, Key, Labels, Want};

use crate::engine::{Hit, Source};

const SHARDS: usize = 16;
const READ_COUNTERS: usize = 1 << 14;
const OVERHEAD_BYTES: u64 = 320;

pub(in crate::cluster) struct HotCopies {
    shards: Box<[CachePadded<Shard>]>,
    shard_capacity: u64,
    /// Each holds part of a key's hash, the period of its reads, and their number.
    reads: Box<[AtomicU32]>,
    hot_after: u8,
    period: Duration,
    started: Instant,
    closed: AtomicBool,
}

#[derive(Default)]
struct Shard {
    copies: RwLock<Copies>,
    invalidations: AtomicU64,
}

#[derive(Default)]
struct Copies {
    by_key: HashMap<Key, HotCopy>,
    /// Every copy that `bytes` counts, with its end and cost, oldest first.
    order: VecDeque<(Key, Instant, u64)>,
    bytes: u64,
}

struct HotCopy {
    head: Head,
    body: Bytes,
    source: Source,
    expires: Option<Instant>,
    until: Instant,
}

/// Taken before asking the owner. An invalidation that overtakes the reply voids it.
#[derive(Clone, Copy)]
pub(in crate::cluster) struct Generation {
    invalidations: u64,
    asked: Instant,
}

impl HotCopies {
    /// A key is hot from its `hot_after`-th read within one `period`.
    pub fn new(capacity: u64, hot_after: u8, period: Duration) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Default::default()).collect(),
            shard_capacity: capacity / SHARDS as u64,
            reads: (0..READ_COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            hot_after,
            period,
            started: Instant::now(),
            closed: false.into(),
        }
    }

    pub fn is_on(&self) -> bool {
        self.shard_capacity > 0
    }

    /// Serves no copy from now on.
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    pub fn get(&self, key: &Key, want: Want, now: Instant) -> Option<Hit> {
        let copies = self.shard(key).copies.read();
        let copy =
            copies.by_key.get(key).filter(|copy| now < copy.until && !self.closed.load(SeqCst))?;
        Some(Hit {
            parts: None,
            head: copy.head.clone(),
            body: Body::Bytes(want.slice(copy.body.clone())),
            source: copy.source,
            size_known: true,
            ttl: copy.expires.map(|expires| expires - now),
        })
    }

    /// Counts a read, and gives the generation if that makes the key hot.
    pub fn count(&self, key: &Key, now: Instant) -> Option<Generation> {
        let period = (now - self.started).as_micros() / self.period.as_micros().max(1);
        let tag = ((key.stable_hash() >> 40) as u32 ^ period as u32) << 8;
        let counter = &self.reads[key.stable_hash() as usize % READ_COUNTERS];
        let before = u8::try_from(counter.load(Relaxed) ^ tag).unwrap_or(0);
        let reads = before.saturating_add(1);
        counter.store(tag | u32::from(reads), Relaxed);
        let invalidations = self.shard(key).invalidations.load(SeqCst);
        (reads >= self.hot_after).then_some(Generation { invalidations, asked: now })
    }

    /// Keeps `hit` for `lease`, if all of it is in memory.
    pub fn keep(&self, key: &Key, hit: &Hit, generation: Generation, lease: Duration) {
        let Body::Bytes(body) = &hit.body else { return };
        let labels = hit.head.labels.as_block();
        let cost = (key.as_bytes().len() + labels.len() + body.len()) as u64 + OVERHEAD_BYTES;
        let until = generation.asked.checked_add(hit.ttl.map_or(lease, |ttl| ttl.min(lease)));
        let fits = body.len() as u64 == hit.head.size && cost <= self.shard_capacity;
        let Some(until) = until.filter(|_| fits) else { return };
        // Each of these may be a slice of a much larger buffer.
        let Ok(key) = Key::new(key.as_bytes().to_vec()) else { return };
        let mut head = hit.head.clone();
        let body = Bytes::copy_from_slice(body);
        head.labels = Labels::from_block(Bytes::copy_from_slice(labels)).unwrap_or_default();
        let expires = hit.ttl.and_then(|ttl| generation.asked.checked_add(ttl));

        let shard = self.shard(&key);
        let mut copies = shard.copies.write();
        if shard.invalidations.load(SeqCst) == generation.invalidations {
            copies.order.push_back((key.clone(), until, cost));
            copies.bytes += cost;
            copies.by_key.insert(key, HotCopy { head, body, source: hit.source, expires, until });
            copies.trim(self.shard_capacity, generation.asked);
        }
    }

    pub fn invalidate(&self, key: &Key) {
        let shard = self.shard(key);
        let mut copies = shard.copies.write();
        shard.invalidations.fetch_add(1, SeqCst);
        copies.by_key.remove(key);
    }

    pub fn invalidate_all(&self) {
        for shard in &self.shards {
            let mut copies = shard.copies.write();
            shard.invalidations.fetch_add(1, SeqCst);
            *copies = Copies::default();
        }
    }

    /// Frees the copies whose leases have run out.
    pub fn expire(&self, now: Instant) {
        self.shards.iter().for_each(|shard| shard.copies.write().trim(self.shard_capacity, now));
    }

    pub fn bytes(&self) -> u64 {
        self.shards.iter().map(|shard| shard.copies.read().bytes).sum()
    }

    fn shard(&self, key: &Key) -> &Shard {
        &self.shards[(key.stable_hash() >> 32) as usize % SHARDS]
    }
}

impl Copies {
    fn trim(&mut self, capacity: u64, now: Instant) {
        while let Some((key, until, cost)) =
            self.order.pop_front_if(|(_, until, _)| self.bytes > capacity || *until <= now)
        {
            self.bytes -= cost;
            if self.by_key.get(&key).is_some_and(|copy| copy.until == until) {
                self.by_key.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEASE: Duration = Duration::from_secs(2);

    fn hit(ttl: Option<Duration>) -> Hit {
        let head = Head::new(Default::default(), 4, None);
        let body = Body::Bytes("body".into());
        Hit { head, body, parts: None, source: Source::Volume(0), size_known: true, ttl }
    }

    #[test]
    fn a_copy_ends_with_its_lease_or_its_ttl() {
        let key = Key::new("k").unwrap();
        let now = Instant::now();
        for (ttl, life) in [(None, LEASE), (Some(LEASE / 2), LEASE / 2)] {
            let hot = HotCopies::new(1 << 20, 2, Duration::MAX);
            assert!(hot.count(&key, now).is_none());
            hot.keep(&key, &hit(ttl), hot.count(&key, now).unwrap(), LEASE);
            assert!(hot.get(&key, Want::Whole, now + life - Duration::from_millis(1)).is_some());
            assert!(hot.get(&key, Want::Whole, now + life).is_none());
            hot.expire(now + life);
            assert_eq!(hot.bytes(), 0);
        }
    }

    #[test]
    fn an_invalidation_that_overtakes_the_reply_wins() {
        let hot = HotCopies::new(1 << 20, 1, LEASE);
        let key = Key::new("k").unwrap();
        let generation = hot.count(&key, Instant::now()).unwrap();
        hot.invalidate(&key);
        hot.keep(&key, &hit(None), generation, LEASE);
        assert!(hot.get(&key, Want::Whole, generation.asked).is_none());
    }

    #[test]
    fn a_stopping_node_serves_no_copy() {
        let hot = HotCopies::new(1 << 20, 1, LEASE);
        let key = Key::new("k").unwrap();
        let generation = hot.count(&key, Instant::now()).unwrap();
        hot.close();
        hot.keep(&key, &hit(None), generation, LEASE);
        assert!(hot.get(&key, Want::Whole, generation.asked).is_none());
    }

    #[test]
    fn the_capacity_holds() {
        let hot = HotCopies::new(64 << 10, 1, LEASE);
        let now = Instant::now();
        for key in (0..1000).map(|n| Key::new(n.to_string()).unwrap()) {
            hot.keep(&key, &hit(None), hot.count(&key, now).unwrap(), LEASE);
        }
        assert!((48 << 10..=64 << 10).contains(&hot.bytes()), "{}", hot.bytes());
    }
}
