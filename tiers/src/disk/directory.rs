//! The in-memory map from a key's hash to its record: 16 bytes a slot, and no keys.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::record::Address;
use crate::lock::SpreadLock;

pub(super) const SHARDS: usize = 256;
const REFERENCED: u64 = 1;
/// A table is rebuilt at the middle load when it leaves the outer two, all in percent. So an
/// object costs 19 to 24 bytes while the tier grows, and at most 30 while it shrinks.
const LOADS: [usize; 3] = [54, 68, 85];
/// About how many slots [`Directory::run_from`] looks at.
const RUN_SLOTS: u64 = 64;

#[derive(Default)]
struct DirectorySlot {
    hash: u64,
    /// An [`Address`] and the referenced bit, or 0 if the slot is empty.
    bits: AtomicU64,
}

impl DirectorySlot {
    fn place(&self) -> Option<Address> {
        let bits = self.bits.load(Relaxed);
        (bits != 0).then_some(Address(bits & !REFERENCED))
    }
}

/// Linear probing over any number of slots, so that it can grow in small steps. Home slots rise
/// with the hash, which gives listing an order that outlasts a rebuild.
#[derive(Default)]
struct Table {
    slots: Box<[DirectorySlot]>,
    len: usize,
}

impl Table {
    fn home(&self, hash: u64) -> usize {
        ((u128::from(hash << 8) * self.slots.len() as u128) >> 64) as usize
    }

    fn after(&self, index: usize) -> usize {
        if index + 1 == self.slots.len() { 0 } else { index + 1 }
    }

    /// The slot that holds `hash`, or else the empty one where it belongs.
    fn probe(&self, hash: u64) -> Result<usize, usize> {
        let mut index = self.home(hash);
        while let Some(slot) = self.slots.get(index).filter(|slot| slot.place().is_some()) {
            if slot.hash == hash {
                return Ok(index);
            }
            index = self.after(index);
        }
        Err(index)
    }

    fn find(&self, hash: u64) -> Option<&DirectorySlot> {
        self.probe(hash).ok().map(|index| &self.slots[index])
    }

    fn rebuild(&mut self, entries: usize) {
        let fresh =
            (0..(entries * 100).div_ceil(LOADS[1])).map(|_| DirectorySlot::default()).collect();
        for slot in std::mem::replace(&mut self.slots, fresh) {
            if slot.place().is_some() {
                let (Ok(index) | Err(index)) = self.probe(slot.hash);
                self.slots[index] = slot;
            }
        }
    }

    fn insert(&mut self, hash: u64, bits: u64) -> Option<Address> {
        if (self.len + 1) * 100 > self.slots.len() * LOADS[2] && self.find(hash).is_none() {
            self.rebuild(self.len + 1);
        }
        let (Ok(index) | Err(index)) = self.probe(hash);
        let old =
            std::mem::replace(&mut self.slots[index], DirectorySlot { hash, bits: bits.into() });
        self.len += usize::from(old.place().is_none());
        old.place()
    }

    fn remove(&mut self, hash: u64) -> Option<Address> {
        let mut gap = self.probe(hash).ok()?;
        let old = std::mem::take(&mut self.slots[gap]);
        let size = self.slots.len();
        let mut index = self.after(gap);
        while self.slots[index].place().is_some() {
            let behind = |other: usize| (index + size - other) % size;
            if behind(self.home(self.slots[index].hash)) >= behind(gap) {
                self.slots.swap(gap, index);
                gap = index;
            }
            index = self.after(index);
        }
        self.len -= 1;
        if self.len * 100 < size * LOADS[0] {
            self.rebuild(self.len);
        }
        old.place()
    }
}

/// Says where each object's record is. Its locks are never held across I/O.
pub(super) struct Directory {
    shards: Box<[SpreadLock<Table>]>,
}

impl Directory {
    pub fn new() -> Self {
        Self { shards: (0..SHARDS).map(|_| SpreadLock::default()).collect() }
    }

    fn shard(&self, hash: u64) -> &SpreadLock<Table> {
        &self.shards[(hash >> 56) as usize]
    }

    pub fn get(&self, hash: u64) -> Option<Address> {
        self.shard(hash).read().find(hash)?.place()
    }

    /// Does [`get`](Self::get), and notes that the object is in use.
    pub fn touch(&self, hash: u64) -> Option<Address> {
        let table = self.shard(hash).read();
        let slot = table.find(hash)?;
        if slot.bits.load(Relaxed) & REFERENCED == 0 {
            slot.bits.fetch_or(REFERENCED, Relaxed);
        }
        slot.place()
    }

    pub fn is_referenced(&self, hash: u64) -> bool {
        let table = self.shard(hash).read();
        table.find(hash).is_some_and(|slot| slot.bits.load(Relaxed) & REFERENCED != 0)
    }

    /// Points `hash` at `place`, and gives its former place.
    pub fn insert(&self, hash: u64, place: Address, referenced: bool) -> Option<Address> {
        self.shard(hash).write().insert(hash, place.0 | u64::from(referenced))
    }

    pub fn remove(&self, hash: u64) -> Option<Address> {
        self.shard(hash).write().remove(hash)
    }

    /// The hash, place and referenced bit of every entry in one shard.
    pub fn entries(&self, shard: usize) -> Vec<(u64, Address, bool)> {
        let entry = |slot: &DirectorySlot| {
            Some((slot.hash, slot.place()?, slot.bits.load(Relaxed) & REFERENCED != 0))
        };
        self.shards[shard].read().slots.iter().filter_map(entry).collect()
    }

    /// Fills an empty shard with what [`entries`](Self::entries) gave.
    pub fn restore(&self, shard: usize, entries: &[(u64, Address, bool)]) {
        let mut table = self.shards[shard].write();
        table.rebuild(entries.len());
        for &(hash, place, referenced) in entries {
            table.insert(hash, place.0 | u64::from(referenced));
        }
    }

    /// The next few hashes from `first` on, in order, and where the run after them starts.
    pub fn run_from(&self, first: u64) -> (Vec<u64>, Option<u64>) {
        let table = self.shard(first).read();
        let size = table.slots.len();
        let width = (RUN_SLOTS << 56) / (size as u64).max(RUN_SLOTS);
        let last = first.saturating_add(width).min(first | u64::MAX >> 8);
        let start = table.home(first);
        let end = table.home(last);
        let mut hashes = Vec::new();
        for index in start..start + size {
            let slot = &table.slots[index % size];
            match slot.place() {
                None if index >= end => break,
                Some(_) if (first..=last).contains(&slot.hash) => hashes.push(slot.hash),
                _ => {}
            }
        }
        hashes.sort_unstable();
        (hashes, last.checked_add(1))
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn every_fill_level_keeps_its_entries_within_32_bytes_each() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut hashes: Vec<u64> = (0..5000).map(|_| random.random::<u64>() >> 8).collect();
        let directory = Directory::new();
        let bytes = || size_of_val(&*directory.shards[0].read().slots);
        for (held, &hash) in hashes.iter().enumerate() {
            assert_eq!(directory.insert(hash, Address(hash << 1), false), None);
            assert!(bytes() <= 24 * (held + 1) + 16);
        }
        while let Some(hash) = hashes.pop() {
            assert_eq!(directory.remove(hash), Some(Address(hash << 1)));
            assert!(bytes() <= 32 * hashes.len());
            if hashes.len().is_multiple_of(500) {
                let mut listed = Vec::new();
                let mut cursor = Some(0);
                while let Some(first) = cursor {
                    let (run, next) = directory.run_from(first);
                    listed.extend(run);
                    cursor = next;
                }
                let mut sorted = hashes.clone();
                sorted.sort_unstable();
                assert_eq!(listed, sorted);
            }
        }
    }
}
