//! Applies changes to the files and the directory, in an order that is safe to stop at any point.
//!
//! A change is appended, then shown in the directory, and then the record that it replaced is
//! marked dead where it lies. Recovery finishes a change that got as far as the first step.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::directory::SHARDS;
use super::folder::FileName;
use super::large::StagedBody;
use super::options::{DiskLimits, allocated};
use super::record::{Address, DEAD_MARK, Position, Record, RecordKind};
use super::retention::ReadHistory;
use super::room::{Filesystem, Need};
use super::space::{Footprint, Segment, Space};
use super::store::DiskState;
use crate::{Error, ErrorKind, Result, Timestamp};

/// The most that one write call appends, unless a single record is longer.
const BATCH_BYTES: usize = 1 << 20;

/// A record to append.
pub(super) struct Append {
    pub record: Record,
    pub footprint: Footprint,
    /// The file of a new large body.
    pub staged: Option<StagedBody>,
    /// The record that this one rewrites. The change is void unless that is still current.
    pub rewrites: Option<Address>,
    /// Tells [`Abandoned`](super::abandoned::Abandoned) that the change may still land.
    pub _queued: Option<Arc<()>>,
}

impl Append {
    pub fn new(record: Record, footprint: Footprint) -> Self {
        Self { record, footprint, staged: None, rewrites: None, _queued: None }
    }

    pub fn is_void(&self, store: &DiskState) -> bool {
        self.rewrites.is_some() && self.rewrites != store.directory.get(self.record.header.hash)
    }
}

/// The segment that is being appended to.
struct Tail {
    id: u32,
    file: Arc<File>,
    items: u64,
}

/// A pending write that keeps a restart from finding what the directory no longer has.
enum Repair {
    MarkDead(Position),
    Truncate(Position),
}

/// The state that changes with the files. Its lock is held across I/O, so workers never take it.
pub(super) struct Log {
    /// The limits in force: the configured ones, or less if the filesystem has less room.
    pub limits: DiskLimits,
    /// What a tier that is shrinking may still hold beyond them.
    pub excess: Need,
    pub filesystem: Filesystem,
    pub reads: ReadHistory,
    /// The shard of the directory that is next to be swept for expired entries.
    pub sweep_hand: usize,
    pub space: Space,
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
    pub fn new(limits: DiskLimits, reads: ReadHistory) -> Self {
        Self {
            limits,
            excess: Need::default(),
            filesystem: Filesystem::default(),
            reads,
            sweep_hand: 0,
            space: Space::default(),
            tail: None,
            last_segment: 0,
            unsynced: BTreeSet::new(),
            folder_synced: false,
            repairs: Vec::new(),
            buffer: Vec::new(),
            replay_bytes: 0,
            wanted: Need::default(),
            reclaim_failure: None,
        }
    }

    /// Where the next record goes, or before that.
    pub fn end(&self) -> Position {
        let length = self.space.segments().get(&self.last_segment).map(|last| last.length);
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
    pub fn commit(&mut self, store: &DiskState, changes: &mut [Append]) -> (usize, Result<()>) {
        if let Err(error) = store.check_writable() {
            return (changes.len(), Err(error));
        }
        let mut count = self.fitting(changes);
        let mut result = self.repair(store);
        if count == 0 {
            result = result.and_then(|()| self.start_segment(store));
            count = self.fitting(changes).max(1);
        }
        let result = result.and_then(|()| self.append(store, &mut changes[..count]));
        let result = result.map_err(|error| store.folder.error("write", error));
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Full) {
            store.note_refusal(self);
        }
        store.publish(self);
        (count, result)
    }

    fn fitting(&self, changes: &[Append]) -> usize {
        let Some(tail) = &self.tail else { return 0 };
        let segment = self.space.segments()[&tail.id];
        let mut weight = segment.length + segment.body_bytes;
        let mut batch = 0;
        let mut items = tail.items;
        let fits = |change: &&Append| {
            let length = change.record.header.record_bytes();
            weight += length as u64 + change.footprint.body_bytes;
            items += u64::from(change.record.header.kind != RecordKind::Tombstone);
            let in_batch = batch < BATCH_BYTES;
            batch += length;
            in_batch && weight <= self.limits.segment_bytes && items <= self.limits.segment_items
        };
        changes.iter().take_while(fits).count()
    }

    fn start_segment(&mut self, store: &DiskState) -> io::Result<()> {
        if self.tail_id().is_some_and(|id| self.space.segments()[&id].length == 0) {
            return Ok(());
        }
        store.measure_room(self);
        let mut id = self.last_segment;
        let file = loop {
            id = id
                .checked_add(1)
                .ok_or_else(|| io::Error::other("its segment numbers are used up"))?;
            match store.folder.create(FileName::Segment(id)) {
                // Something foreign has the name.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                created => break created?,
            }
        };
        let file = store.folder.keep_open(FileName::Segment(id), file);
        self.space.insert(id, Segment::default());
        (self.last_segment, self.folder_synced) = (id, false);
        self.tail = Some(Tail { id, file, items: 0 });
        Ok(())
    }

    fn append(&mut self, store: &DiskState, changes: &mut [Append]) -> io::Result<()> {
        let start = self.end();
        let mut addresses = Vec::with_capacity(changes.len());
        self.buffer.clear();
        for Append { record, .. } in changes.iter() {
            let at = Position { offset: start.offset + self.buffer.len() as u32, ..start };
            record.write(store.folder.seed(), at, &mut self.buffer);
            addresses.push(Address::new(at, &record.header));
        }
        if let Err(error) = self.write(store, start, changes, &addresses) {
            self.repairs.push(Repair::Truncate(start));
            let _ = self.repair(store);
            for address in addresses.iter().filter(|address| address.is_large()) {
                let _ = store.folder.remove(FileName::Body(address.position()));
            }
            // Whole records may have been written, so these positions are never used again.
            self.seal();
            return Err(error);
        }
        let length = self.buffer.len() as u64;
        self.replay_bytes += length;
        self.space.update(start.segment, |segment| segment.length += length);
        let now = store.context.clock.now();
        for (change, address) in changes.iter_mut().zip(addresses) {
            self.show(store, change, address, now);
        }
        if self.reads.is_due() {
            self.learn(store);
        }
        self.repair(store)
    }

    fn write(
        &mut self,
        store: &DiskState,
        start: Position,
        changes: &[Append],
        addresses: &[Address],
    ) -> io::Result<()> {
        for (change, address) in
            changes.iter().zip(addresses).filter(|(_, address)| address.is_large())
        {
            let name = FileName::Body(address.position());
            let target = store.folder.path(name);
            self.folder_synced = false;
            if let Some(staged) = &change.staged {
                fs::rename(store.folder.path(staged.name), target)?;
            } else if let Some(old) = change.rewrites {
                let source = store.folder.path(FileName::Body(old.position()));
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

    fn show(&mut self, store: &DiskState, change: &mut Append, address: Address, now: Timestamp) {
        let header = change.record.header;
        let footprint = change.footprint;
        self.space.update(address.position().segment, |segment| {
            segment.totals.add(address, footprint);
            segment.body_bytes += footprint.body_bytes;
        });
        if let Some(staged) = change.staged.take() {
            self.space.reserved_bytes -= staged.keep();
        }
        if change.rewrites.is_some() {
            store.counters.rewritten_bytes.fetch_add(header.record_bytes() as u64, Relaxed);
        }
        let old = if header.kind == RecordKind::Tombstone {
            store.directory.remove(header.hash)
        } else {
            self.tail.iter_mut().for_each(|tail| tail.items += 1);
            self.space.hold(address);
            let bytes = address.span() + footprint.body_bytes;
            store.directory.insert(header.hash, address, footprint, now, |old| match old {
                Some(old) if change.rewrites.is_some() => old,
                old => self.reads.stored(header.hash, bytes, old),
            })
        };
        if let Some(old) = old {
            self.retire(store, old);
        }
    }

    /// Learns from how long a sample of the objects has gone unread.
    pub fn learn(&mut self, store: &DiskState) {
        self.reads.learn(self.space.objects as usize, |wanted| {
            let shards =
                (0..SHARDS).map(|shard| store.directory.entries(shard, wanted.div_ceil(SHARDS)));
            shards.flatten().map(|entry| entry.mark).collect()
        });
    }

    /// Frees what a record held. It is marked dead by the next [`repair`](Self::repair).
    pub fn retire(&mut self, store: &DiskState, address: Address) {
        let at = address.position();
        self.space.release(address);
        self.repairs.push(Repair::MarkDead(at));
        if address.is_large() {
            let length = store.folder.length(FileName::Body(at)).ok().flatten();
            // A file that stays behind is counted with its segment, and goes at the next start.
            if store.folder.remove(FileName::Body(at)).is_ok() {
                let freed = allocated(length.unwrap_or(0));
                self.space.update(at.segment, |segment| {
                    segment.body_bytes = segment.body_bytes.saturating_sub(freed);
                });
            }
        }
    }

    /// Removes an object by its dead mark alone, which takes no space.
    pub fn erase(&mut self, store: &DiskState, hash: u64) -> Result<()> {
        store.check_open()?;
        // The key must not seem absent while its record could still come back.
        store.has_pending_marks.store(true, SeqCst);
        if let Some(address) = store.directory.remove(hash) {
            self.retire(store, address);
        }
        let result = self.repair(store);
        store.publish(self);
        result.map_err(|error| store.folder.error("delete", error))
    }

    /// Makes the pending repairs. One that fails stays pending.
    pub fn repair(&mut self, store: &DiskState) -> io::Result<()> {
        let mut result = Ok(());
        while let Some(repair) = self.repairs.last().filter(|_| !store.folder.read_only) {
            let (Repair::MarkDead(at) | Repair::Truncate(at)) = *repair;
            result = store.folder.file(FileName::Segment(at.segment)).and_then(|file| {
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
        if store.has_pending_marks.load(SeqCst) != result.is_err() {
            store.has_pending_marks.store(result.is_err(), SeqCst);
        }
        result
    }

    /// Makes every change so far survive a power cut.
    pub fn sync(&mut self, store: &DiskState) -> io::Result<()> {
        while let Some(&id) = self.unsynced.last() {
            store.folder.file(FileName::Segment(id))?.map_or(Ok(()), |file| file.sync_data())?;
            self.unsynced.remove(&id);
        }
        if !self.folder_synced {
            store.folder.sync()?;
            self.folder_synced = true;
        }
        Ok(())
    }

    /// Removes a segment's file, after which none of its records can come back.
    pub fn unlink(&mut self, store: &DiskState, id: u32) -> io::Result<()> {
        store.folder.remove(FileName::Segment(id))?;
        self.unsynced.remove(&id);
        self.folder_synced = false;
        Ok(())
    }
}
