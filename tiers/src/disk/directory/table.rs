//! One shard of the directory: a hash table of 20-byte slots.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use terrace_reuse::ShortMark;

use super::deadline::ShortDeadline;
use crate::Timestamp;
use crate::disk::record::Address;

/// A table is rebuilt at the middle load when it leaves the outer two, all in percent. So a slot
/// costs an object 22 to 24 bytes while the tier grows, and at most 26 while it shrinks.
const LOADS: [usize; 3] = [77, 85, 92];
const MARK_MASK: u32 = (1 << ShortMark::BITS) - 1;
const _: () = assert!(ShortMark::BITS + ShortDeadline::BITS <= u32::BITS);

/// Byte arrays keep it free of padding.
#[derive(Default)]
pub(super) struct DirectorySlot {
    /// The hash without its top byte, which names the shard, and then the size of a large body.
    key: [u8; 8],
    /// 0 if the slot is empty.
    address: [u8; 8],
    /// The deadline, and below it the mark, which readers change under a shared lock.
    hints: AtomicU32,
}

impl DirectorySlot {
    pub fn new(hash: u64, address: Address, mark: ShortMark) -> Self {
        Self {
            key: (hash << 8).to_le_bytes(),
            address: address.0.to_le_bytes(),
            hints: mark.0.into(),
        }
    }

    pub fn address(&self) -> Option<Address> {
        Some(Address(u64::from_le_bytes(self.address))).filter(|address| address.0 != 0)
    }

    pub fn hash(&self, shard: usize) -> u64 {
        (shard as u64) << 56 | self.short_hash() >> 8
    }

    fn short_hash(&self) -> u64 {
        u64::from_le_bytes(self.key) & !0xff
    }

    /// The space of the object's own file, to within an eighth.
    pub fn body_bytes(&self) -> u64 {
        match self.key[0] {
            0 => 0,
            code => (8 + u64::from(code & 7)) << ((code >> 3) + 7),
        }
    }

    pub fn set_body_bytes(&mut self, bytes: u64) {
        let exponent = bytes.max(1 << 11).ilog2().min(41);
        let code = (exponent - 10) << 3 | (bytes >> (exponent - 3)) as u32 & 7;
        self.key[0] = if bytes == 0 { 0 } else { code as u8 };
    }

    pub fn mark(&self) -> ShortMark {
        ShortMark(self.hints.load(Relaxed) & MARK_MASK)
    }

    pub fn set_mark(&self, mark: ShortMark) {
        self.hints.store(self.hints.load(Relaxed) & !MARK_MASK | mark.0, Relaxed);
    }

    fn deadline(&self) -> ShortDeadline {
        ShortDeadline(self.hints.load(Relaxed) >> ShortMark::BITS)
    }
}

/// Robin Hood probing over any number of slots, so that it can be nearly full and grow in small
/// steps. Home slots rise with the hash, which gives listing an order that outlasts a rebuild.
#[derive(Default)]
pub(super) struct Table {
    pub slots: Box<[DirectorySlot]>,
    len: usize,
    /// What the deadlines count from. It never passes one of them.
    base: Timestamp,
    /// No entry expires before this.
    pub earliest: Option<Timestamp>,
}

impl Table {
    pub fn home(&self, hash: u64) -> usize {
        self.home_of_short(hash << 8)
    }

    fn home_of_short(&self, short_hash: u64) -> usize {
        ((u128::from(short_hash) * self.slots.len() as u128) >> 64) as usize
    }

    fn after(&self, index: usize) -> usize {
        if index + 1 == self.slots.len() { 0 } else { index + 1 }
    }

    /// How far the entry at `index` is from its home, if there is one.
    fn distance(&self, index: usize) -> Option<usize> {
        let slot = self.slots.get(index).filter(|slot| slot.address().is_some())?;
        let home = self.home_of_short(slot.short_hash());
        Some(if index >= home { index - home } else { index + self.slots.len() - home })
    }

    /// The slot that holds the hash, or else the one where it belongs.
    fn probe(&self, short_hash: u64) -> Result<usize, usize> {
        let mut index = self.home_of_short(short_hash);
        let mut travelled = 0;
        while self.distance(index).is_some_and(|distance| distance >= travelled) {
            if self.slots[index].short_hash() == short_hash {
                return Ok(index);
            }
            index = self.after(index);
            travelled += 1;
        }
        Err(index)
    }

    pub fn find(&self, hash: u64) -> Option<&DirectorySlot> {
        self.probe(hash << 8).ok().map(|index| &self.slots[index])
    }

    pub fn find_mut(&mut self, hash: u64) -> Option<&mut DirectorySlot> {
        self.probe(hash << 8).ok().map(|index| &mut self.slots[index])
    }

    pub fn rebuild(&mut self, entries: usize) {
        let fresh = (0..entries * 100 / LOADS[1]).map(|_| DirectorySlot::default()).collect();
        for slot in std::mem::replace(&mut self.slots, fresh) {
            if slot.address().is_some() {
                self.add(slot);
            }
        }
    }

    /// Adds the entry of a hash that the table lacks.
    pub fn insert(&mut self, slot: DirectorySlot) {
        self.len += 1;
        if self.len * 100 > self.slots.len() * LOADS[2] {
            self.rebuild(self.len);
        }
        self.add(slot);
    }

    /// Puts `slot` where it belongs, and moves those behind it up to the next empty slot.
    fn add(&mut self, mut slot: DirectorySlot) {
        let (Ok(mut index) | Err(mut index)) = self.probe(slot.short_hash());
        while slot.address().is_some() {
            std::mem::swap(&mut slot, &mut self.slots[index]);
            index = self.after(index);
        }
    }

    pub fn remove(&mut self, hash: u64) -> Option<DirectorySlot> {
        let mut gap = self.probe(hash << 8).ok()?;
        let old = std::mem::take(&mut self.slots[gap]);
        while self.distance(self.after(gap)).is_some_and(|distance| distance > 0) {
            let next = self.after(gap);
            self.slots.swap(gap, next);
            gap = next;
        }
        self.len -= 1;
        if self.len * 100 < self.slots.len() * LOADS[0] {
            self.rebuild(self.len);
        }
        Some(old)
    }

    pub fn deadline(&self, slot: &DirectorySlot) -> Option<Timestamp> {
        slot.deadline().get(self.base)
    }

    pub fn set_deadline(&mut self, hash: u64, deadline: Timestamp, now: Timestamp) {
        self.base = self.earliest.map_or(now, |earliest| earliest.min(now).max(self.base));
        let short = ShortDeadline::new(deadline, self.base);
        if let Some(slot) = self.find_mut(hash) {
            *slot.hints.get_mut() = short.0 << ShortMark::BITS | slot.mark().0;
        }
        self.earliest = self.earliest.into_iter().chain(short.get(self.base)).min();
    }
}
