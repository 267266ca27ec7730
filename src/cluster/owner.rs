//! What the owner of a key does with a request.
//!
//! Each function gives `None` if the state changed before it had done anything.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_tiers::{Body, Key};

use super::Cluster;
use super::membership::view::View;
use super::message::{Op, Reply};
use super::route::Fault;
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
        op: &Op,
        upload: &mut Option<Staged>,
        from: Option<&str>,
    ) -> Result<Option<Outcome>, Fault> {
        if !self.coordinator.may_serve(view) {
            Box::pin(self.coordinator.wait_to_serve(view)).await?;
            return Ok(None);
        }
        if let Op::Get { get, keep } = *op {
            return self.read(view, key, get, from.filter(|_| keep)).await;
        }
        // Boxed, to keep the future of a hit small.
        let reply = Box::pin(self.act(view, key, op, upload)).await?;
        Ok(reply.map(|reply| Outcome::Replied(reply, Body::Bytes(Bytes::new()))))
    }

    async fn read(
        self: &Arc<Self>,
        view: &View,
        key: &Key,
        get: Get,
        holder: Option<&str>,
    ) -> Result<Option<Outcome>, Fault> {
        if let Some(source) = view.source(key) {
            match Box::pin(self.migrator.claim(view, source, key, true)).await {
                Ok(None) => return Ok(None),
                Ok(Some(())) => {}
                // What has already come over is never older than what was left behind.
                Err(_) if matches!(Box::pin(self.migrator.holds(key)).await, Ok(true)) => {}
                Err(fault) => return Err(fault),
            }
        }
        let holder = holder.and_then(|label| view.peers.get(label));
        let lease = holder.and_then(|holder| self.leases.grant(key, holder));
        let lookup = self.engine.get(key, get).await?;
        // The key may have left during the read, and then a miss means nothing.
        let now = self.membership.peek();
        let is_current = now.epoch() == view.epoch() || now.owns(key) && now.source(key).is_none();
        Ok(is_current.then_some(Outcome::Read(lookup, lease)))
    }

    async fn act(
        self: &Arc<Self>,
        view: &View,
        key: &Key,
        op: &Op,
        upload: &mut Option<Staged>,
    ) -> Result<Option<Reply>, Fault> {
        if let Op::Reserve(wanted) = *op {
            return Ok(Some(Reply::Found(self.fetches.reserve(key, wanted))));
        } else if let Op::Explain(scope, probe) = *op {
            let mut plan = self.engine.explain(key, scope, probe).await;
            plan.notes.push(format!("The key's owner is the node {}.", self.membership.me.label));
            plan.moving_from = view.source(key).map(|source| source.label.clone());
            return Ok(Some(Reply::Explained(serde_json::json!(plan).to_string())));
        }
        if let Some(source) = view.source(key) {
            let wanted = !matches!(op, Op::Delete(change) if change.condition.is_empty())
                && !matches!(op, Op::UpstreamWrite(_));
            if self.migrator.claim(view, source, key, wanted).await?.is_none() {
                return Ok(None);
            }
        }
        match *op {
            Op::Pull => return Ok(Some(Reply::Done)),
            Op::Locate(scope, valid_for) => {
                let location = self.engine.locate(key, scope, valid_for).await?;
                return Ok(
                    (self.membership.epoch() == view.epoch()).then_some(Reply::Located(location))
                );
            }
            _ => {}
        }
        if let Some((etcd, home)) = self.coordinator.etcd.as_ref().zip(view.covered(key))
            && !matches!(op, Op::Evict(_))
            && !etcd.note_change(&self.membership, view, home, key).await?
        {
            return Ok(None);
        }
        let Some(pinned) = self.membership.pin(view).await else { return Ok(None) };
        let changed = self.change(key, op, upload).await;
        drop(pinned);
        if !matches!(changed, Err(Error::ConditionFailed)) {
            if self.coordinator.etcd.is_some() {
                // If this node dies, the others read these. A sick one must not stop writes.
                let _ = self.engine.flush_key(key, self.migrator.shared).await;
            }
            self.leases.recall(view, key).await;
        }
        Ok(Some(changed?))
    }

    async fn change(
        &self,
        key: &Key,
        op: &Op,
        upload: &mut Option<Staged>,
    ) -> Result<Reply, Error> {
        let engine = &self.engine;
        match (op.clone(), upload.take()) {
            (Op::Put(put), Some(body)) => {
                engine.put_staged(key, put, body).await.map(Reply::Stored)
            }
            (Op::Delete(change), _) => engine.delete(key, change).await.map(|()| Reply::Done),
            (Op::UpstreamWrite(write), _) => {
                engine.upstream_write(key, write).await.map(|()| Reply::Done)
            }
            (Op::Retime(ttl, change), _) => engine.retime(key, ttl, change).await.map(Reply::Found),
            (Op::Evict(scope), _) => engine.evict(key, scope).await.map(|()| Reply::Done),
            _ => Err(Error::Invalid("a write needs a body".into())),
        }
    }
}
