//! This node's volumes as the cluster sees them: its own, and those that every node uses.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use terrace_oracle::IdSet;
use terrace_tiers::{Key, Medium, Want};

use crate::engine::{Engine, Error};

const KEYS_AT_ONCE: usize = 16;

/// Only writable volumes count.
#[derive(Clone)]
pub(super) struct NodeVolumes {
    pub engine: Engine,
    /// `None` makes the remote ones shared.
    configured: Option<IdSet>,
}

impl NodeVolumes {
    pub fn new(engine: Engine, shared: Option<IdSet>) -> Self {
        Self { engine, configured: shared }
    }

    pub fn shared(&self) -> IdSet {
        match self.configured {
            Some(shared) => self.engine.volumes(|_| true).intersection(shared),
            None => self.remote(),
        }
    }

    pub fn own(&self) -> IdSet {
        let shared = self.shared();
        self.engine.volumes(|_| true).filter(|volume| !shared.contains(volume))
    }

    /// Those whose pending changes only this node's journal knows of.
    pub fn written_behind(&self) -> IdSet {
        self.remote().iter().chain(self.shared().iter()).collect()
    }

    fn remote(&self) -> IdSet {
        self.engine.volumes(|medium| medium == Medium::Remote)
    }

    /// Whether this node's own volumes have `key`.
    pub async fn holds(&self, key: &Key) -> Result<bool, Error> {
        Ok(self.engine.export(key, Want::Head, self.own()).await?.is_some())
    }

    pub async fn forget(&self, key: &Key) -> Result<(), Error> {
        self.engine.forget(key, self.own()).await
    }

    pub async fn forget_keys(&self, stale: impl Fn(&Key) -> bool) -> Result<(), Error> {
        let forget = |key: Key| async move { self.forget(&key).await.map(|()| true) };
        let dropped = self.for_keys(stale, forget).await?;
        tracing::info!(dropped, "dropped the keys that other nodes may have changed");
        Ok(())
    }

    /// Runs `act` on this node's keys that pass `chosen`, and counts those that it acted on. One
    /// failure does not hold up the other keys.
    pub async fn for_keys<F: Future<Output = Result<bool, Error>>>(
        &self,
        chosen: impl Fn(&Key) -> bool,
        act: impl Fn(Key) -> F,
    ) -> Result<u64, Error> {
        let acted = AtomicU64::new(0);
        let failure = Mutex::new(None);
        let one = |key| async {
            match act(key).await {
                Ok(did) => _ = acted.fetch_add(did.into(), Relaxed),
                Err(error) => *failure.lock() = Some(error),
            }
        };
        let page = |mut keys: Vec<Key>| {
            keys.retain(&chosen);
            stream::iter(keys).for_each_concurrent(KEYS_AT_ONCE, &one)
        };
        self.engine.scan(self.own(), page).await?;
        failure.into_inner().map_or(Ok(acted.into_inner()), Err)
    }
}
