//! Carrying out the journal's pending invalidations.

use std::sync::Arc;

use futures::{StreamExt, stream};
use terrace_tiers::{Durability, ErrorKind, Removal, Version, Want};

use super::CopyQueue;
use crate::engine::fence::{Fence, KeyState};
use crate::engine::volume::VolumeHandle;

const REPLAY_BATCH: usize = 1024;
/// Writers are held to this pace once the journal is nearly full. It leaves a quarter of a remote
/// store's default `max_concurrency` to reads.
const REPLAYS_AT_ONCE: usize = 48;
/// What a queued delete costs beside its key.
const QUEUED_DELETE_BYTES: u64 = 1024;

impl CopyQueue {
    /// Has a key's pending invalidation carried out soon. Failing that, a replay gets to it.
    pub fn invalidate_soon(self: &Arc<Self>, state: &Arc<KeyState>, volume: usize) {
        let target = &self.volumes[volume];
        let Some(below) = target.log.pending(&state.key) else { return };
        let room = target.queue.try_take(QUEUED_DELETE_BYTES + state.key.as_bytes().len() as u64);
        if room.is_some() && target.writes.is_closed() {
            let queue = Arc::clone(self);
            let state = Arc::clone(state);
            self.tasks.spawn(async move {
                queue.volumes[volume].invalidate(&state, below).await;
                drop(room);
            });
        }
    }
}

impl VolumeHandle {
    /// Carries out what it can of the pending invalidations.
    pub async fn replay_invalidations(&self, fence: &Arc<Fence>) {
        while self.writes.is_closed() && !self.info.read_only && !self.is_retired() {
            let due =
                stream::iter(self.log.due_among(REPLAY_BATCH, |key| !self.backlog.contains(key)))
                    .map(|key| async move {
                        let state = fence.enter(&key);
                        let Some(below) = self.log.pending(&key) else { return true };
                        // A write that is still queued will confirm the invalidation itself.
                        state.pending_copies().is_empty()
                            && !state.is_changing()
                            && !self.backlog.contains(&key)
                            && self.invalidate(&state, below).await
                    });
            let confirmed: Vec<_> = due.buffer_unordered(REPLAYS_AT_ONCE).collect().await;
            if confirmed.len() < REPLAY_BATCH || confirmed.contains(&false) {
                return;
            }
        }
    }

    /// Removes the key's stale copy, and says whether that is now confirmed.
    async fn invalidate(&self, state: &KeyState, below: Version) -> bool {
        let key = &state.key;
        let _call = self.background_calls.acquire().await;
        let lock = state.write_lock(self.lock_scope()).await;
        // A later change sees to its own invalidation, which may stand for a write.
        if self.log.pending(key) != Some(below) || self.is_retired() {
            return true;
        }
        // A private store deletes whatever it has, which after a crash may be the new version.
        let is_current = !self.is_remote()
            && match self.get(key, Want::Head).await {
                Ok(stored) => stored.is_some_and(|stored| stored.head.version >= below),
                Err(error) if error.kind() == ErrorKind::Corrupt => false,
                Err(_) => return false,
            };
        let is_done = is_current
            || self.remove(&lock, Removal::Below(below), Durability::Process).await.is_ok();
        if is_done {
            self.confirm(key, below);
        }
        is_done
    }
}
