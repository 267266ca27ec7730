//! What follows from a body that a client streams: copying all of it, and dropping it if damaged.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, TryStreamExt};
use terrace_tiers::{Body, ByteStream, ErrorKind, Key, Object, Version, Want};

use crate::engine::copy::PendingCopy;
use crate::engine::fence::{CopyClaim, ReadGuard};
use crate::engine::stats::Delivery;
use crate::engine::{Core, Source};

/// Copies an object of which the client read only a part.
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
        let found = core.volumes[volume].get_trusted(key, Want::Whole).await.ok().flatten();
        let Some(Object { head, body }) =
            found.filter(|found| core.spool.has_room_for_copy(found.head.size))
        else {
            return core.copies.count_undelivered(source, claim.targets, Delivery::Dropped);
        };
        let chunks = watch_for_damage(&core, key, source, head.version, body.into_stream());
        match core.spool.take_in(Body::Stream(chunks), head.size).await {
            Ok(body) => core.copies.copy(PendingCopy::spooled(&guard, source, head, body), claim),
            Err(_) => core.copies.count_undelivered(source, claim.targets, Delivery::Failed),
        }
    });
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
