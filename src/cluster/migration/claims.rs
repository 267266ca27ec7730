//! Moving one key from its old owner to its new one.
//!
//! During a migration the new owner claims a key before it does anything with it: it stores what
//! the old owner has, and has that one drop it. So if both hold the key, after a crash, they hold
//! the same version, and neither a replaced nor a deleted value is left anywhere to come back.

use terrace_oracle::IdSet;
use terrace_tiers::{Body, Key, Object, Want};
use tokio::time::timeout;

use super::Migrator;
use crate::cluster::answer::bare;
use crate::cluster::membership::view::View;
use crate::cluster::message::{self, Reply, Request};
use crate::cluster::peer::Peer;
use crate::cluster::route::RouteError;
use crate::engine::{Error, Put};
use crate::origin::as_plain_object;

impl Migrator {
    /// Leaves `source` with nothing of `key`, and this node with what it had if that is `wanted`.
    /// It gives `None` if the state has changed.
    pub async fn claim(
        &self,
        view: &View,
        source: &Peer,
        key: &Key,
        wanted: bool,
    ) -> Result<Option<()>, RouteError> {
        let _claiming = self.claims.lock(key).await;
        let mut request =
            if wanted { Request::Export(key.clone()) } else { Request::Release(key.clone(), None) };
        loop {
            match self.membership.ask(view, source, &request).await? {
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
                    let Some(_pinned) = self.membership.pin(view).await else { return Ok(None) };
                    self.engine.import(key, head, body, volumes, self.volumes.own()).await?;
                }
                Some((other, _)) => return Err(other.into_error().into()),
            }
        }
    }

    pub async fn export(&self, view: &View, key: &Key) -> Result<(Reply, Body), Error> {
        self.prepare(view, key).await?;
        let exported = self.engine.export(key, Want::Whole, self.volumes.own()).await?;
        // A volatile object expires instead of moving, and one that is kept in blocks is fetched again.
        let movable = exported.filter(|(object, _)| !object.head.volatile).and_then(
            |(Object { head, body }, holders)| Some((as_plain_object(key, head)?, body, holders)),
        );
        match movable {
            Some((head, body, holders)) => {
                let providers = message::names(holders, &self.engine.topology());
                Ok((Reply::Exported { head, providers }, body))
            }
            None => self.release(view, key, None).await.map(bare),
        }
    }

    /// Drops `key`, of which the new owner has taken `moved` bytes.
    pub async fn release(
        &self,
        view: &View,
        key: &Key,
        moved: Option<u64>,
    ) -> Result<Reply, Error> {
        self.prepare(view, key).await?;
        let Some(pinned) = self.membership.pin(view).await else {
            return Ok(self.membership.peek().newer());
        };
        self.volumes.forget(key).await?;
        if let Some(bytes) = moved {
            self.coordinator.handover.update(view.epoch(), |handover| {
                handover.progress.moved += 1;
                handover.progress.bytes += bytes;
            });
        }
        drop(pinned);
        self.leases.recall(view, key).await;
        Ok(Reply::Released(self.engine.next_version()))
    }

    /// The new owner has none of this node's journal, so what was written behind must have landed.
    async fn prepare(&self, view: &View, key: &Key) -> Result<(), Error> {
        let clean = timeout(self.membership.me.timeout, self.membership.until(View::is_clean));
        if !view.loses(key) || clean.await.is_err() {
            return Err(Error::Unavailable(format!(
                "{} has no {key} to give up",
                self.membership.me.label
            )));
        }
        self.engine.flush_key(key, self.volumes.written_behind()).await
    }
}
