//! Finding the cluster at start-up, joining it, and watching the other nodes.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::sleep;

use super::Coordinator;
use crate::cluster::membership::state::Step;
use crate::cluster::message::{Reply, Request};
use crate::cluster::peer::{Health, Peer};
use crate::cluster::{Join, Nodes};
use crate::engine::Error;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// The healthy nodes that one heartbeat asks. The others wait for their turn.
const PROBES_PER_BEAT: usize = 16;
const JOIN_RETRY: Duration = Duration::from_millis(250);

impl Coordinator {
    /// Catches up with the cluster, and then joins it whenever this node should.
    pub async fn arrive(self: &Arc<Self>, join: &Join, configured: &Nodes) -> Infallible {
        let membership = &self.membership;
        if let Some(consensus) = &self.consensus {
            consensus.tried.wait().await;
        }
        self.find_ring(join).await;
        // What the config asks for is done once, so that an operator can take the node out again.
        let mut is_first = true;
        let mut last_failure = None;
        loop {
            let view = membership.view();
            let step = self.join_step(join, configured, is_first).await;
            self.is_joining.store(step.is_some(), SeqCst);
            if step.is_none() || last_failure.is_none() {
                let is_outside = step.is_some() && !view.state.names(membership.label());
                *self.join_failure.lock() = is_outside.then(|| "it has yet to ask".to_owned());
            }
            let _ = membership.started.set(());
            let Some(step) = step else {
                is_first = false;
                last_failure = None;
                let _ = self.arrived.set(());
                membership.epoch_after(view.epoch()).await;
                continue;
            };
            let begins = matches!(step, Step::Begin(_));
            match self.request_step(step).await {
                Ok(()) if begins || membership.epoch() > view.epoch() => {
                    is_first &= !begins;
                    continue;
                }
                Ok(()) => {}
                Err(error) => {
                    let cause = error.to_string();
                    // Behind a migration that is getting on, it can forward until its turn comes.
                    let is_queued = matches!(error, Error::Conflict(_))
                        && view.live_peers().iter().all(|peer| peer.health() != Health::Down);
                    let is_blocked = !is_queued && !view.state.names(membership.label());
                    *self.join_failure.lock() = is_blocked.then(|| cause.clone());
                    if last_failure.replace(cause.clone()).is_none_or(|last| last != cause) {
                        tracing::warn!(cause, "cannot join yet, and will keep trying");
                    }
                }
            }
            let _ = self.arrived.set(());
            sleep(JOIN_RETRY).await;
        }
    }

    /// Asks the others for their state.
    ///
    /// A list that names a newcomer is not yet the ring, and other newcomers may have the same list.
    /// So one that is to join acts on its list only once every node in it has agreed.
    async fn find_ring(&self, join: &Join) {
        let membership = &self.membership;
        loop {
            let peers: Vec<_> = membership.view().peers.values().cloned().collect();
            self.survey(peers.clone()).await;
            for peer in &peers {
                self.borrow_ring(peer, false).await;
            }
            let record = membership.record().await;
            let is_unproven = record.state.epoch == 0 && record.state.names(membership.label());
            if !matches!(join, Join::Always) || !is_unproven || record.joined {
                return;
            } else if peers.iter().all(|peer| peer.health() == Health::Up) {
                // Failing that, it asks them all again after a restart.
                let _ = membership.update(|record| record.joined = true).await;
                return;
            }
            sleep(JOIN_RETRY).await;
        }
    }

    async fn join_step(&self, join: &Join, configured: &Nodes, is_first: bool) -> Option<Step> {
        let record = self.membership.record().await;
        let label = self.membership.label().to_owned();
        let nodes = &record.state.target().nodes;
        let is_wanted = match join {
            Join::With(next) if is_first && configured == nodes => {
                return Some(Step::Begin(next.clone()));
            }
            Join::Never => false,
            _ if self.consensus.is_some() && record.was_forgotten(&label) => true,
            Join::Always => is_first && !nodes.contains_key(&label),
            Join::Once => !record.joined,
            Join::IfForgotten | Join::With(_) => false,
        };
        let address = self.membership.address.clone();
        (is_wanted && !self.stopping.load(SeqCst)).then_some(Step::Join { label, address })
    }

    /// Before any migration there are only the configs' lists. A node that the others do not list
    /// is a newcomer: it takes their ring and owns nothing, until they do.
    async fn borrow_ring(&self, peer: &Peer, naming_me: bool) {
        let membership = &self.membership;
        if membership.epoch() > 0 || peer.health() != Health::Disagrees {
            return;
        }
        let Ok((Reply::Newer(state), _)) = peer.call(0, &Request::State).await else { return };
        let is_newcomers = state.names(&peer.label)
            && state.names(membership.label()) == naming_me
            && membership.peek().state.names(membership.label()) != naming_me;
        let taken = match state.epoch {
            0 if is_newcomers => membership.amend(0, |record| record.state = *state).await,
            _ => membership.install(*state).await,
        };
        if let Err(error) = taken {
            tracing::warn!("{error}");
        }
    }

    pub async fn heartbeat(&self) -> Infallible {
        let mut offset = 0usize;
        loop {
            sleep(HEARTBEAT).await;
            let view = self.membership.view();
            let count = view.peers.len().max(1);
            offset = (offset + PROBES_PER_BEAT) % count;
            let is_due = |&(place, peer): &(usize, &Arc<Peer>)| {
                peer.health() != Health::Up || (place + offset) % count < PROBES_PER_BEAT
            };
            let due = view.peers.values().enumerate().filter(is_due);
            let due: Vec<_> = due.map(|(_, peer)| Arc::clone(peer)).collect();
            self.survey(due.clone()).await;
            for peer in &due {
                self.borrow_ring(peer, true).await;
            }
        }
    }

    /// Whether `address` leads to this very process.
    pub(super) async fn is_reached_at(&self, address: &str) -> bool {
        let membership = &self.membership;
        let peer = Peer::new(membership.label(), address, &membership.me);
        let answer = peer.call(0, &Request::Instance).await;
        matches!(answer, Ok((Reply::Instance(instance), _)) if instance == membership.instance)
    }
}
