//! Taking a provider out of a running engine.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use terrace_oracle::IdSet;
use tokio::time::timeout;

use crate::engine::stats::ReadResult;
use crate::engine::volume::within;
use crate::engine::{Core, Engine};

/// The longest wait for a store to close or resize, and for the changes that still use it.
pub(super) const CLOSE_TIMEOUT: Duration = Duration::from_secs(15);

/// From now on the volume serves nothing, even to requests that began before the reload.
pub(super) fn retire(core: &Core, id: usize) {
    let volume = &core.volumes[id];
    volume.retired.store(true, SeqCst);
    core.counters.hits_of_removed.add(volume.counters.reads(ReadResult::Hit).get());
}

/// Closes `volumes` of `core`, once the changes that may be writing to them have ended.
pub(super) async fn close(core: &Core, volumes: IdSet) {
    let _ = timeout(CLOSE_TIMEOUT, core.fence.changes_ended()).await;
    close_now(core, volumes).await;
}

pub(in crate::engine) async fn close_now(core: &Core, volumes: IdSet) {
    let close = async |id: usize| {
        let volume = &core.volumes[id];
        if let Err(error) = within(CLOSE_TIMEOUT, volume.provider.close()).await {
            tracing::warn!(tier = volume.info.name, cause = error.to_string(), "closing failed");
        }
    };
    join_all(volumes.iter().map(close)).await;
}

impl Engine {
    /// Moves what a memory volume holds to the remaining tiers, and then drops the volume. Until
    /// then it is in no tier, but it is read and it hears of changes.
    pub(super) async fn empty_and_remove(self, id: usize) {
        let fence = self.core().fence.clone();
        let _ = timeout(CLOSE_TIMEOUT, fence.changes_ended()).await;
        self.evacuate(id).await;
        let removed = tokio::task::spawn_blocking(move || {
            let open = self.0.providers.lock();
            let core = self.core();
            let mut leaving = core.volumes.leaving;
            leaving.remove(id);
            let published = self.publish(&open, leaving, None, || retire(&core, id));
            published.map(|()| core)
        });
        if let Ok(Ok(core)) = removed.await {
            close_now(&core, [id].into_iter().collect()).await;
        }
    }
}
