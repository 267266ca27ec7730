//! Purging on every node.
//!
//! The node that is asked records the purge and sends it to all the others. If one cannot be
//! reached, those that were hold the purge for it: they offer it again each second, and a node asks
//! for what is held before it serves.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use terrace_tiers::{Body, Version};

use super::Cluster;
use super::link::RELEASED;
use super::membership::view::View;
use super::membership::{ATTEMPTS, unsettled};
use super::message::{Reply, Request};
use super::peer::{NoReply, Peer};
use crate::access::KeyFilter;
use crate::engine::purge::{self, Purge};
use crate::engine::{Engine, Error};

const OFFER_INTERVAL: Duration = Duration::from_secs(1);

/// A node's answer, or why there was none.
type Delivery = Result<Result<(), Error>, NoReply>;

impl Cluster {
    pub(crate) async fn purge(&self, prefix: Vec<u8>, filter: KeyFilter) -> Result<(), Error> {
        let view = self.membership.settled_view().await?;
        // A node that is covered for serves nothing, so nobody waits for it.
        let live = view.live_peers();
        let versions = join_all(live.iter().map(|peer| peer.version())).await;
        if let Some(old) = versions.iter().position(|version| matches!(version, Ok(RELEASED))) {
            return Err(Error::Conflict(format!(
                "the node {} is of release 0.1.0, which cannot purge; upgrade it first",
                live[old].label
            )));
        }

        let mut purge = self.engine.purge(prefix, filter, true).await?;
        // A key that is moving may arrive with a version from before the purge.
        purge.is_held = view.state.migration.is_some();
        // A node that has returned meanwhile may have asked for the purges just too early.
        let view = self.membership.view();
        let live = view.live_peers();
        let offers = live.iter().map(|peer| send(&view, peer, std::slice::from_ref(&purge), true));
        let deliveries = join_all(offers).await;
        let reached = live.iter().zip(&deliveries).filter(|(_, it)| matches!(it, Ok(Ok(()))));
        let reached: Vec<_> = reached.map(|(peer, _)| Arc::clone(peer)).collect();
        if reached.len() < view.peers.len() {
            let held = [Purge { is_held: true, ..purge }];
            join_all(reached.iter().map(|peer| send(&view, peer, &held, false))).await;
        } else if !purge.is_held {
            self.engine.release_purge(purge.issued);
        }
        let dropped = self.drop_hot_copies(&view, &reached).await;

        // With etcd, a node that is gone is soon covered for, so there is no need to guess.
        let refusals_count = self.coordinator.consensus.is_none();
        let failure = deliveries.into_iter().chain(dropped).find_map(|delivery| match delivery {
            Ok(answer) => answer.err(),
            // Short of a firewall that rejects, nothing runs there, and what starts will ask first.
            Err(no_reply) if refusals_count && no_reply.is_refusal() => None,
            Err(no_reply) => Some(no_reply.into()),
        });
        failure.map_or(Ok(()), |cause| {
            Err(Error::Unavailable(format!(
                "the purge is in force, but one node may serve older objects until it answers: {cause}"
            )))
        })
    }

    /// It must follow the purge on every owner, or a node could fetch an old copy again.
    async fn drop_hot_copies(&self, view: &View, peers: &[Arc<Peer>]) -> Vec<Delivery> {
        self.hot.invalidate_all();
        let drops = peers.iter().map(|peer| async move {
            for _ in 0..ATTEMPTS {
                if let Some((reply, _)) =
                    self.membership.ask(view, peer, &Request::InvalidateAll).await?
                {
                    return Ok(reply.done());
                }
            }
            Ok(Err(unsettled()))
        });
        join_all(drops).await
    }

    /// The purges that this node holds for others, as those are to take them.
    fn held_purges(&self) -> Vec<Purge> {
        let held = self.engine.held_purges().into_iter();
        held.map(|purge| Purge { is_held: false, ..purge }).collect()
    }

    pub(super) fn answer_pending_purges(&self) -> (Reply, Body) {
        // A node that is new to the ring needs them all, since a shared store may not yet be swept.
        let pending = self.engine.pending_purges().into_iter();
        let pending: Vec<_> = pending.map(|purge| Purge { is_held: false, ..purge }).collect();
        (Reply::Done, Body::Bytes(purge::encode(&pending).into()))
    }

    /// Offers each held purge to every node, and lets go of it once all have it.
    pub(super) async fn offer_held_purges(self: Arc<Self>) -> Infallible {
        // By each purge's `issued`: the nodes that have taken it from this one.
        let mut taken = BTreeMap::<Version, BTreeSet<String>>::new();
        let mut epoch = self.membership.epoch();
        loop {
            if tokio::time::timeout(OFFER_INTERVAL, self.membership.epoch_after(epoch))
                .await
                .is_ok()
            {
                // The new state may have brought this node into the ring.
                let view = self.membership.view();
                epoch = view.epoch();
                // A node that does not answer now offers its purges when it can.
                let _ = catch_up(&self.engine, epoch, view.peers.values().cloned().collect()).await;
            }
            let held = self.held_purges();
            // One that is new may still be on its first way round.
            let is_new = |purge: &Purge| !taken.contains_key(&purge.issued);
            let (new, held): (Vec<_>, Vec<_>) = held.into_iter().partition(is_new);
            taken.retain(|issued, _| held.iter().any(|purge| purge.issued == *issued));
            taken.extend(new.iter().map(|purge| (purge.issued, BTreeSet::new())));

            let view = &self.membership.view();
            let offers = view.peers.values().map(|peer| {
                let lacks = |purge: &&Purge| !taken[&purge.issued].contains(&peer.label);
                let missed: Vec<_> = held.iter().filter(lacks).cloned().collect();
                async move {
                    let is_taken = !missed.is_empty()
                        && matches!(send(view, peer, &missed, false).await, Ok(Ok(())));
                    is_taken.then(|| Arc::clone(peer))
                }
            });
            let takers: Vec<_> = join_all(offers).await.into_iter().flatten().collect();
            if !takers.is_empty() {
                // A node that was cut off may have handed out copies meanwhile.
                self.drop_hot_copies(view, &Vec::from_iter(view.peers.values().cloned())).await;
            }
            for purge in &held {
                let nodes = taken.entry(purge.issued).or_default();
                nodes.extend(takers.iter().map(|peer| peer.label.clone()));
                if view.state.migration.is_none()
                    && view.peers.keys().all(|label| nodes.contains(label))
                {
                    self.engine.release_purge(purge.issued);
                }
            }
        }
    }
}

/// Takes the purges in another node's message.
pub(super) async fn adopt(
    engine: &Engine,
    body: Body,
    is_unacknowledged: bool,
) -> Result<(), Error> {
    let bytes = body.into_bytes().await.map_err(|cause| Error::Unavailable(cause.to_string()))?;
    let purges =
        purge::decode(&bytes).map_err(|fault| Error::Invalid(format!("a purge {fault}")))?;
    let adopted = purges.into_iter().map(|purge| engine.adopt_purge(purge, is_unacknowledged));
    join_all(adopted).await.into_iter().collect()
}

/// Asks `peers` for the purges that this node has missed. It fails unless they all answer.
pub(super) async fn catch_up(
    engine: &Engine,
    epoch: u64,
    peers: Vec<Arc<Peer>>,
) -> Result<(), Error> {
    let ask = |peer: Arc<Peer>| async move {
        match peer.call(epoch, &Request::HeldPurges).await? {
            (Reply::Done, body) => adopt(engine, body, false).await,
            (Reply::Unsupported, _) => Ok(()),
            (other, _) => Err(other.into_error()),
        }
    };
    join_all(peers.into_iter().map(ask)).await.into_iter().collect()
}

async fn send(view: &View, peer: &Peer, purges: &[Purge], is_unacknowledged: bool) -> Delivery {
    let body = Body::Bytes(purge::encode(purges).into());
    let request = Request::Purge { is_unacknowledged };
    Ok(peer.call_with(view.epoch(), &request, body).await?.0.done())
}
