//! What the owner of a key does with a request.
//!
//! Each function gives `None` if the state changed before it had done anything.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_oracle::IdSet;
use terrace_tiers::{Body, Key, Version};

use super::Cluster;
use super::coordinator::Consensus;
use super::key_locks::KeyGuard;
use super::link::CallingNode;
use super::membership::view::View;
use super::message::{KeyOp, Reply};
use super::route::RouteError;
use super::shared_authority::ChangePermit;
use crate::engine::{Error, Get, Lookup, Staged};

pub(super) enum Outcome {
    /// A read of this node's tiers, and the lease on it.
    Read(Lookup, Option<Duration>),
    Replied(Reply, Body),
}

impl Outcome {
    pub fn into_reply(self) -> Reply {
        match self {
            Self::Read(..) => Reply::Done,
            Self::Replied(reply, _) => reply,
        }
    }
}

impl Cluster {
    /// `from` is the node that sent the request, if another did.
    pub(super) async fn perform(
        self: &Arc<Self>,
        view: &View,
        key: &Key,
        op: &KeyOp,
        upload: &mut Option<Staged>,
        from: Option<&CallingNode>,
    ) -> Result<Option<Outcome>, RouteError> {
        if !self.coordinator.may_serve(view) {
            Box::pin(self.coordinator.wait_to_serve(view)).await?;
            return Ok(None);
        }
        if let KeyOp::Get { get, keep } = *op {
            return self.read(view, key, get, from.filter(|_| keep)).await;
        }
        // Boxed, to keep the future of a hit small.
        let reply = Box::pin(self.act(view, key, op, upload, from)).await?;
        Ok(reply.map(|reply| Outcome::Replied(reply, Body::Bytes(Bytes::new()))))
    }

    async fn read(
        self: &Arc<Self>,
        view: &View,
        key: &Key,
        get: Get,
        holder: Option<&CallingNode>,
    ) -> Result<Option<Outcome>, RouteError> {
        if let Some(source) = view.source(key) {
            match Box::pin(self.migrator.claim(view, source, key, true)).await {
                Ok(None) => return Ok(None),
                Ok(Some(())) => {}
                // What has already come over is never older than what was left behind.
                Err(_) if matches!(Box::pin(self.volumes.holds(key)).await, Ok(true)) => {}
                Err(fault) => return Err(fault),
            }
        }
        let lease = holder.and_then(|holder| self.grant(view, key, &holder.label));
        let mut lookup = self.engine.get(key, get).await?;
        if self.coordinator.consensus.is_some()
            && !self.engine.is_flushed(key, IdSet::ALL)
            && self.changes.is_locked(key)
            && matches!(lookup, Lookup::Hit(_))
        {
            // Until the change is confirmed, a node that covers for this one would not find it.
            let _confirmed = Box::pin(self.changes.lock(key)).await;
            lookup = Box::pin(self.engine.get(key, get)).await?;
        }
        // The key may have left during the read, and then a miss means nothing.
        let now = self.membership.peek();
        let is_current = now.epoch() == view.epoch() || now.owns(key) && now.source(key).is_none();
        Ok(is_current.then_some(Outcome::Read(lookup, lease)))
    }

    /// A change first takes the key's lock and then recalls its leases. So either that finds this
    /// lease, or this finds the lock.
    fn grant(&self, view: &View, key: &Key, holder: &str) -> Option<Duration> {
        let holder = view.peers.get(holder).filter(|_| view.state.target().has_live(holder))?;
        self.leases.grant(key, holder).filter(|_| !self.changes.is_locked(key))
    }

    async fn act(
        self: &Arc<Self>,
        view: &View,
        key: &Key,
        op: &KeyOp,
        upload: &mut Option<Staged>,
        from: Option<&CallingNode>,
    ) -> Result<Option<Reply>, RouteError> {
        if let KeyOp::Reserve(wanted) = *op {
            return Ok(Some(Reply::Found(self.fetches.reserve(key, wanted))));
        } else if let KeyOp::Explain(scope, probe) = *op {
            let mut plan = self.engine.explain(key, scope, probe).await;
            plan.notes.push(format!("The key's owner is the node {}.", self.membership.me.label));
            plan.moving_from = view.source(key).map(|source| source.label.clone());
            return Ok(Some(Reply::Explained(serde_json::json!(plan).to_string())));
        }
        if let Some(source) = view.source(key) {
            let wanted = !matches!(op, KeyOp::Delete(change) if change.condition.is_empty())
                && !matches!(op, KeyOp::UpstreamWrite(_));
            if self.migrator.claim(view, source, key, wanted).await?.is_none() {
                return Ok(None);
            }
        }
        match *op {
            KeyOp::Pull => return Ok(Some(Reply::Done)),
            KeyOp::Locate(scope, valid_for) => {
                let location = self.engine.locate(key, scope, valid_for).await?;
                return Ok(
                    (self.membership.epoch() == view.epoch()).then_some(Reply::Located(location))
                );
            }
            _ => {}
        }
        if from.is_some() {
            return Ok(self.change(view, key, op, upload, from).await?);
        }
        // Unlike another node's request, a client's is dropped if the client goes away.
        let this = Arc::clone(self);
        let epoch = view.epoch();
        let key = key.clone();
        let op = op.clone();
        let mut body = upload.take();
        let change = tokio::spawn(async move {
            let view = this.membership.view();
            if view.epoch() != epoch {
                return (Ok(None), body);
            }
            let changed = this.change(&view, &key, &op, &mut body, None).await;
            (changed, body)
        });
        let (changed, unused) = change.await.map_err(Error::from)?;
        *upload = unused;
        Ok(changed?)
    }

    /// Everything that may wait comes first. Only then is it asked whether the sender still waits
    /// and this node still owns the key, so that little can come between that and the change. The
    /// key's lock keeps any later change behind this one even if this process is frozen there.
    async fn change(
        self: &Arc<Self>,
        view: &View,
        key: &Key,
        op: &KeyOp,
        upload: &mut Option<Staged>,
        from: Option<&CallingNode>,
    ) -> Result<Option<Reply>, Error> {
        let locked = self.changes.lock(key).await;
        self.leases.recall(view, key).await;
        if upload.is_some() {
            self.engine.wait_for_room().await?;
        }
        let is_evict = matches!(op, KeyOp::Evict(_));
        if let Some((session, home)) = self.coordinator.session().zip(view.covered(key))
            && !is_evict
            && !session.consensus.etcd.record_change(view, home, key).await?
        {
            return session.refresh().await.map(|()| None);
        }
        require_waiting(from).await?;
        let mut fence = None;
        if let Some(consensus) = &self.coordinator.consensus {
            // To refuse it afterwards would cost the key its old version too.
            if !is_evict && !self.engine.are_up(self.volumes.shared()) {
                consensus.etcd.require_room(key)?;
                if !consensus.authority.reaches_etcd() {
                    let cause = "a shared tier is down, and that cannot be recorded without etcd";
                    return Err(Error::Unavailable(cause.into()));
                }
            }
            let Some(permit) = consensus.authority.permit_change().await else { return Ok(None) };
            fence = Some((consensus, permit));
        }
        let Some(pinned) = self.membership.pin(view).await else { return Ok(None) };
        let changed = self.apply(&locked, key, op, upload).await;
        drop(pinned);
        let below = match &changed {
            Ok(Reply::Stored(head)) => head.version,
            Ok(_) | Err(Error::Partial(_) | Error::NotStored(_)) if !is_evict => {
                self.engine.next_version()
            }
            _ => return changed.map(Some),
        };
        if let Some((consensus, permit)) = fence
            && let Err(error) = self.confirm(consensus, &permit, key, below).await
        {
            // A miss, unlike the new version, agrees with whatever another owner goes on to serve.
            self.volumes.forget(key).await?;
            // Nor must it count in a shared tier, to which it may still be on its way.
            self.engine
                .distrust(self.volumes.shared(), &[(key.clone(), below.successor())])
                .await?;
            return Err(error);
        }
        changed.map(Some)
    }

    /// Makes sure that a node which covers for this one will find nothing of `key` below `below`.
    async fn confirm(
        &self,
        consensus: &Consensus,
        permit: &ChangePermit<'_>,
        key: &Key,
        below: Version,
    ) -> Result<(), Error> {
        if let Err(unconfirmed) = self.engine.flush_key(key, self.volumes.shared()).await {
            consensus.etcd.record_unconfirmed(key, below).await.map_err(|cause| {
                Error::Unavailable(format!("{unconfirmed}, and that cannot be recorded: {cause}"))
            })?;
        }
        let me = self.membership.label();
        let lapsed = || Error::Unavailable(format!("the lease of {me} ran out during the change"));
        permit.has_held().then_some(()).ok_or_else(lapsed)
    }

    async fn apply(
        &self,
        _locked: &KeyGuard<'_>,
        key: &Key,
        op: &KeyOp,
        upload: &mut Option<Staged>,
    ) -> Result<Reply, Error> {
        let engine = &self.engine;
        match (op.clone(), upload.take()) {
            (KeyOp::Put(put), Some(body)) => {
                engine.put_staged(key, put, body).await.map(Reply::Stored)
            }
            (KeyOp::Delete(change), _) => engine.delete(key, change).await.map(|()| Reply::Done),
            (KeyOp::UpstreamWrite(write), _) => {
                engine.upstream_write(key, write).await.map(|()| Reply::Done)
            }
            (KeyOp::Retime(ttl, change), _) => {
                engine.retime(key, ttl, change).await.map(Reply::Found)
            }
            (KeyOp::Evict(scope), _) => engine.evict(key, scope).await.map(|()| Reply::Done),
            _ => Err(Error::Invalid("a write needs a body".into())),
        }
    }
}

/// Fails if the node that sent a change has given up on it.
pub(super) async fn require_waiting(from: Option<&CallingNode>) -> Result<(), Error> {
    match from {
        Some(from) if !from.is_waiting().await => {
            Err(Error::Unavailable(format!("{} no longer waits for this change", from.label)))
        }
        _ => Ok(()),
    }
}
