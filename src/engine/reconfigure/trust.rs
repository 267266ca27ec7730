//! Ending the state in which a store's older objects are hidden.

use std::io;

use terrace_tiers::{Result, Version, Want};

use super::register;
use crate::engine::volume::VolumeHandle;
use crate::engine::{Engine, Error};

const PAGE: usize = 256;

impl Engine {
    /// Serves again what is hidden in `volume`, on the operator's word that none of it is stale.
    pub(crate) async fn trust(&self, volume: usize) -> Result<(), Error> {
        let volume = self.core().volumes[volume].clone();
        if let Some(floor) = volume.log.floor() {
            self.lift_floor(&volume, floor).await?;
            tracing::warn!(tier = volume.info.name, "its older objects are trusted again");
        }
        Ok(())
    }

    /// Trusts a local store again once all that it hid has been replaced or evicted, since its
    /// directory is of less use until then. A remote store's listing is not sure enough for this.
    pub(in crate::engine) async fn trust_if_nothing_is_hidden(&self, volume: &VolumeHandle) {
        if let Some(floor) = volume.log.floor().filter(|_| !volume.is_remote())
            && hides_nothing(volume, floor).await.unwrap_or(false)
            && self.lift_floor(volume, floor).await.is_ok()
        {
            tracing::info!(tier = volume.info.name, "nothing here is hidden any longer");
        }
    }

    async fn lift_floor(&self, volume: &VolumeHandle, floor: Version) -> Result<(), Error> {
        let engine = self.clone();
        let log = volume.log.clone();
        let lifted = self.core().tasks.runtime.spawn_blocking(move || {
            let mut open = engine.0.providers.lock();
            if !log.lift_floor(floor) {
                return Err(io::Error::other("more was hidden meanwhile; ask again"));
            }
            open.registry.trust(log.name());
            open.registry.save()?;
            engine.core().journal.rewrite()
        });
        let unsaved = |cause| Error::Unavailable(format!("cannot record it in data_dir: {cause}"));
        lifted.await?.map_err(unsaved)
    }

    /// Registers the stores again, after one was lost and made anew under another id. It blocks.
    pub(in crate::engine) fn register_again(&self) {
        let open = &mut *self.0.providers.lock();
        let core = self.core();
        core.journal.apply(&register(&mut open.registry, &mut open.stores, &core.clock));
        open.registry.save_or_warn();
        core.journal.follow(&open.registry);
    }
}

async fn hides_nothing(volume: &VolumeHandle, floor: Version) -> Result<bool> {
    let mut cursor = None;
    loop {
        let page = volume.list(b"", cursor.as_deref(), PAGE).await?;
        for listed in page.objects.iter().filter(|listed| listed.version < floor) {
            if volume.get_trusted(&listed.key, Want::Head).await?.is_none() {
                return Ok(false);
            }
        }
        cursor = page.cursor;
        if cursor.is_none() {
            return Ok(true);
        }
    }
}
