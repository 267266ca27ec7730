//! Keeping every node in the same state.
//!
//! With etcd, a step is a compare-and-swap there. With a static list, the first node by label that
//! answers takes all steps, one at a time. Either way every request carries its sender's epoch, so
//! a node that has missed a step learns of it before it acts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use terrace_tiers::Body;
use tokio::sync::RwLockReadGuard;

use super::message::{Reply, Request, Status};
use super::peer::{Health, NoReply, Peer};
use super::record::Record;
use super::route::{ATTEMPTS, unsettled};
use super::state::{State, Step};
use super::view::View;
use super::{Cluster, MigrationReport};
use crate::engine::Error;

/// How long a request to end a migration waits for the live nodes to finish.
const END_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

impl Cluster {
    pub(super) fn epoch(&self) -> u64 {
        self.view.load().epoch()
    }

    pub(super) async fn epoch_after(&self, epoch: u64) {
        let _ = self.changes.subscribe().wait_for(|()| self.epoch() > epoch).await;
    }

    /// Holds off the next state, unless `view` is no longer the current one. Never call another
    /// node while holding it.
    pub(super) async fn pin(&self, view: &View) -> Option<RwLockReadGuard<'_, ()>> {
        Some(self.gate.read().await).filter(|_| self.epoch() == view.epoch())
    }

    /// Takes `state` if it is newer than this node's.
    pub(super) async fn install(&self, state: State) -> Result<(), Error> {
        let epoch = state.epoch;
        self.rewrite(move |record| (record.state.epoch < epoch).then(|| record.state = state)).await
    }

    /// Changes this node's record, unless it has left `epoch`.
    pub(super) async fn amend(
        &self,
        epoch: u64,
        change: impl FnOnce(&mut Record) + Send + 'static,
    ) -> Result<(), Error> {
        self.rewrite(move |record| (record.state.epoch == epoch).then(|| change(record))).await
    }

    /// Saves what `change` makes of the record, and only then acts on it.
    async fn rewrite(
        &self,
        change: impl FnOnce(&mut Record) -> Option<()> + Send + 'static,
    ) -> Result<(), Error> {
        let this = self.this.upgrade().ok_or_else(unsettled)?;
        let rewrite = async move {
            let mut current = this.record.lock().await;
            let (mut record, cluster) = (current.clone(), Arc::clone(&this));
            if change(&mut record).is_none() {
                return Ok(());
            }
            record.joined |= record.state.names(&this.me.label);
            let save = tokio::task::spawn_blocking(move || {
                record.save(&cluster.data_dir)?;
                let view = View::new(&record, &cluster.me, Some(&cluster.view.load()));
                Ok((record, view))
            });
            let (record, view) = save.await?.map_err(|cause: std::io::Error| {
                Error::Unavailable(format!("cannot save the cluster's state in data_dir: {cause}"))
            })?;
            if record.state != current.state {
                view.log();
            }
            *current = record;
            let _changes_done = this.gate.write().await;
            this.view.store(Arc::new(view));
            this.hot.invalidate_all();
            this.changes.send_replace(());
            Ok(())
        };
        self.runtime.spawn(rewrite).await?
    }

    /// Calls `peer`. It gives `None` if the two were in different states, which are now the same.
    pub(super) async fn ask(
        &self,
        view: &View,
        peer: &Peer,
        request: &Request,
    ) -> Result<Option<(Reply, Body)>, NoReply> {
        self.reconcile(view, peer, peer.call(view.epoch(), request).await?).await
    }

    /// Passes on `answer`, unless it says that one of the two nodes has an old state.
    pub(super) async fn reconcile(
        &self,
        view: &View,
        peer: &Peer,
        answer: (Reply, Body),
    ) -> Result<Option<(Reply, Body)>, NoReply> {
        let caught_up = match answer.0 {
            Reply::Newer(state) => Box::pin(self.install(*state)).await,
            Reply::Behind => Box::pin(self.tell(&view.state, peer)).await?,
            _ => return Ok(Some(answer)),
        };
        Ok(caught_up.err().map(|error| (Reply::Failed(error), answer.1)))
    }

    async fn tell(&self, state: &State, peer: &Peer) -> Result<Result<(), Error>, NoReply> {
        Ok(peer.call(state.epoch, &Request::Install(Box::new(state.clone()))).await?.0.done())
    }

    pub(super) fn status(&self) -> Status {
        let view = self.view.load();
        Status {
            epoch: view.epoch(),
            digest: view.digest,
            clock: self.engine.next_version(),
            swept: !view.must_sweep,
            reaches_etcd: self.etcd.as_ref().is_some_and(|etcd| etcd.connected.load(SeqCst)),
            handover: self.handover.lock().clone(),
        }
    }

    /// The status of `peer`, once whichever of the two was behind has caught up.
    pub(super) async fn exchange(&self, peer: &Peer) -> Result<Status, Error> {
        for _ in 0..ATTEMPTS {
            let status = match peer.probe().await?.0 {
                Reply::Status(status) => status,
                other => return Err(other.into_error()),
            };
            self.engine.witness(status.clock);
            let view = self.view.load_full();
            if status.epoch < view.epoch() {
                self.tell(&view.state, peer).await??;
            } else if status.epoch > view.epoch() {
                self.ask(&view, peer, &Request::State).await?;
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
    pub(super) async fn survey(
        &self,
        peers: Vec<Arc<Peer>>,
    ) -> BTreeMap<String, Result<Status, Error>> {
        let ask = |peer: Arc<Peer>| async move { (peer.label.clone(), self.exchange(&peer).await) };
        join_all(peers.into_iter().map(ask)).await.into_iter().collect()
    }

    /// Takes a step that an operator asks for, and gives the migration as it then is.
    pub(crate) async fn migrate(&self, step: Step) -> Result<MigrationReport, Error> {
        self.settled_view().await?;
        let ends = matches!(step, Step::End);
        self.request_step(step).await?;
        let view = self.view.load_full();
        if ends && view.state.migration.is_some() {
            let _ = tokio::time::timeout(END_TIMEOUT, self.epoch_after(view.epoch())).await;
        }
        Ok(self.migration().await)
    }

    /// Has the cluster take `step`.
    pub(super) async fn request_step(&self, step: Step) -> Result<(), Error> {
        'attempts: for _ in 0..ATTEMPTS {
            let view = self.view.load_full();
            let before_me = view.state.participants().into_iter().map_while(|l| view.peers.get(l));
            let deciders: Vec<_> = before_me.filter(|_| self.etcd.is_none()).collect();
            for peer in deciders {
                match self.ask(&view, peer, &Request::Decide(step.clone())).await {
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
    pub(super) async fn decide(&self, step: Step) -> Result<(), Error> {
        let _alone = self.deciding.lock().await;
        for _ in 0..ATTEMPTS {
            if let Some(etcd) = &self.etcd {
                etcd.refresh(self).await?;
            }
            let before = self.view.load_full();
            let absent = self.absentees(&before, &step).await;
            if self.epoch() != before.epoch() {
                continue;
            }
            let Some(next) = before.state.after(&step, &absent)? else { return Ok(()) };
            if let Some(etcd) = &self.etcd
                && !etcd.swap(&before.state, &next, &step).await?
            {
                continue;
            }
            self.install(next.clone()).await?;
            let mut peers = before.peers.clone();
            peers.extend(self.view.load().peers.clone());
            peers.retain(|label, _| !next.target().down.contains(label));
            let told: Vec<_> = peers.values().map(|peer| self.tell(&next, peer)).collect();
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
                peers.insert(label.clone(), Peer::new(label, address, &self.me));
            }
        }
        let mut statuses = self.survey(peers.into_values().collect()).await;
        statuses.entry(self.me.label.clone()).or_insert_with(|| Ok(self.status()));
        let excuse = |(label, status): (String, Result<Status, Error>)| match status {
            Ok(status) if status.swept || matches!(step, Step::End) => None,
            Ok(_) => Some((label, "it is still dropping stale keys".to_owned())),
            Err(error) => Some((label, error.to_string())),
        };
        statuses.into_iter().filter_map(excuse).collect()
    }
}

impl View {
    fn log(&self) {
        let labels = |live: &mut dyn Iterator<Item = &str>| live.collect::<Vec<_>>().join(",");
        let (epoch, nodes) = (self.epoch(), labels(&mut self.state.ring.live()));
        match &self.state.migration {
            Some(running) => {
                tracing::info!(epoch, nodes, to = labels(&mut running.to.live()), "migrating")
            }
            None => tracing::info!(epoch, nodes, "the ring is set"),
        }
    }
}
