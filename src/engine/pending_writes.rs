//! The writes that have been sent to an origin, and may yet change what it holds.
//!
//! Dropping a cached copy is not enough for such a write: a read could fetch the old object again
//! before the write lands, and if the writer's reply is then lost, nothing would drop that copy. So
//! each write is recorded on disk before it is sent, and its key is not cached while the record
//! lasts. docs/internals/architecture.md has the file's format.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_tiers::{Checksum, Clock, Key, Timestamp};

use super::{Change, Engine, Error};

/// How long a record lasts unless it is renewed or ended. S3 refuses a request whose signature is
/// older than this.
pub(crate) const PENDING_WRITE_LIFETIME: Duration = Duration::from_secs(15 * 60);

const FILE_NAME: &str = "pending-writes";
const MAGIC: u64 = u64::from_le_bytes(*b"TRRCPEND");
const FORMAT: u64 = 1;
const SLOT_BYTES: usize = 32;
/// With more records than this, no key of the S3 endpoint is cached until the newest has run out.
const MAX_RECORDS: usize = 1 << 16;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// A change to the record of one write.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct UpstreamWrite {
    /// Tells it from other writes of the same key.
    pub id: u64,
    /// True makes or renews the record, and false ends it.
    pub is_pending: bool,
}

impl Engine {
    /// Changes the record of a write to the origin of `key`, and drops the cached copy.
    pub(crate) async fn upstream_write(
        &self,
        key: &Key,
        write: UpstreamWrite,
    ) -> Result<(), Error> {
        let core = self.core();
        let table = Arc::clone(&core.pending_writes);
        let hash = key.stable_hash();
        let now = core.clock.now();
        let saved =
            core.tasks.runtime.spawn_blocking(move || table.apply(hash, write, now)).await?;
        // A record that was not erased only keeps its key uncached after a restart.
        if let (Err(cause), true) = (saved, write.is_pending) {
            let message = format!("cannot write {FILE_NAME} in data_dir: {cause}");
            return Err(Error::Unavailable(message));
        }
        // After the record, so that a fetch either sees it or is voided by this.
        self.delete(key, Change { sync: write.is_pending, ..Change::default() }).await
    }
}

/// Keys go by their hashes. A collision only keeps another key uncached for a while.
pub(super) struct PendingWrites {
    /// `None` on a node that has no `data_dir`, whose records are in memory alone.
    path: Option<PathBuf>,
    table: Mutex<Table>,
    /// Made by the first write. Held from a slot's change in `table` until that is in the file.
    file: Mutex<Option<Arc<File>>>,
    /// How many slots have been written, and how many of those are synced.
    written: AtomicU64,
    synced: Mutex<u64>,
}

#[derive(Default)]
struct Table {
    by_key: HashMap<u64, Vec<PendingWrite>>,
    /// The highest slot so far. Slot 0 is the header.
    last_slot: usize,
    free: Vec<usize>,
    /// Until when every key counts as pending, after an overflow or damage.
    all_until: Timestamp,
    next_sweep: Timestamp,
}

struct PendingWrite {
    id: u64,
    until: Timestamp,
    slot: usize,
}

type Slot = [u8; SLOT_BYTES];

/// Three words, and their checksum.
fn encode(words: [u64; 3]) -> Slot {
    let mut slot = [0; SLOT_BYTES];
    slot[..24].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
    let checksum = Checksum::of(&slot[..24]);
    slot[24..].copy_from_slice(&checksum.to_le_bytes());
    slot
}

fn decode(slot: &Slot) -> Option<[u64; 3]> {
    let words = std::array::from_fn(|n| u64::from_le_bytes(slot.as_chunks().0[n]));
    (encode(words) == *slot).then_some(words)
}

impl Table {
    fn header(&self) -> Slot {
        encode([MAGIC, FORMAT, self.all_until.0])
    }

    fn load(bytes: &[u8], now: Timestamp) -> io::Result<Self> {
        let mut table = Self::default();
        let (slots, rest) = bytes.as_chunks::<SLOT_BYTES>();
        let mut is_damaged = !rest.is_empty();
        for (slot, bytes) in slots.iter().enumerate() {
            table.last_slot = slot;
            match (slot, decode(bytes)) {
                (0, Some([MAGIC, FORMAT, until])) => table.all_until = Timestamp(until),
                (0, Some([MAGIC, format, _])) => {
                    let cause = format!(
                        "{FILE_NAME} has format {format}, which this release does not know"
                    );
                    return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
                }
                (0, _) => is_damaged = true,
                (_, Some([hash, id, until])) if Timestamp(until) > now => {
                    let record = PendingWrite { id, until: Timestamp(until), slot };
                    table.by_key.entry(hash).or_default().push(record);
                }
                (_, decoded) => {
                    is_damaged |= decoded.is_none() && *bytes != [0; SLOT_BYTES];
                    table.free.push(slot);
                }
            }
        }
        if is_damaged {
            tracing::warn!(
                "{FILE_NAME} in data_dir is damaged, so the S3 endpoint caches nothing new for \
                 {PENDING_WRITE_LIFETIME:?}"
            );
            table.all_until = now.after(PENDING_WRITE_LIFETIME);
        }
        Ok(table)
    }

    fn encode(&self) -> Vec<Slot> {
        let mut slots = vec![[0; SLOT_BYTES]; self.last_slot + 1];
        slots[0] = self.header();
        for (hash, records) in &self.by_key {
            records.iter().for_each(|it| slots[it.slot] = encode([*hash, it.id, it.until.0]));
        }
        slots
    }

    /// Gives the slot that changes, and its new bytes.
    fn apply(&mut self, hash: u64, write: UpstreamWrite, now: Timestamp) -> Option<(usize, Slot)> {
        let UpstreamWrite { id, is_pending } = write;
        let earlier = self.remove(hash, id);
        if !is_pending {
            self.free.extend(earlier);
            return Some((earlier?, [0; SLOT_BYTES]));
        }
        let until = now.after(PENDING_WRITE_LIFETIME);
        let Some(slot) = earlier.or_else(|| self.allocate(now)) else {
            self.all_until = until;
            return Some((0, self.header()));
        };
        self.by_key.entry(hash).or_default().push(PendingWrite { id, until, slot });
        Some((slot, encode([hash, id, until.0])))
    }

    fn remove(&mut self, hash: u64, id: u64) -> Option<usize> {
        let records = self.by_key.get_mut(&hash)?;
        let removed = records.swap_remove(records.iter().position(|record| record.id == id)?);
        if records.is_empty() {
            self.by_key.remove(&hash);
        }
        Some(removed.slot)
    }

    fn allocate(&mut self, now: Timestamp) -> Option<usize> {
        if self.free.is_empty() && now >= self.next_sweep {
            self.next_sweep = now.after(SWEEP_INTERVAL);
            self.by_key.retain(|_, records| {
                self.free.extend(records.extract_if(.., |it| it.until <= now).map(|it| it.slot));
                !records.is_empty()
            });
        }
        self.free.pop().or_else(|| {
            (self.last_slot < MAX_RECORDS).then(|| {
                self.last_slot += 1;
                self.last_slot
            })
        })
    }
}

impl PendingWrites {
    /// It blocks on I/O.
    pub fn open(data_dir: Option<&Path>, now: Timestamp) -> io::Result<Self> {
        let path = data_dir.map(|folder| folder.join(FILE_NAME));
        let mut bytes = Vec::new();
        if let Some(path) = &path
            && path.try_exists()?
        {
            let limit = (MAX_RECORDS + 1) * SLOT_BYTES;
            File::open(path)?.take(limit as u64).read_to_end(&mut bytes)?;
        }
        let table = Mutex::new(Table::load(&bytes, now)?);
        Ok(Self { path, table, file: Mutex::default(), written: 0.into(), synced: 0.into() })
    }

    /// Whether what the origin says of `key` now may be untrue at any moment.
    pub fn contains(&self, key: &Key, now: Timestamp) -> bool {
        let table = self.table.lock();
        let records = table.by_key.get(&key.stable_hash());
        now < table.all_until || records.into_iter().flatten().any(|record| now < record.until)
    }

    /// It blocks until a record that it makes would survive a power cut.
    fn apply(&self, hash: u64, write: UpstreamWrite, now: Timestamp) -> io::Result<()> {
        let mut opened = self.file.lock();
        let changed = self.table.lock().apply(hash, write, now);
        let Some(((slot, bytes), path)) = changed.zip(self.path.as_deref()) else { return Ok(()) };
        let file = match &*opened {
            Some(file) => Arc::clone(file),
            None => Arc::clone(opened.insert(Arc::new(self.rewrite(path)?))),
        };
        file.write_all_at(&bytes, (slot * SLOT_BYTES) as u64)?;
        let own = self.written.fetch_add(1, SeqCst) + 1;
        drop(opened);
        if !write.is_pending {
            return Ok(());
        }
        // One sync serves all the writers that were waiting for it.
        let mut synced = self.synced.lock();
        if *synced < own {
            let written = self.written.load(SeqCst);
            file.sync_data()?;
            *synced = written;
        }
        Ok(())
    }

    /// Opens the file and writes the whole table over it, which repairs any damage. Records keep
    /// their slots, so a crash within this loses none.
    fn rewrite(&self, path: &Path) -> io::Result<File> {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        let slots = self.table.lock().encode();
        file.write_all_at(slots.as_flattened(), 0)?;
        file.set_len(slots.as_flattened().len() as u64)?;
        file.sync_all()?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())?;
        Ok(file)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const NOW: Timestamp = Timestamp(1_000_000);

    fn key(name: &'static str) -> Key {
        Key::new(name).unwrap()
    }

    fn set(writes: &PendingWrites, name: &'static str, id: u64, is_pending: bool) {
        writes.apply(key(name).stable_hash(), UpstreamWrite { id, is_pending }, NOW).unwrap();
    }

    #[test]
    fn a_key_is_pending_across_restarts_until_each_of_its_writes_has_ended_or_run_out() {
        let dir = tempfile::tempdir().unwrap();
        let writes = PendingWrites::open(Some(dir.path()), NOW).unwrap();
        for (name, id, is_pending) in
            [("a", 1, true), ("a", 2, true), ("b", 3, true), ("a", 2, false), ("b", 3, false)]
        {
            set(&writes, name, id, is_pending);
        }
        let writes = PendingWrites::open(Some(dir.path()), NOW).unwrap();
        assert!(writes.contains(&key("a"), NOW) && !writes.contains(&key("b"), NOW));
        assert!(!writes.contains(&key("a"), NOW.after(PENDING_WRITE_LIFETIME)));
        set(&writes, "a", 1, false);
        assert!(!PendingWrites::open(Some(dir.path()), NOW).unwrap().contains(&key("a"), NOW));
    }

    #[test]
    fn format_1_keeps_its_bytes_and_damage_makes_every_key_pending() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(FILE_NAME);
        let write = UpstreamWrite { id: 2, is_pending: true };
        PendingWrites::open(Some(dir.path()), NOW).unwrap().apply(7, write, NOW).unwrap();
        let bytes = fs::read(&path).unwrap();
        let format_1 = "5452524350454e4401000000000000000000000000000000e1cc44c6dd4ec27a\
                        07000000000000000200000000000000402bb43500000000e9139bc8bb200670";
        assert_eq!(terrace_tiers::s3::sigv4::hex(&bytes), format_1);

        for at in [0, 40] {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            fs::write(&path, damaged).unwrap();
            assert!(PendingWrites::open(Some(dir.path()), NOW).unwrap().contains(&key("any"), NOW));
        }
        fs::write(&path, encode([MAGIC, 2, 0])).unwrap();
        assert!(PendingWrites::open(Some(dir.path()), NOW).is_err());
    }

    #[test]
    fn a_full_table_stands_for_every_key_and_its_slots_are_used_again() {
        let mut table = Table::default();
        let write = UpstreamWrite { id: 0, is_pending: true };
        (0..=MAX_RECORDS as u64).for_each(|hash| _ = table.apply(hash, write, NOW));
        let later = NOW.after(PENDING_WRITE_LIFETIME);
        assert_eq!((table.by_key.len(), table.all_until), (MAX_RECORDS, later));
        table.apply(u64::MAX, write, later);
        assert_eq!((table.by_key.len(), table.all_until), (1, later));
    }
}
