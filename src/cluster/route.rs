//! Sending each request to its key's owner.
//!
//! An owner never sends a request on. If it knows of a newer state it says so, and the node that
//! took the request tries again.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt};
use terrace_oracle::IdSet;
use terrace_tiers::{Body, Head, Key, Want};

use super::link::{CallingNode, INLINE_BYTES};
use super::membership::view::Owner;
use super::membership::{ATTEMPTS, unsettled};
use super::message::{KeyOp, Reply, Request};
use super::owner::{Outcome, require_waiting};
use super::peer::{Answer, NoReply, Peer};
use super::{Cluster, OwnerDown};
use crate::engine::{
    Change, Error, Explanation, Get, Hit, Location, Lookup, Put, Source, Staged, Ttl, Unreachable,
    UpstreamWrite,
};

/// Why a request has no outcome.
pub(super) enum RouteError {
    Refused(Error),
    Unreachable(NoReply),
}

impl From<Error> for RouteError {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<NoReply> for RouteError {
    fn from(no_reply: NoReply) -> Self {
        Self::Unreachable(no_reply)
    }
}

impl From<RouteError> for Error {
    fn from(fault: RouteError) -> Self {
        match fault {
            RouteError::Refused(error) => error,
            RouteError::Unreachable(no_reply) => no_reply.into(),
        }
    }
}

impl Cluster {
    pub(crate) async fn get(self: &Arc<Self>, key: &Key, get: Get) -> Result<Lookup, Error> {
        let mut generation = None;
        if get.scope == IdSet::ALL && self.may_use_hot_copy(key) {
            let now = Instant::now();
            if let Some(hit) = self.hot.get(key, get.want, now) {
                self.counters.hot_hits.add(1);
                return Ok(Lookup::Hit(hit));
            } else if get.want == Want::Whole {
                generation = self.hot.count(key, now).filter(|_| self.engine.would_keep(key, None));
                self.engine.observe_forwarded(key);
            }
        }
        let op = KeyOp::Get { get, keep: generation.is_some() };
        let outcome = self.route(key, op, None).await;
        if get.want != Want::Head && matches!(outcome, Ok(Outcome::Replied(..))) {
            self.counters.forwarded_reads.add(1);
        }
        if self.options.owner_down == OwnerDown::Origin
            && get.scope == IdSet::ALL
            && self.needed_a_dead_node(&outcome)
            && let Some(read) = Box::pin(self.engine.read_origin(key, get.want)).await
        {
            return read;
        }
        match outcome {
            Ok(Outcome::Read(lookup, _)) => Ok(lookup),
            Ok(Outcome::Replied(Reply::Hit { head, provider, size_known, ttl, lease }, body)) => {
                let volume = |name: String| self.engine.topology().volume_named(&name).unwrap_or(0);
                let source = provider.map_or(Source::Origin, |name| Source::Volume(volume(name)));
                let hit = Hit { head, body, parts: None, source, size_known, ttl };
                if let Some((generation, lease)) = generation.zip(lease)
                    && self.engine.would_keep(key, Some(&hit.head))
                {
                    self.hot.keep(key, &hit, generation, lease);
                }
                Ok(Lookup::Hit(hit))
            }
            Ok(Outcome::Replied(Reply::Miss(failures), _)) => Ok(Lookup::Miss(failures)),
            Ok(Outcome::Replied(other, _)) => Err(other.into_error()),
            Err(RouteError::Refused(error)) => Err(error),
            Err(RouteError::Unreachable(no_reply)) => self.degraded(no_reply),
        }
    }

    /// No owner waits for the copies of a node that is covered for, so one that may be serves none.
    fn may_use_hot_copy(&self, key: &Key) -> bool {
        let view = self.membership.peek();
        self.hot.is_on() && !view.owns(key) && view.is_live && self.coordinator.may_serve(&view)
    }

    /// Whether the owner was down or could not serve, or the node that it had to fetch the key from.
    fn needed_a_dead_node(&self, outcome: &Result<Outcome, RouteError>) -> bool {
        match outcome {
            Err(RouteError::Unreachable(_) | RouteError::Refused(Error::Unavailable(_)))
            | Ok(Outcome::Replied(Reply::Failed(Error::Unavailable(_)), _)) => true,
            Ok(Outcome::Replied(
                Reply::Miss(failures) | Reply::Failed(Error::Unreachable(failures)),
                _,
            )) => failures.iter().any(|it| self.membership.peek().state.names(&it.provider)),
            _ => false,
        }
    }

    /// A read that needed a dead node ends like one that needed a dead tier.
    pub(super) fn degraded(&self, no_reply: NoReply) -> Result<Lookup, Error> {
        let failures = vec![no_reply.into_failure()];
        match self.engine.unreachable() {
            Unreachable::Miss => Ok(Lookup::Miss(failures)),
            Unreachable::Error => Err(Error::Unreachable(failures)),
        }
    }

    pub(crate) async fn put<E: Display>(
        self: &Arc<Self>,
        key: &Key,
        put: Put,
        mut body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Head, Error> {
        let stored = |reply| match reply {
            Reply::Stored(head) => Ok(head),
            other => Err(other.into_error()),
        };
        let is_small = put.size.is_some_and(|size| size <= INLINE_BYTES as u64);
        for _ in (0..ATTEMPTS).filter(|_| !is_small) {
            let view = self.membership.settled_view().await?;
            let Owner::Peer(peer) = view.owner(key)? else { break };
            let request = KeyOp::Put(put.clone()).into_request(key, &self.engine.topology());
            let answer = peer.call_streamed(view.epoch(), &request, &mut body).await;
            let answer = match self.count_forwarded(answer) {
                Err(no_reply) if !no_reply.was_sent && self.membership.is_outdated(&view).await => {
                    continue;
                }
                answer => answer?,
            };
            // An owner that has the wrong state says so before it reads any of the body.
            if let Some((reply, _)) = self.membership.reconcile(&view, peer, answer).await? {
                return stored(reply);
            }
        }
        let staged = self.engine.stage(&put, body).await?;
        stored(self.route(key, KeyOp::Put(put), Some(staged)).await?.into_reply())
    }

    pub(crate) async fn delete(self: &Arc<Self>, key: &Key, change: Change) -> Result<(), Error> {
        self.reply(key, KeyOp::Delete(change)).await?.done()
    }

    pub(crate) async fn upstream_write(
        self: &Arc<Self>,
        key: &Key,
        write: UpstreamWrite,
    ) -> Result<(), Error> {
        match self.reply(key, KeyOp::UpstreamWrite(write)).await? {
            // An owner that is too old has no S3 endpoint, and so fetches nothing for its keys.
            Reply::Unsupported => self.delete(key, Change::default()).await,
            reply => reply.done(),
        }
    }

    pub(crate) async fn retime(
        self: &Arc<Self>,
        key: &Key,
        ttl: Ttl,
        change: Change,
    ) -> Result<bool, Error> {
        match self.reply(key, KeyOp::Retime(ttl, change)).await? {
            Reply::Found(found) => Ok(found),
            other => Err(other.into_error()),
        }
    }

    pub(crate) async fn evict(self: &Arc<Self>, key: &Key, scope: IdSet) -> Result<(), Error> {
        self.hot.invalidate(key);
        self.reply(key, KeyOp::Evict(scope)).await?.done()
    }

    pub(crate) async fn explain(
        self: &Arc<Self>,
        key: &Key,
        scope: IdSet,
        probe: bool,
    ) -> Result<Explanation, Error> {
        match self.reply(key, KeyOp::Explain(scope, probe)).await? {
            Reply::Explained(json) => {
                serde_json::from_str(&json).map_err(|_| Reply::Done.into_error())
            }
            other => Err(other.into_error()),
        }
    }

    pub(crate) async fn locate(
        self: &Arc<Self>,
        key: &Key,
        scope: IdSet,
        valid_for: Duration,
    ) -> Result<Location, Error> {
        match self.reply(key, KeyOp::Locate(scope, valid_for)).await? {
            Reply::Located(location) => Ok(location),
            other => Err(other.into_error()),
        }
    }

    async fn reply(self: &Arc<Self>, key: &Key, op: KeyOp) -> Result<Reply, Error> {
        Ok(self.route(key, op, None).await?.into_reply())
    }

    /// Has the key's owner do `op`. A put comes with its `upload`.
    pub(super) fn route(
        self: &Arc<Self>,
        key: &Key,
        op: KeyOp,
        upload: Option<Staged>,
    ) -> impl Future<Output = Result<Outcome, RouteError>> {
        self.route_for(None, key, op, upload)
    }

    /// The same, for an upload that came `from` another node.
    pub(super) async fn route_for(
        self: &Arc<Self>,
        from: Option<&CallingNode>,
        key: &Key,
        op: KeyOp,
        mut upload: Option<Staged>,
    ) -> Result<Outcome, RouteError> {
        for _ in 0..ATTEMPTS {
            let view = self.membership.settled_view().await?;
            let attempt = match view.owner(key)? {
                Owner::Me => self.perform(&view, key, &op, &mut upload, from).await,
                Owner::Peer(peer) => {
                    let request = op.clone().into_request(key, &self.engine.topology());
                    let body = upload.as_ref().map_or(Body::Bytes(Bytes::new()), Staged::body);
                    let answer = match from {
                        Some(from) => {
                            Box::pin(hand_on(from, peer, view.epoch(), &request, body)).await
                        }
                        None => peer.call_with(view.epoch(), &request, body).await,
                    };
                    let answer = match self.count_forwarded(answer) {
                        Ok(answer) => self.membership.reconcile(&view, peer, answer).await,
                        Err(no_reply) => Err(no_reply),
                    };
                    let replied = |(reply, body)| Outcome::Replied(reply, body);
                    answer.map(|answer| answer.map(replied)).map_err(RouteError::from)
                }
            };
            match attempt {
                Ok(Some(outcome)) => return Ok(outcome),
                Ok(None) => {}
                // A change that may have reached its owner is not sent again.
                Err(RouteError::Unreachable(no_reply))
                    if !(no_reply.was_sent && op.is_change() && !view.owns(key))
                        && Box::pin(self.membership.is_outdated(&view)).await => {}
                Err(fault) => return Err(fault),
            }
        }
        Err(unsettled().into())
    }

    fn count_forwarded<T>(&self, answer: Result<T, NoReply>) -> Result<T, NoReply> {
        if answer.is_ok() { &self.counters.forwarded } else { &self.counters.unanswered }.add(1);
        answer
    }
}

/// Sends on an upload that came `from` another node, and breaks it unless that one still waits.
async fn hand_on(
    from: &CallingNode,
    peer: &Peer,
    epoch: u64,
    request: &Request,
    body: Body,
) -> Answer {
    let end = async move {
        match require_waiting(Some(from)).await {
            Ok(()) => Ok(Bytes::new()),
            Err(cause) => {
                Err(terrace_tiers::Error::new(terrace_tiers::ErrorKind::Unavailable, cause))
            }
        }
    };
    let body = body.into_stream().chain(end.into_stream()).boxed();
    peer.call_streamed(epoch, request, body).await
}
