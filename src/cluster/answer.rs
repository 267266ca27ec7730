//! Answering other nodes.

use std::sync::Arc;

use bytes::Bytes;
use terrace_tiers::{Body, Key};

use super::Cluster;
use super::link::{CallHandler, CallingNode, Message};
use super::membership::view::View;
use super::membership::{ATTEMPTS, unsettled};
use super::message::{KeyOp, Reply, Request, encode};
use super::owner::{Outcome, require_waiting};
use super::route::RouteError;
use crate::engine::{Error, Hit, Lookup, Source};

type Answering = Result<(Reply, Body), Error>;

pub(super) fn bare(reply: Reply) -> (Reply, Body) {
    (reply, Body::Bytes(Bytes::new()))
}

impl CallHandler for Cluster {
    async fn answer(self: &Arc<Self>, from: &CallingNode, request: Message) -> (Vec<u8>, Body) {
        let answer = match request.open() {
            Ok(((epoch, Request::Key(key, mut op, scopes)), body)) => {
                match op.resolve(&scopes, &self.engine.topology()) {
                    Ok(()) => self.answer_as_owner(from, epoch, &key, op, body).await,
                    Err(unknown) => Err(unknown),
                }
            }
            // Boxed, to keep the future of a hit small.
            Ok(((_, Request::Purge { is_unacknowledged }), body)) => {
                // One that comes late must not cover what has been written since.
                let is_unacknowledged = is_unacknowledged && Box::pin(from.is_waiting()).await;
                Box::pin(super::purge::adopt(&self.engine, body, is_unacknowledged))
                    .await
                    .map(|()| bare(Reply::Done))
            }
            Ok(((epoch, request), _)) => Box::pin(self.answer_other(from, epoch, request)).await,
            Err(cause) => {
                Err(Error::Invalid(format!("a malformed request between nodes: {cause}")))
            }
        };
        let (reply, body) = answer.unwrap_or_else(|error| bare(Reply::Failed(error)));
        (encode(&reply.for_version(from.version)), body)
    }
}

impl Cluster {
    async fn answer_as_owner(
        self: &Arc<Self>,
        from: &CallingNode,
        epoch: u64,
        key: &Key,
        op: KeyOp,
        body: Body,
    ) -> Answering {
        let mut body = Some(body);
        let mut upload = None;
        for _ in 0..ATTEMPTS {
            let view = self.membership.settled_view().await?;
            if let Some(reply) = self.redirect(&view, &from.label, epoch, key) {
                return Ok(bare(reply));
            }
            if let Some((KeyOp::Put(put), body)) = body.take().map(|body| (&op, body)) {
                let is_streamed = matches!(body, Body::Stream(_));
                upload = Some(Box::pin(self.engine.stage(put, body.into_stream())).await?);
                if is_streamed {
                    // The sender cannot send it again. If the key has moved meanwhile, so does this.
                    return self
                        .outcome(Box::pin(self.route_for(Some(from), key, op, upload)).await?);
                }
            }
            match self.perform(&view, key, &op, &mut upload, Some(from)).await {
                Ok(Some(outcome)) => return self.outcome(outcome),
                Ok(None) => {}
                Err(RouteError::Unreachable(_))
                    if Box::pin(self.membership.is_outdated(&view)).await => {}
                Err(RouteError::Unreachable(no_reply)) if matches!(op, KeyOp::Get { .. }) => {
                    return self.outcome(Outcome::Read(self.degraded(no_reply)?, None));
                }
                Err(fault) => return Err(fault.into()),
            }
        }
        Err(unsettled())
    }

    /// What to say instead, if this node cannot act as the key's owner for a sender in `epoch`.
    fn redirect(&self, view: &View, from: &str, epoch: u64, key: &Key) -> Option<Reply> {
        if epoch > view.epoch() {
            Some(Reply::Behind)
        } else if view.owns(key) {
            None
        } else if epoch < view.epoch() {
            Some(view.newer())
        } else {
            Some(Reply::Failed(Error::Unavailable(format!(
                "the nodes {from} and {} disagree about the ring; give both the same node list",
                self.membership.me.label
            ))))
        }
    }

    fn outcome(&self, outcome: Outcome) -> Answering {
        Ok(match outcome {
            Outcome::Replied(reply, body) => (reply, body),
            Outcome::Read(Lookup::Miss(failures), _) => bare(Reply::Miss(failures)),
            Outcome::Read(Lookup::Hit(Hit { head, body, source, size_known, ttl, .. }), lease) => {
                let provider = match source {
                    Source::Volume(id) => Some(self.engine.topology().volumes()[id].name.clone()),
                    Source::Origin => None,
                };
                (Reply::Hit { head, provider, size_known, ttl, lease }, body)
            }
        })
    }

    async fn answer_other(
        self: &Arc<Self>,
        from: &CallingNode,
        epoch: u64,
        request: Request,
    ) -> Answering {
        let view = self.membership.view();
        let reply = match request {
            Request::Status => Reply::Status(self.coordinator.status()),
            Request::Instance => Reply::Instance(self.membership.instance.clone()),
            Request::Leaving => {
                // One that came late might be taken for the word of a later process.
                require_waiting(Some(from)).await?;
                view.peers.get(&from.label).inspect(|peer| self.leases.end_all(peer));
                Reply::Done
            }
            Request::State => view.newer(),
            Request::HeldPurges => return Ok(self.answer_pending_purges()),
            Request::Warm(key, tier) => Reply::Warmed(self.warm_here(&key, tier.as_deref()).await?),
            Request::Install(state) => {
                self.membership.install(*state).await.map(|()| Reply::Done)?
            }
            Request::Invalidate(key) => {
                self.hot.invalidate(&key);
                Reply::Done
            }
            _ if epoch > view.epoch() => Reply::Behind,
            Request::InvalidateAll => {
                self.hot.invalidate_all();
                Reply::Done
            }
            Request::Decide(step) => {
                require_waiting(Some(from)).await?;
                self.coordinator.decide_for_another(step).await.map(|()| Reply::Done)?
            }
            Request::List { prefix, cursor, limit, scope } => {
                let scope = scope.resolve(&self.engine.topology())?;
                self.list_here(&prefix, cursor.as_deref(), limit, scope).await?.into()
            }
            _ if epoch < view.epoch() => view.newer(),
            Request::Vouch { instance } => {
                let session = self.coordinator.session();
                Reply::Found(session.is_some_and(|it| it.vouch(&from.label, &instance, epoch)))
            }
            Request::Export(key) => return self.migrator.export(&view, &key).await,
            Request::Release(key, moved) => self.migrator.release(&view, &key, moved).await?,
            Request::Key(..) | Request::Purge { .. } => return Err(Reply::Done.into_error()),
        };
        Ok(bare(reply))
    }
}

impl View {
    pub(super) fn newer(&self) -> Reply {
        Reply::Newer(Box::new(self.state.clone()))
    }
}
