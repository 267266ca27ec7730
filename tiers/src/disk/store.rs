//! What the provider and its threads share.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Condvar, Mutex};
use terrace_reuse::ReadCounts;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::abandoned::Abandoned;
use super::directory::Directory;
use super::folder::DiskFolder;
use super::log::Log;
use super::options::DiskLimits;
use super::readers::OpenBodies;
use super::recent::RecentRecords;
use super::retention::ReadHistory;
use super::snapshot;
use super::verified::Verified;
use crate::eviction::Objective;
use crate::threads::Threads;
use crate::{Context, Error, ErrorKind, Key, Result};

#[derive(Default)]
pub(super) struct DiskCounters {
    pub bytes: AtomicU64,
    pub objects: AtomicU64,
    pub evictions: AtomicU64,
    pub corrupt: AtomicU64,
    pub expired: AtomicU64,
    pub rewritten_bytes: AtomicU64,
}

pub(super) struct DiskState {
    pub context: Context,
    /// As configured. [`Log::limits`] are those in force.
    pub limits: Mutex<DiskLimits>,
    pub folder: DiskFolder,
    pub directory: Directory,
    pub read_counts: Arc<ReadCounts>,
    pub open_bodies: OpenBodies,
    pub verified: Verified,
    pub recent: RecentRecords,
    pub abandoned: Abandoned,
    pub counters: DiskCounters,
    pub threads: Threads,
    pub log: Mutex<Log>,
    /// Set while the files may hold a live record that the directory lacks.
    pub has_pending_marks: AtomicBool,
    /// Until it is set, nothing is evicted, since the engine could not demote it.
    pub is_started: AtomicBool,
    /// Set under the log's lock. No file is changed after that.
    closed: AtomicBool,
    /// Wakes writers that wait for space.
    pub room: Condvar,
    /// Wakes the reclaimer.
    pub pressure: Condvar,
    /// Wakes the thread that takes snapshots.
    pub snapshot_due: Condvar,
    /// Held while a snapshot is written.
    pub snapshotting: Mutex<()>,
}

impl DiskState {
    pub fn new(
        context: Context,
        limits: DiskLimits,
        objective: Objective,
        folder: DiskFolder,
    ) -> Self {
        let reads = ReadHistory::new(objective);
        Self {
            context,
            limits: Mutex::new(limits),
            read_counts: Arc::clone(reads.counts()),
            open_bodies: OpenBodies::default(),
            verified: Verified::default(),
            recent: RecentRecords::default(),
            is_started: AtomicBool::new(false),
            folder,
            directory: Directory::new(),
            abandoned: Abandoned::default(),
            counters: DiskCounters::default(),
            threads: Threads::default(),
            log: Mutex::new(Log::new(limits, reads)),
            has_pending_marks: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            room: Condvar::new(),
            pressure: Condvar::new(),
            snapshot_due: Condvar::new(),
            snapshotting: Mutex::new(()),
        }
    }

    pub fn limits(&self) -> DiskLimits {
        *self.limits.lock()
    }

    pub fn start(&self) {
        if !self.is_started.load(Relaxed) {
            self.is_started.store(true, Relaxed);
            self.pressure.notify_one();
        }
    }

    pub fn hash(&self, key: &Key) -> u64 {
        xxh3_64_with_seed(key.as_bytes(), self.folder.seed())
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    pub fn check_open(&self) -> Result<()> {
        if self.is_closed() {
            return Err(self.error(ErrorKind::Unavailable, "is closed"));
        }
        Ok(())
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.folder.read_only {
            return Err(self.error(ErrorKind::Unavailable, "is read-only"));
        }
        self.check_open()
    }

    /// Stops all changes, and gives up the folder.
    pub fn close(&self) {
        if !self.is_closed() {
            self.close_locked(&self.log.lock());
        }
    }

    pub fn close_locked(&self, _log: &Log) {
        self.closed.store(true, SeqCst);
        self.folder.unlock();
        for waiters in [&self.room, &self.pressure, &self.snapshot_due] {
            waiters.notify_all();
        }
    }

    pub fn error(&self, kind: ErrorKind, what: &str) -> Error {
        Error::new(kind, format_args!("disk tier {:?} {what}", self.context.name))
    }

    pub fn count_damage(&self, records: u64) {
        if records > 0 {
            self.counters.corrupt.fetch_add(records, Relaxed);
            tracing::warn!(tier = &*self.context.name, records, "dropped damaged records");
        }
    }

    /// Makes a change of the log known to `usage` and to the threads that it concerns.
    pub fn publish(&self, log: &Log) {
        self.counters.bytes.store(log.space.used_bytes(), Relaxed);
        self.counters.objects.store(log.space.objects, Relaxed);
        self.room.notify_all();
        if log.is_pressed() {
            self.pressure.notify_one();
        }
        if snapshot::is_due(log) {
            self.snapshot_due.notify_one();
        }
    }
}
