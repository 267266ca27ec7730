//! Sending each request to its key's owner.
//!
//! An owner never sends a request on. If it knows of a newer state it says so, and the node that
//! took the request tries again.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::Stream;
use terrace_oracle::IdSet;
use terrace_tiers::{Body, Head, Key, Want};

use super::Cluster;
use super::link::INLINE_BYTES;
use super::membership::view::Owner;
use super::membership::{ATTEMPTS, unsettled};
use super::message::{Op, Reply};
use super::owner::Outcome;
use super::peer::NoReply;
use crate::engine::{
    Change, Error, Explanation, Get, Hit, Location, Lookup, Put, Source, Staged, Ttl, Unreachable,
    UpstreamWrite,
};

/// Why a request has no outcome.
pub(super) enum Fault {
    Refused(Error),
    Unreachable(NoReply),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<NoReply> for Fault {
    fn from(no_reply: NoReply) -> Self {
        Self::Unreachable(no_reply)
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(error) => error,
            Fault::Unreachable(no_reply) => no_reply.into(),
        }
    }
}

impl Cluster {
    pub(crate) async fn get(self: &Arc<Self>, key: &Key, get: Get) -> Result<Lookup, Error> {
        let mut generation = None;
        if self.hot.is_on() && get.scope == IdSet::ALL && !self.membership.peek().owns(key) {
            let now = Instant::now();
            if let Some(hit) = self.hot.get(key, get.want, now) {
                self.counters.hot_hits.add(1);
                return Ok(Lookup::Hit(hit));
            } else if get.want == Want::Whole {
                generation = self.hot.count(key, now).filter(|_| self.engine.would_keep(key, None));
                self.engine.observe_forwarded(key);
            }
        }
        let op = Op::Get { get, keep: generation.is_some() };
        match self.route(key, op, None).await {
            Ok(Outcome::Read(lookup, _)) => Ok(lookup),
            Ok(Outcome::Replied(Reply::Hit { head, provider, size_known, ttl, lease }, body)) => {
                let volume = |name: String| self.engine.topology().volume_named(&name).unwrap_or(0);
                let source = provider.map_or(Source::Origin, |name| Source::Volume(volume(name)));
                let hit = Hit { head, body, source, size_known, ttl };
                if let Some((generation, lease)) = generation.zip(lease)
                    && self.engine.would_keep(key, Some(&hit.head))
                {
                    self.hot.keep(key, &hit, generation, lease);
                }
                Ok(Lookup::Hit(hit))
            }
            Ok(Outcome::Replied(Reply::Miss(failures), _)) => Ok(Lookup::Miss(failures)),
            Ok(Outcome::Replied(other, _)) => Err(other.into_error()),
            Err(Fault::Refused(error)) => Err(error),
            Err(Fault::Unreachable(no_reply)) => self.degraded(no_reply),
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
            let request = Op::Put(put.clone()).into_request(key, &self.engine.topology());
            let answer = peer.call_streamed(view.epoch(), &request, &mut body).await;
            let answer = self.count_forwarded(answer)?;
            // An owner that has the wrong state says so before it reads any of the body.
            if let Some((reply, _)) = self.membership.reconcile(&view, peer, answer).await? {
                return stored(reply);
            }
        }
        let staged = self.engine.stage(&put, body).await?;
        stored(self.route(key, Op::Put(put), Some(staged)).await?.into_reply())
    }

    pub(crate) async fn delete(self: &Arc<Self>, key: &Key, change: Change) -> Result<(), Error> {
        self.reply(key, Op::Delete(change)).await?.done()
    }

    pub(crate) async fn upstream_write(
        self: &Arc<Self>,
        key: &Key,
        write: UpstreamWrite,
    ) -> Result<(), Error> {
        match self.reply(key, Op::UpstreamWrite(write)).await? {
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
        match self.reply(key, Op::Retime(ttl, change)).await? {
            Reply::Found(found) => Ok(found),
            other => Err(other.into_error()),
        }
    }

    pub(crate) async fn evict(self: &Arc<Self>, key: &Key, scope: IdSet) -> Result<(), Error> {
        self.hot.invalidate(key);
        self.reply(key, Op::Evict(scope)).await?.done()
    }

    pub(crate) async fn explain(
        self: &Arc<Self>,
        key: &Key,
        scope: IdSet,
        probe: bool,
    ) -> Result<Explanation, Error> {
        match self.reply(key, Op::Explain(scope, probe)).await? {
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
        match self.reply(key, Op::Locate(scope, valid_for)).await? {
            Reply::Located(location) => Ok(location),
            other => Err(other.into_error()),
        }
    }

    async fn reply(self: &Arc<Self>, key: &Key, op: Op) -> Result<Reply, Error> {
        Ok(self.route(key, op, None).await?.into_reply())
    }

    /// Has the key's owner do `op`. A put comes with its `upload`.
    pub(super) async fn route(
        self: &Arc<Self>,
        key: &Key,
        op: Op,
        mut upload: Option<Staged>,
    ) -> Result<Outcome, Fault> {
        for _ in 0..ATTEMPTS {
            let view = self.membership.settled_view().await?;
            let attempt = match view.owner(key)? {
                Owner::Me => self.perform(&view, key, &op, &mut upload, None).await,
                Owner::Peer(peer) => {
                    let request = op.clone().into_request(key, &self.engine.topology());
                    let body = upload.as_ref().map_or(Body::Bytes(Bytes::new()), Staged::body);
                    let answer = peer.call_with(view.epoch(), &request, body).await;
                    let answer = match self.count_forwarded(answer) {
                        Ok(answer) => self.membership.reconcile(&view, peer, answer).await,
                        Err(no_reply) => Err(no_reply),
                    };
                    let replied = |(reply, body)| Outcome::Replied(reply, body);
                    answer.map(|answer| answer.map(replied)).map_err(Fault::from)
                }
            };
            match attempt {
                Ok(Some(outcome)) => return Ok(outcome),
                Ok(None) => {}
                Err(Fault::Unreachable(no_reply))
                    if no_reply.is_refusal()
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
