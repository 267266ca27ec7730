//! Each node's part in a migration, and in recovering from a forfeit.

mod claims;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use terrace_tiers::Key;
use tokio::time::sleep;

use super::coordinator::Coordinator;
use super::hot::Leases;
use super::key_locks::KeyLocks;
use super::membership::Membership;
use super::membership::state::Step;
use super::membership::view::{Owner, View};
use super::message::KeyOp;
use super::volumes::NodeVolumes;
use crate::engine::{Engine, Error};

const RETRY: Duration = Duration::from_millis(500);
/// How often the node that closes a migration asks whether the others are done.
const POLL: Duration = Duration::from_millis(100);

/// Moves this node's keys as each state requires.
pub(super) struct Migrator {
    engine: Engine,
    membership: Arc<Membership>,
    coordinator: Arc<Coordinator>,
    leases: Arc<Leases>,
    volumes: NodeVolumes,
    claims: KeyLocks,
}

impl Migrator {
    pub fn new(volumes: NodeVolumes, coordinator: Arc<Coordinator>, leases: Arc<Leases>) -> Self {
        Self {
            engine: volumes.engine.clone(),
            membership: Arc::clone(&coordinator.membership),
            coordinator,
            leases,
            volumes,
            claims: KeyLocks::default(),
        }
    }

    /// Does what each state asks of this node, until the next one comes.
    pub async fn follow_states(&self) -> Infallible {
        let _ = self.membership.started.wait().await;
        loop {
            let view = self.membership.view();
            let work = async {
                self.follow(&view).await;
                std::future::pending().await
            };
            tokio::select! {
                () = work => {}
                () = self.membership.epoch_after(view.epoch()) => {}
            }
        }
    }

    async fn follow(&self, view: &View) {
        if view.must_sweep {
            self.retry(view, || self.sweep(view)).await;
        }
        let participants = view.state.participants();
        if view.state.migration.is_none() || !view.is_live {
            return;
        }
        self.membership.until(View::is_clean).await;
        self.retry(view, || self.count_lost(view)).await;
        self.retry(view, || self.hand_over(view)).await;
        self.coordinator.handover.update(view.epoch(), |handover| handover.done = true);
        while participants.first() == Some(&&*self.membership.me.label) {
            let report = self.coordinator.migration().await;
            if report.epoch == view.epoch() && report.waiting_for.is_empty() {
                // A failure is tried again.
                let _ = self
                    .coordinator
                    .request_step(Step::Finish(view.epoch(), report.progress))
                    .await;
            }
            sleep(POLL).await;
        }
    }

    /// Repeats `attempt` until it succeeds, and shows its failures meanwhile.
    async fn retry<F: Future<Output = Result<(), Error>>>(
        &self,
        view: &View,
        attempt: impl Fn() -> F,
    ) {
        loop {
            let error = attempt().await.err().map(|error| error.to_string());
            self.coordinator.handover.report(view.epoch(), error.clone());
            if error.is_none() {
                return;
            }
            sleep(RETRY).await;
        }
    }

    /// Estimates the total as the most that any one tier loses, since tiers overlap.
    async fn count_lost(&self, view: &View) -> Result<(), Error> {
        let mut total = 0;
        for tier in self.engine.topology().tiers() {
            let mut lost = 0;
            let count = |keys: Vec<Key>| {
                lost += keys.iter().filter(|key| view.loses(key)).count() as u64;
                async {}
            };
            self.engine.scan(tier.volumes.intersection(self.volumes.own()), count).await?;
            total = lost.max(total);
        }
        self.coordinator.handover.update(view.epoch(), |handover| handover.progress.total = total);
        Ok(())
    }

    /// Has the new owners claim what this node loses, until a whole scan finds nothing.
    async fn hand_over(&self, view: &View) -> Result<(), Error> {
        let pull = |key: Key| async move {
            let Owner::Peer(owner) = view.owner(&key)? else { return Ok(false) };
            if !self.volumes.holds(&key).await? {
                return Ok(false);
            }
            let request = KeyOp::Pull.into_request(&key, &self.engine.topology());
            let answer = self.membership.ask(view, owner, &request).await?;
            answer.map_or(Ok(()), |(reply, _)| reply.done()).map(|()| true)
        };
        while self.volumes.for_keys(|key| view.loses(key), pull).await? > 0 {}
        self.engine.check_flushed(self.volumes.written_behind(), |key| view.loses(key))
    }

    /// Drops the keys that others have served without this node, and may have changed.
    async fn sweep(&self, view: &View) -> Result<(), Error> {
        self.volumes.forget_keys(|key| !view.is_home(key)).await?;
        self.membership.amend(view.epoch(), |record| record.swept = record.state.epoch).await
    }
}
