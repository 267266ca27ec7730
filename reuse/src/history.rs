//! A bounded table of marks.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::Mark;
use crate::mark::{TAG_BITS, tag_of};

const WAYS: usize = 8;

/// Marks by key. A full bucket forgets its oldest, though a key that was read again ages more
/// slowly. Threads may race, which at worst loses a mark.
#[derive(Default)]
pub struct History {
    cells: Box<[AtomicU64]>,
}

impl History {
    /// The mark of the key with `hash`.
    pub fn get(&self, hash: u64) -> Option<Mark> {
        self.find(tag_of(hash)).map(|cell| Mark(cell.load(Relaxed)))
    }

    /// Forgets the key with `hash`, and gives its mark.
    pub fn take(&mut self, hash: u64) -> Option<Mark> {
        let cell = self.find(tag_of(hash))?;
        let mark = Mark(cell.load(Relaxed));
        cell.store(Mark::EMPTY.0, Relaxed);
        Some(mark)
    }

    /// Remembers `mark`, in place of its key's earlier one.
    pub fn put(&self, mark: Mark, now: u32) {
        let dispensable = |cell: &&AtomicU64| match Mark(cell.load(Relaxed)) {
            held if held.tag() == mark.tag() => u32::MAX,
            Mark::EMPTY => u32::MAX - 1,
            held => held.age(now) / (1 + 2 * held.rereads() as u32),
        };
        if let Some(cell) = self.bucket(mark.tag()).iter().max_by_key(dispensable) {
            cell.store(mark.0, Relaxed);
        }
    }

    /// Makes room for about `marks`, unless it has nearly that much already.
    pub fn fit(&mut self, marks: usize, now: u32) {
        let room = self.cells.len();
        if marks > room + room / 4 || marks < room - room / 4 {
            let cells = (0..marks.next_multiple_of(WAYS)).map(|_| AtomicU64::new(0)).collect();
            let old = std::mem::replace(&mut self.cells, cells);
            let marks = old.into_iter().map(|cell| Mark(cell.into_inner()));
            marks.filter(|&mark| mark != Mark::EMPTY).for_each(|mark| self.put(mark, now));
        }
    }

    /// Every cell, in no order. An unused one holds [`Mark::EMPTY`].
    pub fn cells(&self) -> &[AtomicU64] {
        &self.cells
    }

    fn find(&self, tag: u64) -> Option<&AtomicU64> {
        self.bucket(tag).iter().find(|cell| Mark(cell.load(Relaxed)).tag() == tag)
    }

    fn bucket(&self, tag: u64) -> &[AtomicU64] {
        let first = ((tag * (self.cells.len() / WAYS) as u64) >> TAG_BITS) as usize * WAYS;
        self.cells.get(first..first + WAYS).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_forgets_the_oldest_and_keeps_the_rest_as_it_grows() {
        let mut history = History::default();
        history.fit(WAYS, 0);
        (1..=10).for_each(|key| history.put(Mark::first(key, 0, key as u32), key as u32));
        history.fit(1000, 10);
        let held: Vec<_> = (1..=10).filter(|&key| history.get(key).is_some()).collect();
        assert_eq!(held, [3, 4, 5, 6, 7, 8, 9, 10]);
        assert_eq!((history.take(3), history.get(3)), (Some(Mark::first(3, 0, 3)), None));
    }
}
