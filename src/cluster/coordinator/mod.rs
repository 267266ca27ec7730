//! Taking the steps from one state to the next, and finding out how the other nodes are.
//!
//! With etcd, a step is a compare-and-swap there. With a static list, the first node by label that
//! answers takes all steps, one at a time.

mod progress;
mod startup;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use tokio::sync::{Mutex, SetOnce};

use super::MigrationReport;
use super::etcd::Etcd;
use super::membership::state::Step;
use super::membership::view::View;
use super::membership::{ATTEMPTS, Membership, unsettled};
use super::message::{Reply, Request, Status};
use super::peer::{Health, Peer};
use crate::engine::{Engine, Error};
use progress::OwnHandover;

/// How long a request to end a migration waits for the live nodes to finish.
const END_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

pub(super) struct Coordinator {
    pub membership: Arc<Membership>,
    pub etcd: Option<Etcd>,
    pub handover: OwnHandover,
    /// Set once this node has tried to join, if it is to.
    pub arrived: SetOnce<()>,
    /// For its clock, which must stay ahead of the versions that other nodes have given.
    engine: Engine,
    deciding: Mutex<()>,
}

impl Coordinator {
    pub fn new(membership: Arc<Membership>, etcd: Option<Etcd>, engine: Engine) -> Self {
        Self {
            membership,
            etcd,
            handover: OwnHandover::default(),
            arrived: SetOnce::new(),
            engine,
            deciding: Mutex::default(),
        }
    }

    pub fn status(&self) -> Status {
        let view = self.membership.peek();
        Status {
            epoch: view.epoch(),
            digest: view.digest,
            clock: self.engine.next_version(),
            swept: !view.must_sweep,
            reaches_etcd: self.etcd.as_ref().is_some_and(|etcd| etcd.connected.load(SeqCst)),
            handover: self.handover.get(),
        }
    }

    /// The status of `peer`, once whichever of the two was behind has caught up.
    pub async fn exchange(&self, peer: &Peer) -> Result<Status, Error> {
        for _ in 0..ATTEMPTS {
            let status = match peer.probe().await?.0 {
                Reply::Status(status) => status,
                other => return Err(other.into_error()),
            };
            self.engine.witness(status.clock);
            let view = self.membership.view();
            if status.epoch < view.epoch() {
                peer.tell(&view.state).await??;
            } else if status.epoch > view.epoch() {
                self.membership.ask(&view, peer, &Request::State).await?;
            } else {
                let health =
                    if status.digest == view.digest { Health::Up } else { Health::Disagrees };
                peer.set_health(health, &"it has another node list");
                peer.handover.lock().clone_from(&status.handover);
                return Ok(status);
            }
        }
        Err(unsettled())
    }

    /// Asks each of `peers` at once.
    pub async fn survey(&self, peers: Vec<Arc<Peer>>) -> BTreeMap<String, Result<Status, Error>> {
        let ask = |peer: Arc<Peer>| async move { (peer.label.clone(), self.exchange(&peer).await) };
        join_all(peers.into_iter().map(ask)).await.into_iter().collect()
    }

    /// Takes a step that an operator asks for, and gives the migration as it then is.
    pub async fn migrate(&self, step: Step) -> Result<MigrationReport, Error> {
        self.membership.settled_view().await?;
        let ends = matches!(step, Step::End);
        self.request_step(step).await?;
        let view = self.membership.view();
        if ends && view.state.migration.is_some() {
            let _ =
                tokio::time::timeout(END_TIMEOUT, self.membership.epoch_after(view.epoch())).await;
        }
        Ok(self.migration().await)
    }

    /// Has the cluster take `step`.
    pub async fn request_step(&self, step: Step) -> Result<(), Error> {
        'attempts: for _ in 0..ATTEMPTS {
            let view = self.membership.view();
            let before_me = view.state.participants().into_iter().map_while(|l| view.peers.get(l));
            let deciders: Vec<_> = before_me.filter(|_| self.etcd.is_none()).collect();
            for peer in deciders {
                match self.membership.ask(&view, peer, &Request::Decide(step.clone())).await {
                    Ok(None) => continue 'attempts,
                    Ok(Some((reply, _))) => {
                        reply.done()?;
                        return self.exchange(peer).await.map(drop);
                    }
                    Err(_) => {}
                }
            }
            return self.decide(step).await;
        }
        Err(unsettled())
    }

    /// Takes `step` here, and tells the others.
    pub async fn decide(&self, step: Step) -> Result<(), Error> {
        let _alone = self.deciding.lock().await;
        for _ in 0..ATTEMPTS {
            if let Some(etcd) = &self.etcd {
                etcd.refresh(&self.membership).await?;
            }
            let before = self.membership.view();
            let absent = self.absentees(&before, &step).await;
            if self.membership.epoch() != before.epoch() {
                continue;
            }
            let Some(next) = before.state.after(&step, &absent)? else { return Ok(()) };
            if let Some(etcd) = &self.etcd
                && !etcd.swap(&before.state, &next, &step).await?
            {
                continue;
            }
            self.membership.install(next.clone()).await?;
            let mut peers = before.peers.clone();
            peers.extend(self.membership.peek().peers.clone());
            peers.retain(|label, _| !next.target().down.contains(label));
            let told: Vec<_> = peers.values().map(|peer| peer.tell(&next)).collect();
            // Any that misses this learns of it from the next request or heartbeat.
            join_all(told).await;
            return Ok(());
        }
        Err(unsettled())
    }

    /// The nodes that cannot take part in `step`, and why.
    async fn absentees(&self, view: &View, step: &Step) -> BTreeMap<String, String> {
        let named: Vec<_> = match step {
            Step::Begin(nodes) => nodes.iter().collect(),
            Step::Join { label, address } => vec![(label, address)],
            Step::Abort | Step::End => Vec::new(),
            Step::Finish(..) | Step::Fail(_) | Step::Return(_) | Step::Move(..) => {
                return BTreeMap::new();
            }
        };
        let mut peers = view.peers.clone();
        for (label, address) in named {
            if view.peer_at(label, address).is_none() {
                peers.insert(label.clone(), Peer::new(label, address, &self.membership.me));
            }
        }
        let mut statuses = self.survey(peers.into_values().collect()).await;
        statuses.entry(self.membership.me.label.clone()).or_insert_with(|| Ok(self.status()));
        let excuse = |(label, status): (String, Result<Status, Error>)| match status {
            Ok(status) if status.swept || matches!(step, Step::End) => None,
            Ok(_) => Some((label, "it is still dropping stale keys".to_owned())),
            Err(error) => Some((label, error.to_string())),
        };
        statuses.into_iter().filter_map(excuse).collect()
    }
}
