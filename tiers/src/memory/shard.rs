//! One lock's worth of the memory tier.

use std::hash::BuildHasher;

use bytes::{Buf, BufMut, Bytes};
use foldhash::fast::RandomState;
use futures::TryStreamExt;
use hashbrown::HashTable;

use crate::eviction::{Admission, Evictor};
use crate::{ByteStream, Head, Key, Result, Timestamp};

/// What an object costs beside its key, head and body: its slots in the index, the entries, the
/// eviction order and a ghost list, and the allocator's share.
const OVERHEAD_BYTES: u64 = 176;
const NEVER: Timestamp = Timestamp(u64::MAX);

/// What an object counts as, if its key, head and body take `bytes`.
pub(crate) fn cost(bytes: u64) -> u64 {
    bytes + 2 + OVERHEAD_BYTES
}

/// One object in one allocation: the key's length (`u16`), key, encoded head and body.
#[derive(Clone)]
pub(super) struct Entry {
    data: Bytes,
    pub deadline: Timestamp,
}

impl Entry {
    pub fn new(key: &Key, head: &Head, body: &[u8]) -> Self {
        let mut data = Self::begin(key, head);
        data.put_slice(body);
        Self::finish(head, data)
    }

    /// Builds an entry with no second copy of a large body.
    pub async fn from_stream(key: &Key, head: &Head, mut body: ByteStream) -> Result<Self> {
        let mut data = Self::begin(key, head);
        while let Some(chunk) = body.try_next().await? {
            data.put_slice(&chunk);
        }
        Ok(Self::finish(head, data))
    }

    fn begin(key: &Key, head: &Head) -> Vec<u8> {
        let key = key.as_bytes();
        let mut data = Vec::with_capacity(2 + key.len() + head.encoded_len() + head.size as usize);
        data.put_u16_le(key.len() as u16);
        data.put_slice(key);
        head.encode(&mut data);
        data
    }

    fn finish(head: &Head, data: Vec<u8>) -> Self {
        Self { data: data.into(), deadline: head.deadline().unwrap_or(NEVER) }
    }

    pub fn cost(&self) -> u64 {
        cost(self.data.len() as u64 - 2)
    }

    pub fn key(&self) -> &[u8] {
        let mut data = &self.data[..];
        let length = data.get_u16_le().into();
        &data[..length]
    }

    pub fn expires(&self) -> bool {
        self.deadline != NEVER
    }

    /// The head and the body, which share the entry's allocation.
    pub fn open(self) -> Result<(Head, Bytes)> {
        let key_end = 2 + self.key().len();
        let mut rest = self.data;
        rest.advance(key_end);
        Ok((Head::decode(&mut rest)?, rest))
    }

    /// Whether both are one stored version. A held clone keeps its address from being reused.
    pub fn is(&self, other: &Self) -> bool {
        self.data.as_ptr() == other.data.as_ptr()
    }
}

pub(super) struct Shard {
    index: HashTable<u32>,
    /// By the evictor's ids.
    pub entries: Vec<Option<Entry>>,
    pub evictor: Evictor,
    hasher: RandomState,
    sweep_at: usize,
    /// No entry expires before this.
    earliest_deadline: Timestamp,
}

impl Shard {
    pub fn new(evictor: Evictor) -> Self {
        let (index, entries, hasher) = Default::default();
        Self { index, entries, evictor, hasher, sweep_at: 0, earliest_deadline: NEVER }
    }

    pub fn find(&self, key: &[u8]) -> Option<(u32, &Entry)> {
        let entry = |id: u32| self.entries[id as usize].as_ref();
        let matches = |&id: &u32| entry(id).is_some_and(|entry| entry.key() == key);
        let id = *self.index.find(self.hasher.hash_one(key), matches)?;
        Some((id, entry(id)?))
    }

    pub fn insert(&mut self, entry: Entry, admission: Admission) {
        let (id, hash) = (self.evictor.insert(admission), self.hasher.hash_one(entry.key()));
        if id as usize == self.entries.len() {
            self.entries.push(None);
        }
        self.set(id, entry);
        let Self { index, entries, hasher, .. } = self;
        let rehash =
            |&id: &u32| entries[id as usize].as_ref().map_or(0, |e| hasher.hash_one(e.key()));
        index.insert_unique(hash, id, rehash);
    }

    pub fn replace(&mut self, id: u32, entry: Entry) {
        self.evictor.replace(id, entry.cost());
        self.set(id, entry);
    }

    pub fn remove(&mut self, id: u32) -> Option<Entry> {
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
    pub fn sweep(&mut self, steps: usize, now: Timestamp, mut removed: impl FnMut(Entry)) {
        if now < self.earliest_deadline {
            return;
        }
        for _ in 0..steps.min(self.entries.len()) {
            self.sweep_at = (self.sweep_at + 1) % self.entries.len();
            if self.entries[self.sweep_at].as_ref().is_some_and(|entry| entry.deadline <= now) {
                self.remove(self.sweep_at as u32).into_iter().for_each(&mut removed);
            }
        }
        if steps >= self.entries.len() {
            let deadlines = self.entries.iter().flatten().map(|entry| entry.deadline);
            self.earliest_deadline = deadlines.min().unwrap_or(NEVER);
        }
    }

    fn set(&mut self, id: u32, entry: Entry) {
        self.earliest_deadline = self.earliest_deadline.min(entry.deadline);
        self.entries[id as usize] = Some(entry);
    }
}
