//! The settings of a disk tier, and the sizes that follow from them.

use std::path::PathBuf;

use crate::eviction::Objective;
use crate::{Error, ErrorKind, Result};

pub(super) const PAGE_BYTES: u64 = 4096;
pub(super) const MIN_CAPACITY_BYTES: u64 = 512 << 10;
/// Keeps the block checksums of a body within the longest record.
pub(super) const MAX_BODY_BYTES: u64 = 256 << 30;

/// How to open a [`Disk`](super::Disk).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DiskOptions {
    /// The folder, which is made if it is missing.
    pub path: PathBuf,
    /// The most bytes that the tier's files take together. At least 512 KiB.
    pub capacity: u64,
    /// The most objects to hold. Default: no limit.
    pub max_items: Option<u64>,
    /// Whether a full tier evicts (the default) or refuses writes with [`ErrorKind::Full`].
    pub evict: bool,
    /// The hit ratio that eviction aims at.
    pub objective: Objective,
    /// Whether to leave the folder exactly as it is. Default: `false`.
    pub read_only: bool,
}

impl DiskOptions {
    /// A cache of `capacity` bytes in the folder `path`.
    pub fn new(path: PathBuf, capacity: u64) -> Self {
        Self {
            path,
            capacity,
            max_items: None,
            evict: true,
            objective: Objective::default(),
            read_only: false,
        }
    }
}

/// Sizes scaled to the capacity. None is stored, so a folder can be reopened with another.
#[derive(Debug, Clone, Copy)]
pub(super) struct DiskLimits {
    pub capacity: u64,
    pub items: u64,
    pub evict: bool,
    pub segment_bytes: u64,
    /// Keeps a segment a small share of `items`, since eviction takes a whole one.
    pub segment_items: u64,
    /// The longest body that is kept inside its record.
    pub inline_bytes: u64,
    /// What puts may fill. One spare segment takes tombstones, and another moved records.
    pub put_bytes: u64,
    pub body_bytes: u64,
}

impl DiskLimits {
    pub fn new(capacity: u64, max_items: Option<u64>, evict: bool) -> Result<Self> {
        if capacity < MIN_CAPACITY_BYTES {
            return Err(Error::new(
                ErrorKind::Unavailable,
                format_args!("a disk tier needs a capacity of at least 512 KiB, not {capacity} B"),
            ));
        }
        Ok(Self::scaled_to(capacity, max_items, evict))
    }

    pub fn scaled_to(capacity: u64, max_items: Option<u64>, evict: bool) -> Self {
        let largest_segment = (capacity / 4096).clamp(16 << 20, 64 << 20);
        let segment_bytes = (capacity / 64).clamp(32 << 10, largest_segment);
        let items = max_items.unwrap_or(u64::MAX);
        Self {
            capacity,
            items,
            evict,
            segment_bytes,
            segment_items: if evict { (items / 16).max(1) } else { u64::MAX },
            inline_bytes: (segment_bytes / 2).min(128 << 10),
            put_bytes: capacity.saturating_sub(2 * segment_bytes),
            body_bytes: capacity.saturating_sub(5 * segment_bytes).min(MAX_BODY_BYTES),
        }
    }

    /// The least that an object counts as for eviction, where the number of objects is limited.
    pub fn least_object_bytes(&self) -> u64 {
        (self.segment_bytes / self.segment_items).max(1)
    }
}

/// The space that a file of `length` bytes takes.
pub(super) fn allocated(length: u64) -> u64 {
    length.next_multiple_of(PAGE_BYTES)
}
