//! How often each key has been read lately.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{Event, Request};

const BUCKETS: usize = 1 << 15;
const WAYS: usize = 8;
const COUNT_BITS: u32 = 24;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;

/// A lock-free table of 262,144 counts in 2 MiB. A cell holds a key's fingerprint and its count.
///
/// A key that finds its bucket full takes the place of the least read, and halves one other count,
/// so that old popularity fades.
pub(crate) struct Reads {
    cells: Box<[AtomicU64]>,
    /// Counting stops here, so that a hot key's readers write nothing.
    ceiling: u64,
}

impl Reads {
    pub fn new(ceiling: u32) -> Self {
        let cells = (0..BUCKETS * WAYS).map(|_| AtomicU64::new(0)).collect();
        Self { cells, ceiling: u64::from(ceiling).min(COUNT_MASK) }
    }

    /// The reads of the request's key that have ended.
    pub fn count(&self, request: &Request<'_>) -> u32 {
        let count = self.find(request.key_hash).map_or(0, |cell| cell.load(Relaxed) & COUNT_MASK);
        if count >= self.ceiling { u32::MAX } else { count as u32 }
    }

    pub fn observe(&self, request: &Request<'_>, event: Event) {
        let hash = request.key_hash;
        match (event, self.find(hash)) {
            (Event::Hit { .. } | Event::Miss, Some(cell)) => {
                let next = |cell: u64| (cell & COUNT_MASK < self.ceiling).then(|| cell + 1);
                let _ = cell.fetch_update(Relaxed, Relaxed, next);
            }
            (Event::Hit { .. } | Event::Miss, None) => self.admit(hash),
            (Event::Deleted, Some(cell)) => cell.store(0, Relaxed),
            _ => {}
        }
    }

    fn admit(&self, hash: u64) {
        let bucket = self.bucket(hash);
        let start = (hash >> COUNT_BITS) as usize;
        let ways = (0..WAYS).map(|way| &bucket[(start + way) % WAYS]);
        let Some(coldest) = ways.min_by_key(|cell| cell.load(Relaxed) & COUNT_MASK) else { return };
        if coldest.load(Relaxed) & COUNT_MASK != 0 {
            let halve = |cell: u64| Some(cell - (cell & COUNT_MASK) / 2);
            let _ = bucket[start % WAYS].fetch_update(Relaxed, Relaxed, halve);
        }
        coldest.store(hash & !COUNT_MASK | 1, Relaxed);
    }

    fn find(&self, hash: u64) -> Option<&AtomicU64> {
        self.bucket(hash).iter().find(|cell| (cell.load(Relaxed) ^ hash) & !COUNT_MASK == 0)
    }

    fn bucket(&self, hash: u64) -> &[AtomicU64] {
        &self.cells[hash as usize % BUCKETS * WAYS..][..WAYS]
    }
}
