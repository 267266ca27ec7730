//! Each node's part in a migration, and in recovering from a forfeit.

mod claims;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::{StreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{Key, Medium, Want};
use tokio::time::sleep;

use super::coordinator::Coordinator;
use super::hot::Leases;
use super::key_locks::KeyLocks;
use super::membership::Membership;
use super::membership::state::Step;
use super::membership::view::{Owner, View};
use super::message::Op;
use crate::engine::{Engine, Error};

const MOVES_AT_ONCE: usize = 16;
const RETRY: Duration = Duration::from_millis(500);
/// How often the node that closes a migration asks whether the others are done.
const POLL: Duration = Duration::from_millis(100);

/// Moves this node's keys as each state requires.
pub(super) struct Migrator {
    engine: Engine,
    membership: Arc<Membership>,
    coordinator: Arc<Coordinator>,
    leases: Arc<Leases>,
    /// The writable volumes that only this node uses, and those that all do.
    own: IdSet,
    pub shared: IdSet,
    claims: KeyLocks,
}

impl Migrator {
    /// By default the remote volumes are the `shared` ones.
    pub fn new(
        engine: Engine,
        coordinator: Arc<Coordinator>,
        leases: Arc<Leases>,
        shared: Option<IdSet>,
    ) -> Self {
        let writable = engine.volumes(|_| true);
        let shared = shared.unwrap_or_else(|| engine.volumes(|medium| medium == Medium::Remote));
        Self {
            engine,
            membership: Arc::clone(&coordinator.membership),
            coordinator,
            leases,
            own: writable.filter(|volume| !shared.contains(volume)),
            shared: writable.intersection(shared),
            claims: KeyLocks::default(),
        }
    }

    /// Whether this node's own volumes have `key`.
    pub async fn holds(&self, key: &Key) -> Result<bool, Error> {
        Ok(self.engine.export(key, Want::Head, self.own).await?.is_some())
    }

    pub async fn forget(&self, key: &Key) -> Result<(), Error> {
        self.engine.forget(key, self.own).await
    }

    /// Does what each state asks of this node, until the next one comes.
    pub async fn follow_states(self: Arc<Self>) {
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
        if view.state.migration.is_none() || !participants.contains(&*self.membership.me.label) {
            return;
        }
        if let Some(etcd) =
            self.coordinator.etcd.as_ref().filter(|_| view.is_returning(self.membership.label()))
        {
            self.retry(view, || etcd.drop_changed(&self.membership, self, view)).await;
        }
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
            self.coordinator.handover.update(view.epoch(), |handover| {
                if let Some(cause) = error.as_ref().filter(|_| handover.error.is_none()) {
                    tracing::warn!(cause, "moving keys is held up");
                }
                handover.error.clone_from(&error);
            });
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
            self.engine.scan(tier.volumes.intersection(self.own), count).await?;
            total = lost.max(total);
        }
        self.coordinator.handover.update(view.epoch(), |handover| handover.progress.total = total);
        Ok(())
    }

    /// Has the new owners claim what this node loses, until a whole scan finds nothing.
    async fn hand_over(&self, view: &View) -> Result<(), Error> {
        let pull = |key: Key| async move {
            let Owner::Peer(owner) = view.owner(&key)? else { return Ok(false) };
            if !self.holds(&key).await? {
                return Ok(false);
            }
            let request = Op::Pull.into_request(&key, &self.engine.topology());
            let answer = self.membership.ask(view, owner, &request).await?;
            answer.map_or(Ok(()), |(reply, _)| reply.done()).map(|()| true)
        };
        while self.for_keys(|key| view.loses(key), pull).await? > 0 {}
        self.engine.check_flushed(self.written_behind(), |key| view.loses(key))
    }

    /// Drops the keys that others have served without this node, and may have changed.
    async fn sweep(&self, view: &View) -> Result<(), Error> {
        self.forget_keys(|key| !view.is_home(key)).await?;
        self.membership.amend(view.epoch(), |record| record.swept = record.state.epoch).await
    }

    pub async fn forget_keys(&self, stale: impl Fn(&Key) -> bool) -> Result<(), Error> {
        let forget = |key: Key| async move { self.forget(&key).await.map(|()| true) };
        let dropped = self.for_keys(stale, forget).await?;
        tracing::info!(dropped, "dropped the keys that other nodes may have changed");
        Ok(())
    }

    /// Runs `act` on this node's keys that pass `chosen`, and counts those that it acted on. One
    /// failure does not hold up the other keys.
    async fn for_keys<F: Future<Output = Result<bool, Error>>>(
        &self,
        chosen: impl Fn(&Key) -> bool,
        act: impl Fn(Key) -> F,
    ) -> Result<u64, Error> {
        let acted = AtomicU64::new(0);
        let failure = parking_lot::Mutex::new(None);
        let one = |key| async {
            match act(key).await {
                Ok(did) => _ = acted.fetch_add(did.into(), Relaxed),
                Err(error) => *failure.lock() = Some(error),
            }
        };
        let page = |mut keys: Vec<Key>| {
            keys.retain(&chosen);
            stream::iter(keys).for_each_concurrent(MOVES_AT_ONCE, &one)
        };
        self.engine.scan(self.own, page).await?;
        failure.into_inner().map_or(Ok(acted.into_inner()), Err)
    }

    fn written_behind(&self) -> IdSet {
        let remote = self.engine.volumes(|medium| medium == Medium::Remote);
        remote.iter().chain(self.shared.iter()).collect()
    }
}
