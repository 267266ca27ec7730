//! Purging by prefix, as far as the caller may.

use std::sync::Arc;

use terrace_tiers::Key;

use super::{Caller, Gateway};
use crate::access::{Action, KeyFilter};
use crate::engine::{Error, Listing};

impl Gateway {
    /// After this, no earlier object under `prefix` is served, but for those that the access rules
    /// do not let `caller` delete.
    pub(crate) async fn purge(&self, caller: &Caller, prefix: Vec<u8>) -> Result<(), Error> {
        let filter = self.check_purge(caller, &prefix)?;
        let client = caller.address.map(tracing::field::display);
        tracing::info!(client, prefix = prefix.escape_ascii().to_string(), "asked to purge");
        match &self.cluster {
            None => self.engine.purge(prefix, filter, false).await.map(drop),
            Some(cluster) => {
                // It goes on to every node, even if the client does not wait.
                let cluster = Arc::clone(cluster);
                tokio::spawn(async move { cluster.purge(prefix, filter).await }).await?
            }
        }
    }

    /// One page of what [`purge`](Self::purge) would remove.
    pub(crate) async fn preview_purge(
        &self,
        caller: &Caller,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
    ) -> Result<Listing, Error> {
        let filter = self.check_purge(caller, prefix)?;
        let mut page =
            self.list(caller, prefix, cursor, limit, self.engine.purged_volumes()).await?;
        page.objects.retain(|listed| filter.allows(listed.key.as_bytes()));
        Ok(page)
    }

    fn check_purge(&self, caller: &Caller, prefix: &[u8]) -> Result<KeyFilter, Error> {
        if prefix.len() > Key::MAX_BYTES {
            return Err(Error::Invalid(format!("a prefix has at most {} bytes", Key::MAX_BYTES)));
        }
        let action =
            if prefix.is_empty() { Action::Admin(Some(prefix)) } else { Action::Delete(prefix) };
        self.check(caller, action)?;
        self.engine.check_purgeable()?;
        Ok(self.guard.deletable(caller, prefix))
    }
}
