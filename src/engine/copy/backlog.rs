//! The writes that one remote volume has yet to take, and when each is next tried.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use terrace_tiers::{Key, Timestamp, Version};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::PendingCopy;
use crate::engine::budget::{Budget, Lease};
use crate::engine::journal::VolumeLog;
use crate::engine::stats::Reason;
use crate::engine::{Limits, Source};

/// What a write costs beside its key and body.
const OVERHEAD_BYTES: u64 = 256;
const RETRIES_AT_ONCE: usize = 16;
/// Uploads over each of these sizes take turns, so that each gets enough of the network to meet
/// its deadline, and so that none waits behind a much larger one.
const SIZE_CLASSES: [u64; 2] = [8 << 20, 1 << 20];
const UPLOADS_OF_A_CLASS: usize = 4;

pub(in crate::engine) struct Backlog {
    state: Mutex<State>,
    limit_bytes: u64,
    /// The memory of the bodies that are kept for a retry.
    pub(super) bodies: Arc<Budget>,
    pub(super) retries: Arc<Semaphore>,
    /// Half of the retries, so that small writes do not wait behind uploads that wait for a permit.
    pub(super) large_retries: Semaphore,
    uploads: [Semaphore; 2],
}

#[derive(Default)]
struct State {
    entries: HashMap<Key, Entry>,
    /// Those that are not being sent now, by when they are due.
    waiting: BTreeMap<(Instant, u64), Key>,
    bytes: u64,
    last_id: u64,
}

struct Entry {
    write: QueuedWrite,
    /// `None` while it is being sent.
    due: Option<Instant>,
    body: Option<KeptBody>,
}

/// One key's write. The body is looked for anew at each attempt.
#[derive(Clone)]
pub(super) struct QueuedWrite {
    pub key: Key,
    /// Tells it from a later write of the same key.
    id: u64,
    /// The version to send, or a later one that differs only in expiry.
    pub version: Version,
    /// What it is counted as. `None` for a pending invalidation from an earlier run, which may have
    /// been a write or a delete.
    pub cause: Option<(Source, Reason)>,
    /// The body's size, or 0 until that is known.
    pub size: u64,
    pub expires_at: Option<Timestamp>,
    pub failures: u32,
    /// Since when the store has said that it is full.
    pub full_since: Option<Instant>,
    /// Whether the store last refused this very write, and was not failing as a whole.
    pub was_refused: bool,
}

/// Keeps a body among its key's pending copies, where readers and retries find it.
pub(super) struct KeptBody {
    pub _copy: Arc<PendingCopy>,
    pub _room: [Lease; 2],
}

impl QueuedWrite {
    pub fn new(key: Key, version: Version, cause: Option<(Source, Reason)>) -> Self {
        Self {
            key,
            id: 0,
            version,
            cause,
            size: 0,
            expires_at: None,
            failures: 0,
            full_since: None,
            was_refused: false,
        }
    }

    pub fn is_large(&self) -> bool {
        self.size > SIZE_CLASSES[1]
    }
}

fn cost(key: &Key) -> u64 {
    key.as_bytes().len() as u64 + OVERHEAD_BYTES
}

impl State {
    fn insert(
        &mut self,
        mut write: QueuedWrite,
        due: Option<Instant>,
        body: Option<KeptBody>,
    ) -> QueuedWrite {
        self.last_id += 1;
        write.id = self.last_id;
        self.bytes += cost(&write.key);
        self.waiting.extend(due.map(|due| ((due, write.id), write.key.clone())));
        self.entries.insert(write.key.clone(), Entry { write: write.clone(), due, body });
        write
    }

    fn remove(&mut self, key: &Key) -> Option<Entry> {
        let entry = self.entries.remove(key)?;
        self.bytes -= cost(key);
        entry.due.map(|due| self.waiting.remove(&(due, entry.write.id)));
        Some(entry)
    }

    fn has(&self, write: &QueuedWrite) -> bool {
        self.entries.get(&write.key).is_some_and(|entry| entry.write.id == write.id)
    }
}

/// What became of a write that was offered.
#[allow(clippy::large_enum_variant, reason = "it is only returned, and never stored")]
pub(super) enum Added {
    /// It is in the backlog, in place of this waiting one if there was any.
    New {
        write: QueuedWrite,
        replaced: Option<QueuedWrite>,
    },
    /// That version or a later one is there already.
    Known,
    NoRoom,
}

impl Backlog {
    /// Starts with every key that `earlier` has pending.
    pub fn new(limits: Limits, earlier: Option<&VolumeLog>) -> Self {
        let mut state = State::default();
        if let Some(log) = earlier {
            for key in log.due(usize::MAX) {
                let version = log.pending(&key).unwrap_or_default();
                state.insert(QueuedWrite::new(key, version, None), Some(Instant::now()), None);
            }
        }
        Self {
            state: state.into(),
            limit_bytes: limits.queue / 2,
            bodies: Budget::new(limits.queue),
            retries: Arc::new(Semaphore::new(RETRIES_AT_ONCE)),
            large_retries: Semaphore::new(RETRIES_AT_ONCE / 2),
            uploads: SIZE_CLASSES.map(|_| Semaphore::new(UPLOADS_OF_A_CLASS)),
        }
    }

    pub fn len(&self) -> usize {
        self.state.lock().entries.len()
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.state.lock().entries.contains_key(key)
    }

    /// Whether a write of `key` relies on a copy in another volume.
    pub(super) fn lacks_body(&self, key: &Key) -> bool {
        self.state.lock().entries.get(key).is_some_and(|entry| entry.body.is_none())
    }

    /// Whether `write` is still wanted.
    pub(super) fn has(&self, write: &QueuedWrite) -> bool {
        self.state.lock().has(write)
    }

    /// Adds a write that the caller is about to send, or else one that is due at once.
    pub(super) fn add(
        &self,
        write: QueuedWrite,
        is_being_sent: bool,
        body: Option<KeptBody>,
    ) -> Added {
        let mut state = self.state.lock();
        if let Some(known) =
            state.entries.get_mut(&write.key).filter(|it| it.write.version >= write.version)
        {
            if known.write.version == write.version && known.body.is_none() {
                known.body = body;
            }
            return Added::Known;
        }
        let replaced = state.remove(&write.key);
        if !is_being_sent && replaced.is_none() && state.bytes >= self.limit_bytes {
            return Added::NoRoom;
        }
        let write = state.insert(write, (!is_being_sent).then(Instant::now), body);
        Added::New { write, replaced: replaced.filter(|it| it.due.is_some()).map(|it| it.write) }
    }

    /// Forgets the write of `key`, and gives it unless it is being sent, in which case its sender
    /// counts it.
    pub(super) fn cancel(&self, key: &Key) -> Option<QueuedWrite> {
        let entry = self.state.lock().remove(key)?;
        entry.due.map(|_| entry.write)
    }

    pub(super) fn has_due(&self) -> bool {
        self.state
            .lock()
            .waiting
            .first_key_value()
            .is_some_and(|((due, _), _)| *due <= Instant::now())
    }

    /// The next write that is due. The caller must [`finish`](Self::finish) or
    /// [`postpone`](Self::postpone) it.
    pub(super) fn take_due(&self) -> Option<QueuedWrite> {
        let mut state = self.state.lock();
        let key =
            state.waiting.first_entry().filter(|first| first.key().0 <= Instant::now())?.remove();
        let entry = state.entries.get_mut(&key)?;
        entry.due = None;
        Some(entry.write.clone())
    }

    pub(super) fn finish(&self, write: &QueuedWrite) {
        let mut state = self.state.lock();
        if state.has(write) {
            state.remove(&write.key);
        }
    }

    /// Has `write` tried again after `pause`, and says whether it is still wanted.
    pub(super) fn postpone(
        &self,
        write: QueuedWrite,
        pause: Duration,
        body: Option<KeptBody>,
    ) -> bool {
        let mut state = self.state.lock();
        if !state.has(&write) {
            return false;
        }
        let kept = state.remove(&write.key).and_then(|entry| entry.body);
        state.insert(write, Some(Instant::now() + pause), kept.or(body));
        true
    }

    /// Makes every waiting write due now.
    pub(super) fn hurry(&self) {
        let now = Instant::now();
        let State { entries, waiting, .. } = &mut *self.state.lock();
        for ((_, id), key) in waiting.split_off(&(now, 0)) {
            entries.entry(key.clone()).and_modify(|entry| entry.due = Some(now));
            waiting.insert((now, id), key);
        }
    }

    /// Whether some write has met only faults that may pass. With `only_kept`, those that another
    /// volume has the body of do not count.
    pub(super) fn may_yet_succeed(&self, only_kept: bool) -> bool {
        let state = self.state.lock();
        state.entries.values().any(|it| !it.write.was_refused && (!only_kept || it.body.is_some()))
    }

    /// Waits for a turn to upload `size` bytes.
    pub(super) async fn upload_permit(&self, size: u64) -> Option<SemaphorePermit<'_>> {
        let class = SIZE_CLASSES.iter().position(|&least| size > least)?;
        self.uploads[class].acquire().await.ok()
    }
}
