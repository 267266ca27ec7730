//! Turns expired objects into garbage, so that their space goes before that of any live object.
//!
//! The directory knows each deadline, so a sweep of it needs no I/O. A snapshot does not keep
//! deadlines, so after a start a segment is read once, when its first object is due.

use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::directory::SHARDS;
use super::folder::FileName;
use super::log::Log;
use super::record::{Address, Position, Record};
use super::scan::Scan;
use super::space::{Footprint, Segment};
use super::store::DiskState;
use crate::Timestamp;

/// The slots that are swept, and the bytes of segments that are read, in each round of upkeep.
const UPKEEP_SLOTS: usize = 1 << 20;
const UPKEEP_BYTES: u64 = 128 << 20;
/// Before each eviction, enough is swept to go round this often while the log goes round once.
const SWEEPS_PER_LAP: u64 = 16;
const LEAST_EVICTION_SLOTS: usize = 1 << 16;
const EVICTION_BYTES: u64 = 64 << 20;

pub(super) fn upkeep(store: &DiskState, log: &mut MutexGuard<Log>) {
    load_deadlines(store, log, UPKEEP_BYTES);
    sweep(store, log, UPKEEP_SLOTS, |_| false);
}

pub(super) fn before_eviction(store: &DiskState, log: &mut MutexGuard<Log>) {
    load_deadlines(store, log, EVICTION_BYTES);
    let slots = SWEEPS_PER_LAP * log.space.objects / log.space.segments().len().max(1) as u64;
    sweep(store, log, LEAST_EVICTION_SLOTS.max(slots as usize), |_| false);
}

/// Removes expired entries until it has read `most_slots`, or `is_enough`. It lets others have the
/// log's lock between shards.
pub(super) fn sweep(
    store: &DiskState,
    log: &mut MutexGuard<Log>,
    most_slots: usize,
    is_enough: impl Fn(&Log) -> bool,
) {
    let now = store.context.clock.now();
    let mut slots = 0;
    let mut is_done = is_enough(log);
    for _ in 0..SHARDS {
        if is_done || slots >= most_slots || store.is_closed() {
            return;
        }
        log.sweep_hand = (log.sweep_hand + 1) % SHARDS;
        let (expired, read) = store.directory.take_expired(log.sweep_hand, now);
        slots += read;
        if expired.is_empty() {
            continue;
        }
        for entry in &expired {
            // Time never goes back, so a record needs no dead mark to stay expired. One whose body
            // goes now gets it, or a check of the folder would miss the body.
            match entry.address.is_large() {
                true => log.retire(store, entry.address),
                false => log.space.release(entry.address),
            }
            let objects = log.space.objects as usize;
            log.reads.follow(entry.hash, entry.mark, objects);
        }
        // A mark that cannot be written stays pending.
        let _ = log.repair(store);
        store.counters.expired.fetch_add(expired.len() as u64, Relaxed);
        store.publish(log);
        MutexGuard::bump(log);
        is_done = is_enough(log);
    }
}

/// Reads up to about `most_bytes` of the segments whose entries lack deadlines that are now due.
fn load_deadlines(store: &DiskState, log: &mut MutexGuard<Log>, most_bytes: u64) {
    let now = store.context.clock.now();
    let is_due = |segment: &Segment| segment.lacks_deadlines && segment.has_expired(now);
    let segments = log.space.segments().iter().filter(|(_, segment)| is_due(segment));
    let due: Vec<_> = segments.map(|(&id, segment)| (id, segment.length)).collect();
    let mut bytes = 0;
    for (id, length) in due {
        if bytes >= most_bytes || store.is_closed() {
            return;
        }
        bytes += length;
        // After an error, its expired objects go when the segment does.
        let found = MutexGuard::unlocked(log, || read_deadlines(store, id, length));
        for (hash, address, footprint) in found.unwrap_or_default() {
            store.directory.describe(hash, address, footprint, now);
        }
        log.space.update(id, |segment| segment.lacks_deadlines = false);
    }
}

fn read_deadlines(
    store: &DiskState,
    id: u32,
    length: u64,
) -> std::io::Result<Vec<(u64, Address, Footprint)>> {
    let mut found = Vec::new();
    let Some(file) = store.folder.file(FileName::Segment(id))? else { return Ok(found) };
    let mut scan =
        Scan::new(file, store.folder.seed(), Position { segment: id, offset: 0 }, length);
    while let Some(scanned) = scan.next_record()? {
        let header = scanned.header;
        let address = scanned.address;
        if store.directory.get(header.hash) != Some(address) {
            continue;
        }
        let footprint = match scanned.verify().and_then(Record::contents) {
            Some(contents) => Footprint::of(&contents.head, header.kind),
            None if header.is_dead() => Footprint { deadline: Some(Timestamp(0)), body_bytes: 0 },
            None => continue,
        };
        found.extend(footprint.deadline.map(|_| (header.hash, address, footprint)));
    }
    Ok(found)
}
