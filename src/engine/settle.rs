//! Changing one provider's copy, and settling the journal's notes.

use std::sync::Arc;

use futures::{StreamExt, stream};
use terrace_tiers::{Durability, ErrorKind, Head, Key, Payload, Removal, Result, Version, Want};

use super::Core;
use super::fence::KeyState;

const REPLAY_BATCH: usize = 1024;
const REPLAYS_AT_ONCE: usize = 16;
/// What a queued delete costs beside its key.
const QUEUED_DELETE_BYTES: u64 = 1024;

impl Core {
    /// Stores a copy. The caller holds the lane.
    pub(super) async fn store(
        &self,
        volume: usize,
        key: &Key,
        head: &Head,
        payload: &Payload,
        sync: Durability,
    ) -> Result<()> {
        let slot = &self.slots[volume];
        let at_once = (sync == Durability::Process).then(|| slot.put_now(key, head, payload));
        match at_once.flatten() {
            Some(result) => result,
            None => self.doubt_if_late(volume, key, slot.put(key, head, payload, sync).await),
        }
    }

    /// Removes a copy. The caller holds the lane.
    pub(super) async fn remove(
        &self,
        volume: usize,
        key: &Key,
        which: Removal,
        sync: Durability,
    ) -> Result<()> {
        let slot = &self.slots[volume];
        // An absence that was never synced could be undone by a power cut.
        if sync == Durability::Process && slot.provider.presence(key) == Some(false) {
            return Ok(());
        }
        slot.call(&slot.writes, 0, slot.provider.delete(key, which, sync)).await
    }

    pub(super) fn doubt_if_late<T>(
        &self,
        volume: usize,
        key: &Key,
        result: Result<T>,
    ) -> Result<T> {
        let late = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Timeout);
        if late && !self.slots[volume].profile.fences_late_writes {
            self.journal.doubt(volume, key);
        }
        result
    }

    /// Removes `volume`'s copy if it is still `version`.
    pub(super) async fn remove_copy(
        &self,
        state: &KeyState,
        volume: usize,
        version: Version,
    ) -> Result<()> {
        let slot = &self.slots[volume];
        let _lane = state.lanes[slot.lane].lock().await;
        let stored = slot.get(&state.key, Want::Head).await?;
        if slot.volume.read_only || stored.is_none_or(|stored| stored.head.version != version) {
            return Ok(());
        }
        self.remove(volume, &state.key, Removal::Copy(version), Durability::Process).await
    }

    /// Has a noted key removed from `volume` soon. Failing that, [`Self::settle_due`] gets to it.
    pub(super) fn settle_behind(self: &Arc<Self>, state: &Arc<KeyState>, volume: usize) {
        let slot = &self.slots[volume];
        let place = slot.queue.try_take(QUEUED_DELETE_BYTES + state.key.as_bytes().len() as u64);
        if place.is_some() && slot.writes.is_closed() {
            let (core, state) = (Arc::clone(self), Arc::clone(state));
            self.spawn(async move { (core.settle(&state, volume).await, place).0 });
        }
    }

    /// Settles what it can of `volume`'s notes.
    pub(super) async fn settle_due(&self, volume: usize) {
        let slot = &self.slots[volume];
        while slot.writes.is_closed() && !slot.volume.read_only {
            let due = stream::iter(self.journal.due(volume, REPLAY_BATCH)).map(|key| async move {
                let state = self.fence.enter(&key);
                // A write that is still queued will settle the note itself.
                state.parcels().is_empty()
                    && !state.is_changing()
                    && self.settle(&state, volume).await
            });
            let settled: Vec<_> = due.buffer_unordered(REPLAYS_AT_ONCE).collect().await;
            if settled.len() < REPLAY_BATCH || settled.contains(&false) {
                return;
            }
        }
    }

    async fn settle(&self, state: &KeyState, volume: usize) -> bool {
        let (slot, key) = (&self.slots[volume], &state.key);
        let _call = slot.background_calls.acquire().await;
        let _lane = state.lanes[slot.lane].lock().await;
        let Some(below) = self.journal.owed(volume, key) else { return true };
        // A private store deletes whatever it has, which after a crash may be the new version.
        let current = !slot.is_remote()
            && match slot.get(key, Want::Head).await {
                Ok(stored) => stored.is_some_and(|stored| stored.head.version >= below),
                Err(error) if error.kind() == ErrorKind::Corrupt => false,
                Err(_) => return false,
            };
        let removal = Removal::Below(below);
        let settled =
            current || self.remove(volume, key, removal, Durability::Process).await.is_ok();
        if settled {
            self.journal.confirm(volume, key, below);
        }
        settled
    }
}
