//! How much the tier may hold, and how a writer waits for room.
//!
//! Three things bound it. The config gives a capacity. The filesystem may have less room than that,
//! and a cache then takes the room for its capacity. And a cache that is over a new, smaller
//! limit may hold the excess for the time being, so that a write need not wait for all of it to
//! be demoted.

use std::ops::Add;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::expiry;
use super::log::Log;
use super::options::{DiskLimits, MIN_CAPACITY_BYTES, allocated};
use super::store::DiskState;
use super::victim::VictimSegment;
use crate::{ErrorKind, Result, Timestamp};

/// Allows for a new block of a segment, and for a segment's line in the snapshots.
const ROUNDING_BYTES: u64 = 4096 + 128;
/// A cache leaves this share of the room on its filesystem to uploads and the journal.
const FREE_SHARE: u64 = 8;
const MOST_FREE_BYTES: u64 = 1 << 30;
/// Some filesystems free a removed file's blocks seconds later. Acting on their figure at once
/// would look like a further loss of room, and evict again.
const SETTLING: Duration = Duration::from_secs(5);
/// How long a refusal that the free space does not explain is taken for a quota.
const QUOTA_MEMORY: Duration = Duration::from_secs(10);
const WARNING_INTERVAL: Duration = Duration::from_secs(600);

/// The room that a change takes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Need {
    pub bytes: u64,
    pub items: u64,
}

impl Add for Need {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, items: self.items + other.items }
    }
}

/// What is known of the filesystem beyond its free space.
#[derive(Default)]
pub(super) struct Filesystem {
    /// Uploads that wait for room. They will be linked, so they have their space already.
    pub spooled_bytes: u64,
    /// What the tier held when a write was refused in spite of free space, and when that was.
    quota: Option<(u64, Instant)>,
    lowered_at: Option<Instant>,
    warned_at: Option<Instant>,
}

impl Log {
    /// Whether to reclaim. A cache stays a segment ahead, so that writers seldom wait.
    pub fn is_pressed(&self) -> bool {
        let ahead = if self.limits.evict { self.limits.segment_bytes } else { 0 };
        self.space.used_bytes() + self.wanted.bytes + ahead + ROUNDING_BYTES > self.limits.put_bytes
            || self.space.objects + self.wanted.items > self.limits.items
    }

    /// The segment that is worth reclaiming for its garbage alone.
    pub fn compaction(&self, is_pressed: bool, now: Timestamp) -> Option<VictimSegment> {
        let segments = self.space.segments();
        VictimSegment::to_compact(segments, self.tail_id(), self.limits.evict, is_pressed, now)
    }

    pub fn is_shrinking(&self) -> bool {
        self.excess != Need::default()
    }

    /// Lets a cache that is over its limits keep what it has, and take a segment more.
    pub fn allow_excess(&mut self) {
        let is_over = self.space.used_bytes() > self.limits.capacity
            || self.space.objects > self.limits.items;
        self.excess = if is_over && self.limits.evict { self.overhang(1) } else { Need::default() };
    }

    /// Takes half of what was `freed` off the excess. Writers may have the other half.
    pub fn lower_excess(&mut self, freed: Need) {
        let most = if self.is_pressed() { self.overhang(4) } else { Need::default() };
        self.excess.bytes = self.excess.bytes.saturating_sub(freed.bytes / 2).min(most.bytes);
        self.excess.items =
            self.excess.items.saturating_sub(freed.items.div_ceil(2)).min(most.items);
    }

    /// How far over its limits the tier would be with so many more segments.
    fn overhang(&self, segments: u64) -> Need {
        let DiskLimits { put_bytes, items, segment_bytes, segment_items, .. } = self.limits;
        let bytes = self.space.used_bytes() + ROUNDING_BYTES + segments * segment_bytes;
        let objects = self.space.objects.saturating_add(segment_items.saturating_mul(segments));
        Need { bytes: bytes.saturating_sub(put_bytes), items: objects.saturating_sub(items) }
    }
}

impl DiskState {
    /// Whether `need` fits, if `spare_bytes` of the spare segments may be used too.
    pub fn fits(&self, log: &Log, need: Need, spare_bytes: u64) -> bool {
        let most_bytes = log.limits.put_bytes + log.excess.bytes + spare_bytes;
        let most_items = log.limits.items.saturating_add(log.excess.items);
        log.space.used_bytes() + need.bytes + ROUNDING_BYTES <= most_bytes
            && (need.items == 0 || log.space.objects + need.items <= most_items)
            && self.keeps_slack(log, need, spare_bytes)
    }

    /// Whether a tier that may not evict would still have the slack that makes compaction cheap.
    fn keeps_slack(&self, log: &Log, need: Need, spare_bytes: u64) -> bool {
        let bytes =
            log.space.committed_bytes(log.limits.segment_bytes) + need.bytes + ROUNDING_BYTES;
        let expired = || -> u64 {
            let now = self.context.clock.now();
            let segments = log.space.segments().values();
            segments.map(|segment| segment.garbage(now) - segment.dead_bytes()).sum()
        };
        log.limits.evict
            || spare_bytes > 0
            || bytes <= log.limits.put_bytes
            || bytes.saturating_sub(expired()) <= log.limits.put_bytes
    }

    /// Waits until `need` fits, for as long as reclaiming can still make it fit.
    pub fn make_room(&self, log: &mut MutexGuard<Log>, need: Need, spare_bytes: u64) -> Result<()> {
        let failures = |log: &Log| log.reclaim_failure.as_ref().map(|(count, _)| *count);
        let failures_before = failures(log);
        self.start();
        if !log.limits.evict {
            expiry::sweep(self, log, usize::MAX, |log| self.fits(log, need, spare_bytes));
        }
        loop {
            self.check_writable()?;
            if self.fits(log, need, spare_bytes) {
                return Ok(());
            }
            if let Some((count, error)) = &log.reclaim_failure
                && Some(*count) != failures_before
            {
                return Err(error.clone());
            }
            if need.bytes > allocated(log.limits.body_bytes) {
                let cause = format!("has room for {} bytes in all", log.limits.capacity);
                return Err(self.error(ErrorKind::Full, &cause));
            }
            let can_reclaim = match log.limits.evict {
                true => !log.space.segments().is_empty(),
                false => log.compaction(true, self.context.clock.now()).is_some(),
            };
            if !self.keeps_slack(log, need, spare_bytes) {
                let cause = "is full, but for the sixteenth that it needs to reclaim space, and has nothing it may evict";
                return Err(self.error(ErrorKind::Full, cause));
            }
            if !can_reclaim {
                return Err(self.error(ErrorKind::Full, "is full, and has nothing it may evict"));
            }
            log.wanted = log.wanted + need;
            self.pressure.notify_one();
            self.room.wait(log);
            log.wanted.bytes -= need.bytes;
            log.wanted.items -= need.items;
        }
    }

    pub fn resize(&self, limits: DiskLimits) {
        let mut log = self.log.lock();
        *self.limits.lock() = limits;
        log.limits = limits;
        log.allow_excess();
        log.filesystem.lowered_at = None;
        self.measure_room(&mut log);
        self.publish(&log);
    }

    /// Sets the limits in force by the room on the filesystem.
    pub fn measure_room(&self, log: &mut Log) {
        let configured = self.limits();
        if !configured.evict || self.folder.read_only {
            return;
        }
        let Filesystem { spooled_bytes, quota, lowered_at, warned_at } = &mut log.filesystem;
        *quota = quota.filter(|(_, at)| at.elapsed() < QUOTA_MEMORY);
        let own_bytes = log.space.stored_bytes() + *spooled_bytes;
        let free = self.folder.available_bytes();
        let is_full =
            quota.is_some() || free.is_some_and(|free| free < 2 * log.limits.segment_bytes);
        let room = free.map(|free| free.saturating_add(own_bytes));
        let room = room.into_iter().chain(quota.map(|(bytes, _)| bytes)).min().unwrap_or(u64::MAX);
        let usable = room - (room / FREE_SHARE).min(MOST_FREE_BYTES);
        let capacity = usable.clamp(MIN_CAPACITY_BYTES, configured.capacity);
        let is_lower = capacity < log.limits.capacity;
        if is_lower {
            if lowered_at.is_some_and(|at| at.elapsed() < SETTLING) {
                return;
            }
            *lowered_at = Some(Instant::now());
            if warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
                *warned_at = Some(Instant::now());
                tracing::warn!(
                    tier = &*self.context.name,
                    capacity = configured.capacity,
                    usable = capacity,
                    "the filesystem has less free space than the capacity needs; evicting by the free space"
                );
            }
        }
        log.limits = DiskLimits::scaled_to(capacity, Some(configured.items), true);
        if is_lower {
            log.allow_excess();
        }
        if is_full {
            // Writers wait for two segments to go, and not for all that is over the new limit.
            let most = log.overhang(0).bytes.saturating_sub(2 * log.limits.segment_bytes);
            log.excess.bytes = log.excess.bytes.min(most);
        }
    }

    /// Hears that the filesystem has refused a write for lack of space.
    pub fn note_refusal(&self, log: &mut Log) {
        let is_explained = |free| free < 2 * log.limits.segment_bytes;
        if log.filesystem.quota.is_none()
            && !self.folder.available_bytes().is_some_and(is_explained)
        {
            log.filesystem.quota = Some((log.space.stored_bytes(), Instant::now()));
        }
        log.filesystem.lowered_at = None;
        self.measure_room(log);
        self.publish(log);
    }
}
