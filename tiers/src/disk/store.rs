//! What the provider and its threads share, and how a writer waits for room.

use std::ops::Add;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Condvar, Mutex, MutexGuard};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::abandoned::Abandoned;
use super::directory::Directory;
use super::folder::DiskFolder;
use super::log::Log;
use super::options::DiskLimits;
use super::{reclaim, snapshot};
use crate::threads::Threads;
use crate::{Context, Error, ErrorKind, Key, Result};

/// Allows for a new block of a segment, and for a segment's line in the snapshots.
const SLACK_BYTES: u64 = 4096 + 128;

/// The room that a change takes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Need {
    pub bytes: u64,
    pub items: u64,
}

impl Add for Need {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, items: self.items + other.items }
    }
}

#[derive(Default)]
pub(super) struct DiskCounters {
    pub bytes: AtomicU64,
    pub objects: AtomicU64,
    pub evictions: AtomicU64,
    pub corrupt: AtomicU64,
}

pub(super) struct DiskState {
    pub context: Context,
    pub limits: DiskLimits,
    pub folder: DiskFolder,
    pub directory: Directory,
    pub abandoned: Abandoned,
    pub counters: DiskCounters,
    pub threads: Threads,
    pub log: Mutex<Log>,
    /// Set while the files may hold a live record that the directory lacks.
    pub has_pending_marks: AtomicBool,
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
    pub fn new(context: Context, limits: DiskLimits, folder: DiskFolder) -> Self {
        Self {
            context,
            limits,
            folder,
            directory: Directory::new(),
            abandoned: Abandoned::default(),
            counters: DiskCounters::default(),
            threads: Threads::default(),
            log: Mutex::default(),
            has_pending_marks: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            room: Condvar::new(),
            pressure: Condvar::new(),
            snapshot_due: Condvar::new(),
            snapshotting: Mutex::new(()),
        }
    }

    pub fn hash(&self, key: &Key) -> u64 {
        xxh3_64_with_seed(key.as_bytes(), self.folder.seed)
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
        if self.is_pressed(log) {
            self.pressure.notify_one();
        }
        if snapshot::is_due(log) {
            self.snapshot_due.notify_one();
        }
    }

    /// Whether `need` fits, if `spare_bytes` of the spare segments may be used too.
    pub fn fits(&self, log: &Log, need: Need, spare_bytes: u64) -> bool {
        let bytes = log.space.used_bytes() + need.bytes + SLACK_BYTES;
        bytes <= self.limits.put_bytes + spare_bytes
            && (need.items == 0 || log.space.objects + need.items <= self.limits.items)
    }

    /// Whether to reclaim. A cache stays a segment ahead, so that writers seldom wait.
    pub fn is_pressed(&self, log: &Log) -> bool {
        let ahead = if self.limits.evict { self.limits.segment_bytes } else { 0 };
        !self.fits(log, log.wanted + Need { bytes: ahead, items: 0 }, 0)
            || log.space.objects > self.limits.items
    }

    /// Waits until `need` fits, for as long as reclaiming can still make it fit.
    pub fn make_room(&self, log: &mut MutexGuard<Log>, need: Need, spare_bytes: u64) -> Result<()> {
        let failures = |log: &Log| log.reclaim_failure.as_ref().map(|(count, _)| *count);
        let failures_before = failures(log);
        loop {
            self.check_writable()?;
            if self.fits(log, need, spare_bytes) {
                return Ok(());
            }
            if let Some((count, error)) = &log.reclaim_failure
                && Some(*count) != failures_before
            {
                return Err(error.clone());
            }
            if reclaim::choose(self, log, true).is_none() {
                return Err(self.error(ErrorKind::Full, "is full, and has nothing it may evict"));
            }
            log.wanted = log.wanted + need;
            self.pressure.notify_one();
            self.room.wait(log);
            log.wanted.bytes -= need.bytes;
            log.wanted.items -= need.items;
        }
    }
}
