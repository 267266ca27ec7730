//! Which segment goes next, and which of its objects stay. The tier and its model share this.

use std::collections::BTreeMap;

use super::options::DiskLimits;
use super::space::Segment;
use crate::Timestamp;

/// How many bytes may be kept for being in use, for each byte that is evicted.
const KEPT_PER_EVICTED: u64 = 2;
/// How many segments may be kept in a row, which bounds how long a writer waits.
const KEPT_SEGMENTS: u64 = 16;

#[derive(Clone, Copy)]
pub(super) struct VictimSegment {
    pub id: u32,
    /// Whether objects that nobody reads are dropped, and not just dead and expired ones.
    pub evict: bool,
}

impl VictimSegment {
    /// Without pressure, only a segment that is all garbage is worth reclaiming.
    pub fn choose(
        segments: &BTreeMap<u32, Segment>,
        tail: Option<u32>,
        may_evict: bool,
        pressed: bool,
        now: Timestamp,
    ) -> Option<Self> {
        let segments = || segments.iter().map(|(&id, segment)| (id, segment));
        let percent = |segment: &Segment| match segment.weight() {
            0 => 100,
            weight => (segment.garbage(now) * 100).div_ceil(weight).min(100),
        };
        let candidates = segments().filter(|(id, _)| pressed || Some(*id) != tail);
        let (id, dirtiest) = candidates.rev().max_by_key(|(_, segment)| percent(segment))?;
        let compact = |id| Self { id, evict: false };
        match (pressed, may_evict, percent(dirtiest)) {
            (_, _, 100) | (true, true, 50..) | (true, false, 1..) => Some(compact(id)),
            (true, true, _) => segments().next().map(|(id, _)| Self { id, evict: true }),
            (true, false, _) => {
                segments().find(|(_, segment)| segment.has_expired(now)).map(|(id, _)| compact(id))
            }
            (false, ..) => None,
        }
    }
}

/// How many bytes may still be kept. It bounds rewriting when everything is being read.
pub(super) struct Credit(u64);

impl Credit {
    pub fn new(limits: &DiskLimits) -> Self {
        Self(KEPT_SEGMENTS * limits.segment_bytes)
    }

    /// Whether an object that takes `bytes` outlives the eviction of its segment.
    pub fn keeps(&mut self, limits: &DiskLimits, bytes: u64, referenced: bool) -> bool {
        let least = limits.segment_bytes / limits.segment_items;
        let weight = bytes.clamp(least, limits.segment_bytes);
        let keeps = referenced && self.0 >= weight;
        self.0 = match keeps {
            true => self.0 - weight,
            false => (self.0 + KEPT_PER_EVICTED * weight).min(Self::new(limits).0),
        };
        keeps
    }
}
