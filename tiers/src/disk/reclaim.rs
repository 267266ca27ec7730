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

use super::directory::SHARDS;
use super::folder::FileName;
use super::log::{Append, Log};
use super::read::CheckedRecord;
use super::record::{Address, Position, Record, RecordContents};
use super::scan::{Scan, Scanned};
use super::snapshot;
use super::space::Footprint;
use super::store::DiskState;
use super::victim::{Credit, VictimSegment};
use crate::{ErrorKind, Key, Labels, Result, Want};

/// How often to look for expired segments, and to try again after a failure.
const IDLE: Duration = Duration::from_secs(1);
/// How many bytes of surviving records are moved under one hold of the log's lock.
const MOVE_BYTES: usize = 256 << 10;

/// The segment to reclaim next.
pub(super) fn choose(store: &DiskState, log: &Log, pressed: bool) -> Option<VictimSegment> {
    let now = store.context.clock.now();
    VictimSegment::choose(log.space.segments(), log.tail_id(), store.limits.evict, pressed, now)
}

pub(super) fn run(store: &Arc<DiskState>) {
    let mut credit = Credit::new(&store.limits);
    let mut log = store.log.lock();
    while !store.is_closed() {
        let Some(victim) = choose(store, &log, store.is_pressed(&log)) else {
            store.pressure.wait_for(&mut log, IDLE);
            continue;
        };
        if log.tail_id() == Some(victim.id) {
            log.seal();
        }
        let length = log.space.segments()[&victim.id].length;
        let reclamation = Reclamation {
            store,
            victim,
            credit: &mut credit,
            moves: Vec::new(),
            move_bytes: 0,
            dropped: Vec::new(),
        };
        let result = MutexGuard::unlocked_fair(&mut log, || reclamation.run(length));
        if let Some(error) = result.err().filter(|_| !store.is_closed()) {
            tracing::warn!(tier = &*store.context.name, %error, "cannot reclaim space");
            let failures = log.reclaim_failure.take().map_or(0, |(count, _)| count);
            log.reclaim_failure = Some((failures + 1, error));
            store.room.notify_all();
            store.pressure.wait_for(&mut log, IDLE);
        }
    }
}

/// Why an object goes with its segment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Loss {
    Evicted,
    Stale,
    Damaged,
}

/// The reclaiming of one segment.
struct Reclamation<'a> {
    store: &'a Arc<DiskState>,
    victim: VictimSegment,
    credit: &'a mut Credit,
    moves: Vec<Append>,
    move_bytes: usize,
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
            let mut scan = Scan::new(file, store.folder.seed, start, length);
            loop {
                store.check_open()?;
                match scan.next_record() {
                    Ok(Some(scanned)) => self.visit(scanned)?,
                    // A bad sector must not stop a cache from ever evicting again.
                    Err(error) if !store.limits.evict => return Err(failed(error)),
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
        let place = scanned.place;
        if store.directory.get(header.hash) != Some(place) {
            return Ok(());
        }
        let record = scanned.verify();
        let contents = record.clone().and_then(Record::contents);
        let (Some(record), Some(RecordContents { head, .. })) = (record, contents) else {
            let loss = if header.is_dead() { Loss::Stale } else { Loss::Damaged };
            self.dropped.push((header.hash, place, loss));
            return Ok(());
        };
        if head.is_expired(store.context.clock.now()) {
            self.dropped.push((header.hash, place, Loss::Stale));
            return Ok(());
        }
        let footprint = Footprint::of(&head, header.kind);
        let weight = place.span() + footprint.body_bytes;
        let referenced = store.directory.is_referenced(header.hash);
        if self.victim.evict && !self.credit.keeps(&store.limits, weight, referenced) {
            return self.evict(record, place);
        }
        let body = FileName::Body(place.position());
        if place.is_large() && matches!(store.folder.length(body), Ok(None)) {
            self.dropped.push((header.hash, place, Loss::Damaged));
            return Ok(());
        }
        self.moves.push(Append {
            rewrites: Some(place),
            referenced: referenced && !self.victim.evict,
            ..Append::new(record, footprint)
        });
        self.move_bytes += header.record_bytes();
        if self.move_bytes >= MOVE_BYTES { self.move_survivors() } else { Ok(()) }
    }

    /// The object is served until its segment goes.
    fn evict(&mut self, record: Record, place: Address) -> Result<()> {
        let store = self.store;
        let header = record.header;
        self.dropped.push((header.hash, place, Loss::Evicted));
        // If a sink's panic ended this thread, writers would wait for ever.
        catch_unwind(AssertUnwindSafe(|| Self::offer(store, record, place))).unwrap_or(Ok(()))
    }

    /// Offers an object to the other tiers.
    fn offer(store: &Arc<DiskState>, record: Record, place: Address) -> Result<()> {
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
        let body = match place.is_large() {
            true => store.folder.file(FileName::Body(place.position())),
            false => Ok(None),
        };
        let body = body.map_err(|error| store.folder.error("open a body to demote it", error))?;
        if body.is_some() == place.is_large() && store.directory.get(header.hash) == Some(place) {
            let object = store.object(CheckedRecord { place, header, contents, body }, Want::Whole);
            block_on(demotion.deliver(object.body));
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
                Err(error) if error.kind() == ErrorKind::Full && store.limits.evict => break,
                Err(error) => return Err(error),
            }
        }
        drop(log);
        for change in std::mem::take(&mut self.moves) {
            change.rewrites.map_or(Ok(()), |place| self.evict(change.record, place))?;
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
        let mut evicted = 0;
        let mut damaged = 0;
        let mut forget = |log: &mut Log, hash, place: Address, loss| {
            if store.directory.get(hash) == Some(place) {
                store.directory.remove(hash);
                log.space.release(place);
                evicted += u64::from(loss == Loss::Evicted);
                damaged += u64::from(loss == Loss::Damaged);
                if place.is_large() {
                    let _ = store.folder.remove(FileName::Body(place.position()));
                }
            }
        };
        for (hash, place, loss) in self.dropped {
            forget(&mut log, hash, place, loss);
        }
        // Damage hid some records from the scan, so only the directory knows their hashes.
        if log.space.segments()[&id].live_bytes > 0 {
            let entries = (0..SHARDS).flat_map(|shard| store.directory.entries(shard));
            for (hash, place, _) in entries.filter(|entry| entry.1.position().segment == id) {
                forget(&mut log, hash, place, Loss::Damaged);
            }
        }
        log.space.remove(id);
        snapshot::remove_if_oversized(store, &mut log);
        store.counters.evictions.fetch_add(evicted, Relaxed);
        store.count_damage(damaged);
        store.publish(&log);
        drop(log);
        Ok(())
    }
}
