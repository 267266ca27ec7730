//! The one way from a front end into the engine.
//!
//! Every call names its caller, so that access checks and routing to other nodes have one home.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use futures::future::BoxFuture;
use terrace_oracle::{IdSet, Topology};
use terrace_tiers::{Head, Key};

use crate::engine::{
    Change, CopyJob, Engine, Error, Explanation, Get, Listing, Location, Lookup, Put, Source,
    Stats, Ttl,
};
use crate::metrics::Registry;

/// Who is asking.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Caller {
    /// The client's address, or `None` for the embedding program itself.
    pub address: Option<IpAddr>,
}

/// Reads the config again. It gives notices for the operator, or the mistake in the file.
pub(crate) type Reload =
    Arc<dyn Fn() -> BoxFuture<'static, Result<Vec<String>, String>> + Send + Sync>;

/// What front ends see of the cache. Cheap to clone.
#[derive(Clone)]
pub(crate) struct Gateway {
    engine: Engine,
    metrics: Arc<Registry>,
    reload: Reload,
}

impl Gateway {
    pub(crate) fn new(engine: Engine, metrics: Arc<Registry>, reload: Reload) -> Self {
        metrics.register(Arc::new(engine.clone()));
        Self { engine, metrics, reload }
    }

    pub(crate) async fn get(&self, _: &Caller, key: &Key, get: Get) -> Result<Lookup, Error> {
        self.engine.get(key, get).await
    }

    /// Stores `body`. An error in it, or dropping the future while it arrives, stores nothing.
    pub(crate) async fn put<E: Display>(
        &self,
        _: &Caller,
        key: &Key,
        put: Put,
        body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Head, Error> {
        self.engine.put(key, put, body).await
    }

    pub(crate) async fn delete(&self, _: &Caller, key: &Key, change: Change) -> Result<(), Error> {
        self.engine.delete(key, change).await
    }

    /// Gives every copy a new expiry, and says whether there was one.
    pub(crate) async fn retime(
        &self,
        _: &Caller,
        key: &Key,
        ttl: Ttl,
        change: Change,
    ) -> Result<bool, Error> {
        self.engine.retime(key, ttl, change).await
    }

    /// Up to `limit` objects. `cursor` is the one from the page before.
    pub(crate) async fn list(
        &self,
        _: &Caller,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
        scope: IdSet,
    ) -> Result<Listing, Error> {
        self.engine.list(prefix, cursor, limit, scope).await
    }

    /// The plan for a read. With `probe`, stores without a directory are asked for the key.
    pub(crate) async fn explain(
        &self,
        _: &Caller,
        key: &Key,
        scope: IdSet,
        probe: bool,
    ) -> Result<Explanation, Error> {
        Ok(self.engine.explain(key, scope, probe).await)
    }

    /// Evicts `key` from the volumes in `scope` as if for space, so that it may be demoted.
    pub(crate) async fn evict(&self, _: &Caller, key: &Key, scope: IdSet) -> Result<(), Error> {
        self.engine.evict(key, scope).await
    }

    /// Where `key` can be fetched without this server, for up to `valid_for`.
    pub(crate) async fn locate(
        &self,
        _: &Caller,
        key: &Key,
        scope: IdSet,
        valid_for: Duration,
    ) -> Result<Location, Error> {
        self.engine.locate(key, scope, valid_for).await
    }

    /// Starts copying the keys under `prefix` from one volume to another.
    pub(crate) fn start_copy(
        &self,
        _: &Caller,
        from: usize,
        to: usize,
        prefix: Vec<u8>,
    ) -> Result<CopyJob, Error> {
        self.engine.start_copy(from, to, prefix)
    }

    pub(crate) fn copy_job(&self, _: &Caller) -> Result<Option<CopyJob>, Error> {
        Ok(self.engine.copy_job())
    }

    /// Waits, for a bounded time, until queued copies and writes are done.
    pub(crate) async fn drain(&self, _: &Caller) -> Result<(), Error> {
        self.engine.drain().await
    }

    /// Reloads the config. A mistake in it is [`Error::Invalid`].
    pub(crate) async fn reload(&self, caller: &Caller) -> Result<Vec<String>, Error> {
        tracing::info!(client = caller.address.map(tracing::field::display), "asked to reload");
        (self.reload)().await.map_err(Error::Invalid)
    }

    pub(crate) fn stats(&self, _: &Caller) -> Result<Stats, Error> {
        Ok(self.engine.stats())
    }

    /// Every metric, in Prometheus's text format.
    pub(crate) fn scrape(&self, _: &Caller) -> Result<String, Error> {
        Ok(self.metrics.render())
    }

    /// Where a front end registers metrics of its own.
    pub(crate) fn metrics(&self) -> &Registry {
        &self.metrics
    }

    /// Fails, with the reason, when the engine is stopping or no tier is up.
    pub(crate) fn ready(&self) -> Result<(), Error> {
        self.engine.ready()
    }

    /// The tiers and providers, for turning names into a scope.
    pub(crate) fn topology(&self) -> &Topology {
        self.engine.topology()
    }

    /// The name of the tier that served, or `origin`.
    pub(crate) fn tier_name(&self, source: Source) -> &str {
        self.engine.tier_name(source)
    }
}
