//! What stands at an id that has no volume. A request can meet one, through a read or a queued copy
//! that it shares with a request from the other side of a reload.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use terrace_oracle::MAX_VOLUMES;
use terrace_tiers::{
    Durability, Error, ErrorKind, Head, Key, Medium, Object, Page, Payload, Profile, Provider,
    Removal, Result, Retime, Want, async_trait,
};

use super::VolumeHandle;
use crate::engine::journal::VolumeLog;
use crate::engine::purge::Purges;
use crate::engine::{Limits, ProviderSpec};

/// A read-only volume that holds nothing.
pub(super) fn handle(purges: &Arc<Purges>) -> VolumeHandle {
    let name = "a removed provider".to_owned();
    let spec = ProviderSpec { name, read_only: true, ..ProviderSpec::default() };
    let log = Arc::new(VolumeLog::default());
    let handle =
        VolumeHandle::new(MAX_VOLUMES, &spec, Arc::new(Vacant), log, purges, Limits::default());
    handle.retired.store(true, SeqCst);
    handle
}

struct Vacant;

fn removed<T>() -> Result<T> {
    Err(Error::new(ErrorKind::Unavailable, "a reload took it out of the config"))
}

#[async_trait]
impl Provider for Vacant {
    fn profile(&self) -> Profile {
        Profile::new(Medium::Disk)
    }

    fn presence(&self, _: &Key) -> Option<bool> {
        Some(false)
    }

    async fn get(&self, _: &Key, _: Want) -> Result<Option<Object>> {
        Ok(None)
    }

    async fn put(&self, _: &Key, _: &Head, _: &Payload, _: Durability) -> Result<()> {
        removed()
    }

    async fn delete(&self, _: &Key, _: Removal, _: Durability) -> Result<()> {
        Ok(())
    }

    async fn retime(&self, _: &Key, _: Retime, _: Durability) -> Result<bool> {
        Ok(false)
    }

    async fn list(&self, _: &[u8], _: Option<&[u8]>, _: usize) -> Result<Page> {
        removed()
    }
}
