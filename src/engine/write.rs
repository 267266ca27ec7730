//! Puts and deletes, up to the point where they change anything. [`super::commit`] has the rest.

use std::fmt::Display;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, Stream, StreamExt};
use terrace_oracle::{IdSet, Plan, Verdict};
use terrace_tiers::{Clock, ErrorKind, Head, Key, Timestamp, Want};

use super::fence::KeyState;
use super::spool::Spooled;
use super::walk::Walk;
use super::{Change, Core, Engine, Error, Get, Policy, Put, ReadMode, Ttl, Unreachable};

/// The longest that a writer waits for room in the demotion queues.
const ROOM_TIMEOUT: Duration = Duration::from_secs(30);

impl Engine {
    pub(crate) async fn put<E: Display>(
        &self,
        key: &Key,
        put: Put,
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Head, Error> {
        let body = self.0.receive(body, put.size, self.0.size_limit(&put)?).await?;
        self.put_spooled(key, put, body).await
    }

    pub(super) async fn put_spooled(
        &self,
        key: &Key,
        put: Put,
        body: Spooled,
    ) -> Result<Head, Error> {
        if tokio::time::timeout(ROOM_TIMEOUT, self.0.queue_room(IdSet::ALL)).await.is_err() {
            return Err(Error::Unavailable(format!(
                "demotions have been stuck for {ROOM_TIMEOUT:?}"
            )));
        }
        let (core, state) = (Arc::clone(&self.0), self.0.fence.enter(key));
        self.0.to_the_end(async move { core.commit_put(&state, put, body).await }).await
    }

    pub(crate) fn check_size(&self, size: u64) -> Result<(), Error> {
        self.0.size_limit(&Put { size: Some(size), ..Put::default() }).map(drop)
    }

    pub(crate) async fn delete(&self, key: &Key, change: Change) -> Result<(), Error> {
        let (core, state) = (Arc::clone(&self.0), self.0.fence.enter(key));
        self.0.to_the_end(async move { core.commit_delete(&state, change).await }).await
    }
}

impl Core {
    /// The largest body that some tier could take for `put`, if its declared size is within that.
    pub(super) fn size_limit(&self, put: &Put) -> Result<u64, Error> {
        let open = self.scope_for(put.volatile, put.change.scope);
        let open = open.intersection(self.volumes(|slot| !slot.volume.read_only));
        let largest = open.iter().map(|volume| self.slots[volume].volume.max_object_size).max();
        let largest = largest.ok_or_else(|| match put.volatile {
            true => {
                Error::Invalid("a volatile object needs a memory tier, and there is none".into())
            }
            false => Error::ReadOnly("every provider that this request may use".into()),
        })?;
        let limit = largest.min(self.policy.load().max_object_size);
        if put.size.is_some_and(|size| size > limit) {
            Err(Error::TooLarge { limit })
        } else {
            Ok(limit)
        }
    }

    pub(super) async fn receive<E: Display>(
        &self,
        mut body: impl Stream<Item = Result<Bytes, E>> + Unpin,
        declared: Option<u64>,
        limit: u64,
    ) -> Result<Spooled, Error> {
        let mut next =
            async || body.next().await.transpose().map_err(|e| Error::Upload(e.to_string()));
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
        let mut spooler = self.spool.begin(declared);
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

    /// Checks a change's condition. The caller holds the turn.
    pub(super) async fn check(
        self: &Arc<Self>,
        state: &Arc<KeyState>,
        change: &Change,
    ) -> Result<(), Error> {
        if change.condition.is_empty()
            || change.condition.holds(self.stored_head(state, change.spared).await?.as_ref())
        {
            Ok(())
        } else {
            Err(Error::ConditionFailed)
        }
    }

    /// The current head, from any volume but the `spared`, whatever the oracle says. The caller
    /// holds the turn.
    pub(super) async fn stored_head(
        self: &Arc<Self>,
        state: &Arc<KeyState>,
        spared: IdSet,
    ) -> Result<Option<Head>, Error> {
        let (core, pass) = (Arc::clone(self), state.pass_in_turn());
        let search = async move {
            let (get, mut failures) = (Get { want: Want::Head, ..Get::default() }, Vec::new());
            let of_kind = |read_only| {
                core.ranked(core.volumes(move |slot| slot.volume.read_only == read_only))
            };
            let volumes: Vec<_> = of_kind(false).chain(of_kind(true)).collect();
            for volume in volumes.into_iter().filter(|&volume| !spared.contains(volume)) {
                let mut plan = Plan::new(&core.topology);
                plan.set(core.topology.tier_of(volume), Verdict::Read, volume);
                let mut walk = Walk::along(plan, get, core.clock.now());
                let found = walk.advance(&core, &pass, ReadMode::Ordered, true).await;
                if let Some(found) = found.or_else(|| walk.find_queued(&core, &pass)) {
                    return Ok(Some(found.object.head));
                }
                failures.append(&mut walk.failures);
            }
            if core.policy.load().unreachable == Unreachable::Error && !failures.is_empty() {
                return Err(Error::Unreachable(failures));
            }
            Ok(None)
        };
        self.spawn(search).await?
    }

    /// Runs a change in the caller's task, and finishes it in another if the caller goes away.
    pub(super) fn to_the_end<T: Send + 'static>(
        &self,
        change: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> {
        ToTheEnd { core: self, change: Some(change.boxed()) }
    }
}

impl Policy {
    pub(super) fn expiry(&self, ttl: Ttl, now: Timestamp) -> Option<Timestamp> {
        match ttl {
            Ttl::Default => self.default_ttl.map(|ttl| now.after(ttl)),
            Ttl::Never => None,
            Ttl::After(ttl) => Some(now.after(ttl)),
        }
    }
}

struct ToTheEnd<'a, T: Send + 'static> {
    core: &'a Core,
    change: Option<BoxFuture<'static, T>>,
}

impl<T: Send> Future for ToTheEnd<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(change) = &mut self.change else { return Poll::Pending };
        let output = ready!(change.poll_unpin(context));
        self.change = None;
        Poll::Ready(output)
    }
}

impl<T: Send> Drop for ToTheEnd<'_, T> {
    fn drop(&mut self) {
        if let Some(change) = self.change.take().filter(|_| !std::thread::panicking()) {
            self.core.spawn(change);
        }
    }
}
