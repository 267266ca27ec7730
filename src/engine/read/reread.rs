//! What follows from a body that a client streams: copying all of it, and dropping it if damaged.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{Body, ByteRange, ByteStream, ErrorKind, Key, Object, Version, Want};

use super::fill::Filler;
use crate::engine::copy::PendingCopy;
use crate::engine::fence::{CopyClaim, KeyState, ReadGuard};
use crate::engine::stats::Delivery;
use crate::engine::{Core, Source};

/// A range read counts as at least this long, for the request that it took.
const LEAST_RANGE_BYTES: u64 = 64 << 10;
/// An object is copied whole once its ranges add up to one part in so many of it.
const PARTS_PER_COPY: u64 = 4;
const MAX_ALLOWANCE_BYTES: u64 = 8 << 20;
const COUNTED_KEYS: usize = 4096;
const COPY_POLL: Duration = Duration::from_millis(10);
/// How long readers may hold the spool before they are sent back to a remote store.
const SPOOL_GRACE: Duration = Duration::from_secs(5);

/// How much has been read in ranges lately, which is what pays for copying whole objects.
pub(super) struct RangesRead {
    /// Each has the top half of a key's hash, and a number of KiB. Keys that share a cell put each
    /// other back to zero.
    cells: Box<[AtomicU64]>,
    /// The bytes that may be copied for any object, at its first range. Every range adds its own.
    allowance: AtomicU64,
}

impl Default for RangesRead {
    fn default() -> Self {
        let cells = (0..COUNTED_KEYS).map(|_| AtomicU64::new(0)).collect();
        Self { cells, allowance: MAX_ALLOWANCE_BYTES.into() }
    }
}

impl RangesRead {
    /// Counts a read, and says whether it is now worth reading the whole object to copy it.
    pub fn earn_copy(&self, key: &Key, want: Want, size: u64) -> bool {
        let range = want.resolve(size);
        let length = (range.end - range.start).max(LEAST_RANGE_BYTES);
        if length >= size / PARTS_PER_COPY {
            return true;
        }
        let saved = |left: u64| (left + (range.end - range.start)).min(MAX_ALLOWANCE_BYTES);
        let spend = |left| Some(saved(left).checked_sub(size).unwrap_or(saved(left)));
        if self
            .allowance
            .fetch_update(Relaxed, Relaxed, spend)
            .is_ok_and(|left| saved(left) >= size)
        {
            return true;
        }
        let cell = &self.cells[key.stable_hash() as usize % COUNTED_KEYS];
        let tag = key.stable_hash() >> 32 << 32;
        let before = u32::try_from(cell.load(Relaxed) ^ tag).map_or(0, u64::from);
        let total = (before << 10) + length;
        let is_earned = total >= size / PARTS_PER_COPY;
        cell.store(if is_earned { 0 } else { tag | (total >> 10).min(u32::MAX.into()) }, Relaxed);
        is_earned
    }
}

/// Copies an object that the client streams, or of which it read only a part.
pub(super) fn copy_whole(core: &Arc<Core>, guard: ReadGuard, source: Source, claim: CopyClaim) {
    let (Source::Volume(volume), false) = (source, claim.targets.is_empty()) else { return };
    let Some(room) = core.copies.reserve_read(volume) else {
        return core.copies.count_undelivered(source, claim.targets, Delivery::Dropped);
    };
    let tasks = &core.tasks;
    let core = Arc::clone(core);
    tasks.spawn(async move {
        let _room = room;
        let key = &guard.state.key;
        let dropped = || core.copies.count_undelivered(source, claim.targets, Delivery::Dropped);
        let found = core.volumes[volume].get_trusted(key, Want::Whole).await;
        let Ok(Some(Object { head, body })) = found else { return dropped() };
        let Some(spooler) = core.spool.reserve(Some(head.size)).await else { return dropped() };
        let chunks = watch_for_damage(&core, key, source, head.version, body.into_stream());
        match spooler.take_in(Body::Stream(chunks), head.size).await {
            Ok(body) => core.copies.copy(PendingCopy::spooled(&guard, source, head, body), claim),
            Err(_) => core.copies.count_undelivered(source, claim.targets, Delivery::Failed),
        }
    });
}

/// Once the copies of a filled body have landed, moves its remaining readers to one of them.
pub(super) async fn release_spool(
    core: &Arc<Core>,
    state: &Arc<KeyState>,
    version: Version,
    filler: Filler,
) {
    while filler.has_readers() && !state.pending_copies().is_empty() {
        tokio::time::sleep(COPY_POLL).await;
    }
    let key = state.key.clone();
    let local = core.volumes.select(|volume| !volume.is_remote());
    let open = |position| reopen(core, &key, version, local, position);
    if filler.has_readers() && !filler.move_readers(open).await {
        let runtime = core.tasks.runtime.clone();
        let core = Arc::clone(core);
        runtime.spawn(async move {
            let deadline = Instant::now() + SPOOL_GRACE;
            while filler.has_readers() && Instant::now() < deadline {
                tokio::time::sleep(COPY_POLL).await;
            }
            filler.move_readers(|position| reopen(&core, &key, version, IdSet::ALL, position)).await
        });
    }
}

/// The body of `version` from `position` on, out of one of `volumes`.
async fn reopen(
    core: &Core,
    key: &Key,
    version: Version,
    volumes: IdSet,
    position: u64,
) -> Option<ByteStream> {
    let rest = Want::Range(ByteRange::Span { start: position, end: u64::MAX });
    for id in core.volumes.ranked(volumes).collect::<Vec<_>>() {
        if let Ok(Some(Object { head, body })) = core.volumes[id].get(key, rest).await
            && head.version == version
        {
            return Some(in_slices(body));
        }
    }
    None
}

/// `body` as chunks that are small enough for a server to copy into its write buffer.
pub(super) fn in_slices(body: Body) -> ByteStream {
    const SLICE_BYTES: usize = 128 << 10;
    let Body::Bytes(mut bytes) = body else { return body.into_stream() };
    let next =
        move || (!bytes.is_empty()).then(|| Ok(bytes.split_to(bytes.len().min(SLICE_BYTES))));
    stream::iter(std::iter::from_fn(next)).boxed()
}

/// Counts and removes a copy whose stream turns out damaged, so that the next read misses it.
/// A provider with a directory does that itself.
pub(super) fn watch_for_damage(
    core: &Arc<Core>,
    key: &Key,
    source: Source,
    version: Version,
    chunks: ByteStream,
) -> ByteStream {
    let Source::Volume(id) = source else { return chunks };
    if core.volumes[id].provider.presence(key).is_some() {
        return chunks;
    }
    let core = Arc::clone(core);
    let key = key.clone();
    let watched = chunks.inspect_err(move |error| {
        core.volumes[id].log_failure(error);
        if error.kind() == ErrorKind::Corrupt {
            core.volumes[id].counters.corrupt.fetch_add(1, Relaxed);
            let volumes = Arc::clone(&core.volumes);
            let state = core.fence.enter(&key);
            core.tasks.spawn(async move { volumes[id].remove_copy(&state, version).await });
        }
    });
    watched.boxed()
}
