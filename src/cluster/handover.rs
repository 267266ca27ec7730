//! Moving one key from its old owner to its new one.
//!
//! During a migration the new owner claims a key before it does anything with it: it stores what
//! the old owner has, and has that one drop it. So if both hold the key, after a crash, they hold
//! the same version, and neither a replaced nor a deleted value is left anywhere to come back.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use terrace_oracle::IdSet;
use terrace_tiers::{Body, Key, Object, Want};

use super::Cluster;
use super::answer::bare;
use super::message::{self, Reply, Request};
use super::peer::Peer;
use super::route::Fault;
use super::view::View;
use crate::engine::{Error, Put};

/// One lock for each key that is being claimed.
#[derive(Default)]
pub(super) struct Claims(Mutex<HashMap<Key, Weak<Claim>>>);

struct Claim {
    turn: tokio::sync::Mutex<()>,
    key: Key,
    cluster: Arc<Cluster>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claims = self.cluster.claims.0.lock();
        // A successor may already have taken the entry.
        if claims.get(&self.key).is_some_and(|claim| claim.strong_count() == 0) {
            claims.remove(&self.key);
        }
    }
}

impl Cluster {
    /// Leaves `source` with nothing of `key`, and this node with what it had if that is `wanted`.
    /// It gives `None` if the state has changed.
    pub(super) async fn claim(
        self: &Arc<Self>,
        view: &View,
        source: &Peer,
        key: &Key,
        wanted: bool,
    ) -> Result<Option<()>, Fault> {
        let claim = self.claim_of(key);
        let _turn = claim.turn.lock().await;
        let mut request =
            if wanted { Request::Export(key.clone()) } else { Request::Release(key.clone(), None) };
        loop {
            match self.ask(view, source, &request).await? {
                None => return Ok(None),
                Some((Reply::Released(latest), _)) => {
                    self.engine.witness(latest);
                    return Ok(Some(()));
                }
                Some((Reply::Exported { head, providers }, body))
                    if matches!(request, Request::Export(_)) =>
                {
                    request = Request::Release(key.clone(), Some(head.size));
                    let put = Put { size: Some(head.size), ..Put::default() };
                    let body =
                        self.engine.stage(&put, body.into_stream()).await.map_err(|cause| {
                            Error::Unavailable(format!(
                                "{key} cannot come from {}: {cause}",
                                source.label
                            ))
                        })?;
                    let volumes = message::volumes(&providers, &self.engine.topology());
                    let volumes = volumes.unwrap_or(IdSet::EMPTY);
                    let Some(_pinned) = self.pin(view).await else { return Ok(None) };
                    self.engine.import(key, head, body, volumes, self.own).await?;
                }
                Some((other, _)) => return Err(other.into_error().into()),
            }
        }
    }

    fn claim_of(self: &Arc<Self>, key: &Key) -> Arc<Claim> {
        let mut claims = self.claims.0.lock();
        claims.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (key, cluster) = (key.clone(), Arc::clone(self));
            let claim = Arc::new(Claim { turn: Default::default(), key, cluster });
            claims.insert(claim.key.clone(), Arc::downgrade(&claim));
            claim
        })
    }

    pub(super) async fn export(
        self: &Arc<Self>,
        view: &View,
        key: &Key,
    ) -> Result<(Reply, Body), Error> {
        self.prepare(view, key).await?;
        match self.engine.export(key, Want::Whole, self.own).await? {
            // A volatile object expires instead of moving.
            Some((Object { head, body }, holders)) if !head.volatile => {
                let providers = message::names(holders, &self.engine.topology());
                Ok((Reply::Exported { head, providers }, body))
            }
            _ => self.release(view, key, None).await.map(bare),
        }
    }

    /// Drops `key`, of which the new owner has taken `moved` bytes.
    pub(super) async fn release(
        self: &Arc<Self>,
        view: &View,
        key: &Key,
        moved: Option<u64>,
    ) -> Result<Reply, Error> {
        self.prepare(view, key).await?;
        let Some(pinned) = self.pin(view).await else { return Ok(self.view.load().newer()) };
        self.engine.forget(key, self.own).await?;
        if let Some(bytes) = moved {
            self.update_handover(view.epoch(), |handover| {
                handover.progress.moved += 1;
                handover.progress.bytes += bytes;
            });
        }
        drop(pinned);
        self.recall(view, key).await;
        Ok(Reply::Released(self.engine.next_version()))
    }

    /// The new owner has none of this node's journal, so what was written behind must have landed.
    async fn prepare(&self, view: &View, key: &Key) -> Result<(), Error> {
        if !view.loses(key) || view.must_sweep {
            return Err(Error::Unavailable(format!("{} has no {key} to give up", self.me.label)));
        }
        self.engine.flush_key(key, self.written_behind()).await
    }
}
