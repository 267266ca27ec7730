//! One lock's worth of the memory tier.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::entry::{MemoryEntry, NEVER};
use crate::Timestamp;
use crate::eviction::{Admission, Evictor};

pub(super) struct MemoryShard {
    index: HashTable<u32>,
    /// By the evictor's ids.
    pub entries: Vec<Option<MemoryEntry>>,
    pub evictor: Evictor,
    hasher: RandomState,
    sweep_at: usize,
    /// No entry expires before this.
    earliest_deadline: Timestamp,
}

impl MemoryShard {
    pub fn new(evictor: Evictor) -> Self {
        Self {
            index: HashTable::new(),
            entries: Vec::new(),
            evictor,
            hasher: RandomState::default(),
            sweep_at: 0,
            earliest_deadline: NEVER,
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

    /// Looks at the next `steps` entries in turn, and removes those that have expired.
    pub fn sweep(&mut self, steps: usize, now: Timestamp, mut removed: impl FnMut(MemoryEntry)) {
        if now < self.earliest_deadline {
            return;
        }
        for _ in 0..steps.min(self.entries.len()) {
            self.sweep_at = (self.sweep_at + 1) % self.entries.len();
            if self.entries[self.sweep_at].as_ref().is_some_and(|entry| entry.deadline() <= now) {
                self.remove(self.sweep_at as u32).into_iter().for_each(&mut removed);
            }
        }
        if steps >= self.entries.len() {
            let deadlines = self.entries.iter().flatten().map(|entry| entry.deadline());
            self.earliest_deadline = deadlines.min().unwrap_or(NEVER);
        }
    }

    fn set(&mut self, id: u32, entry: MemoryEntry) {
        self.earliest_deadline = self.earliest_deadline.min(entry.deadline());
        self.entries[id as usize] = Some(entry);
    }
}
