//! What one provider is known to hold wrongly.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use terrace_tiers::{Key, Version};

/// How long a write that timed out is expected to be able to land.
const DOUBT: Duration = Duration::from_secs(30);
const MAX_DOUBTS: usize = 4096;
const NOTE_OVERHEAD_BYTES: u64 = 128;

/// One step in a ledger's history.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Entry {
    /// The provider may hold the key in a version below this one.
    Note(Key, Version),
    /// It no longer does.
    Settled(Key, Version),
    /// Everything below this version may be stale there.
    Floor(Version),
}

#[derive(Debug, Clone, Copy)]
struct Note {
    below: Version,
    /// The provider has made the change, but a write that timed out may yet undo it.
    confirmed: bool,
}

#[derive(Default)]
pub(super) struct Ledger {
    notes: HashMap<Key, Note>,
    bytes: u64,
    floor: Version,
    doubts: HashMap<Key, Instant>,
    /// Stands in for the doubts that did not fit.
    all_in_doubt_until: Option<Instant>,
}

impl Ledger {
    pub fn apply(&mut self, entry: &Entry) {
        match entry {
            Entry::Note(key, below) => {
                let below = self.owed(key).max(Some(*below)).unwrap_or(*below);
                if self.notes.insert(key.clone(), Note { below, confirmed: false }).is_none() {
                    self.bytes += cost(key);
                }
            }
            Entry::Settled(key, version) => {
                if self.owed(key).is_some_and(|below| below <= *version) {
                    self.notes.remove(key);
                    self.bytes -= cost(key);
                }
            }
            Entry::Floor(floor) => {
                self.floor = self.floor.max(*floor);
                self.notes.retain(|_, note| note.below > *floor);
                self.bytes = self.notes.keys().map(cost).sum();
            }
        }
    }

    /// The entries that rebuild this ledger.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let floor = (self.floor != Version::UNKNOWN).then_some(Entry::Floor(self.floor));
        floor
            .into_iter()
            .chain(self.notes.iter().map(|(key, note)| Entry::Note(key.clone(), note.below)))
    }

    /// The one entry that replaces every note, once they pass `limit` bytes.
    pub fn collapse(&self, limit: u64) -> Option<Entry> {
        let notes = (self.bytes > limit).then_some(&self.notes)?;
        notes.values().map(|note| note.below).max().map(Entry::Floor)
    }

    pub fn is_clean(&self) -> bool {
        self.notes.is_empty() && self.floor == Version::UNKNOWN
    }

    pub fn len(&self) -> usize {
        self.notes.len()
    }

    /// The version below which `key` must still be removed.
    pub fn owed(&self, key: &Key) -> Option<Version> {
        self.notes.get(key).map(|note| note.below)
    }

    /// The lowest version of `key` to believe, or `None` to believe none.
    pub fn trusted_from(&self, key: &Key) -> Option<Version> {
        match self.notes.get(key) {
            None => Some(self.floor),
            Some(note) => note.confirmed.then(|| note.below.max(self.floor)),
        }
    }

    pub fn confirm_in_doubt(&mut self, key: &Key, version: Version) {
        if let Some(note) = self.notes.get_mut(key) {
            note.confirmed |= note.below <= version;
        }
    }

    pub fn doubt(&mut self, key: &Key) {
        let now = Instant::now();
        self.doubts.retain(|_, until| *until > now);
        if self.doubts.len() < MAX_DOUBTS {
            self.doubts.insert(key.clone(), now + DOUBT);
        } else {
            self.all_in_doubt_until = Some(now + DOUBT);
        }
    }

    pub fn is_in_doubt(&self, key: &Key) -> bool {
        let until = self.doubts.get(key).copied().max(self.all_in_doubt_until);
        until.is_some_and(|until| until > Instant::now())
    }

    /// Whether asking the provider to remove `key` now would get anywhere.
    pub fn is_due(&self, key: &Key) -> bool {
        self.notes.get(key).is_some_and(|note| !(note.confirmed && self.is_in_doubt(key)))
    }

    pub fn due(&self, limit: usize) -> Vec<Key> {
        self.notes.keys().filter(|key| self.is_due(key)).take(limit).cloned().collect()
    }
}

fn cost(key: &Key) -> u64 {
    key.as_bytes().len() as u64 + NOTE_OVERHEAD_BYTES
}
