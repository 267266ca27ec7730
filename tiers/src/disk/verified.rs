//! The blocks of large bodies whose checksums matched a moment ago.
//!
//! Checking a block means reading all of it. So a block that has passed is trusted for a few
//! seconds, while its file is unchanged and its pages are in memory: part of it may be read alone,
//! and all of it may be sent unread. docs/reference/reliability.md states the rule.

use std::fs::File;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use crossbeam::utils::CachePadded;
use foldhash::HashMap;
use parking_lot::Mutex;

use super::io::read_cached;
use super::large::block_bytes;
use super::resident::resident_bytes;
use crate::Timestamp;

pub(super) const TRUSTED_FOR: Duration = Duration::from_secs(5);
/// File times may be this coarse, so a second write as soon after the first would not show.
const SETTLED_AFTER: Duration = Duration::from_secs(1);
const SHARDS: usize = 16;
const SHARD_BLOCKS: usize = 1792;

/// What any write to a file, or its replacement, would change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct FileState {
    inode: u64,
    size: u64,
    modified: Duration,
    changed: Duration,
    pub is_ours: bool,
}

impl FileState {
    /// It is `None` for a file that was written too lately for another write to be sure to show.
    /// It does no I/O. Only Linux can promise that, so elsewhere no block is ever trusted.
    #[cfg(target_os = "linux")]
    pub fn of(file: &File) -> Option<Self> {
        use std::sync::LazyLock;

        use rustix::fs::{AtFlags, StatxFlags, StatxTimestamp, statx};

        static USER: LazyLock<u32> = LazyLock::new(|| rustix::process::geteuid().as_raw());
        let wanted = StatxFlags::INO
            | StatxFlags::SIZE
            | StatxFlags::MTIME
            | StatxFlags::CTIME
            | StatxFlags::UID;
        let found =
            statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted).ok()?;
        let time = |at: StatxTimestamp| Some(Duration::new(at.tv_sec.try_into().ok()?, at.tv_nsec));
        let modified = time(found.stx_mtime)?;
        let age = SystemTime::now().duration_since(UNIX_EPOCH).ok()?.checked_sub(modified)?;
        let is_known = StatxFlags::from_bits_retain(found.stx_mask).contains(wanted);
        (is_known && age >= SETTLED_AFTER).then_some(Self {
            inode: found.stx_ino,
            size: found.stx_size,
            modified,
            changed: time(found.stx_ctime)?,
            is_ours: found.stx_uid == *USER,
        })
    }

    #[cfg(not(target_os = "linux"))]
    pub fn of(_: &File) -> Option<Self> {
        None
    }

    /// How many bytes from the start of `range` are in the page cache.
    pub fn resident_bytes(&self, file: &File, range: Range<u64>) -> u64 {
        if self.is_ours { resident_bytes(file, range).unwrap_or(0) } else { 0 }
    }
}

/// A body, by the position of its record, and the index of a block in it.
pub(super) type BlockId = (u64, u64);

/// It holds at most 28,672 blocks, in 3 MiB. With more, they are checked more often.
#[derive(Default)]
pub(super) struct Verified([CachePadded<Mutex<Shard>>; SHARDS]);

#[derive(Default)]
struct Shard {
    blocks: HashMap<BlockId, (FileState, Timestamp)>,
    swept: Option<Timestamp>,
}

impl Verified {
    /// Notes that `block` matched its checksum. `state` is from before it was read.
    pub fn record(&self, block: BlockId, state: FileState, now: Timestamp) {
        let mut shard = self.shard(block).lock();
        if shard.swept.is_none_or(|swept| now.since(swept) >= TRUSTED_FOR) {
            shard.blocks.retain(|_, (_, checked)| now.since(*checked) < TRUSTED_FOR);
            shard.swept = Some(now);
        }
        if shard.blocks.len() == SHARD_BLOCKS {
            shard.blocks.clear();
        }
        shard.blocks.insert(block, (state, now));
    }

    pub fn forget(&self, block: BlockId) {
        self.shard(block).lock().blocks.remove(&block);
    }

    /// The file's state when the first block of `range` was checked, if that was just now, and how
    /// far into `range` the same holds. The body has `size` bytes.
    pub fn span(
        &self,
        body: u64,
        size: u64,
        range: Range<u64>,
        now: Timestamp,
    ) -> Option<(FileState, u64)> {
        let block = block_bytes(size);
        let state = self.state((body, range.start / block), now)?;
        let mut end = range.start - range.start % block + block;
        while end < range.end && self.state((body, end / block), now) == Some(state) {
            end += block;
        }
        Some((state, end.min(range.end)))
    }

    /// Reads `range` alone from the page cache, if its blocks have just been checked.
    pub fn read(
        &self,
        file: &File,
        body: u64,
        size: u64,
        range: Range<u64>,
        now: Timestamp,
    ) -> Option<Bytes> {
        let span = self.span(body, size, range.clone(), now);
        let (checked, _) = span.filter(|&(_, end)| end == range.end)?;
        let length = (range.end - range.start) as usize;
        let bytes = read_cached(file, range.start, length)?;
        // A write stamps the file before it changes a byte, so this look must come second.
        (bytes.len() == length && FileState::of(file) == Some(checked)).then(|| bytes.into())
    }

    fn state(&self, block: BlockId, now: Timestamp) -> Option<FileState> {
        let &(state, checked) = self.shard(block).lock().blocks.get(&block)?;
        (now.since(checked) < TRUSTED_FOR).then_some(state)
    }

    fn shard(&self, (body, index): BlockId) -> &Mutex<Shard> {
        let mixed = body.wrapping_add(index).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &self.0[(mixed >> 32) as usize % SHARDS]
    }
}
