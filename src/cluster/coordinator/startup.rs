//! Finding the cluster at start-up, joining it, and watching the other nodes.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Coordinator;
use crate::cluster::membership::state::Step;
use crate::cluster::membership::view::View;
use crate::cluster::message::{Reply, Request};
use crate::cluster::peer::{Health, Peer};
use crate::cluster::{Join, Nodes};
use crate::engine::Error;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// The healthy nodes that one heartbeat asks. The others wait for their turn.
const PROBES_PER_BEAT: usize = 16;
const JOIN_RETRY: Duration = Duration::from_millis(250);

impl Coordinator {
    /// Whether this node may act as the owner of its keys.
    pub fn may_serve(&self, view: &View) -> bool {
        !view.must_sweep
            && self.etcd.as_ref().is_none_or(|etcd| etcd.may_serve(&self.membership, view))
    }

    /// Returns once [`may_serve`](Self::may_serve) holds, or there is another view.
    pub async fn wait_to_serve(&self, view: &View) -> Result<(), Error> {
        let is_ready = |now: &View| now.epoch() != view.epoch() || self.may_serve(now);
        let waited = timeout(self.membership.me.timeout, self.membership.until(is_ready)).await;
        waited.map_err(|_| self.not_serving(view))
    }

    pub fn not_serving(&self, view: &View) -> Error {
        let cause = match view.must_sweep || view.is_returning(self.membership.label()) {
            true => "is dropping the keys that changed while it was away",
            false => "reaches neither etcd nor most of the other nodes, so its keys may be stale",
        };
        Error::Unavailable(format!("the node {} {cause}", self.membership.me.label))
    }

    /// Catches up with the cluster, and then joins it if asked to.
    pub async fn arrive(self: Arc<Self>, join: Join, configured: Nodes) {
        if let Some(etcd) = &self.etcd {
            etcd.tried.wait().await;
        }
        loop {
            let view = self.membership.view();
            let peers: Vec<_> = view.peers.values().cloned().collect();
            let answered = self.survey(peers.clone()).await.values().any(Result::is_ok);
            for peer in &peers {
                self.borrow_ring(peer, false).await;
            }
            // A list that names a newcomer is not yet the ring, so it must hear the real one.
            let is_newcomer = matches!(join, Join::Always) && self.membership.epoch() == 0;
            if answered || peers.is_empty() || !is_newcomer {
                break;
            }
            sleep(JOIN_RETRY).await;
        }
        let _ = self.membership.started.set(());
        let mut last_failure = String::new();
        while let Some(step) = self.join_step(&join, &configured).await {
            let outcome = self.request_step(step).await;
            let _ = self.arrived.set(());
            match outcome {
                Ok(()) => break,
                Err(cause) if cause.to_string() == last_failure => {}
                Err(cause) => {
                    last_failure = cause.to_string();
                    tracing::warn!(cause = last_failure, "cannot join yet, and will keep trying");
                }
            }
            sleep(JOIN_RETRY).await;
        }
        let _ = self.arrived.set(());
    }

    async fn join_step(&self, join: &Join, configured: &Nodes) -> Option<Step> {
        let record = self.membership.record().await;
        let label = self.membership.me.label.clone();
        let address = self.membership.address.clone();
        let is_in = record.state.target().nodes.contains_key(&label);
        match join {
            Join::Always if !is_in => Some(Step::Join { label, address }),
            Join::Once if !record.joined => Some(Step::Join { label, address }),
            Join::With(nodes) if *configured == record.state.target().nodes => {
                Some(Step::Begin(nodes.clone()))
            }
            _ => None,
        }
    }

    /// Before any migration there are only the configs' lists. A node that the others do not list
    /// is a newcomer: it takes their ring and owns nothing, until they do.
    async fn borrow_ring(&self, peer: &Peer, naming_me: bool) {
        if self.membership.epoch() == 0
            && peer.health() == Health::Disagrees
            && let Ok((Reply::Newer(state), _)) = peer.call(0, &Request::State).await
            && state.epoch == 0
            && state.names(&peer.label)
            && state.names(&self.membership.me.label) == naming_me
            && self.membership.peek().state.names(&self.membership.me.label) != naming_me
            && let Err(error) = self.membership.amend(0, |record| record.state = *state).await
        {
            tracing::warn!("{error}");
        }
    }

    pub async fn heartbeat(self: Arc<Self>) {
        for offset in (0..usize::MAX).step_by(PROBES_PER_BEAT) {
            sleep(HEARTBEAT).await;
            let view = self.membership.view();
            let count = view.peers.len();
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
}
