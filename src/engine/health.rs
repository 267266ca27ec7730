//! The loops that look after each volume, and after `data_dir`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::sleep;

use super::Engine;
use super::volume::VolumeHandle;

const HEALTH_INTERVAL: Duration = Duration::from_millis(250);
/// How often a local store with hidden objects is searched for them.
const HIDDEN_INTERVAL: Duration = Duration::from_secs(3600);

impl Engine {
    /// Looks after the volume `id` until it is `retired`.
    pub(super) async fn check_health(self, id: usize, retired: Arc<AtomicBool>) {
        let current = || {
            let volume = self.core().volumes[id].clone();
            (!retired.load(SeqCst)).then_some(volume)
        };
        let search = async {
            while let Some(volume) = current() {
                self.trust_if_nothing_is_hidden(&volume).await;
                drop(volume);
                sleep(HIDDEN_INTERVAL).await;
            }
        };
        tokio::select! {
            () = self.keep_healthy(&current) => {}
            () = search => {}
        }
    }

    /// Takes an unhealthy provider back, and replays the invalidations that it missed.
    async fn keep_healthy(&self, current: impl Fn() -> Option<VolumeHandle>) {
        let fence = Arc::clone(&self.core().fence);
        let Some(mut volume) = current() else { return };
        let mut store_id = volume.provider.store_id();
        if volume.is_remote() {
            volume.probe().await;
        }
        loop {
            volume.sample_load();
            sleep(HEALTH_INTERVAL).await;
            let Some(latest) = current() else { return };
            volume = latest;
            let latest_id = volume.provider.store_id();
            if latest_id != store_id {
                store_id = latest_id;
                let engine = self.clone();
                let _ = tokio::task::spawn_blocking(move || engine.register_again()).await;
            }
            if !volume.is_up() {
                volume.probe().await;
            }
            self.core().retry_writes(volume.id);
            volume.replay_invalidations(&fence).await;
        }
    }

    /// Makes `data_dir` and the engine's files again if they were removed. Writes to a removed
    /// file succeed, so nothing else would notice before the next start. It blocks.
    pub(super) fn check_data_dir(&self) {
        let Some(mut open) = self.0.providers.try_lock() else { return };
        if self.0.stopping.load(SeqCst) {
            return;
        }
        let was_faulty = self.0.data_dir_fault.lock().is_some();
        let mut restore = || {
            if self.0.node.restore(&open.data_dir)? || was_faulty {
                open.registry.forget_file();
                self.core().journal.rewrite()?;
                open.registry.save()?;
                open.purges.write()?;
                tracing::warn!("data_dir was removed, and has been made again");
            }
            io::Result::Ok(())
        };
        let fault = restore().err().map(|cause| format!("data_dir cannot be made again: {cause}"));
        if let Some(fault) = fault.as_ref().filter(|_| !was_faulty) {
            tracing::error!("{fault}");
        }
        *self.0.data_dir_fault.lock() = fault;
        // This repeats a save that failed, and that has been logged.
        let _ = open.registry.save();
        self.core().journal.follow(&open.registry);
    }
}
