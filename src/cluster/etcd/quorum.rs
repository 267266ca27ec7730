//! Who serves when only some nodes reach etcd.
//!
//! More than half of the nodes may serve on without it, and at least half are needed to cover for
//! another. No node counts for both, so no key has two owners.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

use super::Etcd;
use super::session::{RENEWALS, RETRY};
use crate::cluster::coordinator::Coordinator;
use crate::cluster::membership::view::View;
use crate::cluster::message::Reply;
use crate::cluster::peer::Peer;

impl Etcd {
    /// Keeps this node serving while most nodes cannot reach etcd either.
    pub(super) async fn lean_on_peers(&self, coordinator: &Coordinator) {
        self.tried.wait().await;
        loop {
            if !self.connected.load(SeqCst) {
                let asked = Instant::now();
                let view = coordinator.membership.view();
                let is_cut_off = async |peer: &Peer| {
                    coordinator.exchange(peer).await.is_ok_and(|status| !status.reaches_etcd)
                };
                let most = view.state.participants().len() / 2 + 1;
                if self.agree(coordinator, &view, most, &is_cut_off).await {
                    self.renew(&coordinator.membership, asked);
                }
            }
            sleep(RETRY.min(self.options.lease / RENEWALS / 2)).await;
        }
    }

    /// Whether too few nodes are left to be leaning on one another.
    pub(super) async fn may_cover(&self, coordinator: &Coordinator, view: &View) -> bool {
        let half = view.state.participants().len().div_ceil(2);
        self.agree(coordinator, view, half, is_not_leaning).await
    }

    /// Whether `needed` nodes soon pass `test`. This node always does.
    async fn agree<'a, Vote: Future<Output = bool>>(
        &self,
        coordinator: &Coordinator,
        view: &'a View,
        needed: usize,
        test: impl Fn(&'a Peer) -> Vote,
    ) -> bool {
        let voters = view.state.participants();
        let mut answers = FuturesUnordered::new();
        answers.extend(voters.iter().filter_map(|&label| Some(test(view.peers.get(label)?))));
        let mut votes = usize::from(voters.contains(&*coordinator.membership.me.label));
        let poll = async {
            while votes < needed {
                votes += usize::from(answers.next().await?);
            }
            Some(())
        };
        matches!(timeout(self.options.lease / 2, poll).await, Ok(Some(())))
    }
}

/// It reaches etcd, or is not running.
async fn is_not_leaning(peer: &Peer) -> bool {
    match peer.probe().await {
        Ok((reply, _)) => matches!(reply, Reply::Status(status) if status.reaches_etcd),
        Err(no_reply) => no_reply.is_refusal(),
    }
}
