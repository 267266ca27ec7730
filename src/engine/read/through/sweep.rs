//! Freeing the blocks of a manifest that has gone.
//!
//! No reader can reach them, so this is only about space. What it misses, as after a crash, is
//! evicted or expires.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use terrace_tiers::{Durability, Head, Key, Removal, Want};
use tokio::sync::Semaphore;

use super::blocks::BlockObject;
use crate::engine::Core;
use crate::engine::volume::VolumeHandle;
use crate::origin::{Entry, EntryKind, Manifest, block};

const MAX_SWEEPS: usize = 1024;
/// The most blocks of one object that are looked for in a directory.
const MAX_BLOCKS: u64 = 1 << 22;
/// A drain waits for the sweep of an object with up to this many blocks.
const FEW_BLOCKS: u64 = 1024;
const LIST_PAGE: usize = 256;
const READER_POLL: Duration = Duration::from_secs(1);

/// The transfers under way, by generation. Their blocks stay until they end.
pub(super) struct Readers {
    counts: Mutex<HashMap<u64, usize>>,
    sweeps: Arc<Semaphore>,
}

impl Default for Readers {
    fn default() -> Self {
        Self { counts: Mutex::default(), sweeps: Arc::new(Semaphore::new(MAX_SWEEPS)) }
    }
}

/// One transfer's entry in [`Readers`].
pub(super) struct Reading(Arc<BlockObject>);

impl Reading {
    pub fn new(object: &Arc<BlockObject>) -> Self {
        let readers = &object.read.core.reads.through.readers;
        *readers.counts.lock().entry(object.manifest.generation).or_default() += 1;
        Self(Arc::clone(object))
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        let generation = self.0.manifest.generation;
        let mut counts = self.0.read.core.reads.through.readers.counts.lock();
        if *counts.entry(generation).and_modify(|count| *count -= 1).or_default() == 0 {
            counts.remove(&generation);
        }
    }
}

pub(super) fn manifest_in(head: &Head) -> Option<Manifest> {
    match Entry::of(head)?.kind {
        EntryKind::Blocks(manifest) => Some(manifest),
        _ => None,
    }
}

impl Core {
    /// Runs a client's `change` of `key`, and then frees the blocks of the manifest that it replaced.
    pub async fn sweeping<T, E>(
        self: &Arc<Self>,
        key: &Key,
        change: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let old = match self.policy.origin_for(key) {
            Some(_) => Box::pin(self.local_manifest(key)).await,
            None => None,
        };
        let changed = change.await;
        if let Some(manifest) = old.filter(|_| changed.is_ok()) {
            sweep(self, key, manifest);
        }
        changed
    }

    /// Every local tier has a manifest, so a change need not wait for a remote one to say.
    async fn local_manifest(&self, key: &Key) -> Option<Manifest> {
        let holder =
            self.volumes.iter().find(|it| !it.is_remote() && it.presence(key) == Some(true))?;
        manifest_in(&holder.get(key, Want::Head).await.ok()??.head)
    }
}

/// Removes the blocks of `manifest` in the background.
pub(super) fn sweep(core: &Arc<Core>, key: &Key, manifest: Manifest) {
    let readers = &core.reads.through.readers;
    let Ok(place) = Arc::clone(&readers.sweeps).try_acquire_owned() else { return };
    let is_read = move |core: &Core| {
        core.reads.through.readers.counts.lock().contains_key(&manifest.generation)
    };
    let is_quick = manifest.count() <= FEW_BLOCKS && !is_read(core);
    let tasks = &core.tasks;
    let core = Arc::clone(core);
    let key = key.clone();
    let run = async move {
        while !is_quick && is_read(&core) {
            tokio::time::sleep(READER_POLL).await;
        }
        for id in core.volumes.writable().iter() {
            sweep_volume(&core, &core.volumes[id], &key, manifest).await;
        }
        drop(place);
    };
    drop(if is_quick { tasks.spawn(run) } else { tasks.runtime.spawn(run) });
}

/// It gives up at the first failure.
async fn sweep_volume(
    core: &Core,
    volume: &VolumeHandle,
    key: &Key,
    manifest: Manifest,
) -> Option<()> {
    let block = |index| block::key(key, manifest.generation, index);
    if volume.is_foreign {
        return None;
    } else if !volume.is_remote() && volume.provider.presence(key).is_some() {
        for index in 0..manifest.count().min(MAX_BLOCKS) {
            let block = block(index)?;
            if volume.provider.presence(&block) != Some(false) {
                remove(core, volume, &block).await?;
            }
            tokio::task::consume_budget().await;
        }
        return Some(());
    }
    let prefix = block::prefix(key, manifest.generation);
    let mut cursor = None;
    loop {
        let page = volume.list(&prefix, cursor.as_deref(), LIST_PAGE).await.ok()?;
        for listed in page.objects {
            remove(core, volume, &listed.key).await?;
        }
        cursor = Some(page.cursor?);
    }
}

async fn remove(core: &Core, volume: &VolumeHandle, block: &Key) -> Option<()> {
    let state = core.fence.enter(block);
    let _call = volume.background_calls.acquire().await;
    let lock = state.write_lock(volume.lock_scope()).await;
    let all = Removal::Below(core.clock.next_version());
    volume.remove(&lock, all, Durability::Process).await.ok()
}
