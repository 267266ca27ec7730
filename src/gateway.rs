//! The one way from a front end into the engine.
//!
//! Every call names its caller, so that access checks and routing to other nodes have one home.

mod purge;
pub(crate) mod warm;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use terrace_oracle::{IdSet, Topology};
use terrace_tiers::{Head, Key, Want};

pub(crate) use crate::access::Caller;
use crate::access::{Action, Denied, Guard};
use crate::cluster::{Cluster, ClusterStats, MigrationReport, Step};
use crate::engine::{
    self, Change, CopyJob, Engine, Error, Explanation, Get, Listing, Location, Lookup, Put, Source,
    Staged, Ttl, UpstreamWrite,
};
use crate::metrics::Registry;
use crate::origin;

/// Reads the config again. It gives notices for the operator, or the mistake in the file.
pub(crate) type Reload =
    Arc<dyn Fn() -> BoxFuture<'static, Result<Vec<String>, String>> + Send + Sync>;

/// The body of `/v1/stats`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Stats {
    #[serde(flatten)]
    pub node: engine::Stats,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStats>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub s3: Option<serde_json::Value>,
}

/// What front ends see of the cache. Cheap to clone.
#[derive(Clone)]
pub(crate) struct Gateway {
    engine: Engine,
    cluster: Option<Arc<Cluster>>,
    guard: Arc<Guard>,
    metrics: Arc<Registry>,
    reload: Reload,
    warming: Arc<warm::Warming>,
}

impl Gateway {
    pub(crate) fn new(
        engine: Engine,
        cluster: Option<Arc<Cluster>>,
        guard: Arc<Guard>,
        metrics: Arc<Registry>,
        reload: Reload,
    ) -> Self {
        metrics.register(Arc::new(engine.clone()));
        metrics.register(guard.clone());
        cluster.iter().for_each(|cluster| metrics.register(cluster.clone()));
        let warming = Arc::<warm::Warming>::default();
        metrics.register(warming.clone());
        Self { engine, cluster, guard, metrics, reload, warming }
    }

    /// Makes a [`Caller`] of an HTTP request.
    pub(crate) fn guard(&self) -> &Guard {
        &self.guard
    }

    /// The access check. Each call below makes it; a front end does so for work of its own.
    pub(crate) fn check(&self, caller: &Caller, action: Action) -> Result<(), Error> {
        self.guard.check(caller, action).map_err(|denied| match denied {
            Denied::Unauthenticated(cause) => Error::Unauthenticated(cause),
            Denied::Forbidden(cause) => Error::Forbidden(cause),
        })
    }

    /// What the access check sees of `key`. No front end may name a block.
    #[inline]
    fn name_of<'a>(&self, key: &'a Key) -> Result<&'a [u8], Error> {
        if origin::block::object_of(key.as_bytes()).is_some() {
            return Err(Error::Invalid(
                "keys that end so are kept for the blocks of origins' objects".into(),
            ));
        }
        Ok(self.path_of(key.as_bytes()))
    }

    /// `key` without any query, so that adding one gets past no rule.
    #[inline]
    fn path_of<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let path = origin::without_query(key);
        if path.len() < key.len() && self.has_queries(path) { path } else { key }
    }

    pub(crate) fn has_origin(&self, key: &Key) -> bool {
        self.engine.origin_for(key.as_bytes()).is_some()
    }

    /// Whether the query of a request for `path` is part of its key.
    pub(crate) fn has_queries(&self, path: &[u8]) -> bool {
        self.engine.origin_for(path).is_some_and(|origin| origin.keys_have_queries)
    }

    pub(crate) async fn get(&self, caller: &Caller, key: &Key, get: Get) -> Result<Lookup, Error> {
        let action = if matches!(get.want, Want::Head) { Action::Head } else { Action::Get };
        self.check(caller, action(self.name_of(key)?))?;
        match &self.cluster {
            None => self.engine.get(key, get).await,
            // Boxed, so that a node with no cluster pays for the branch alone.
            Some(cluster) => Box::pin(cluster.get(key, get)).await,
        }
    }

    /// The S3 endpoint's clients take what is under its prefix for the upstream's own objects.
    fn check_storable(&self, key: &Key) -> Result<(), Error> {
        if self.engine.origin_for(key.as_bytes()).is_some_and(|origin| origin.is_transparent) {
            let cause = "this key belongs to the S3 endpoint; write the object through that";
            return Err(Error::Conflict(cause.into()));
        }
        Ok(())
    }

    /// Fails if no tier could take a body of `size`.
    pub(crate) fn check_size(&self, size: u64) -> Result<(), Error> {
        self.engine.check_size(size)
    }

    /// Stores `body`. An error in it, or dropping the future while it arrives, stores nothing.
    pub(crate) async fn put<E: Display>(
        &self,
        caller: &Caller,
        key: &Key,
        put: Put,
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Head, Error> {
        self.check(caller, Action::Put(self.name_of(key)?))?;
        self.check_storable(key)?;
        match &self.cluster {
            None => self.engine.put(key, put, body).await,
            Some(cluster) => Box::pin(cluster.put(key, put, body)).await,
        }
    }

    /// Runs a front end's own `fetch` of `key`, unless another node is running one.
    pub(crate) async fn fetch_alone<T>(
        &self,
        key: &Key,
        fetch: impl Future<Output = T>,
    ) -> Option<T> {
        match &self.cluster {
            None => Some(fetch.await),
            Some(cluster) => cluster.fetch_alone(key, fetch).await,
        }
    }

    /// Spools a body for `key`, for a protocol that says only after the body how to store it.
    pub(crate) async fn stage<E: Display>(
        &self,
        caller: &Caller,
        key: &Key,
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Staged, Error> {
        self.check(caller, Action::Put(self.name_of(key)?))?;
        self.check_storable(key)?;
        self.engine.stage(&Put::default(), body).await
    }

    pub(crate) async fn delete(
        &self,
        caller: &Caller,
        key: &Key,
        change: Change,
    ) -> Result<(), Error> {
        self.check(caller, Action::Delete(self.name_of(key)?))?;
        match &self.cluster {
            None => self.engine.delete(key, change).await,
            Some(cluster) => Box::pin(cluster.delete(key, change)).await,
        }
    }

    /// Records a write to the origin of `key`, or its end, and drops the cached copy. The front end
    /// that makes the write has checked its caller.
    pub(crate) async fn upstream_write(
        &self,
        key: &Key,
        write: UpstreamWrite,
    ) -> Result<(), Error> {
        match &self.cluster {
            None => self.engine.upstream_write(key, write).await,
            Some(cluster) => cluster.upstream_write(key, write).await,
        }
    }

    /// Gives every copy a new expiry, and says whether there was one.
    pub(crate) async fn retime(
        &self,
        caller: &Caller,
        key: &Key,
        ttl: Ttl,
        change: Change,
    ) -> Result<bool, Error> {
        self.check(caller, Action::Retime(self.name_of(key)?))?;
        self.check_storable(key)?;
        match &self.cluster {
            None => self.engine.retime(key, ttl, change).await,
            Some(cluster) => Box::pin(cluster.retime(key, ttl, change)).await,
        }
    }

    /// Up to `limit` objects. `cursor` is the one from the page before.
    pub(crate) async fn list(
        &self,
        caller: &Caller,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
        scope: IdSet,
    ) -> Result<Listing, Error> {
        self.page(caller, prefix, cursor, limit, scope, false).await
    }

    /// The same, of this node's own keys alone.
    pub(crate) async fn list_here(
        &self,
        caller: &Caller,
        cursor: Option<&[u8]>,
        limit: usize,
        scope: IdSet,
    ) -> Result<Listing, Error> {
        self.page(caller, b"", cursor, limit, scope, true).await
    }

    async fn page(
        &self,
        caller: &Caller,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
        scope: IdSet,
        only_here: bool,
    ) -> Result<Listing, Error> {
        let prefix = self.guard.narrow(caller, prefix);
        self.check(caller, Action::Inspect(&prefix))?;
        let stale =
            || Error::Invalid("the cursor is from another server or run; start again".into());
        let cursor =
            cursor.map(|cursor| crate::access::unseal(cursor).ok_or_else(stale)).transpose()?;
        let cursor = cursor.as_deref();
        let mut listing = match &self.cluster {
            None => self.engine.list(&prefix, cursor, limit, scope).await,
            Some(cluster) if only_here => cluster.list_here(&prefix, cursor, limit, scope).await,
            Some(cluster) => Box::pin(cluster.list(&prefix, cursor, limit, scope)).await,
        }?;
        self.guard.censor(
            caller,
            &mut listing.objects,
            |it| self.path_of(it.key.as_bytes()),
            &mut listing.cursor,
        );
        Ok(listing)
    }

    /// The plan for a read. With `probe`, stores without a directory are asked for the key.
    pub(crate) async fn explain(
        &self,
        caller: &Caller,
        key: &Key,
        scope: IdSet,
        probe: bool,
    ) -> Result<Explanation, Error> {
        self.check(caller, Action::Inspect(self.name_of(key)?))?;
        match &self.cluster {
            None => Ok(self.engine.explain(key, scope, probe).await),
            Some(cluster) => Box::pin(cluster.explain(key, scope, probe)).await,
        }
    }

    /// Evicts `key` from the volumes in `scope` as if for space, so that it may be demoted.
    pub(crate) async fn evict(
        &self,
        caller: &Caller,
        key: &Key,
        scope: IdSet,
    ) -> Result<(), Error> {
        self.check(caller, Action::Admin(Some(self.name_of(key)?)))?;
        match &self.cluster {
            None => self.engine.evict(key, scope).await,
            Some(cluster) => Box::pin(cluster.evict(key, scope)).await,
        }
    }

    /// Where `key` can be fetched without this server, for up to `valid_for`.
    pub(crate) async fn locate(
        &self,
        caller: &Caller,
        key: &Key,
        scope: IdSet,
        valid_for: Duration,
    ) -> Result<Location, Error> {
        self.check(caller, Action::Inspect(self.name_of(key)?))?;
        match &self.cluster {
            None => self.engine.locate(key, scope, valid_for).await,
            Some(cluster) => Box::pin(cluster.locate(key, scope, valid_for)).await,
        }
    }

    /// Starts copying the keys under `prefix` from one volume to another.
    pub(crate) fn start_copy(
        &self,
        caller: &Caller,
        from: usize,
        to: usize,
        prefix: Vec<u8>,
    ) -> Result<CopyJob, Error> {
        self.check(caller, Action::Admin(Some(&prefix)))?;
        self.engine.start_copy(from, to, prefix)
    }

    pub(crate) fn copy_job(&self, caller: &Caller) -> Result<Option<CopyJob>, Error> {
        self.check(caller, Action::Admin(None))?;
        Ok(self.engine.copy_job())
    }

    /// Serves again what is hidden in a provider, after it missed a run or its journal filled.
    pub(crate) async fn trust(&self, caller: &Caller, volume: usize) -> Result<(), Error> {
        self.check(caller, Action::Admin(None))?;
        self.engine.trust(volume).await
    }

    /// Waits, for a bounded time, until queued copies and writes are done.
    pub(crate) async fn drain(&self, caller: &Caller) -> Result<(), Error> {
        self.check(caller, Action::Admin(None))?;
        self.engine.drain().await
    }

    /// Where a front end hands the links that other nodes open.
    pub(crate) fn cluster(&self) -> Result<&Arc<Cluster>, Error> {
        let alone = || Error::Conflict("this server is in no cluster; give it a [cluster]".into());
        self.cluster.as_ref().ok_or_else(alone)
    }

    /// Begins, aborts or ends a migration of the whole cluster.
    pub(crate) async fn migrate(
        &self,
        caller: &Caller,
        step: Step,
    ) -> Result<MigrationReport, Error> {
        self.check(caller, Action::Admin(None))?;
        let client = caller.address.map(tracing::field::display);
        tracing::info!(client, step = format!("{step:?}"), "asked for a step of a migration");
        self.cluster()?.migrate(step).await
    }

    pub(crate) async fn migration(&self, caller: &Caller) -> Result<MigrationReport, Error> {
        self.check(caller, Action::Stats)?;
        Ok(self.cluster()?.migration().await)
    }

    /// Reloads the config. A mistake in it is [`Error::Invalid`].
    pub(crate) async fn reload(&self, caller: &Caller) -> Result<Vec<String>, Error> {
        self.check(caller, Action::Admin(None))?;
        tracing::info!(client = caller.address.map(tracing::field::display), "asked to reload");
        (self.reload)().await.map_err(Error::Invalid)
    }

    pub(crate) fn stats(&self, caller: &Caller) -> Result<Stats, Error> {
        self.check(caller, Action::Stats)?;
        Ok(Stats {
            node: self.engine.stats(),
            cluster: self.cluster.as_deref().map(Cluster::stats),
            s3: self.metrics.summary("s3"),
        })
    }

    /// A volume's own figures, for a front end that has checked [`Action::Stats`].
    pub(crate) fn usage(&self, volume: usize) -> terrace_tiers::Usage {
        self.engine.usage(volume)
    }

    /// Every metric, in Prometheus's text format.
    pub(crate) fn scrape(&self, caller: &Caller) -> Result<String, Error> {
        self.check(caller, Action::Stats)?;
        Ok(self.metrics.render())
    }

    /// Where a front end registers metrics of its own.
    pub(crate) fn metrics(&self) -> &Registry {
        &self.metrics
    }

    /// Fails, with the reason, when the engine is stopping, no tier is up, or the node is cut off.
    pub(crate) fn ready(&self) -> Result<(), Error> {
        self.engine.ready()?;
        self.cluster.as_deref().map_or(Ok(()), Cluster::ready)
    }

    /// The tiers and providers, for turning names into a scope.
    pub(crate) fn topology(&self) -> Arc<Topology> {
        self.engine.topology()
    }

    /// A number that changes whenever [`topology`](Self::topology) does.
    pub(crate) fn topology_version(&self) -> u64 {
        self.engine.topology_version()
    }

    /// The name of the tier that served, or `origin`.
    pub(crate) fn tier_name(&self, source: Source) -> String {
        self.engine.tier_name(source)
    }
}
