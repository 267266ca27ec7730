//! Finding the cluster at start-up, joining it, and watching the other nodes.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::message::{Reply, Request};
use super::peer::{Health, Peer};
use super::state::Step;
use super::view::View;
use super::{Cluster, Join};
use crate::engine::Error;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// The healthy nodes that one heartbeat asks. The others wait for their turn.
const PROBES_PER_BEAT: usize = 16;
const JOIN_RETRY: Duration = Duration::from_millis(250);

impl Cluster {
    /// The current view, once this node has looked for a newer state than the one it saved.
    pub(super) async fn settled_view(&self) -> Result<Arc<View>, Error> {
        if !self.started.initialized() {
            let late = |_| Error::Unavailable("this node has yet to reach the cluster".into());
            Box::pin(timeout(2 * self.me.timeout, self.started.wait())).await.map_err(late)?;
        }
        Ok(self.view.load_full())
    }

    /// Whether this node may act as the owner of its keys.
    pub(super) fn may_serve(&self, view: &View) -> bool {
        !view.must_sweep && self.etcd.as_ref().is_none_or(|etcd| etcd.may_serve(self, view))
    }

    /// Returns once [`may_serve`](Self::may_serve) holds, or there is another view.
    pub(super) async fn wait_to_serve(&self, view: &View) -> Result<(), Error> {
        let mut changes = self.changes.subscribe();
        let is_ready = |(): &()| {
            let now = self.view.load();
            now.epoch() != view.epoch() || self.may_serve(&now)
        };
        let waited = timeout(self.me.timeout, changes.wait_for(is_ready)).await.map(drop);
        waited.map_err(|_| self.not_serving(view))
    }

    pub(super) fn not_serving(&self, view: &View) -> Error {
        let cause = match view.must_sweep || self.is_returning(view) {
            true => "is dropping the keys that changed while it was away",
            false => "reaches neither etcd nor most of the other nodes, so its keys may be stale",
        };
        Error::Unavailable(format!("the node {} {cause}", self.me.label))
    }

    pub(super) fn is_returning(&self, view: &View) -> bool {
        view.state.migration.is_some()
            && view.state.ring.down.contains(&self.me.label)
            && !view.state.target().down.contains(&self.me.label)
    }

    /// Catches up with the cluster, and then joins it if asked to.
    pub(super) async fn arrive(self: Arc<Self>) {
        if let Some(etcd) = &self.etcd {
            etcd.tried.wait().await;
        }
        loop {
            let view = self.view.load_full();
            let peers: Vec<_> = view.peers.values().cloned().collect();
            let answered = self.survey(peers.clone()).await.values().any(Result::is_ok);
            for peer in &peers {
                self.borrow_ring(peer, false).await;
            }
            // A list that names a newcomer is not yet the ring, so it must hear the real one.
            let is_newcomer = matches!(self.options.join, Join::Always) && self.epoch() == 0;
            if answered || peers.is_empty() || !is_newcomer {
                break;
            }
            sleep(JOIN_RETRY).await;
        }
        let _ = self.started.set(());
        let mut last_failure = String::new();
        while let Some(step) = self.join_step().await {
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

    async fn join_step(&self) -> Option<Step> {
        let record = self.record.lock().await;
        let (label, address) = (self.me.label.clone(), self.address.clone());
        let is_in = record.state.target().nodes.contains_key(&label);
        match &self.options.join {
            Join::Always if !is_in => Some(Step::Join { label, address }),
            Join::Once if !record.joined => Some(Step::Join { label, address }),
            Join::With(nodes) if self.options.nodes == record.state.target().nodes => {
                Some(Step::Begin(nodes.clone()))
            }
            _ => None,
        }
    }

    /// Before any migration there are only the configs' lists. A node that the others do not list
    /// is a newcomer: it takes their ring and owns nothing, until they do.
    async fn borrow_ring(&self, peer: &Peer, naming_me: bool) {
        if self.epoch() == 0
            && peer.health() == Health::Disagrees
            && let Ok((Reply::Newer(state), _)) = peer.call(0, &Request::State).await
            && state.epoch == 0
            && state.names(&peer.label)
            && state.names(&self.me.label) == naming_me
            && self.view.load().state.names(&self.me.label) != naming_me
            && let Err(error) = self.amend(0, |record| record.state = *state).await
        {
            tracing::warn!("{error}");
        }
    }

    pub(super) async fn beat(self: Arc<Self>) {
        for turn in (0..usize::MAX).step_by(PROBES_PER_BEAT) {
            sleep(HEARTBEAT).await;
            let view = self.view.load_full();
            let count = view.peers.len();
            let is_due = |&(place, peer): &(usize, &Arc<Peer>)| {
                peer.health() != Health::Up || (place + turn) % count < PROBES_PER_BEAT
            };
            let due = view.peers.values().enumerate().filter(is_due);
            let due: Vec<_> = due.map(|(_, peer)| Arc::clone(peer)).collect();
            self.survey(due.clone()).await;
            for peer in &due {
                self.borrow_ring(peer, true).await;
            }
        }
    }

    pub(super) async fn expire_leases(self: Arc<Self>) {
        loop {
            sleep(HEARTBEAT).await;
            self.hot.expire(std::time::Instant::now());
            self.leases.expire(tokio::time::Instant::now());
            self.fetches.expire(tokio::time::Instant::now());
        }
    }
}
