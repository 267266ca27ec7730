//! Accounts for the space that the tier's files take, segment by segment.

use std::collections::BTreeMap;

use super::options::allocated;
use super::record::{Address, RecordKind};
use super::snapshot;
use crate::{Head, Timestamp};

/// What a segment has held. Only a scan could rebuild it, so snapshots keep it.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct SegmentTotals {
    /// The sum of its records' spans.
    pub written_bytes: u64,
    /// The same for records with a deadline, large bodies included.
    pub expiring_bytes: u64,
    pub first_deadline: Timestamp,
    pub last_deadline: Timestamp,
}

/// When an object stops being served, and the size of its own file if it has one.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Footprint {
    pub deadline: Option<Timestamp>,
    pub body_bytes: u64,
}

impl Footprint {
    pub fn of(head: &Head, kind: RecordKind) -> Self {
        let body_bytes = if kind == RecordKind::Large { allocated(head.size) } else { 0 };
        Self { deadline: head.deadline(), body_bytes }
    }
}

impl SegmentTotals {
    pub fn add(&mut self, place: Address, footprint: Footprint) {
        self.written_bytes = self.written_bytes.saturating_add(place.span());
        if let Some(deadline) = footprint.deadline {
            if self.expiring_bytes == 0 || deadline < self.first_deadline {
                self.first_deadline = deadline;
            }
            self.last_deadline = self.last_deadline.max(deadline);
            let bytes = place.span().saturating_add(footprint.body_bytes);
            self.expiring_bytes = self.expiring_bytes.saturating_add(bytes);
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Segment {
    pub length: u64,
    /// The space taken by the large bodies of its records.
    pub body_bytes: u64,
    /// The sum of the spans of the records that the directory points at.
    pub live_bytes: u64,
    pub totals: SegmentTotals,
}

impl Segment {
    /// What removing it would free.
    pub fn weight(&self) -> u64 {
        self.totals.written_bytes + self.body_bytes
    }

    /// What compacting it is known to free.
    pub fn garbage(&self, now: Timestamp) -> u64 {
        let SegmentTotals { written_bytes, expiring_bytes, last_deadline, .. } = self.totals;
        let expired = if last_deadline <= now { expiring_bytes } else { 0 };
        written_bytes.saturating_sub(self.live_bytes).max(expired)
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.totals.expiring_bytes > 0 && self.totals.first_deadline <= now
    }
}

#[derive(Default)]
pub(super) struct Space {
    segments: BTreeMap<u32, Segment>,
    file_bytes: u64,
    pub objects: u64,
    /// Space promised to large bodies that are still being written.
    pub reserved_bytes: u64,
    /// The length of the snapshot on disk.
    pub snapshot_bytes: u64,
    /// The length of the snapshot being written.
    pub draft_bytes: u64,
}

impl Space {
    pub fn segments(&self) -> &BTreeMap<u32, Segment> {
        &self.segments
    }

    /// What counts against the capacity. It leaves room for a snapshot and its replacement.
    pub fn used_bytes(&self) -> u64 {
        let next = self.next_snapshot_bytes();
        let snapshots = next.max(self.snapshot_bytes) + next.max(self.draft_bytes);
        self.file_bytes + self.reserved_bytes + snapshots
    }

    pub fn next_snapshot_bytes(&self) -> u64 {
        snapshot::length(self.segments.len() as u64, self.objects)
    }

    pub fn insert(&mut self, id: u32, segment: Segment) {
        self.file_bytes += allocated(segment.length) + segment.body_bytes;
        self.segments.insert(id, segment);
    }

    pub fn update(&mut self, id: u32, change: impl FnOnce(&mut Segment)) {
        if let Some(segment) = self.segments.get_mut(&id) {
            self.file_bytes -= allocated(segment.length) + segment.body_bytes;
            change(segment);
            self.file_bytes += allocated(segment.length) + segment.body_bytes;
        }
    }

    pub fn remove(&mut self, id: u32) {
        self.update(id, |segment| *segment = Segment::default());
        self.segments.remove(&id);
    }

    /// Notes that the directory now points at `place`.
    pub fn hold(&mut self, place: Address) {
        self.objects += 1;
        self.update(place.position().segment, |segment| segment.live_bytes += place.span());
    }

    /// Notes that the directory no longer points at `place`.
    pub fn release(&mut self, place: Address) {
        self.objects -= 1;
        self.update(place.position().segment, |segment| segment.live_bytes -= place.span());
    }
}
