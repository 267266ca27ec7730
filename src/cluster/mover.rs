//! Each node's part in a migration, and in recovering from a forfeit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::{StreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{Key, Medium, Want};
use tokio::time::sleep;

use super::Cluster;
use super::message::{Handover, Op};
use super::state::Step;
use super::view::View;
use crate::engine::Error;

const MOVES_AT_ONCE: usize = 16;
const RETRY: Duration = Duration::from_millis(500);
/// How often the node that closes a migration asks whether the others are done.
const POLL: Duration = Duration::from_millis(100);

impl Cluster {
    /// Does what each state asks of this node, until the next one comes.
    pub(super) async fn follow_states(self: Arc<Self>) {
        let _ = self.started.wait().await;
        loop {
            let view = self.view.load_full();
            let duty = async {
                self.do_duty(&view).await;
                std::future::pending().await
            };
            tokio::select! {
                () = duty => {}
                () = self.epoch_after(view.epoch()) => {}
            }
        }
    }

    async fn do_duty(self: &Arc<Self>, view: &View) {
        if view.must_sweep {
            self.persevere(view, || self.sweep(view)).await;
        }
        let participants = view.state.participants();
        if view.state.migration.is_none() || !participants.contains(&*self.me.label) {
            return;
        }
        if let Some(etcd) = self.etcd.as_ref().filter(|_| self.is_returning(view)) {
            self.persevere(view, || etcd.drop_changed(self, view)).await;
        }
        self.persevere(view, || self.count_lost(view)).await;
        self.persevere(view, || self.hand_over(view)).await;
        self.update_handover(view.epoch(), |handover| handover.done = true);
        while participants.first() == Some(&&*self.me.label) {
            let report = self.migration().await;
            if report.epoch == view.epoch() && report.waiting_for.is_empty() {
                // A failure is tried again.
                let _ = self.request_step(Step::Finish(view.epoch(), report.progress)).await;
            }
            sleep(POLL).await;
        }
    }

    /// Repeats `attempt` until it succeeds, and shows its failures meanwhile.
    async fn persevere<F: Future<Output = Result<(), Error>>>(
        &self,
        view: &View,
        attempt: impl Fn() -> F,
    ) {
        loop {
            let error = attempt().await.err().map(|error| error.to_string());
            self.update_handover(view.epoch(), |handover| {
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

    pub(super) fn update_handover(&self, epoch: u64, update: impl FnOnce(&mut Handover)) {
        let mut handover = self.handover.lock();
        if handover.epoch < epoch {
            *handover = Handover { epoch, ..Handover::default() };
        }
        if handover.epoch == epoch {
            update(&mut handover);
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
        self.update_handover(view.epoch(), |handover| handover.progress.total = total);
        Ok(())
    }

    /// Has the new owners claim what this node loses, until a whole scan finds nothing.
    async fn hand_over(self: &Arc<Self>, view: &View) -> Result<(), Error> {
        let pull = |key: Key| async move {
            if self.engine.export(&key, Want::Head, self.own).await?.is_none() {
                return Ok(false);
            }
            self.route(&key, Op::Pull, None).await?.into_reply().done().map(|()| true)
        };
        while self.for_keys(|key| view.loses(key), pull).await? > 0 {}
        self.engine.check_flushed(self.written_behind(), |key| view.loses(key))
    }

    /// Drops the keys that others have served without this node, and may have changed.
    async fn sweep(self: &Arc<Self>, view: &View) -> Result<(), Error> {
        self.forget_keys(|key| !view.is_home(key)).await?;
        self.amend(view.epoch(), |record| record.swept = record.state.epoch).await
    }

    pub(super) async fn forget_keys(&self, stale: impl Fn(&Key) -> bool) -> Result<(), Error> {
        let forget =
            |key: Key| async move { self.engine.forget(&key, self.own).await.map(|()| true) };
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
        let (acted, failure) = (AtomicU64::new(0), parking_lot::Mutex::new(None));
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

    pub(super) fn written_behind(&self) -> IdSet {
        let remote = self.engine.volumes(|medium| medium == Medium::Remote);
        remote.iter().chain(self.shared.iter()).collect()
    }
}
