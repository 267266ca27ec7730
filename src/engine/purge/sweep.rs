//! Removing what the pending purges hide, and then forgetting them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{ErrorKind, Listed, Result, Version};
use tokio::time::{sleep, timeout};

use super::index::PurgeIndex;
use super::{Purge, PurgeReach};
use crate::engine::fence::KeyState;
use crate::engine::stats::ReadResult;
use crate::engine::volume::VolumeHandle;
use crate::engine::{Core, Engine};

/// The wait before a sweep. It gathers a burst of purges into one pass, and lets a read that
/// overlapped a purge start its copies, so that the fence can refuse them.
const GATHER: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(5);
/// For so long after a failure, a write that timed out may still land behind a sweep.
const LATE_WRITE_WINDOW: Duration = Duration::from_secs(30);
const PAGE: usize = 256;
const REMOVALS_AT_ONCE: usize = 16;
/// While clients are being served, a sweep rests this many times as long as it has worked.
const REST_FACTOR: u32 = 31;
const MAX_REST: Duration = Duration::from_secs(1);

impl Engine {
    pub(in crate::engine) async fn sweep_purges(self) {
        let purges = Arc::clone(&self.core().purges);
        // The volumes that are clean, by each purge's `issued` and `below`.
        let mut clean = BTreeMap::<(Version, Version), IdSet>::new();
        let mut topology_version = self.topology_version();
        let id = |purge: &Purge| (purge.issued, purge.below);
        loop {
            let batch = purges.pending.lock().clone();
            if batch.is_empty() {
                purges.changed.notified().await;
                continue;
            }
            sleep(GATHER).await;
            let version = self.topology_version();
            if std::mem::replace(&mut topology_version, version) != version {
                clean.clear();
            }
            let core = self.core();
            let in_flight = core.fence_purged(&batch, false).await;
            let volumes = core.volumes.iter().filter(|it| it.purges.reach != PurgeReach::Nothing);
            let sweeps = volumes.map(|volume| {
                let is_due =
                    |purge: &&Purge| clean.get(&id(purge)).is_none_or(|it| !it.contains(volume.id));
                let due: Vec<_> = batch.iter().filter(is_due).cloned().collect();
                core.sweep(volume, due, in_flight.clone())
            });
            let sweeps: Vec<_> = sweeps.collect();
            drop(in_flight);
            let swept: IdSet = join_all(sweeps).await.into_iter().flatten().collect();
            drop(core);

            let batch: BTreeSet<_> = batch.iter().map(id).collect();
            clean.retain(|purge, _| batch.contains(purge));
            for purge in batch {
                let volumes = clean.entry(purge).or_insert(IdSet::EMPTY);
                swept.iter().for_each(|volume| volumes.insert(volume));
            }
            let needed = self.purged_volumes();
            let is_done = |purge: &Purge| {
                let is_clean = |volumes: &IdSet| volumes.intersection(needed) == needed;
                !purge.is_held && clean.get(&id(purge)).is_some_and(is_clean)
            };
            if self.topology_version() == version && purges.pending.lock().iter().any(is_done) {
                purges.change(|pending| pending.retain(|purge| !is_done(purge)));
                if let Err(cause) = purges.save().await {
                    tracing::warn!("cannot write the pending purges in data_dir: {cause}");
                }
            }
            let _ = timeout(RETRY, purges.changed.notified()).await;
        }
    }
}

impl Core {
    /// Removes what `purges` hide in `volume`, and gives its id if it is now clean for good.
    async fn sweep(
        &self,
        volume: &VolumeHandle,
        purges: Vec<Purge>,
        in_flight: Vec<Arc<KeyState>>,
    ) -> Option<usize> {
        let Some(index) = PurgeIndex::new(&purges) else { return Some(volume.id) };
        // A copy that the fence let through earlier must land before the listing.
        for state in in_flight {
            drop(state.write_lock(volume.lock_scope()).await);
        }
        let may_land_late = volume.is_remote()
            && !volume.profile.fences_late_writes
            && volume.failed_within(LATE_WRITE_WINDOW);
        for prefix in prefixes_to_list(&purges, volume.is_remote()) {
            // The sweep is tried again. The volume logs a failure of its own.
            self.sweep_prefix(volume, prefix, &index).await.ok()?;
        }
        (!may_land_late).then_some(volume.id)
    }

    async fn sweep_prefix(
        &self,
        volume: &VolumeHandle,
        prefix: &[u8],
        index: &PurgeIndex,
    ) -> Result<()> {
        let mut cursor = None;
        loop {
            let started = Instant::now();
            let hits = self.hits();
            let page = volume.list(prefix, cursor.as_deref(), PAGE).await?;
            let removals = stream::iter(page.objects)
                .map(Ok)
                .try_for_each_concurrent(REMOVALS_AT_ONCE, |listed| {
                    self.remove_purged(volume, listed, index)
                });
            removals.await?;
            cursor = page.cursor;
            if cursor.is_none() {
                return Ok(());
            }
            let worked = started.elapsed();
            tokio::task::yield_now().await;
            if !volume.is_remote() && self.hits() != hits {
                sleep((worked * REST_FACTOR).min(MAX_REST)).await;
            }
        }
    }

    async fn remove_purged(
        &self,
        volume: &VolumeHandle,
        listed: Listed,
        index: &PurgeIndex,
    ) -> Result<()> {
        let Listed { key, version, .. } = &listed;
        // In a store that nodes share, the key's owner may have a clock that is behind this one.
        let below =
            |purge: &Purge| if self.copies.may_keep(key) { purge.below } else { purge.issued };
        if !volume.purges.reaches(*version) || index.covering(key).all(|it| *version >= below(it)) {
            return Ok(());
        }
        let is_awaited =
            |it: &VolumeHandle| it.purges.reach == PurgeReach::Nothing && it.backlog.contains(key);
        if self.volumes.iter().any(is_awaited) {
            let cause = "a write to a store that is not purged has yet to land";
            return Err(terrace_tiers::Error::new(ErrorKind::Unavailable, cause));
        }
        let _call = volume.background_calls.acquire().await;
        match volume.remove_copy(&self.fence.enter(key), *version).await {
            Err(cause) if cause.kind() != ErrorKind::Corrupt => Err(cause),
            _ => {
                self.purges.removed.add(1);
                Ok(())
            }
        }
    }

    fn hits(&self) -> u64 {
        self.volumes.iter().map(|volume| volume.counters.reads(ReadResult::Hit).get()).sum()
    }
}

/// A local store reads all of its keys whatever the prefix, so it is listed once for all purges.
fn prefixes_to_list(purges: &[Purge], is_remote: bool) -> Vec<&[u8]> {
    let mut prefixes: Vec<_> = purges.iter().map(|purge| &purge.prefix[..]).collect();
    prefixes.sort_unstable();
    prefixes.dedup_by(|later, earlier| later.starts_with(earlier));
    match prefixes[..] {
        [first, .., last] if !is_remote => {
            vec![&first[..first.iter().zip(last).take_while(|(a, b)| a == b).count()]]
        }
        _ => prefixes,
    }
}
