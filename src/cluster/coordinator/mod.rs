//! Taking the steps from one state to the next, and finding out how the other nodes are.
//!
//! With etcd, a step is a compare-and-swap there, by any live node. With a static list, the first
//! node by label that answers takes all steps, one at a time.

mod etcd_state;
mod progress;
mod readiness;
mod session;
mod startup;
mod supervisor;
mod vouching;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures::future::join_all;
use tokio::sync::{Mutex, SetOnce};
use tokio::time::{Instant, sleep, timeout};

use super::MigrationReport;
use super::membership::state::{State, Step};
use super::membership::view::View;
use super::membership::{ATTEMPTS, Membership, unsettled};
use super::message::{Reply, Request, Status};
use super::peer::{Health, Peer};
use super::volumes::NodeVolumes;
use crate::engine::Error;
use progress::OwnHandover;
pub(super) use session::{Consensus, Session};
pub(super) use supervisor::Supervisor;

/// How long a request to end a migration waits for the live nodes to finish.
const END_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Coordinator {
    pub membership: Arc<Membership>,
    pub consensus: Option<Consensus>,
    pub handover: OwnHandover,
    /// Set once this node has tried to join, if it is to.
    pub arrived: SetOnce<()>,
    volumes: NodeVolumes,
    deciding: Mutex<()>,
    is_joining: AtomicBool,
    /// Why this node is outside a ring that it should be in.
    join_failure: parking_lot::Mutex<Option<String>>,
    stopping: AtomicBool,
}

impl Coordinator {
    pub fn new(
        membership: Arc<Membership>,
        consensus: Option<Consensus>,
        volumes: NodeVolumes,
    ) -> Self {
        Self {
            membership,
            consensus,
            handover: OwnHandover::default(),
            arrived: SetOnce::new(),
            volumes,
            deciding: Mutex::default(),
            is_joining: false.into(),
            join_failure: Default::default(),
            stopping: false.into(),
        }
    }

    pub fn session(self: &Arc<Self>) -> Option<Session<'_>> {
        Some(Session { coordinator: self, consensus: self.consensus.as_ref()? })
    }

    pub fn status(&self) -> Status {
        let view = self.membership.peek();
        Status {
            epoch: view.epoch(),
            digest: view.digest,
            clock: self.volumes.engine.next_version(),
            swept: !view.must_sweep,
            reaches_etcd: self.consensus.as_ref().is_some_and(|it| it.authority.reaches_etcd()),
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
            self.volumes.engine.witness(status.clock);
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
    pub async fn migrate(self: &Arc<Self>, step: Step) -> Result<MigrationReport, Error> {
        self.membership.settled_view().await?;
        if matches!(step, Step::End) {
            self.end().await?;
        } else {
            self.request_step(step).await?;
        }
        Ok(self.migration().await)
    }

    /// With etcd, a node can be given up only once its lease has run out, so this waits for that.
    async fn end(self: &Arc<Self>) -> Result<(), Error> {
        let lease = self.consensus.as_ref().map_or(Duration::ZERO, |it| it.timing().lease);
        let deadline = Instant::now() + 2 * lease;
        loop {
            match self.request_step(Step::End).await {
                Err(Error::Unavailable(_)) if Instant::now() < deadline => {
                    sleep(session::RETRY).await
                }
                outcome => break outcome?,
            }
        }
        let view = self.membership.view();
        if view.state.migration.is_some() {
            let _ = timeout(END_TIMEOUT, self.membership.epoch_after(view.epoch())).await;
        }
        Ok(())
    }

    /// Has the cluster take `step`.
    pub async fn request_step(self: &Arc<Self>, step: Step) -> Result<(), Error> {
        'attempts: for _ in 0..ATTEMPTS {
            let view = self.membership.view();
            let mut unanswered = None;
            for peer in self.deciders(&view, &step) {
                match self.membership.ask(&view, &peer, &Request::Decide(step.clone())).await {
                    Ok(None) => continue 'attempts,
                    Ok(Some((reply, _))) => {
                        reply.done()?;
                        return self.exchange(&peer).await.map(drop);
                    }
                    Err(no_reply) => unanswered = Some(no_reply),
                }
            }
            return match unanswered.filter(|_| self.consensus.is_some()) {
                Some(no_reply) => Err(no_reply.into()),
                None => self.decide(step).await,
            };
        }
        Err(unsettled())
    }

    /// The nodes to ask, in order, before this one takes `step` itself.
    fn deciders(&self, view: &View, step: &Step) -> Vec<Arc<Peer>> {
        let me = self.membership.label();
        let mut peers = view.live_peers();
        match &self.consensus {
            None => peers.retain(|peer| !view.state.is_live(me) || peer.label.as_str() < me),
            Some(_) if view.state.is_live(me) || matches!(step, Step::FailAll) => peers.clear(),
            Some(consensus) => {
                let members = consensus.etcd.members();
                peers.sort_by_key(|peer| !members.contains_key(&peer.label));
            }
        }
        peers
    }

    /// Takes a step that another node asks for. With a static list, that node may be the only one
    /// that cannot reach the first, and two nodes must not both decide.
    pub async fn decide_for_another(self: &Arc<Self>, step: Step) -> Result<(), Error> {
        if self.membership.view().state.is_live(self.membership.label()) {
            self.request_step(step).await
        } else {
            self.decide(step).await
        }
    }

    /// Takes `step` here, and tells the others, even if the caller goes away.
    async fn decide(self: &Arc<Self>, step: Step) -> Result<(), Error> {
        let this = Arc::clone(self);
        let decide = async move {
            let Some((before, next)) = this.take(&step).await? else { return Ok(()) };
            let mut peers = before.peers.clone();
            peers.extend(this.membership.view().peers.clone());
            peers.retain(|label, _| {
                next.is_live(label) || before.state.is_live(label) && !next.is_covered(label)
            });
            let told: Vec<_> = peers.values().map(|peer| peer.tell(&next)).collect();
            // Any that misses this learns of it from the next request or heartbeat.
            join_all(told).await;
            Ok(())
        };
        self.membership.runtime.spawn(decide).await?
    }

    /// Gives the view before `step` and the state after it, unless it changed nothing.
    async fn take(self: &Arc<Self>, step: &Step) -> Result<Option<(Arc<View>, State)>, Error> {
        for _ in 0..ATTEMPTS {
            if let Some(session) = self.session() {
                session.refresh().await?;
            }
            let before = self.membership.view();
            let absent = self.absentees(&before, step).await;
            let _alone = self.deciding.lock().await;
            if self.membership.epoch() != before.epoch() {
                continue;
            }
            let Some(next) = before.state.after(step, &absent)? else { return Ok(None) };
            let is_taken = match self.session() {
                Some(session) => session.commit(&before.state, step, &next).await?,
                None => self.membership.install(next.clone()).await.map(|()| true)?,
            };
            if is_taken {
                return Ok(Some((before, next)));
            }
        }
        Err(unsettled())
    }

    /// The nodes that cannot take part in `step`, and why.
    async fn absentees(&self, view: &View, step: &Step) -> BTreeMap<String, String> {
        let (asked, named): (_, Vec<_>) = match step {
            Step::Begin(nodes) => (view.live_peers(), nodes.iter().collect()),
            Step::Join { label, address } => (view.live_peers(), vec![(label, address)]),
            Step::Abort | Step::End => (view.live_peers(), Vec::new()),
            Step::Return(label) => (Vec::from_iter(view.peers.get(label).cloned()), Vec::new()),
            Step::Finish(..) | Step::Fail(_) | Step::Move(..) | Step::Forget(_) | Step::FailAll => {
                return BTreeMap::new();
            }
        };
        let mut peers: BTreeMap<_, _> =
            asked.into_iter().map(|it| (it.label.clone(), it)).collect();
        let me = self.membership.label();
        for (label, address) in named {
            let is_known = label == me && *address == self.membership.address;
            if !is_known && view.peer_at(label, address).is_none() {
                peers.insert(label.clone(), Peer::new(label, address, &self.membership.me));
            }
        }
        let mut statuses = self.survey(peers.into_values().collect()).await;
        statuses.entry(me.to_owned()).or_insert_with(|| Ok(self.status()));
        let excuse = |(label, status): (String, Result<Status, Error>)| match status {
            Ok(status) if status.swept || matches!(step, Step::End) => None,
            Ok(_) => Some((label, "it is still dropping stale keys".to_owned())),
            Err(error) => Some((label, error.to_string())),
        };
        statuses.into_iter().filter_map(excuse).collect()
    }
}
