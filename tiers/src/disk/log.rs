//! Applies changes to the files and the directory, in an order that is safe to stop at any point.
//!
//! A change is appended, then shown in the directory, and then the record that it replaced is
//! marked dead where it lies. Recovery finishes a change that got as far as the first step.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::folder::Name;
use super::large::Staged;
use super::ledger::{Footprint, Ledger, Segment};
use super::options::allocated;
use super::record::{DEAD_MARK, Kind, Place, Position, Record};
use super::store::{Need, Store};
use crate::{Error, Result};

/// The most that one write call appends, unless a single record is longer.
const BATCH_BYTES: usize = 1 << 20;

/// A record to append.
pub(super) struct Change {
    pub record: Record,
    pub footprint: Footprint,
    /// The file of a new large body.
    pub staged: Option<Staged>,
    /// The record that this one rewrites. The change is void unless that is still current.
    pub rewrites: Option<Place>,
    pub referenced: bool,
    /// Tells [`Abandoned`](super::abandoned::Abandoned) that the change may still land.
    pub _queued: Option<Arc<()>>,
}

impl Change {
    pub fn new(record: Record, footprint: Footprint) -> Self {
        Self { record, footprint, staged: None, rewrites: None, referenced: false, _queued: None }
    }

    pub fn is_void(&self, store: &Store) -> bool {
        self.rewrites.is_some() && self.rewrites != store.directory.get(self.record.header.hash)
    }
}

/// The segment that is being appended to.
struct Tail {
    id: u32,
    file: Arc<File>,
    items: u64,
}

/// Owed to the files, to keep a restart from finding what the directory no longer has.
enum Repair {
    MarkDead(Position),
    Truncate(Position),
}

/// The state that changes with the files. Its lock is held across I/O, so workers never take it.
#[derive(Default)]
pub(super) struct Log {
    pub ledger: Ledger,
    tail: Option<Tail>,
    pub last_segment: u32,
    /// Segments with bytes that a power cut could lose.
    pub unsynced: BTreeSet<u32>,
    folder_synced: bool,
    repairs: Vec<Repair>,
    buffer: Vec<u8>,
    /// What a restart would have to replay.
    pub replay_bytes: u64,
    /// What waiting writers need, together.
    pub wanted: Need,
    /// How many attempts to reclaim have failed, and why the last one did.
    pub reclaim_failure: Option<(u64, Error)>,
}

impl Log {
    /// Where the next record goes, or before that.
    pub fn end(&self) -> Position {
        let length = self.ledger.segments().get(&self.last_segment).map(|last| last.length);
        Position { segment: self.last_segment, offset: length.map_or(u32::MAX, |n| n as u32) }
    }

    pub fn tail_id(&self) -> Option<u32> {
        self.tail.as_ref().map(|tail| tail.id)
    }

    /// Sends later records to a new segment.
    pub fn seal(&mut self) {
        self.tail = None;
    }

    /// Applies as many of `changes` as one write can, and at least one. Gives their number.
    pub fn commit(&mut self, store: &Store, changes: &mut [Change]) -> (usize, Result<()>) {
        if let Err(error) = store.check_writable() {
            return (changes.len(), Err(error));
        }
        let mut count = self.fitting(store, changes);
        let mut result = self.repair(store);
        if count == 0 {
            result = result.and_then(|()| self.start_segment(store));
            count = self.fitting(store, changes).max(1);
        }
        let result = result.and_then(|()| self.append(store, &mut changes[..count]));
        store.publish(self);
        (count, result.map_err(|error| store.folder.error("write", error)))
    }

    fn fitting(&self, store: &Store, changes: &[Change]) -> usize {
        let Some(tail) = &self.tail else { return 0 };
        let segment = self.ledger.segments()[&tail.id];
        let (mut weight, mut batch) = (segment.length + segment.body_bytes, 0);
        let mut items = tail.items;
        let fits = |change: &&Change| {
            let length = change.record.header.record_bytes();
            weight += length as u64 + change.footprint.body_bytes;
            items += u64::from(change.record.header.kind != Kind::Tombstone);
            let in_batch = batch < BATCH_BYTES;
            batch += length;
            in_batch && weight <= store.limits.segment_bytes && items <= store.limits.segment_items
        };
        changes.iter().take_while(fits).count()
    }

    fn start_segment(&mut self, store: &Store) -> io::Result<()> {
        if self.tail_id().is_some_and(|id| self.ledger.segments()[&id].length == 0) {
            return Ok(());
        }
        let mut id = self.last_segment;
        let file = loop {
            id = id
                .checked_add(1)
                .ok_or_else(|| io::Error::other("its segment numbers are used up"))?;
            match store.folder.create(Name::Segment(id)) {
                // Something foreign has the name.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                created => break created?,
            }
        };
        let file = store.folder.keep_open(Name::Segment(id), file);
        self.ledger.insert(id, Segment::default());
        (self.last_segment, self.folder_synced) = (id, false);
        self.tail = Some(Tail { id, file, items: 0 });
        Ok(())
    }

    fn append(&mut self, store: &Store, changes: &mut [Change]) -> io::Result<()> {
        let start = self.end();
        let mut places = Vec::with_capacity(changes.len());
        self.buffer.clear();
        for Change { record, .. } in changes.iter() {
            let at = Position { offset: start.offset + self.buffer.len() as u32, ..start };
            record.write(store.folder.seed, at, &mut self.buffer);
            places.push(Place::new(at, &record.header));
        }
        if let Err(error) = self.write(store, start, changes, &places) {
            self.repairs.push(Repair::Truncate(start));
            let _ = self.repair(store);
            for place in places.iter().filter(|place| place.is_large()) {
                let _ = store.folder.remove(Name::Body(place.position()));
            }
            // Whole records may have been written, so these positions are never used again.
            self.seal();
            return Err(error);
        }
        let length = self.buffer.len() as u64;
        self.replay_bytes += length;
        self.ledger.update(start.segment, |segment| segment.length += length);
        for (change, place) in changes.iter_mut().zip(places) {
            self.show(store, change, place);
        }
        self.repair(store)
    }

    fn write(
        &mut self,
        store: &Store,
        start: Position,
        changes: &[Change],
        places: &[Place],
    ) -> io::Result<()> {
        for (change, place) in changes.iter().zip(places).filter(|(_, place)| place.is_large()) {
            let name = Name::Body(place.position());
            let target = store.folder.path(name);
            self.folder_synced = false;
            if let Some(staged) = &change.staged {
                fs::rename(store.folder.path(staged.name), target)?;
            } else if let Some(old) = change.rewrites {
                let source = store.folder.path(Name::Body(old.position()));
                fs::hard_link(&source, &target).or_else(|_| fs::copy(source, target).map(drop))?;
                if change.record.header.synced {
                    store.folder.file(name)?.map_or(Ok(()), |file| file.sync_data())?;
                }
            }
        }
        let tail = self.tail.as_ref().expect("a commit starts a segment if there is none");
        tail.file.write_all_at(&self.buffer, start.offset.into())?;
        self.unsynced.insert(start.segment);
        // The new record must be safe before the old one is marked dead.
        if changes.iter().any(|change| change.record.header.synced) {
            self.sync(store)?;
        }
        Ok(())
    }

    fn show(&mut self, store: &Store, change: &mut Change, place: Place) {
        let (header, footprint) = (change.record.header, change.footprint);
        self.ledger.update(place.position().segment, |segment| {
            segment.history.add(place, footprint);
            segment.body_bytes += footprint.body_bytes;
        });
        if let Some(staged) = change.staged.take() {
            self.ledger.reserved_bytes -= staged.keep();
        }
        let old = if header.kind == Kind::Tombstone {
            store.directory.remove(header.hash)
        } else {
            self.tail.iter_mut().for_each(|tail| tail.items += 1);
            self.ledger.hold(place);
            store.directory.insert(header.hash, place, change.referenced)
        };
        if let Some(old) = old {
            self.retire(store, old);
        }
    }

    /// Frees what a record held. It is marked dead by the next [`repair`](Self::repair).
    pub fn retire(&mut self, store: &Store, place: Place) {
        let at = place.position();
        self.ledger.release(place);
        self.repairs.push(Repair::MarkDead(at));
        if place.is_large() {
            let length = store.folder.length(Name::Body(at)).ok().flatten();
            // A file that stays behind is counted with its segment, and goes at the next start.
            if store.folder.remove(Name::Body(at)).is_ok() {
                let freed = allocated(length.unwrap_or(0));
                self.ledger.update(at.segment, |segment| {
                    segment.body_bytes = segment.body_bytes.saturating_sub(freed);
                });
            }
        }
    }

    /// Removes an object by its dead mark alone, which takes no space.
    pub fn erase(&mut self, store: &Store, hash: u64) -> Result<()> {
        store.check_open()?;
        // The key must not seem absent while its record could still come back.
        store.in_doubt.store(true, SeqCst);
        if let Some(place) = store.directory.remove(hash) {
            self.retire(store, place);
        }
        let result = self.repair(store);
        store.publish(self);
        result.map_err(|error| store.folder.error("delete", error))
    }

    /// Does what is owed to the files. What fails stays owed.
    pub fn repair(&mut self, store: &Store) -> io::Result<()> {
        let mut result = Ok(());
        while let Some(repair) = self.repairs.last().filter(|_| !store.folder.read_only) {
            let (Repair::MarkDead(at) | Repair::Truncate(at)) = *repair;
            result = store.folder.file(Name::Segment(at.segment)).and_then(|file| {
                file.map_or(Ok(()), |file| match repair {
                    Repair::MarkDead(_) => file.write_all_at(&DEAD_MARK, at.offset.into()),
                    Repair::Truncate(_) => file.set_len(at.offset.into()),
                })
            });
            if result.is_err() {
                break;
            }
            self.unsynced.insert(at.segment);
            self.repairs.pop();
        }
        if result.is_ok() {
            self.repairs.clear();
        }
        if store.in_doubt.load(SeqCst) != result.is_err() {
            store.in_doubt.store(result.is_err(), SeqCst);
        }
        result
    }

    /// Makes every change so far survive a power cut.
    pub fn sync(&mut self, store: &Store) -> io::Result<()> {
        while let Some(&id) = self.unsynced.last() {
            store.folder.file(Name::Segment(id))?.map_or(Ok(()), |file| file.sync_data())?;
            self.unsynced.remove(&id);
        }
        if !self.folder_synced {
            store.folder.sync()?;
            self.folder_synced = true;
        }
        Ok(())
    }

    /// Removes a segment's file, after which none of its records can come back.
    pub fn unlink(&mut self, store: &Store, id: u32) -> io::Result<()> {
        store.folder.remove(Name::Segment(id))?;
        self.unsynced.remove(&id);
        self.folder_synced = false;
        Ok(())
    }
}
