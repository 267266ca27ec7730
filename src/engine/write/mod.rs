//! Puts and deletes, up to the point where they change anything. [`commit`] has the rest.

mod commit;
mod retime;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use terrace_oracle::IdSet;
use terrace_tiers::{ErrorKind, Head, Key, Timestamp};

use super::fence::KeyLock;
use super::spool::{Spool, Spooled};
use super::{Change, Core, Engine, Error, Policy, Put, Ttl};

/// The longest that a writer waits for room in the demotion queues.
const ROOM_TIMEOUT: Duration = Duration::from_secs(30);

impl Engine {
    pub(crate) async fn put<E: Display>(
        &self,
        key: &Key,
        put: Put,
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Head, Error> {
        let body = self.receive(&put, body).await?;
        self.put_spooled(key, put, body).await
    }

    /// Takes in the whole body of `put`, and stores it nowhere.
    pub(super) async fn receive<E: Display>(
        &self,
        put: &Put,
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Spooled, Error> {
        let core = self.core();
        receive(&core.spool, body, put.size, core.size_limit(put)?).await
    }

    pub(super) async fn put_spooled(
        &self,
        key: &Key,
        put: Put,
        body: Spooled,
    ) -> Result<Head, Error> {
        let core = self.core();
        self.wait_for_room().await?;
        let engine = self.clone();
        let state = core.fence.enter(key);
        let commit = async move { commit::put(&engine, &state, put, body).await };
        core.sweeping(key, core.tasks.run_to_completion(commit)).await
    }

    /// Waits until the demotion queues have room for what a write may evict.
    pub(crate) async fn wait_for_room(&self) -> Result<(), Error> {
        let core = self.core();
        if tokio::time::timeout(ROOM_TIMEOUT, core.copies.local_room(IdSet::ALL)).await.is_err() {
            return Err(Error::Unavailable(format!(
                "demotions have been stuck for {ROOM_TIMEOUT:?}"
            )));
        }
        Ok(())
    }

    pub(crate) fn check_size(&self, size: u64) -> Result<(), Error> {
        self.0.core.load().size_limit(&Put { size: Some(size), ..Put::default() }).map(drop)
    }

    pub(crate) async fn delete(&self, key: &Key, change: Change) -> Result<(), Error> {
        let core = self.core();
        let engine = self.clone();
        let state = core.fence.enter(key);
        let commit = async move { commit::delete(&engine, &state, change).await };
        core.sweeping(key, core.tasks.run_to_completion(commit)).await
    }
}

impl Core {
    /// The largest body that some tier could take for `put`, if its declared size is within that.
    fn size_limit(&self, put: &Put) -> Result<u64, Error> {
        let volumes = &self.volumes;
        let open =
            volumes.scope_for(put.volatile, put.change.scope).intersection(volumes.writable());
        let largest = open.iter().map(|volume| volumes[volume].info.max_object_size).max();
        let largest = largest.ok_or_else(|| match put.volatile {
            true => {
                Error::Invalid("a volatile object needs a memory tier, and there is none".into())
            }
            false => Error::ReadOnly("every provider that this request may use".into()),
        })?;
        let limit = largest.min(self.policy.max_object_size);
        if put.size.is_some_and(|size| size > limit) {
            Err(Error::TooLarge { limit })
        } else {
            Ok(limit)
        }
    }

    async fn check_condition(
        self: &Arc<Self>,
        lock: &KeyLock<'_>,
        change: &Change,
    ) -> Result<(), Error> {
        if change.condition.is_empty()
            || change.condition.holds(self.stored_head(lock, change.excluded).await?.as_ref())
        {
            Ok(())
        } else {
            Err(Error::ConditionFailed)
        }
    }
}

impl Policy {
    fn expiry(&self, ttl: Ttl, now: Timestamp) -> Option<Timestamp> {
        match ttl {
            Ttl::Default => self.default_ttl.map(|ttl| now.after(ttl)),
            Ttl::Never => None,
            Ttl::After(ttl) => Some(now.after(ttl)),
        }
    }
}

async fn receive<E: Display>(
    spool: &Spool,
    mut body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    declared: Option<u64>,
    limit: u64,
) -> Result<Spooled, Error> {
    let mut next = async || body.next().await.transpose().map_err(|e| Error::Upload(e.to_string()));
    let mut chunk = next().await?;
    let whole = chunk.take_if(|chunk| declared == Some(chunk.len() as u64));
    if let Some(whole) = whole {
        return match next().await? {
            Some(more) if !more.is_empty() => {
                Err(Error::Invalid("the body is longer than declared".into()))
            }
            _ => Ok(Spooled::of(whole)),
        };
    }
    let spool_error = |error: terrace_tiers::Error| match error.kind() {
        ErrorKind::Full => Error::NoRoom(error.to_string()),
        _ => Error::Unavailable(error.to_string()),
    };
    let mut spooler = spool.begin(declared);
    while let Some(bytes) = chunk {
        if bytes.len() as u64 > limit - spooler.size {
            return Err(Error::TooLarge { limit });
        }
        spooler.push(&bytes).await.map_err(spool_error)?;
        chunk = next().await?;
    }
    if let Some(declared) = declared.filter(|&declared| declared != spooler.size) {
        return Err(Error::Upload(format!("{} of {declared} bytes arrived", spooler.size)));
    }
    spooler.finish().await.map_err(spool_error)
}
