//! The index snapshot, which spares a start from scanning the log before a given position.
//!
//! It is only a hint: a read checks the record itself. So it is taken while writes go on.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::time::Duration;

use bytes::{Buf, BufMut};
use parking_lot::MutexGuard;
use terrace_reuse::{Mark, ShortMark};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::directory::{DirectoryEntry, SHARDS};
use super::folder::FileName;
use super::log::Log;
use super::record::{Address, Position};
use super::space::SegmentTotals;
use super::store::DiskState;
use crate::{Result, Timestamp};

pub(super) const ENTRY_BYTES: u64 = 16;
const SEGMENT_BYTES: u64 = 40;
const FRAME_BYTES: u64 = 16;
/// A snapshot is due once this much has been appended, and eight times its own length.
const MIN_REPLAY_BYTES: u64 = 64 << 20;
/// The least time between two snapshots.
const PAUSE: Duration = Duration::from_secs(1);

/// The length of a snapshot of so many segments and objects.
pub(super) fn length(segments: u64, objects: u64) -> u64 {
    (SHARDS as u64 + 1) * FRAME_BYTES + 8 + segments * SEGMENT_BYTES + objects * ENTRY_BYTES
}

pub(super) fn is_due(log: &Log) -> bool {
    log.replay_bytes >= MIN_REPLAY_BYTES.max(8 * log.space.next_snapshot_bytes())
}

/// Replaces a snapshot of many objects that are gone, since its space cannot be evicted.
pub(super) fn remove_if_oversized(store: &DiskState, log: &mut Log) {
    let oversized =
        log.space.snapshot_bytes > log.space.next_snapshot_bytes() + log.limits.segment_bytes;
    if oversized && store.folder.remove(FileName::Snapshot).is_ok() {
        log.space.snapshot_bytes = 0;
        let whole_log = log.space.segments().values().map(|segment| segment.length).sum();
        log.replay_bytes = log.replay_bytes.max(whole_log);
    }
}

pub(super) fn run(store: &DiskState) {
    let mut log = store.log.lock();
    while !store.is_closed() {
        if !is_due(&log) {
            store.snapshot_due.wait(&mut log);
            continue;
        }
        if let Err(error) = MutexGuard::unlocked(&mut log, || save(store)) {
            tracing::warn!(tier = &*store.context.name, %error, "no index snapshot was taken");
        }
        store.snapshot_due.wait_while_for(&mut log, |_| !store.is_closed(), PAUSE);
    }
}

/// Takes a last snapshot and closes the store.
pub(super) fn save_and_close(store: &DiskState) -> Result<()> {
    // Or a power cut could keep the snapshot, and lose the dead marks that it takes for granted.
    store.log.lock().sync(store).map_err(|error| store.folder.error("sync", error))?;
    let segments = save(store)?;
    let log = store.log.lock();
    if !store.is_closed() && segments.iter().all(|id| log.space.segments().contains_key(id)) {
        // It only lets the next start count the objects of a missing segment.
        let _ = store.folder.create(FileName::Stopped);
    }
    store.close_locked(&log);
    Ok(())
}

/// Gives the segments that the snapshot covers.
fn save(store: &DiskState) -> Result<Vec<u32>> {
    let _alone = store.snapshotting.lock();
    let mut log = store.log.lock();
    store.check_writable()?;
    let end = log.end();
    let replay_bytes = log.replay_bytes;
    let segments = log.space.segments().keys().copied().collect();
    let mut summary = end.to_bits().to_le_bytes().to_vec();
    for (&id, segment) in log.space.segments() {
        let SegmentTotals { written_bytes, expiring_bytes, first_deadline, last_deadline } =
            segment.totals;
        for field in [id.into(), written_bytes, expiring_bytes, first_deadline.0, last_deadline.0] {
            summary.put_u64_le(field);
        }
    }
    log.space.draft_bytes = log.space.next_snapshot_bytes();
    let draft = store.folder.temporary();
    let written = MutexGuard::unlocked(&mut log, || write(store, draft, &summary, end));
    log.space.draft_bytes = 0;
    let kept = written.and_then(|length| {
        store.check_open().map_err(io::Error::other)?;
        // A start replays nothing before `end`, so it could not redo a mark that is still pending.
        log.repair(store)?;
        fs::rename(store.folder.path(draft), store.folder.path(FileName::Snapshot))?;
        log.space.snapshot_bytes = length;
        log.replay_bytes -= replay_bytes;
        Ok(segments)
    });
    store.publish(&log);
    kept.map_err(|error| {
        let _ = store.folder.remove(draft);
        store.folder.error("save its index", error)
    })
}

fn write(store: &DiskState, name: FileName, summary: &[u8], end: Position) -> io::Result<u64> {
    let mut file = store.folder.create(name)?;
    let mut chain = store.folder.seed();
    let mut frame = |body: &[u8]| {
        chain = xxh3_64_with_seed(body, chain);
        file.write_all([body.len() as u64, chain].map(u64::to_le_bytes).as_flattened())?;
        file.write_all(body)
    };
    frame(summary)?;
    let mut body = Vec::new();
    for shard in 0..SHARDS {
        body.clear();
        for DirectoryEntry { hash, address, mark, .. } in store.directory.entries(shard, usize::MAX)
        {
            if address.position() < end {
                body.put_u64_le(hash);
                body.put_u64_le(address.0 | u64::from(mark.rereads() > 0));
            }
        }
        frame(&body)?;
    }
    Ok(file.metadata()?.len())
}

/// Reads a snapshot frame by frame. Every method gives `None` if it is damaged.
pub(super) struct SnapshotReader {
    file: BufReader<File>,
    left_bytes: u64,
    chain: u64,
    body: Vec<u8>,
}

impl SnapshotReader {
    pub fn open(store: &DiskState) -> Option<Self> {
        let file = File::open(store.folder.path(FileName::Snapshot)).ok()?;
        let left_bytes = file.metadata().ok()?.len();
        let chain = store.folder.seed();
        Some(Self { file: BufReader::new(file), left_bytes, chain, body: Vec::new() })
    }

    fn frame(&mut self) -> Option<&[u8]> {
        let mut prefix = [0; FRAME_BYTES as usize];
        self.file.read_exact(&mut prefix).ok()?;
        let mut prefix = &prefix[..];
        let length = prefix.get_u64_le();
        let checksum = prefix.get_u64_le();
        self.left_bytes = self.left_bytes.checked_sub(length)?;
        self.body.resize(length as usize, 0);
        self.file.read_exact(&mut self.body).ok()?;
        self.chain = xxh3_64_with_seed(&self.body, self.chain);
        (self.chain == checksum).then_some(&self.body)
    }

    /// The first frame: where replay starts, and each segment's totals up to there.
    pub fn summary(&mut self) -> Option<(Position, Vec<(u32, SegmentTotals)>)> {
        let mut body = self.frame()?;
        let end = Position::from_bits(body.try_get_u64_le().ok()?);
        let segments = body.chunks_exact(SEGMENT_BYTES as usize).map(|mut fields| {
            let id = fields.get_u64_le() as u32;
            let totals = SegmentTotals {
                written_bytes: fields.get_u64_le(),
                expiring_bytes: fields.get_u64_le(),
                first_deadline: Timestamp(fields.get_u64_le()),
                last_deadline: Timestamp(fields.get_u64_le()),
            };
            (id, totals)
        });
        Some((end, segments.collect()))
    }

    /// The entries of the next shard.
    pub fn shard(&mut self) -> Option<Vec<DirectoryEntry>> {
        let entries = self.frame()?.chunks_exact(ENTRY_BYTES as usize).map(|mut fields| {
            let hash = fields.get_u64_le();
            let bits = fields.get_u64_le();
            let address = Address(bits & !1);
            let mark = match bits & 1 {
                0 => Mark::first(hash, address.span(), 0).into(),
                _ => ShortMark::READ_AGAIN,
            };
            DirectoryEntry { hash, address, body_bytes: 0, mark }
        });
        Some(entries.collect())
    }
}
