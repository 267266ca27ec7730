//! The log's order and space, with no files, for a [`Model`](crate::model::Model).

use std::collections::BTreeMap;

use super::options::{DiskLimits, allocated};
use super::record::{ALIGN_BYTES, HEADER_BYTES};
use super::snapshot;
use super::space::Segment;
use super::victim::{Credit, VictimSegment};
use crate::Timestamp;

pub(crate) struct DiskModel {
    limits: DiskLimits,
    /// What records may fill before reclaiming starts.
    room: u64,
    segments: BTreeMap<u32, Segment>,
    /// The ids that were written to each segment. Some have since moved or gone.
    members: BTreeMap<u32, Vec<u32>>,
    tail: u32,
    objects: Vec<Placement>,
    free: Vec<u32>,
    credit: Credit,
    payload_only: bool,
    used: u64,
}

#[derive(Clone, Copy, Default)]
struct Placement {
    /// 0 for an id that is free.
    segment: u32,
    bytes: u64,
    referenced: bool,
}

impl DiskModel {
    pub fn new(capacity: u64, max_items: Option<u64>, evict: bool, payload_only: bool) -> Self {
        let mut limits = DiskLimits::scaled_to(capacity, max_items, evict);
        let mut room = limits.put_bytes.saturating_sub(2 * snapshot::length(64, 0));
        room = room.saturating_sub(if evict { limits.segment_bytes } else { 0 });
        if payload_only {
            limits.segment_bytes = limits.segment_bytes.min(capacity / 64).max(1);
            (room, limits.body_bytes) = (capacity, capacity);
        }
        let credit = Credit::new(&limits);
        Self {
            limits,
            room,
            segments: BTreeMap::new(),
            members: BTreeMap::new(),
            tail: 1,
            objects: Vec::new(),
            free: Vec::new(),
            credit,
            payload_only,
            used: 0,
        }
    }

    pub fn max_object_size(&self) -> u64 {
        self.limits.body_bytes
    }

    pub fn halve(&mut self) {
        let limits = &mut self.limits;
        let sizes = [&mut limits.segment_bytes, &mut limits.segment_items, &mut limits.items];
        sizes.into_iter().chain([&mut self.room]).for_each(|size| *size = size.div_ceil(2));
    }

    /// The space of a body of `size` bytes, beside which `described` bytes are stored.
    pub fn cost(&self, described: u64, size: u64) -> u64 {
        let (inline, apart) = if size > self.limits.inline_bytes { (8, size) } else { (size, 0) };
        let record =
            (HEADER_BYTES as u64 + described + inline).next_multiple_of(ALIGN_BYTES as u64);
        record + allocated(apart) + 2 * snapshot::ENTRY_BYTES
    }

    /// Reclaims until `bytes` fit, and says whether they do. An id that goes to `evicted` is free.
    pub fn make_room(&mut self, bytes: u64, mut evicted: impl FnMut(u32)) -> bool {
        let live = |model: &Self| (model.objects.len() - model.free.len()) as u64;
        while self.used + bytes > self.room || live(self) >= self.limits.items {
            let victim =
                VictimSegment::choose(&self.segments, None, self.limits.evict, true, Timestamp(0));
            let Some(victim) = victim else { return false };
            self.tail += u32::from(victim.id == self.tail);
            self.used -= self.segments.remove(&victim.id).map_or(0, |segment| segment.weight());
            for id in self.members.remove(&victim.id).unwrap_or_default() {
                let Placement { segment, bytes, referenced } = self.objects[id as usize];
                if segment != victim.id {
                    continue;
                }
                if !victim.evict || self.credit.keeps(&self.limits, bytes, referenced) {
                    self.append(id, bytes, referenced && !victim.evict);
                } else {
                    self.remove(id);
                    evicted(id);
                }
            }
        }
        true
    }

    pub fn insert(&mut self, bytes: u64) -> u32 {
        let id = self.free.pop().unwrap_or_else(|| {
            self.objects.push(Placement::default());
            self.objects.len() as u32 - 1
        });
        self.append(id, bytes.max(1), false);
        id
    }

    pub fn touch(&mut self, id: u32) {
        self.objects[id as usize].referenced = true;
    }

    pub fn remove(&mut self, id: u32) {
        let Placement { segment: home, bytes, .. } = std::mem::take(&mut self.objects[id as usize]);
        self.free.push(id);
        let Some(segment) = self.segments.get_mut(&home) else { return };
        segment.live_bytes -= bytes;
        // A large body has a file of its own, which goes at once.
        if bytes > self.limits.inline_bytes && !self.payload_only {
            segment.totals.written_bytes -= bytes;
            self.used -= bytes;
        }
    }

    fn append(&mut self, id: u32, bytes: u64, referenced: bool) {
        let DiskLimits { segment_bytes, segment_items, .. } = self.limits;
        let is_full = self.segments.get(&self.tail).is_some_and(|tail| {
            let items = self.members[&self.tail].len() as u64;
            // Small records that are written over and over must not grow the list for ever.
            tail.weight() + bytes > segment_bytes || items >= segment_items.min(1 << 20)
        });
        self.tail += u32::from(is_full);
        let segment = self.segments.entry(self.tail).or_default();
        segment.totals.written_bytes += bytes;
        segment.live_bytes += bytes;
        self.used += bytes;
        self.members.entry(self.tail).or_default().push(id);
        self.objects[id as usize] = Placement { segment: self.tail, bytes, referenced };
    }
}
