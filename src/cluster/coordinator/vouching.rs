//! Serving on while etcd is down, for as long as every live node vouches for this one.

use std::convert::Infallible;
use std::sync::Arc;

use futures::future::join_all;
use tokio::time::sleep;

use super::session::{RETRY, Session};
use crate::cluster::message::{Reply, Request};
use crate::cluster::peer::Peer;

impl Session<'_> {
    /// Keeps this node serving while no live node reaches etcd.
    pub async fn collect_vouchers(self) -> Infallible {
        let authority = &self.consensus.authority;
        let membership = &self.coordinator.membership;
        self.consensus.tried.wait().await;
        loop {
            let view = membership.view();
            let asked = authority.now();
            let vouches = async |peer: &Arc<Peer>| {
                let request = Request::Vouch { instance: membership.instance.clone() };
                match membership.ask(&view, peer, &request).await {
                    Ok(Some((Reply::Found(vouches), _))) => vouches,
                    Ok(Some((Reply::Unsupported, _))) => {
                        let status = self.coordinator.exchange(peer).await;
                        status.is_ok_and(|it| !it.reaches_etcd && it.epoch == view.epoch())
                    }
                    _ => false,
                }
            };
            let live = view.live_peers();
            if authority.read(|it, now| it.may_vouch(now, &view.state))
                && !view.state.participants().is_empty()
                && !join_all(live.iter().map(&vouches).collect::<Vec<_>>()).await.contains(&false)
            {
                authority.update(|it, now| {
                    // This node may have taken a step, or lost its label, while it asked.
                    if it.may_vouch(now, &view.state) && membership.epoch() == view.epoch() {
                        it.vouched(asked, now);
                    }
                });
            }
            sleep(RETRY.min(self.consensus.interval() / 2)).await;
        }
    }

    /// Whether this node vouches for `instance` of the node `label`, which is in `epoch`.
    pub fn vouch(self, label: &str, instance: &str, epoch: u64) -> bool {
        let members = self.consensus.etcd.members();
        let holder = members.get(label).and_then(|entry| entry.member.instance.as_deref());
        holder.is_none_or(|holder| holder == instance)
            && self.consensus.authority.read(|it, now| {
                let view = self.coordinator.membership.peek();
                view.epoch() == epoch && it.may_vouch(now, &view.state)
            })
    }
}
