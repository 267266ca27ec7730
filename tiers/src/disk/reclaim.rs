//! The thread that frees space, one segment at a time.
//!
//! A segment is only ever appended to, so its space comes back only when the whole file goes. To
//! reclaim one, the thread reads it through and looks each record up in the directory. A record
//! that the directory no longer points at is garbage. A current one is either appended again at the
//! end of the log, or evicted, and so offered to the tiers below. Last, the file is removed, and
//! only then the evicted objects' entries: a key that seems absent gets no delete, so it must not
//! seem absent while a restart could still find its record.
//!
//! The log's lock is held only to append and to finish, so puts and deletes go on meanwhile. A
//! move names the address that it copies, and is dropped if the key has changed since.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::executor::block_on;
use parking_lot::MutexGuard;

use super::directory::DirectoryEntry;
use super::folder::FileName;
use super::log::{Append, Log};
use super::read::CheckedRecord;
use super::record::{Address, Position, Record, RecordContents};
use super::retention::Candidate;
use super::room::Need;
use super::scan::{Scan, Scanned};
use super::space::Footprint;
use super::store::DiskState;
use super::upkeep::Upkeep;
use super::victim::{SegmentEvictor, VictimSegment};
use super::{expiry, snapshot};
use crate::{ErrorKind, Key, Labels, Result, Want};

/// How long to sleep with nothing to do, and before trying again after a failure.
const IDLE: Duration = Duration::from_millis(500);
/// How many bytes of surviving records are moved under one hold of the log's lock.
const MOVE_BYTES: usize = 256 << 10;

pub(super) fn run(store: &Arc<DiskState>) {
    let mut evictor = SegmentEvictor::default();
    let mut upkeep = Upkeep::new();
    let mut log = store.log.lock();
    while !store.is_closed() {
        upkeep.run_if_due(store, &mut log);
        let Some(victim) = choose(store, &mut log, &mut evictor) else {
            // Writers that wait must see that nothing more can be done for them.
            store.room.notify_all();
            store.pressure.wait_for(&mut log, IDLE);
            continue;
        };
        if log.tail_id() == Some(victim.id) {
            log.seal();
        }
        let segment = log.space.segments()[&victim.id];
        let reclamation = Reclamation {
            store,
            victim,
            evictor: &mut evictor,
            is_shrinking: log.is_shrinking(),
            moves: Vec::new(),
            move_bytes: 0,
            kept_bytes: 0,
            dropped: Vec::new(),
        };
        let result = MutexGuard::unlocked_fair(&mut log, || reclamation.run(segment.length));
        if let Some(error) = result.err().filter(|_| !store.is_closed()) {
            tracing::warn!(tier = &*store.context.name, %error, "cannot reclaim space");
            let failures = log.reclaim_failure.take().map_or(0, |(count, _)| count);
            log.reclaim_failure = Some((failures + 1, error));
            store.room.notify_all();
            store.pressure.wait_for(&mut log, IDLE);
        }
    }
}

/// The segment to reclaim next. It may let go of the log's lock for a while.
fn choose(
    store: &DiskState,
    log: &mut MutexGuard<Log>,
    evictor: &mut SegmentEvictor,
) -> Option<VictimSegment> {
    let is_pressed = |log: &Log| log.is_pressed() && store.is_started.load(Relaxed);
    if is_pressed(log) {
        expiry::before_eviction(store, log);
    }
    loop {
        let compaction = log.compaction(is_pressed(log), store.context.clock.now());
        let segments = log.space.segments();
        if compaction.is_some() || !is_pressed(log) || !log.limits.evict || segments.is_empty() {
            return compaction;
        }
        if let Some(victim) = evictor.next_victim(segments) {
            return Some(victim);
        }
        let segments = segments.clone();
        let valuation = log.reads.valuation(&log.limits, log.space.objects, &segments);
        let candidates = store.directory.all_entries().map(Candidate::from);
        MutexGuard::unlocked(log, || evictor.plan(valuation, &segments, candidates));
    }
}

/// Why an object goes with its segment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Loss {
    Evicted,
    Expired,
    Dead,
    Damaged,
}

/// The reclaiming of one segment.
struct Reclamation<'a> {
    store: &'a Arc<DiskState>,
    victim: VictimSegment,
    evictor: &'a mut SegmentEvictor,
    is_shrinking: bool,
    moves: Vec<Append>,
    move_bytes: usize,
    /// All that it has moved, which frees nothing.
    kept_bytes: u64,
    dropped: Vec<(u64, Address, Loss)>,
}

impl Reclamation<'_> {
    fn run(mut self, length: u64) -> Result<()> {
        let store = self.store;
        let id = self.victim.id;
        let failed = |error| store.folder.error("reclaim a segment", error);
        let is_empty = store.log.lock().space.segments()[&id].live_bytes == 0;
        if !is_empty && let Some(file) = store.folder.file(FileName::Segment(id)).map_err(failed)? {
            let start = Position { segment: id, offset: 0 };
            let mut scan = Scan::new(file, store.folder.seed(), start, length);
            loop {
                store.check_open()?;
                match scan.next_record() {
                    Ok(Some(scanned)) => self.visit(scanned)?,
                    // A bad sector must not stop a cache from ever evicting again.
                    Err(error) if !store.limits().evict => return Err(failed(error)),
                    _ => break,
                }
            }
            self.move_survivors()?;
        }
        self.finish()
    }

    fn visit(&mut self, scanned: Scanned) -> Result<()> {
        let store = self.store;
        let header = scanned.header;
        let address = scanned.address;
        let entry = store.directory.entry(header.hash).filter(|entry| entry.address == address);
        let Some(entry) = entry else { return Ok(()) };
        let record = scanned.verify();
        let contents = record.clone().and_then(Record::contents);
        let (Some(record), Some(RecordContents { head, .. })) = (record, contents) else {
            let loss = if header.is_dead() { Loss::Dead } else { Loss::Damaged };
            self.dropped.push((header.hash, address, loss));
            return Ok(());
        };
        if head.is_expired(store.context.clock.now()) {
            self.dropped.push((header.hash, address, Loss::Expired));
            return Ok(());
        }
        let footprint = Footprint::of(&head, header.kind);
        if !self.evictor.keeps(self.victim, entry.into()) {
            return self.evict(record, address);
        }
        let body = FileName::Body(address.position());
        if address.is_large() && matches!(store.folder.length(body), Ok(None)) {
            self.dropped.push((header.hash, address, Loss::Damaged));
            return Ok(());
        }
        self.moves.push(Append { rewrites: Some(address), ..Append::new(record, footprint) });
        self.move_bytes += header.record_bytes();
        self.kept_bytes += header.record_bytes() as u64;
        if self.move_bytes >= MOVE_BYTES { self.move_survivors() } else { Ok(()) }
    }

    /// The object is served until its segment goes.
    fn evict(&mut self, record: Record, address: Address) -> Result<()> {
        let store = self.store;
        let header = record.header;
        self.dropped.push((header.hash, address, Loss::Evicted));
        let is_unhurried = self.is_shrinking && store.log.lock().wanted == Need::default();
        if is_unhurried {
            // Upkeep waits for the end of this segment, which may be a long way off.
            store.release_stalled_readers();
        }
        // If a sink's panic ended this thread, writers would wait for ever.
        catch_unwind(AssertUnwindSafe(|| Self::offer(store, record, address, is_unhurried)))
            .unwrap_or(Ok(()))
    }

    /// Offers an object to the other tiers. If no writer is waiting, it can go at their pace.
    fn offer(
        store: &Arc<DiskState>,
        record: Record,
        address: Address,
        is_unhurried: bool,
    ) -> Result<()> {
        let header = record.header;
        let Some(mut contents) = record.contents() else { return Ok(()) };
        let Ok(key) = Key::new(contents.key.to_vec()) else { return Ok(()) };
        // What is handed on must not keep the scan's whole window alive.
        let labels = Labels::from_block(contents.head.labels.as_block().to_vec().into());
        contents.head.labels = labels.unwrap_or_default();
        let Some(demotion) = store.context.evictions.evicting(&key, &contents.head) else {
            return Ok(());
        };
        contents.rest = contents.rest.to_vec().into();
        let body = match address.is_large() {
            true => store.folder.file(FileName::Body(address.position())),
            false => Ok(None),
        };
        let body = body.map_err(|error| store.folder.error("open a body to demote it", error))?;
        if body.is_some() == address.is_large() && store.directory.get(header.hash) == Some(address)
        {
            let object =
                store.object(CheckedRecord { address, header, contents, body }, Want::Whole);
            block_on(match is_unhurried {
                true => demotion.deliver_unhurried(object.body),
                false => demotion.deliver(object.body),
            });
        }
        Ok(())
    }

    fn move_survivors(&mut self) -> Result<()> {
        let store = self.store;
        self.move_bytes = 0;
        let mut log = store.log.lock();
        self.moves.retain(|change| !change.is_void(store));
        while !self.moves.is_empty() {
            let (count, result) = log.commit(store, &mut self.moves);
            match result {
                Ok(()) => drop(self.moves.drain(..count)),
                // With the filesystem full, evicting is the only way to free anything.
                Err(error) if error.kind() == ErrorKind::Full && store.limits().evict => break,
                Err(error) => return Err(error),
            }
        }
        drop(log);
        for change in std::mem::take(&mut self.moves) {
            change.rewrites.map_or(Ok(()), |address| self.evict(change.record, address))?;
        }
        Ok(())
    }

    /// The file goes before the directory's entries, so that an absent key never comes back.
    fn finish(self) -> Result<()> {
        let store = self.store;
        let id = self.victim.id;
        let mut log = store.log.lock();
        store.check_open()?;
        // Closing a removed file frees its blocks, which can wait until the lock is released.
        let _file = store.folder.opened(FileName::Segment(id));
        log.unlink(store, id).map_err(|error| store.folder.error("remove a segment", error))?;
        let used_before = log.space.used_bytes();
        let objects_before = log.space.objects;
        let forget = |log: &mut Log, hash, address: Address, loss| {
            let entry = store.directory.entry(hash).filter(|entry| entry.address == address);
            let Some(entry) = entry else { return 0 };
            store.directory.remove(hash);
            log.space.release(address);
            if address.is_large() {
                let _ = store.folder.remove(FileName::Body(address.position()));
            }
            let counter = match loss {
                Loss::Evicted => &store.counters.evictions,
                Loss::Expired => &store.counters.expired,
                Loss::Dead | Loss::Damaged => return u64::from(loss == Loss::Damaged),
            };
            counter.fetch_add(1, Relaxed);
            log.reads.follow(hash, entry.mark, log.space.objects as usize);
            0
        };
        let mut damaged = 0;
        for (hash, address, loss) in self.dropped {
            damaged += forget(&mut log, hash, address, loss);
        }
        // Damage hid some records from the scan, so only the directory knows their hashes.
        if log.space.segments()[&id].live_bytes > 0 {
            let entries = store.directory.all_entries();
            for DirectoryEntry { hash, address, .. } in entries {
                if address.position().segment == id {
                    damaged += forget(&mut log, hash, address, Loss::Damaged);
                }
            }
        }
        log.space.remove(id);
        snapshot::remove_if_oversized(store, &mut log);
        let bytes = (used_before - log.space.used_bytes()).saturating_sub(self.kept_bytes);
        let items = objects_before - log.space.objects;
        log.lower_excess(Need { bytes, items });
        store.count_damage(damaged);
        store.publish(&log);
        drop(log);
        Ok(())
    }
}
