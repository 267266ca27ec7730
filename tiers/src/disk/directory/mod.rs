//! The in-memory map from a key's hash to its record. It holds no keys.
//!
//! Beside the address, an entry has three hints that spare eviction and expiry any I/O: how the
//! object has been read, when it expires, and the size of its own file. Only a holder of the log's
//! lock adds, removes or describes entries.

mod deadline;
mod table;

use terrace_reuse::{ReadCounts, ShortMark};

use self::table::{DirectorySlot, Table};
use super::record::Address;
use super::retention;
use super::space::Footprint;
use crate::lock::SpreadLock;
use crate::{Clock, Timestamp};

pub(super) const SHARDS: usize = 256;
/// About how many slots [`Directory::run_from`] looks at.
const RUN_SLOTS: u64 = 64;

/// What the directory knows of one object.
#[derive(Clone, Copy)]
pub(super) struct DirectoryEntry {
    pub hash: u64,
    pub address: Address,
    /// About the space that its own file takes.
    pub body_bytes: u64,
    pub mark: ShortMark,
}

impl DirectoryEntry {
    fn of(slot: &DirectorySlot, shard: usize) -> Option<Self> {
        let address = slot.address()?;
        Some(Self {
            hash: slot.hash(shard),
            address,
            body_bytes: slot.body_bytes(),
            mark: slot.mark(),
        })
    }
}

/// Says where each object's record is. Its locks are never held across I/O.
pub(super) struct Directory {
    shards: Box<[SpreadLock<Table>]>,
}

fn shard_of(hash: u64) -> usize {
    (hash >> 56) as usize
}

impl Directory {
    pub fn new() -> Self {
        Self { shards: (0..SHARDS).map(|_| SpreadLock::default()).collect() }
    }

    pub fn clear(&self) {
        self.shards.iter().for_each(|shard| *shard.write() = Table::default());
    }

    fn shard(&self, hash: u64) -> &SpreadLock<Table> {
        &self.shards[shard_of(hash)]
    }

    /// The address of the current record, even if it has expired.
    pub fn get(&self, hash: u64) -> Option<Address> {
        self.shard(hash).read().find(hash)?.address()
    }

    pub fn entry(&self, hash: u64) -> Option<DirectoryEntry> {
        DirectoryEntry::of(self.shard(hash).read().find(hash)?, shard_of(hash))
    }

    /// The address, unless the object is known to have expired. With `counts`, it counts a read.
    pub fn get_live(
        &self,
        hash: u64,
        clock: &dyn Clock,
        counts: Option<&ReadCounts>,
    ) -> Option<Address> {
        let table = self.shard(hash).read();
        let slot = table.find(hash)?;
        if table.deadline(slot).is_some_and(|deadline| deadline <= clock.now()) {
            return None;
        }
        if let Some(mark) = counts.and_then(|counts| retention::reread(counts, slot.mark())) {
            slot.set_mark(mark);
        }
        slot.address()
    }

    /// Points `hash` at `address`, and gives its former address. `mark` is given its former mark.
    pub fn insert(
        &self,
        hash: u64,
        address: Address,
        footprint: Footprint,
        now: Timestamp,
        mark: impl FnOnce(Option<ShortMark>) -> ShortMark,
    ) -> Option<Address> {
        let mut table = self.shard(hash).write();
        let old = table.find_mut(hash);
        let mut slot = DirectorySlot::new(hash, address, mark(old.as_ref().map(|old| old.mark())));
        slot.set_body_bytes(footprint.body_bytes);
        let former = old.as_ref().and_then(|old| old.address());
        match old {
            Some(old) => *old = slot,
            None => table.insert(slot),
        }
        if let Some(deadline) = footprint.deadline {
            table.set_deadline(hash, deadline, now);
        }
        former
    }

    /// Adds what a snapshot does not keep to the entry of `hash`, if it is still at `address`.
    pub fn describe(&self, hash: u64, address: Address, footprint: Footprint, now: Timestamp) {
        let mut table = self.shard(hash).write();
        if let Some(slot) = table.find_mut(hash).filter(|slot| slot.address() == Some(address)) {
            slot.set_body_bytes(footprint.body_bytes);
            footprint
                .deadline
                .into_iter()
                .for_each(|deadline| table.set_deadline(hash, deadline, now));
        }
    }

    pub fn remove(&self, hash: u64) -> Option<Address> {
        self.shard(hash).write().remove(hash)?.address()
    }

    /// Up to `most` of the entries in one shard.
    pub fn entries(&self, shard: usize, most: usize) -> Vec<DirectoryEntry> {
        let table = self.shards[shard].read();
        table.slots.iter().filter_map(|slot| DirectoryEntry::of(slot, shard)).take(most).collect()
    }

    /// Every entry. It takes one shard at a time, so entries may be changed along the way.
    pub fn all_entries(&self) -> impl Iterator<Item = DirectoryEntry> {
        (0..SHARDS).flat_map(|shard| self.entries(shard, usize::MAX))
    }

    /// Fills an empty shard from a snapshot, and gives the entries that it took.
    pub fn restore(&self, shard: usize, mut entries: Vec<DirectoryEntry>) -> Vec<DirectoryEntry> {
        let mut table = self.shards[shard].write();
        table.rebuild(entries.len());
        entries.retain(|entry| {
            let is_new = shard_of(entry.hash) == shard && table.find(entry.hash).is_none();
            if is_new {
                table.insert(DirectorySlot::new(entry.hash, entry.address, entry.mark));
            }
            is_new
        });
        entries
    }

    /// Removes the expired entries of one shard, and gives them and the number of slots it read.
    pub fn take_expired(&self, shard: usize, now: Timestamp) -> (Vec<DirectoryEntry>, usize) {
        let table = self.shards[shard].read();
        if table.earliest.is_none_or(|earliest| earliest > now) {
            return (Vec::new(), 0);
        }
        let mut expired = Vec::new();
        let mut earliest = None;
        for slot in &table.slots {
            match table.deadline(slot) {
                Some(deadline) if deadline <= now => {
                    expired.extend(DirectoryEntry::of(slot, shard))
                }
                deadline => earliest = earliest.into_iter().chain(deadline).min(),
            }
        }
        let slots = table.slots.len();
        drop(table);
        for entry in &expired {
            self.remove(entry.hash);
        }
        self.shards[shard].write().earliest = earliest;
        (expired, slots)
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
            let hash = slot.hash(shard_of(first));
            match slot.address() {
                None if index >= end => break,
                Some(_) if (first..=last).contains(&hash) => hashes.push(hash),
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
            let mark = |_| ShortMark::default();
            let old = directory.insert(
                hash,
                Address(hash << 1),
                Footprint::default(),
                Timestamp(0),
                mark,
            );
            assert_eq!(old, None);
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
