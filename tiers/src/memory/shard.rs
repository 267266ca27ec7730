//! One lock's worth of the memory tier.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::entry::MemoryEntry;
use crate::Timestamp;
use crate::eviction::{Admission, Evictor, ExpiryIndex};

pub(super) struct MemoryShard {
    index: HashTable<u32>,
    /// By the evictor's ids.
    pub entries: Vec<Option<MemoryEntry>>,
    pub evictor: Evictor,
    hasher: RandomState,
    pub expiry: ExpiryIndex,
}

impl MemoryShard {
    pub fn new(evictor: Evictor) -> Self {
        Self {
            index: HashTable::new(),
            entries: Vec::new(),
            evictor,
            hasher: RandomState::default(),
            expiry: ExpiryIndex::default(),
        }
    }

    pub fn find(&self, key: &[u8]) -> Option<(u32, &MemoryEntry)> {
        let entry = |id: u32| self.entries[id as usize].as_ref();
        let matches = |&id: &u32| entry(id).is_some_and(|entry| entry.key() == key);
        let id = *self.index.find(self.hasher.hash_one(key), matches)?;
        Some((id, entry(id)?))
    }

    pub fn insert(&mut self, entry: MemoryEntry, admission: Admission) {
        let id = self.evictor.insert(admission);
        let hash = self.hasher.hash_one(entry.key());
        if id as usize == self.entries.len() {
            self.entries.push(None);
        }
        self.set(id, entry);
        let Self { index, entries, hasher, .. } = self;
        let rehash =
            |&id: &u32| entries[id as usize].as_ref().map_or(0, |e| hasher.hash_one(e.key()));
        index.insert_unique(hash, id, rehash);
    }

    pub fn replace(&mut self, id: u32, entry: MemoryEntry) {
        self.evictor.replace(id, entry.cost());
        self.set(id, entry);
    }

    pub fn remove(&mut self, id: u32) -> Option<MemoryEntry> {
        let entry = self.entries[id as usize].take()?;
        if let Ok(found) =
            self.index.find_entry(self.hasher.hash_one(entry.key()), |&other| other == id)
        {
            found.remove();
        }
        self.evictor.remove(id);
        Some(entry)
    }

    /// The ids of a few entries that have expired, or `None` if no more can have.
    pub fn take_expired(&mut self, now: Timestamp) -> Option<Vec<u32>> {
        self.expiry.take_due(now, |id| Some(self.entries.get(id)?.as_ref()?.deadline()))
    }

    fn set(&mut self, id: u32, entry: MemoryEntry) {
        self.expiry.note(id, entry.deadline());
        self.entries[id as usize] = Some(entry);
    }
}
