//! What the tiers hold of an origin's object, for `explain` and `warm`.

use std::sync::Arc;

use futures::{StreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{Clock, Key};

use crate::engine::Core;
use crate::engine::stats::report::{OriginCopy, OriginState};
use crate::origin::{self, Entry, EntryKind, Manifest, block};

/// Of an object with more blocks than these, evenly spaced ones stand for the rest.
const MAX_COUNTED_BLOCKS: u64 = 1 << 16;
const MAX_PROBED_BLOCKS: u64 = 256;
const PROBES_AT_ONCE: usize = 16;

impl Core {
    /// Stores without a directory are asked only with `probe`.
    pub(in crate::engine::read) async fn explain_origin(
        self: &Arc<Self>,
        key: &Key,
        probe: bool,
    ) -> Option<OriginCopy> {
        let origin = self.policy.origin_for(key)?;
        let unasked = self.volumes.select(|it| !probe && it.provider.presence(key).is_none());
        let state = self.fence.enter(key);
        let head = self.stored_entry(&state.lock().await, unasked).await.ok().flatten();
        let mut copy = OriginCopy { name: origin.name().to_owned(), ..OriginCopy::default() };
        let Some(head) = head else { return Some(copy) };
        let Some(entry) = Entry::of(&head).filter(|entry| origin.is_source_of(entry)) else {
            copy.state =
                if origin::is_entry(&head) { OriginState::Absent } else { OriginState::Stored };
            return Some(copy);
        };
        let now = self.clock.now();
        copy.state = match entry.kind {
            EntryKind::Missing => OriginState::Missing,
            _ if entry.is_fresh(now) => OriginState::Fresh,
            _ => OriginState::Stale,
        };
        copy.fresh_seconds = entry.fresh_until().map(|end| end.since(now).as_secs());
        copy.age_seconds = origin::age(&head);
        copy.size = (entry.kind != EntryKind::Missing).then(|| entry.object_size(&head));
        if let EntryKind::Blocks(manifest) = entry.kind {
            let asked = IdSet::ALL.filter(|id| !unasked.contains(id));
            let held = self.tasks.spawn(count_held(Arc::clone(self), key.clone(), manifest, asked));
            copy.block_size = Some(manifest.block_size);
            copy.blocks = Some(manifest.count());
            copy.blocks_held = held.await.ok();
        }
        Some(copy)
    }

    /// Whether `volumes` have an entry for `key`, and yet could not serve all of its object.
    pub async fn lacks_origin_bytes(self: &Arc<Self>, key: &Key, volumes: IdSet) -> bool {
        let others = IdSet::ALL.filter(|id| !volumes.contains(id));
        let state = self.fence.enter(key);
        let head = self.stored_entry(&state.lock().await, others).await.ok().flatten();
        let Some(entry) = head.as_ref().and_then(Entry::of) else { return false };
        match entry.kind {
            _ if !entry.is_fresh(self.clock.now()) => true,
            EntryKind::Whole => false,
            EntryKind::Blocks(manifest) => {
                count_held(Arc::clone(self), key.clone(), manifest, volumes).await
                    < manifest.count()
            }
            EntryKind::Headers(_) | EntryKind::Missing => true,
        }
    }
}

async fn count_held(core: Arc<Core>, key: Key, manifest: Manifest, asked: IdSet) -> u64 {
    let asked = core.volumes.select(|volume| asked.contains(volume.id) && !volume.is_foreign);
    let is_costly = asked.iter().any(|id| core.volumes[id].provider.presence(&key).is_none());
    let most = if is_costly { MAX_PROBED_BLOCKS } else { MAX_COUNTED_BLOCKS };
    let step = manifest.count().div_ceil(most).max(1);
    let held = |index: u64| {
        let core = Arc::clone(&core);
        let block = block::key(&key, manifest.generation, index);
        async move {
            tokio::task::consume_budget().await;
            for id in asked.iter() {
                if core.volumes[id].holds(block.as_ref()?).await == Some(true) {
                    return Some(step.min(manifest.count() - index));
                }
            }
            None
        }
    };
    let samples = stream::iter((0..manifest.count()).step_by(step as usize));
    let counts: Vec<_> = samples.map(held).buffer_unordered(PROBES_AT_ONCE).collect().await;
    counts.into_iter().flatten().sum()
}
