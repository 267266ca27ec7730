//! What a bounded store holds, in the order that it would go.

use std::collections::{BTreeMap, HashMap};

use crate::{Head, Key, Timestamp, Version};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Entry {
    pub cost: u64,
    pub version: Version,
    pub deadline: Option<Timestamp>,
    /// Whether its write is under way, so that it cannot be evicted yet.
    pub writing: bool,
    /// Its place among the writes.
    pub number: u64,
}

impl Entry {
    pub fn new(key: &Key, head: &Head) -> Self {
        let cost = head.size.saturating_add((key.as_bytes().len() + head.encoded_len()) as u64);
        Self { cost, version: head.version, deadline: head.deadline(), writing: false, number: 0 }
    }
}

#[derive(Default)]
pub(super) struct Index {
    entries: HashMap<Key, Entry>,
    by_age: BTreeMap<u64, Key>,
    by_deadline: BTreeMap<(Timestamp, u64), Key>,
    pub bytes: u64,
    /// Writes count up from the middle of the range, and what a scan finds counts down from it.
    writes: u64,
    finds: u64,
}

const MIDDLE: u64 = 1 << 63;

impl Index {
    pub fn objects(&self) -> u64 {
        self.entries.len() as u64
    }

    pub fn get(&self, key: &Key) -> Option<Entry> {
        self.entries.get(key).copied()
    }

    /// The number of the first write that a scan which begins now could miss.
    pub fn first_unfinished(&self) -> u64 {
        let writing = self.entries.values().filter(|entry| entry.writing);
        writing.map(|entry| entry.number).fold(self.next_number(), u64::min)
    }

    fn next_number(&self) -> u64 {
        MIDDLE + self.writes
    }

    pub fn add_newest(&mut self, key: &Key, entry: Entry) {
        self.set(key, Some(Entry { number: self.next_number(), ..entry }));
        self.writes += 1;
    }

    pub fn set(&mut self, key: &Key, entry: Option<Entry>) {
        if let Some(old) = self.entries.remove(key) {
            self.bytes -= old.cost;
            self.by_age.remove(&old.number);
            old.deadline.map(|deadline| self.by_deadline.remove(&(deadline, old.number)));
        }
        let Some(entry) = entry else { return };
        self.bytes += entry.cost;
        self.entries.insert(key.clone(), entry);
        if !entry.writing {
            self.by_age.insert(entry.number, key.clone());
            entry.deadline.map(|time| self.by_deadline.insert((time, entry.number), key.clone()));
        }
    }

    /// Takes in a scan that began at write number `began`. What was written since is kept as it is.
    pub fn reconcile(&mut self, mut found: HashMap<Key, Entry>, began: u64, now: Timestamp) {
        // A scan leaves out what has expired, which may still take up room.
        let is_gone = |key: &Key, entry: &Entry| {
            entry.number < began
                && !entry.writing
                && entry.deadline.is_none_or(|deadline| deadline > now)
                && !found.contains_key(key)
        };
        let gone = self.entries.iter().filter(|(key, entry)| is_gone(key, entry));
        for key in gone.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.set(&key, None);
        }
        found.retain(|key, _| !self.entries.contains_key(key));
        let mut new: Vec<_> = found.into_iter().collect();
        new.sort_by_key(|(_, entry)| (entry.version, entry.deadline));
        for (key, entry) in new.into_iter().rev() {
            self.finds += 1;
            self.set(&key, Some(Entry { number: MIDDLE - self.finds, ..entry }));
        }
    }

    pub fn expired(&self, now: Timestamp) -> Option<Key> {
        let ((deadline, _), key) = self.by_deadline.first_key_value()?;
        (*deadline <= now).then(|| key.clone())
    }

    pub fn oldest(&self, except: Option<&Key>) -> Option<Key> {
        self.by_age.values().find(|&key| Some(key) != except).cloned()
    }
}
