//! Accounts for the space that the tier's files take, segment by segment.

use std::collections::BTreeMap;

use super::options::{PAGE_BYTES, allocated};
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
    pub fn add(&mut self, address: Address, footprint: Footprint) {
        self.written_bytes = self.written_bytes.saturating_add(address.span());
        if let Some(deadline) = footprint.deadline {
            if self.expiring_bytes == 0 || deadline < self.first_deadline {
                self.first_deadline = deadline;
            }
            self.last_deadline = self.last_deadline.max(deadline);
            let bytes = address.span().saturating_add(footprint.body_bytes);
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
    /// Whether its entries came from a snapshot, and so lack their deadlines.
    pub lacks_deadlines: bool,
}

impl Segment {
    /// What removing it would free.
    pub fn weight(&self) -> u64 {
        self.totals.written_bytes + self.body_bytes
    }

    /// What compacting it is known to free.
    pub fn garbage(&self, now: Timestamp) -> u64 {
        let SegmentTotals { expiring_bytes, last_deadline, .. } = self.totals;
        let expired = if last_deadline <= now { expiring_bytes } else { 0 };
        self.dead_bytes().max(expired)
    }

    /// The spans of the records that the directory no longer points at.
    pub fn dead_bytes(&self) -> u64 {
        self.totals.written_bytes.saturating_sub(self.live_bytes)
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.totals.expiring_bytes > 0 && self.totals.first_deadline <= now
    }

    fn file_bytes(&self) -> u64 {
        allocated(self.length) + self.body_bytes
    }
}

/// The space that `bytes` of live records need in a tier that may not evict. Only garbage can be
/// reclaimed there, so a sixteenth of the log is left to it: some segment then always frees a byte
/// for each 15 that it has to move. A segment also wastes half a page on average.
pub(super) fn with_slack(bytes: u64, segment_bytes: u64) -> u64 {
    bytes + bytes / 15 + bytes / (2 * segment_bytes / PAGE_BYTES).max(1)
}

#[derive(Default)]
pub(super) struct Space {
    segments: BTreeMap<u32, Segment>,
    file_bytes: u64,
    live_bytes: u64,
    body_bytes: u64,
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

    /// What the objects need, with their slack. It does not depend on where they lie, so a delete
    /// always makes room for a put of the same size.
    pub fn committed_bytes(&self, segment_bytes: u64) -> u64 {
        let snapshots = 2 * snapshot::length(0, self.objects);
        with_slack(self.live_bytes, segment_bytes)
            + self.body_bytes
            + self.reserved_bytes
            + snapshots
    }

    /// What the tier takes of its filesystem now.
    pub fn stored_bytes(&self) -> u64 {
        self.file_bytes + self.reserved_bytes + self.snapshot_bytes
    }

    pub fn next_snapshot_bytes(&self) -> u64 {
        snapshot::length(self.segments.len() as u64, self.objects)
    }

    pub fn insert(&mut self, id: u32, segment: Segment) {
        self.segments.insert(id, Segment::default());
        self.update(id, |empty| *empty = segment);
    }

    pub fn update(&mut self, id: u32, change: impl FnOnce(&mut Segment)) {
        if let Some(segment) = self.segments.get_mut(&id) {
            self.file_bytes -= segment.file_bytes();
            self.live_bytes -= segment.live_bytes;
            self.body_bytes -= segment.body_bytes;
            change(segment);
            self.file_bytes += segment.file_bytes();
            self.live_bytes += segment.live_bytes;
            self.body_bytes += segment.body_bytes;
        }
    }

    pub fn remove(&mut self, id: u32) {
        self.update(id, |segment| *segment = Segment::default());
        self.segments.remove(&id);
    }

    /// Notes that the directory now points at `address`.
    pub fn hold(&mut self, address: Address) {
        self.objects += 1;
        self.update(address.position().segment, |segment| segment.live_bytes += address.span());
    }

    /// Notes that the directory no longer points at `address`.
    pub fn release(&mut self, address: Address) {
        self.objects -= 1;
        self.update(address.position().segment, |segment| segment.live_bytes -= address.span());
    }
}
