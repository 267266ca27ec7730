//! The log's order and space, with no files, for a [`Model`](crate::model::Model).

use std::collections::BTreeMap;

use terrace_reuse::{Objective, ShortMark};

use super::options::{DiskLimits, allocated};
use super::record::{ALIGN_BYTES, HEADER_BYTES};
use super::retention::{self, Candidate, ReadHistory};
use super::snapshot;
use super::space::{Segment, with_slack};
use super::victim::{SegmentEvictor, VictimSegment};
use crate::Timestamp;

/// Small records that are written over and over must not grow a segment's list for ever.
const MAX_MEMBERS: u64 = 1 << 20;

pub(crate) struct DiskModel {
    limits: DiskLimits,
    /// What records may fill before reclaiming starts.
    room: u64,
    segments: BTreeMap<u32, Segment>,
    /// The ids that were written to each segment. Some have since moved or gone.
    members: BTreeMap<u32, Vec<u32>>,
    tail: u32,
    /// By id: the key's hash and the object.
    objects: Vec<Option<(u64, Candidate)>>,
    free: Vec<u32>,
    reads: ReadHistory,
    evictor: SegmentEvictor,
    payload_only: bool,
    used: u64,
    /// The live records, and the live large bodies.
    record_bytes: u64,
    body_bytes: u64,
    taken_bytes: u64,
    rewritten_bytes: u64,
}

impl DiskModel {
    pub fn new(
        capacity: u64,
        max_items: Option<u64>,
        evict: bool,
        objective: Objective,
        payload_only: bool,
    ) -> Self {
        let mut limits = DiskLimits::scaled_to(capacity, max_items, evict);
        let mut room = limits.put_bytes.saturating_sub(2 * snapshot::length(64, 0));
        room = room.saturating_sub(if evict { limits.segment_bytes } else { 0 });
        if payload_only {
            limits.segment_bytes = limits.segment_bytes.min(capacity / 64).max(1);
            limits.body_bytes = capacity;
            room = capacity;
        }
        Self {
            limits,
            room,
            segments: BTreeMap::new(),
            members: BTreeMap::new(),
            tail: 1,
            objects: Vec::new(),
            free: Vec::new(),
            reads: ReadHistory::new(objective),
            evictor: SegmentEvictor::default(),
            payload_only,
            used: 0,
            record_bytes: 0,
            body_bytes: 0,
            taken_bytes: 0,
            rewritten_bytes: 0,
        }
    }

    pub fn max_object_size(&self) -> u64 {
        self.limits.body_bytes
    }

    /// The bytes that it has written for each that it took.
    pub fn write_amplification(&self) -> Option<f64> {
        (self.taken_bytes > 0).then(|| 1.0 + self.rewritten_bytes as f64 / self.taken_bytes as f64)
    }

    pub fn halve(&mut self) {
        let limits = &mut self.limits;
        let sizes = [&mut limits.segment_bytes, &mut limits.segment_items, &mut limits.items];
        sizes.into_iter().chain([&mut self.room]).for_each(|size| *size = size.div_ceil(2));
    }

    /// The space of a body of `size` bytes, beside which `described` bytes are stored.
    pub fn cost(&self, described: u64, size: u64) -> u64 {
        let inline = if size > self.limits.inline_bytes { 8 } else { size };
        let record =
            (HEADER_BYTES as u64 + described + inline).next_multiple_of(ALIGN_BYTES as u64);
        record + self.own_file_bytes(size) + 2 * snapshot::ENTRY_BYTES
    }

    fn own_file_bytes(&self, size: u64) -> u64 {
        match size {
            _ if size <= self.limits.inline_bytes => 0,
            _ if self.payload_only => size,
            _ => allocated(size),
        }
    }

    /// Adds an object that costs `cost` for a body of `size`, in place of the one with the mark
    /// `old`, and gives its id if there is room. An id that goes to `evicted` is free.
    pub fn put(
        &mut self,
        hash: u64,
        cost: u64,
        size: u64,
        old: Option<ShortMark>,
        evicted: impl FnMut(u32),
    ) -> Option<u32> {
        let body_bytes = self.own_file_bytes(size);
        let record_bytes = cost.max(1) - body_bytes;
        let committed =
            with_slack(self.record_bytes, self.limits.segment_bytes) + self.body_bytes + cost;
        if !self.limits.evict && !self.payload_only && committed > self.room {
            return None;
        }
        self.make_room(cost, evicted)?;
        let id = self.free.pop().unwrap_or_else(|| {
            self.objects.push(None);
            self.objects.len() as u32 - 1
        });
        let mark = self.reads.stored(hash, cost, old);
        self.append(id, hash, Candidate { segment: 0, record_bytes, body_bytes, mark });
        self.taken_bytes = self.taken_bytes.saturating_add(cost);
        if self.reads.is_due() {
            let objects = &self.objects;
            self.reads.learn(objects.len() - self.free.len(), |wanted| {
                let sample = objects.iter().step_by(objects.len().div_ceil(wanted));
                sample.flatten().map(|(_, object)| object.mark).collect()
            });
        }
        Some(id)
    }

    pub fn touch(&mut self, id: u32) {
        if let Some((_, Candidate { mark, .. })) = &mut self.objects[id as usize] {
            *mark = retention::reread(self.reads.counts(), *mark).unwrap_or(*mark);
        }
    }

    /// Removes an object, and gives its mark.
    pub fn remove(&mut self, id: u32) -> Option<ShortMark> {
        let (_, object) = self.take(id)?;
        self.free.push(id);
        Some(object.mark)
    }

    /// Removes an object that was evicted or has expired, and goes on following its key.
    pub fn lose(&mut self, id: u32) {
        if let Some((hash, object)) = self.objects[id as usize] {
            self.remove(id);
            self.reads.follow(hash, object.mark, self.objects.len() - self.free.len());
        }
    }

    fn count(&self) -> u64 {
        (self.objects.len() - self.free.len()) as u64
    }

    fn make_room(&mut self, bytes: u64, mut evicted: impl FnMut(u32)) -> Option<()> {
        while self.used + bytes > self.room || self.count() >= self.limits.items {
            let victim = self.choose()?;
            if victim.id == self.tail {
                self.seal();
            }
            self.used -= self.padding(victim.id);
            for id in self.members.remove(&victim.id).unwrap_or_default() {
                let held =
                    self.objects[id as usize].filter(|(_, object)| object.segment == victim.id);
                let Some((hash, object)) = held else { continue };
                if self.evictor.keeps(victim, object) {
                    self.take(id);
                    self.append(id, hash, object);
                    self.rewritten_bytes = self.rewritten_bytes.saturating_add(object.record_bytes);
                } else {
                    self.lose(id);
                    evicted(id);
                }
            }
            self.used -= self.segments.remove(&victim.id).map_or(0, |segment| segment.weight());
        }
        Some(())
    }

    fn choose(&mut self) -> Option<VictimSegment> {
        let evict = self.limits.evict;
        let compaction = VictimSegment::to_compact(&self.segments, None, evict, true, Timestamp(0));
        if compaction.is_some() || !evict {
            return compaction;
        }
        self.evictor.next_victim(&self.segments).or_else(|| {
            let valuation = self.reads.valuation(&self.limits, self.count(), &self.segments);
            let objects = self.objects.iter().flatten().map(|&(_, object)| object);
            self.evictor.plan(valuation, &self.segments, objects);
            self.evictor.next_victim(&self.segments)
        })
    }

    /// Makes an object's record garbage. A large body has a file of its own, which goes at once.
    fn take(&mut self, id: u32) -> Option<(u64, Candidate)> {
        let (hash, object) = self.objects[id as usize].take()?;
        let segment = self.segments.get_mut(&object.segment)?;
        segment.live_bytes -= object.record_bytes;
        segment.body_bytes -= object.body_bytes;
        self.record_bytes -= object.record_bytes;
        self.body_bytes -= object.body_bytes;
        self.used -= object.body_bytes;
        Some((hash, object))
    }

    fn seal(&mut self) {
        self.used += self.padding(self.tail);
        self.tail += 1;
    }

    /// What a sealed segment's file takes beyond its records, which matters where segments are small.
    fn padding(&self, id: u32) -> u64 {
        let Some(segment) = self.segments.get(&id).filter(|_| !self.payload_only) else { return 0 };
        let in_snapshots = self.members[&id].len() as u64 * 2 * snapshot::ENTRY_BYTES;
        let length = segment.totals.written_bytes.saturating_sub(in_snapshots);
        allocated(length) - length
    }

    fn append(&mut self, id: u32, hash: u64, object: Candidate) {
        let DiskLimits { segment_bytes, segment_items, .. } = self.limits;
        let bytes = object.record_bytes + object.body_bytes;
        let is_full = self.segments.get(&self.tail).is_some_and(|tail| {
            let items = self.members[&self.tail].len() as u64;
            tail.weight() + bytes > segment_bytes || items >= segment_items.min(MAX_MEMBERS)
        });
        if is_full {
            self.seal();
        }
        let segment = self.segments.entry(self.tail).or_default();
        segment.totals.written_bytes += object.record_bytes;
        segment.live_bytes += object.record_bytes;
        segment.body_bytes += object.body_bytes;
        self.record_bytes += object.record_bytes;
        self.body_bytes += object.body_bytes;
        self.used += bytes;
        self.members.entry(self.tail).or_default().push(id);
        self.objects[id as usize] = Some((hash, Candidate { segment: self.tail, ..object }));
    }
}
