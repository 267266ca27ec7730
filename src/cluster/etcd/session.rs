//! Holding a lease in etcd, and acting when another node's runs out.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::Etcd;
use super::client::{Pair, base64, failure, number, under};
use crate::cluster::coordinator::Coordinator;
use crate::cluster::membership::state::Step;
use crate::cluster::peer::Peer;
use crate::engine::Error;

pub(super) const RETRY: Duration = Duration::from_millis(250);
/// How many times within its life a lease is renewed.
pub(super) const RENEWALS: u32 = 5;

/// The labels of the nodes that hold leases.
type Members = Mutex<BTreeSet<String>>;

impl Coordinator {
    pub(in crate::cluster) async fn keep_membership(self: Arc<Self>) {
        let Some(etcd) = &self.etcd else { return };
        let sessions = async {
            loop {
                let Err(cause) = etcd.session(&self).await;
                if etcd.connected.swap(false, SeqCst) | etcd.tried.set(()).is_ok() {
                    tracing::warn!(cause = cause.to_string(), "serving on with the last ring");
                }
                sleep(RETRY).await;
            }
        };
        tokio::select! {
            () = sessions => {}
            () = etcd.lean_on_peers(&self) => {}
        }
    }

    /// Corrects the ring if the address there, which may be an alias, no longer leads to this node.
    async fn announce_address(&self) {
        let label = &self.membership.me.label;
        let view = self.membership.view();
        let listed = view.state.addresses().get(label.as_str()).copied();
        let Some(listed) = listed.filter(|&listed| listed != self.membership.address) else {
            return;
        };
        if Peer::new(label, listed, &self.membership.me).probe().await.is_ok() {
            return;
        }
        while let Err(cause) =
            self.decide(Step::Move(label.clone(), self.membership.address.clone())).await
        {
            tracing::warn!(cause = cause.to_string(), "cannot change this node's address yet");
            sleep(self.membership.me.timeout).await;
        }
    }
}

impl Etcd {
    async fn session(&self, coordinator: &Coordinator) -> Result<Infallible, Error> {
        let asked = Instant::now();
        let (lease, members, revision) = self.register(coordinator).await?;
        // Only now can nobody declare this node dead, so only now is the state worth reading.
        self.refresh(&coordinator.membership).await?;
        self.lease_id.store(lease, SeqCst);
        self.connected.store(true, SeqCst);
        self.renew(&coordinator.membership, asked);
        if self.tried.set(()).is_err() {
            tracing::info!("etcd answers again");
        }
        tokio::select! {
            ended = self.keep_alive(coordinator, lease) => ended,
            ended = self.follow(coordinator, &members, revision) => ended,
            never = self.supervise(coordinator, &members) => Ok(never),
        }
    }

    /// Takes a new lease, and gives it with the members and their revision.
    async fn register(&self, coordinator: &Coordinator) -> Result<(i64, Members, i64), Error> {
        let folder = self.key("ring/members/");
        let mine = format!("{folder}{}", coordinator.membership.me.label);
        let listed = self.client.call("kv/range", &under(&folder)).await?;
        if let Some(other) = Pair::all(&listed).find(|pair| {
            pair.key == mine.as_bytes() && pair.value != coordinator.membership.address.as_bytes()
        }) {
            let label = &coordinator.membership.me.label;
            let address = other.value.escape_ascii();
            return Err(failure(format!("the node at {address} already has the label {label}")));
        }
        let seconds = self.options.lease.as_secs_f64().ceil() as u64;
        let lease =
            number(&self.client.call("lease/grant", &json!({ "TTL": seconds })).await?["ID"]);
        let key = base64(mine);
        let value = base64(&coordinator.membership.address);
        let put = json!({ "key": key, "value": value, "lease": lease.to_string() });
        self.client.call("kv/put", &put).await?;
        let members = Pair::all(&listed).filter_map(|pair| self.member(&pair)).collect();
        Ok((lease, Mutex::new(members), number(&listed["header"]["revision"])))
    }

    fn member(&self, pair: &Pair) -> Option<String> {
        let label = pair.key.strip_prefix(self.key("ring/members/").as_bytes())?;
        String::from_utf8(label.to_vec()).ok()
    }

    async fn keep_alive(&self, coordinator: &Coordinator, lease: i64) -> Result<Infallible, Error> {
        loop {
            sleep(self.options.lease / RENEWALS).await;
            let asked = Instant::now();
            let request = json!({ "ID": lease.to_string() });
            let renewal = self.client.call("lease/keepalive", &request);
            // A hung etcd must be noticed while there is still time to turn to the other nodes.
            let renewed = timeout(self.options.lease / RENEWALS * 2, renewal).await;
            let renewed = renewed.map_err(|_| failure("no answer in time"))??;
            if number(&renewed["result"]["TTL"]) <= 0 {
                return Err(failure("this node's lease has run out"));
            }
            self.renew(&coordinator.membership, asked);
        }
    }

    async fn follow(
        &self,
        coordinator: &Coordinator,
        members: &Members,
        revision: i64,
    ) -> Result<Infallible, Error> {
        let mut watch = self.client.watch(&self.key("ring/"), revision).await?;
        loop {
            for (pair, deleted) in watch.next().await? {
                match self.member(&pair) {
                    Some(label) if !deleted => _ = members.lock().insert(label),
                    Some(label) if label != coordinator.membership.me.label => {
                        _ = members.lock().remove(&label)
                    }
                    None if !deleted => coordinator.membership.install(self.decode(&pair)?).await?,
                    _ => return Err(failure("this node's entry or the state was removed")),
                }
            }
        }
    }

    /// Takes this node's keys back, and has the others cover for the dead. One node does the latter.
    async fn supervise(&self, coordinator: &Coordinator, members: &Members) -> Infallible {
        let me = &coordinator.membership.me.label;
        let since = Instant::now();
        let mut warned = false;
        coordinator.announce_address().await;
        loop {
            let view = coordinator.membership.view();
            let mut steps = Vec::new();
            if view.state.ring.down.contains(me)
                && view.state.migration.is_none()
                && !view.must_sweep
            {
                steps.push(Step::Return(me.clone()));
            }
            // After an outage of etcd, the others need as long as this to register again.
            if since.elapsed() > self.options.lease {
                let members = members.lock();
                let dead = view.state.participants().into_iter().filter(|&l| !members.contains(l));
                steps.extend(
                    dead.filter(|_| members.first() == Some(me)).map(|l| Step::Fail(l.into())),
                );
            }
            for step in steps {
                let applies =
                    view.state.after(&step, &Default::default()).is_ok_and(|it| it.is_some());
                if !applies {
                    continue;
                }
                if matches!(step, Step::Fail(_)) && !self.may_cover(coordinator, &view).await {
                    if !std::mem::replace(&mut warned, true) {
                        tracing::warn!("most nodes are silent and may be serving; none is covered");
                    }
                    break;
                }
                warned = false;
                if let Err(cause) = coordinator.decide(step).await {
                    tracing::debug!(cause = cause.to_string(), "a step will be tried again");
                }
            }
            sleep(RETRY).await;
        }
    }
}
