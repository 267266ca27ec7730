//! The memory that downloads hold, in this whole process.
//!
//! A body that is being sent from memory lives on after its tier has let it go.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use terrace_tiers::Body;

/// What a streamed body has in hand at a time.
const STREAM_BYTES: u64 = 256 << 10;

static BYTES: AtomicU64 = AtomicU64::new(0);
/// The downloads of each buffer, by its address and length, so that a shared one counts once.
static BUFFERS: Mutex<BTreeMap<(u64, u64), usize>> = Mutex::new(BTreeMap::new());

pub(super) fn bytes() -> u64 {
    BYTES.load(Relaxed)
}

/// What one download keeps in memory.
pub(super) struct PinnedBytes(Option<(u64, u64)>);

impl PinnedBytes {
    pub fn of_stream() -> Self {
        BYTES.fetch_add(STREAM_BYTES, Relaxed);
        Self(None)
    }

    /// A `body` in memory holds all of its object, which has `size` bytes, and begins at `start`.
    pub fn of(body: &Body, start: u64, size: u64) -> Self {
        let Body::Bytes(bytes) = body else { return Self::of_stream() };
        let buffer = ((bytes.as_ptr() as u64).wrapping_sub(start), size);
        let mut buffers = BUFFERS.lock();
        *buffers.entry(buffer).or_insert_with(|| {
            BYTES.fetch_add(size, Relaxed);
            0
        }) += 1;
        Self(Some(buffer))
    }
}

impl Drop for PinnedBytes {
    fn drop(&mut self) {
        let Some(buffer) = self.0 else {
            BYTES.fetch_sub(STREAM_BYTES, Relaxed);
            return;
        };
        let mut buffers = BUFFERS.lock();
        if *buffers.entry(buffer).and_modify(|downloads| *downloads -= 1).or_default() == 0 {
            buffers.remove(&buffer);
            BYTES.fetch_sub(buffer.1, Relaxed);
        }
    }
}
