//! One volume's part of the journal.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use foldhash::HashSet;
use parking_lot::Mutex;
use terrace_tiers::{Key, Version};

use super::invalidations::{Invalidations, JournalEntry};
use super::{Batch, codec};

/// The keys whose invalidations were confirmed since [`VolumeLog::watch`].
type Confirmed = Mutex<HashSet<Key>>;

pub(in crate::engine) struct VolumeLog {
    pub(super) provider: String,
    pub(super) invalidations: Mutex<Invalidations>,
    /// Lets reads skip the lock.
    pub(super) clean: AtomicBool,
    limit_bytes: u64,
    watchers: Mutex<Vec<Weak<Confirmed>>>,
    batch: Arc<Mutex<Batch>>,
}

impl VolumeLog {
    pub(super) fn new(
        provider: String,
        invalidations: Invalidations,
        limit_bytes: u64,
        batch: Arc<Mutex<Batch>>,
    ) -> Self {
        Self {
            provider,
            clean: invalidations.is_clean().into(),
            invalidations: Mutex::new(invalidations),
            limit_bytes,
            watchers: Mutex::default(),
            batch,
        }
    }

    /// Whether some version of `key` would be believed here.
    pub fn may_trust(&self, key: &Key) -> bool {
        self.trusted_from(key).is_some()
    }

    /// Whether a copy of `key` in `version` is believed here. Every read, listing and demotion of
    /// a stored copy asks this.
    pub fn trusts(&self, key: &Key, version: Version) -> bool {
        self.trusted_from(key).is_some_and(|lowest| version >= lowest)
    }

    fn trusted_from(&self, key: &Key) -> Option<Version> {
        if self.clean.load(SeqCst) {
            Some(Version::UNKNOWN)
        } else {
            self.invalidations.lock().trusted_from(key)
        }
    }

    /// For a reader that cannot ask before it reads, since it does not yet know the keys.
    pub fn watch(&self) -> Arc<Confirmed> {
        let confirmed = Arc::default();
        let mut watchers = self.watchers.lock();
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.push(Arc::downgrade(&confirmed));
        confirmed
    }

    /// Records that the volume may hold `key` below `version`. It is durable after a flush.
    pub fn invalidate(&self, key: &Key, version: Version) {
        let mut invalidations = self.invalidations.lock();
        self.record(&mut invalidations, JournalEntry::Pending(key.clone(), version));
        if let Some(floor) = invalidations.collapse(self.limit_bytes) {
            tracing::warn!(
                tier = self.provider,
                "the journal is full; older objects here are ignored"
            );
            self.record(&mut invalidations, floor);
        }
    }

    /// Records that the volume holds nothing of `key` below `version`. True if a flush is needed.
    pub fn confirm(&self, key: &Key, version: Version) -> bool {
        let mut invalidations = self.invalidations.lock();
        if invalidations.may_be_overwritten(key) {
            self.record(&mut invalidations, JournalEntry::Pending(key.clone(), version));
            invalidations.confirm_for_now(key, version);
        } else if invalidations.pending(key).is_some() {
            for confirmed in self.watchers.lock().iter().filter_map(Weak::upgrade) {
                confirmed.lock().insert(key.clone());
            }
            self.record(&mut invalidations, JournalEntry::Confirmed(key.clone(), version));
        } else {
            return false;
        }
        true
    }

    /// Records that a write of `key` was given up on, and may land after a later change.
    pub fn write_timed_out(&self, key: &Key) {
        self.invalidations.lock().write_timed_out(key);
    }

    /// The version below which the volume should now be asked to remove `key`.
    pub fn pending(&self, key: &Key) -> Option<Version> {
        let invalidations = self.invalidations.lock();
        invalidations.pending(key).filter(|_| invalidations.is_due(key))
    }

    /// Up to `limit` keys that the volume should now be asked to remove.
    pub fn due(&self, limit: usize) -> Vec<Key> {
        self.due_among(limit, |_| true)
    }

    /// The same, of the keys that pass `keep`.
    pub fn due_among(&self, limit: usize, keep: impl Fn(&Key) -> bool) -> Vec<Key> {
        self.invalidations.lock().due(limit, keep)
    }

    pub fn len(&self) -> usize {
        self.invalidations.lock().len()
    }

    fn record(&self, invalidations: &mut Invalidations, entry: JournalEntry) {
        invalidations.apply(&entry);
        self.clean.store(invalidations.is_clean(), SeqCst);
        codec::encode(&self.provider, &entry, &mut self.batch.lock().records);
    }
}
