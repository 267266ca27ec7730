//! One volume's part of the journal.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use foldhash::HashSet;
use parking_lot::Mutex;
use terrace_tiers::{Head, Key, Version};

use super::invalidations::{Invalidations, JournalEntry};
use super::{Batch, codec};
use crate::engine::safeguard::Safeguard;
use crate::engine::volume::is_stored_after;

/// The keys whose invalidations were confirmed since [`VolumeLog::watch`].
type Confirmed = Mutex<HashSet<Key>>;

/// It belongs to a store, and lasts through reloads and changes of the provider's name.
#[derive(Default)]
pub(in crate::engine) struct VolumeLog {
    /// Its place among this run's logs.
    pub number: usize,
    name: String,
    state: Mutex<LogState>,
    /// These let reads skip the lock.
    has_pending: AtomicBool,
    has_floor: AtomicBool,
    limit_bytes: u64,
    watchers: Mutex<Vec<Weak<Confirmed>>>,
    batch: Arc<Mutex<Batch>>,
}

#[derive(Default)]
struct LogState {
    invalidations: Invalidations,
    /// The floor of a store that missed a run. The registry keeps it, and not the journal.
    hidden_below: Option<Version>,
}

impl LogState {
    fn floor(&self) -> Option<Version> {
        self.invalidations.floor().max(self.hidden_below)
    }
}

impl VolumeLog {
    pub(super) fn new(
        number: usize,
        name: String,
        invalidations: Invalidations,
        limit_bytes: u64,
        batch: Arc<Mutex<Batch>>,
    ) -> Self {
        let state = Mutex::new(LogState { invalidations, hidden_below: None });
        let log = Self { number, name, state, limit_bytes, batch, ..Self::default() };
        log.publish(&log.state.lock());
        log
    }

    /// What its records in the journal are called.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether some version of `key` would be believed here.
    pub fn may_trust(&self, key: &Key) -> bool {
        !self.has_pending.load(SeqCst)
            || self.state.lock().invalidations.trusted_from(key).is_some()
    }

    /// Whether any copy of `key` in `version` is believed here.
    pub fn trusts(&self, key: &Key, version: Version) -> bool {
        self.judge(key, version, |_| false)
    }

    /// Whether the copy that has this head is. Below the floor, it must have been made since.
    pub fn trusts_head(&self, key: &Key, head: &Head) -> bool {
        self.judge(key, head.version, |floor| is_stored_after(head, floor))
    }

    fn judge(&self, key: &Key, version: Version, is_exempt: impl Fn(Version) -> bool) -> bool {
        // In this order, since `publish` raises the second flag before it lowers the first.
        if !self.has_pending.load(SeqCst) && !self.has_floor.load(SeqCst) {
            return true;
        }
        let state = self.state.lock();
        state.invalidations.trusted_from(key).is_some_and(|lowest| version >= lowest)
            && state.floor().is_none_or(|floor| version >= floor || is_exempt(floor))
    }

    /// The version below which the store's objects are hidden, after an overflow or a missed run.
    pub fn floor(&self) -> Option<Version> {
        self.has_floor.load(SeqCst).then(|| self.state.lock().floor())?
    }

    pub fn has_overflowed(&self) -> bool {
        self.state.lock().invalidations.floor().is_some()
    }

    pub fn has_floor(&self) -> bool {
        self.has_floor.load(SeqCst)
    }

    pub(super) fn hide_below(&self, version: Option<Version>) {
        let mut state = self.state.lock();
        state.hidden_below = version;
        self.publish(&state);
    }

    /// Removes the floor if it is still `floor`. That is durable once the files are rewritten.
    pub fn lift_floor(&self, floor: Version) -> bool {
        let mut state = self.state.lock();
        let is_same = state.floor().is_none_or(|current| current == floor);
        if is_same {
            state.hidden_below = None;
            state.invalidations.lift_floor();
            self.publish(&state);
        }
        is_same
    }

    /// Whether so much is pending that writers should wait for the store, and add no more.
    pub fn is_crowded(&self) -> bool {
        self.has_pending.load(SeqCst)
            && self.state.lock().invalidations.bytes() >= self.limit_bytes - self.limit_bytes / 4
            && Safeguard::Backpressure.is_on()
    }

    /// For a reader that cannot ask before it reads, since it does not yet know the keys.
    pub fn watch(&self) -> Arc<Confirmed> {
        let confirmed = Arc::default();
        let mut watchers = self.watchers.lock();
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.push(Arc::downgrade(&confirmed));
        confirmed
    }

    /// Records that the volume, which has failed, may hold `key` below `version`. It is durable
    /// after a flush. Past the limit, all that is pending collapses into a floor.
    pub fn invalidate(&self, key: &Key, version: Version) {
        let mut state = self.state.lock();
        self.record(&mut state, JournalEntry::Pending(key.clone(), version));
        if let Some(floor) = state.invalidations.collapse(self.limit_bytes) {
            if state.invalidations.floor().is_none() {
                tracing::warn!(
                    tier = self.name,
                    "the journal is full; older objects here are hidden until `terrace trust`"
                );
            }
            // It must also pass the registry's floor, to void the marks made under that.
            let above = state.hidden_below.map(|floor| JournalEntry::Floor(floor.successor()));
            [floor].into_iter().chain(above).for_each(|floor| self.record(&mut state, floor));
        }
    }

    /// The same for a volume that answers, which is never distrusted. Since writers wait for a
    /// [crowded](Self::is_crowded) one, only the requests in flight can take it past the limit.
    pub fn invalidate_behind(&self, key: &Key, version: Version) {
        if !Safeguard::Backpressure.is_on() {
            return self.invalidate(key, version);
        }
        self.record(&mut self.state.lock(), JournalEntry::Pending(key.clone(), version));
    }

    /// Records that the volume holds nothing of `key` below `version`. True if a flush is needed.
    pub fn confirm(&self, key: &Key, version: Version) -> bool {
        let mut state = self.state.lock();
        if state.invalidations.may_be_overwritten(key) {
            self.record(&mut state, JournalEntry::Pending(key.clone(), version));
            state.invalidations.confirm_for_now(key, version);
        } else if state.invalidations.pending(key).is_some() {
            for confirmed in self.watchers.lock().iter().filter_map(Weak::upgrade) {
                confirmed.lock().insert(key.clone());
            }
            self.record(&mut state, JournalEntry::Confirmed(key.clone(), version));
        } else {
            return false;
        }
        true
    }

    /// Records that a write of `key` was given up on, and may land after a later change.
    pub fn write_timed_out(&self, key: &Key) {
        self.state.lock().invalidations.write_timed_out(key);
    }

    /// The version below which the volume should now be asked to remove `key`.
    pub fn pending(&self, key: &Key) -> Option<Version> {
        let invalidations = &self.state.lock().invalidations;
        invalidations.pending(key).filter(|_| invalidations.is_due(key))
    }

    /// Up to `limit` keys that the volume should now be asked to remove.
    pub fn due(&self, limit: usize) -> Vec<Key> {
        self.due_among(limit, |_| true)
    }

    /// The same, of the keys that pass `keep`.
    pub fn due_among(&self, limit: usize, keep: impl Fn(&Key) -> bool) -> Vec<Key> {
        self.state.lock().invalidations.due(limit, keep)
    }

    pub fn len(&self) -> usize {
        self.state.lock().invalidations.len()
    }

    /// Whether the journal has anything on it.
    pub(super) fn has_entries(&self) -> bool {
        !self.state.lock().invalidations.is_clean()
    }

    /// The entries that rebuild it.
    pub(super) fn entries(&self) -> Vec<JournalEntry> {
        self.state.lock().invalidations.entries().collect()
    }

    fn record(&self, state: &mut LogState, entry: JournalEntry) {
        state.invalidations.apply(&entry);
        self.publish(state);
        codec::encode(&self.name, &entry, &mut self.batch.lock().records);
    }

    fn publish(&self, state: &LogState) {
        self.has_floor.store(state.floor().is_some(), SeqCst);
        self.has_pending.store(state.invalidations.len() > 0, SeqCst);
    }
}
