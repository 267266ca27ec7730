//! The clock and the counts of reads, which are all that a hit writes to.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::mark::MAX_REREADS;
use crate::{AGES, CLASSES, Mark, age_bucket};

/// A hot key's reads are not counted more often than this while the cache turns over once.
const HOT_READS: u32 = 16;

/// Threads share it without a lock, so a count may be lost.
pub struct ReadCounts {
    clock: AtomicU32,
    reads_per_tick: AtomicU32,
    reads_this_tick: AtomicU32,
    /// The age up to which a read of a hot key is not counted.
    hot_ticks: AtomicU32,
    /// By class and age, since they were last taken.
    rereads: Box<[AtomicU32]>,
}

impl ReadCounts {
    pub(crate) fn new() -> Self {
        Self {
            clock: AtomicU32::new(0),
            reads_per_tick: AtomicU32::new(1),
            reads_this_tick: AtomicU32::new(0),
            hot_ticks: AtomicU32::new(0),
            rereads: (0..CLASSES * AGES).map(|_| AtomicU32::new(0)).collect(),
        }
    }

    /// The current tick.
    pub fn now(&self) -> u32 {
        self.clock.load(Relaxed)
    }

    /// The mark of a key that is new, whose object has `size` bytes, or 0 if that is unknown.
    pub fn first(&self, hash: u64, size: u64) -> Mark {
        Mark::first(hash, size, self.advance())
    }

    /// Counts a read, and gives the key's new mark. For a hot key it mostly gives `None` and
    /// writes nothing, so that its readers do not contend.
    pub fn reread(&self, mark: Mark) -> Option<Mark> {
        if mark.rereads() == MAX_REREADS && mark.age(self.now()) <= self.hot_ticks.load(Relaxed) {
            return None;
        }
        let now = self.advance();
        bump(&self.rereads[mark.class() * AGES + age_bucket(mark.age(now))]);
        Some(mark.reread(now))
    }

    pub(crate) fn reads_per_tick(&self) -> u32 {
        self.reads_per_tick.load(Relaxed)
    }

    pub(crate) fn set_scale(&self, reads_per_tick: u32, turnover_ticks: u32) {
        self.reads_per_tick.store(reads_per_tick, Relaxed);
        self.hot_ticks.store(turnover_ticks / HOT_READS, Relaxed);
    }

    /// The rereads by class and age, which then count from zero again.
    pub(crate) fn take_rereads(&self) -> impl Iterator<Item = f32> {
        self.rereads.iter().map(|counter| {
            let count = counter.load(Relaxed);
            if count > 0 {
                counter.store(0, Relaxed);
            }
            count as f32
        })
    }

    fn advance(&self) -> u32 {
        let reads_per_tick = self.reads_per_tick();
        if reads_per_tick > 1 {
            if bump(&self.reads_this_tick) < reads_per_tick {
                return self.now();
            }
            self.reads_this_tick.store(0, Relaxed);
        }
        bump(&self.clock)
    }
}

/// Adds one, and gives the sum. A lost count costs less than a locked instruction.
fn bump(counter: &AtomicU32) -> u32 {
    let next = counter.load(Relaxed).wrapping_add(1);
    counter.store(next, Relaxed);
    next
}
