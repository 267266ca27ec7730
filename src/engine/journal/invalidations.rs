//! What one provider is known to hold wrongly.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use terrace_tiers::{Key, Version};

/// How long a write that timed out is expected to be able to land.
const LATE_WRITE_WINDOW: Duration = Duration::from_secs(30);
const MAX_TIMED_OUT_WRITES: usize = 4096;
const OVERHEAD_BYTES: u64 = 128;

/// One change to the invalidations.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum JournalEntry {
    /// The provider may hold the key in a version below this one.
    Pending(Key, Version),
    /// It no longer does.
    Confirmed(Key, Version),
    /// Everything below this version may be stale there.
    Floor(Version),
}

#[derive(Debug, Clone, Copy)]
struct Invalidation {
    below: Version,
    /// The provider has made the change, but a write that timed out may yet undo it.
    confirmed: bool,
}

#[derive(Default)]
pub(super) struct Invalidations {
    by_key: HashMap<Key, Invalidation>,
    bytes: u64,
    floor: Version,
    /// Until when each may still land.
    timed_out_writes: HashMap<Key, Instant>,
    /// Stands in for the timed-out writes that did not fit.
    any_key_until: Option<Instant>,
}

impl Invalidations {
    pub fn apply(&mut self, entry: &JournalEntry) {
        match entry {
            JournalEntry::Pending(key, below) => {
                let below = self.pending(key).max(Some(*below)).unwrap_or(*below);
                if self
                    .by_key
                    .insert(key.clone(), Invalidation { below, confirmed: false })
                    .is_none()
                {
                    self.bytes += cost(key);
                }
            }
            JournalEntry::Confirmed(key, version) => {
                if self.pending(key).is_some_and(|below| below <= *version) {
                    self.by_key.remove(key);
                    self.bytes -= cost(key);
                }
            }
            JournalEntry::Floor(floor) => {
                self.floor = self.floor.max(*floor);
                self.by_key.retain(|_, invalidation| invalidation.below > *floor);
                self.bytes = self.by_key.keys().map(cost).sum();
            }
        }
    }

    /// The entries that rebuild these.
    pub fn entries(&self) -> impl Iterator<Item = JournalEntry> {
        let floor = (self.floor != Version::UNKNOWN).then_some(JournalEntry::Floor(self.floor));
        floor.into_iter().chain(
            self.by_key
                .iter()
                .map(|(key, invalidation)| JournalEntry::Pending(key.clone(), invalidation.below)),
        )
    }

    /// The one entry that replaces every invalidation, once they pass `limit` bytes.
    pub fn collapse(&self, limit: u64) -> Option<JournalEntry> {
        let by_key = (self.bytes > limit).then_some(&self.by_key)?;
        let highest = by_key.values().map(|invalidation| invalidation.below).max()?;
        // A floor always rises, which voids the marks of the copies made under the one before.
        let raised = self.floor().map_or(highest, |floor| highest.max(floor.successor()));
        Some(JournalEntry::Floor(raised))
    }

    pub fn floor(&self) -> Option<Version> {
        (self.floor != Version::UNKNOWN).then_some(self.floor)
    }

    pub fn lift_floor(&mut self) {
        self.floor = Version::UNKNOWN;
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn is_clean(&self) -> bool {
        self.by_key.is_empty() && self.floor == Version::UNKNOWN
    }

    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    /// The version below which `key` must still be removed.
    pub fn pending(&self, key: &Key) -> Option<Version> {
        self.by_key.get(key).map(|invalidation| invalidation.below)
    }

    /// The lowest version of `key` to believe, the floor aside, or `None` to believe none.
    pub fn trusted_from(&self, key: &Key) -> Option<Version> {
        match self.by_key.get(key) {
            None => Some(Version::UNKNOWN),
            Some(invalidation) => invalidation.confirmed.then_some(invalidation.below),
        }
    }

    pub fn confirm_for_now(&mut self, key: &Key, version: Version) {
        if let Some(invalidation) = self.by_key.get_mut(key) {
            invalidation.confirmed |= invalidation.below <= version;
        }
    }

    pub fn write_timed_out(&mut self, key: &Key) {
        let now = Instant::now();
        self.timed_out_writes.retain(|_, until| *until > now);
        if self.timed_out_writes.len() < MAX_TIMED_OUT_WRITES {
            self.timed_out_writes.insert(key.clone(), now + LATE_WRITE_WINDOW);
        } else {
            self.any_key_until = Some(now + LATE_WRITE_WINDOW);
        }
    }

    /// Whether a write of `key` that timed out may still land.
    pub fn may_be_overwritten(&self, key: &Key) -> bool {
        let until = self.timed_out_writes.get(key).copied().max(self.any_key_until);
        until.is_some_and(|until| until > Instant::now())
    }

    /// Whether asking the provider to remove `key` now would get anywhere.
    pub fn is_due(&self, key: &Key) -> bool {
        self.by_key
            .get(key)
            .is_some_and(|invalidation| !(invalidation.confirmed && self.may_be_overwritten(key)))
    }

    pub fn due(&self, limit: usize, keep: impl Fn(&Key) -> bool) -> Vec<Key> {
        self.by_key
            .keys()
            .filter(|key| self.is_due(key) && keep(key))
            .take(limit)
            .cloned()
            .collect()
    }
}

fn cost(key: &Key) -> u64 {
    key.as_bytes().len() as u64 + OVERHEAD_BYTES
}
