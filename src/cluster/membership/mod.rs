//! This node's copy of the cluster's state: saving it, routing by it, and keeping it current.
//!
//! Every request between nodes carries its sender's epoch, so whichever of the two has missed a
//! step learns of it before it acts.

mod nodes;
pub(super) mod record;
pub(super) mod state;
pub(super) mod view;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use terrace_tiers::Body;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, RwLock, RwLockReadGuard, SetOnce, watch};
use tokio::time::timeout;

use super::hot::HotCopies;
use super::link::Identity;
use super::message::{Reply, Request};
use super::peer::{NoReply, Peer};
use crate::engine::Error;
pub(crate) use nodes::{NOWHERE, Nodes, check_label};
use record::SavedState;
use state::State;
use view::View;

/// How often one request may find that the state has changed.
pub(super) const ATTEMPTS: usize = 8;
/// How long a request that a node failed waits to hear that the node has left.
const NEWS_TIMEOUT: Duration = Duration::from_millis(300);

pub(super) fn unsettled() -> Error {
    Error::Unavailable("the ring keeps changing; try again".into())
}

pub(super) struct Membership {
    pub me: Arc<Identity>,
    /// Where the others reach this node.
    pub address: String,
    /// Differs between two processes that run at once, and stays the same across a restart.
    pub instance: String,
    /// The main one, for work that must outlive a request.
    pub runtime: Handle,
    /// Set once this node has looked for a newer state than the one that it saved.
    pub started: SetOnce<()>,
    data_dir: PathBuf,
    record: Mutex<SavedState>,
    has_failed_to_save: AtomicBool,
    view: ArcSwap<View>,
    /// Held for reading by each [`PinnedView`], and for writing to replace the view.
    pins: RwLock<()>,
    changes: watch::Sender<()>,
    /// They are dropped with each view, since their keys may have other owners in the next.
    hot: Arc<HotCopies>,
}

/// While it lives, the view stays the current one. Never call another node while holding it: that
/// node may have a newer state, and taking it would wait for this guard.
pub(super) struct PinnedView<'a> {
    _pin: RwLockReadGuard<'a, ()>,
}

impl Membership {
    pub fn new(
        me: Arc<Identity>,
        address: String,
        instance: String,
        data_dir: PathBuf,
        record: SavedState,
        hot: Arc<HotCopies>,
    ) -> Self {
        Self {
            view: ArcSwap::from_pointee(View::new(&record, &me, None)),
            me,
            address,
            instance,
            started: SetOnce::new(),
            data_dir,
            record: record.into(),
            has_failed_to_save: false.into(),
            pins: RwLock::default(),
            changes: watch::Sender::default(),
            hot,
            runtime: Handle::current(),
        }
    }

    pub fn label(&self) -> &str {
        &self.me.label
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    /// The view, for a look that is over before the next `await`. It writes no shared counter.
    pub fn peek(&self) -> Guard<Arc<View>> {
        self.view.load()
    }

    /// The view, once this node has looked for a newer state than the one that it saved.
    pub async fn settled_view(&self) -> Result<Arc<View>, Error> {
        if !self.started.initialized() {
            let late = |_| Error::Unavailable("this node has yet to reach the cluster".into());
            Box::pin(timeout(2 * self.me.timeout, self.started.wait())).await.map_err(late)?;
        }
        Ok(self.view())
    }

    pub async fn record(&self) -> SavedState {
        self.record.lock().await.clone()
    }

    pub fn epoch(&self) -> u64 {
        self.peek().epoch()
    }

    /// Returns once `holds` does. It is asked again at each new view and each [`wake`](Self::wake).
    pub async fn until(&self, mut holds: impl FnMut(&View) -> bool) {
        let _ = self.changes.subscribe().wait_for(|()| holds(&self.peek())).await;
    }

    pub fn wake(&self) {
        self.changes.send_replace(());
    }

    pub async fn epoch_after(&self, epoch: u64) {
        self.until(|view| view.epoch() > epoch).await;
    }

    /// Whether a node that does not answer may have been stopped because it has handed its keys over.
    pub async fn is_outdated(&self, view: &View) -> bool {
        let patience = if view.state.migration.is_some() { NEWS_TIMEOUT } else { Duration::ZERO };
        timeout(patience, self.epoch_after(view.epoch())).await.is_ok()
    }

    /// Holds off the next state, unless `view` is no longer the current one.
    pub async fn pin(&self, view: &View) -> Option<PinnedView<'_>> {
        let pinned = PinnedView { _pin: self.pins.read().await };
        (self.epoch() == view.epoch()).then_some(pinned)
    }

    /// Takes `state` if it is newer than this node's.
    pub async fn install(self: &Arc<Self>, state: State) -> Result<(), Error> {
        if state.epoch <= self.epoch() {
            return Ok(());
        }
        let me = Arc::clone(&self.me);
        self.update(move |record| record.advance(state, &me.label)).await
    }

    /// Changes this node's record, unless it has left `epoch`.
    pub async fn amend(
        self: &Arc<Self>,
        epoch: u64,
        change: impl FnOnce(&mut SavedState) + Send + 'static,
    ) -> Result<(), Error> {
        self.update(move |record| {
            if record.state.epoch == epoch {
                change(record)
            }
        })
        .await
    }

    /// Saves what `change` makes of the record, and only then acts on it. It runs in a task of its
    /// own, so that a caller that goes away cannot leave the file and the view apart.
    pub async fn update(
        self: &Arc<Self>,
        change: impl FnOnce(&mut SavedState) + Send + 'static,
    ) -> Result<(), Error> {
        let this = Arc::clone(self);
        let rewrite = async move {
            let mut current = this.record.lock().await;
            let mut record = current.clone();
            change(&mut record);
            if record == *current && !this.has_failed_to_save.load(SeqCst) {
                return Ok(());
            }
            let saver = Arc::clone(&this);
            let save = tokio::task::spawn_blocking(move || {
                record.save(&saver.data_dir)?;
                let view = View::new(&record, &saver.me, Some(&saver.peek()));
                Ok((record, view))
            });
            let saved = save.await?;
            this.has_failed_to_save.store(saved.is_err(), SeqCst);
            let (record, view) = saved.map_err(|cause: std::io::Error| {
                Error::Unavailable(format!("cannot save the cluster's state in data_dir: {cause}"))
            })?;
            let before = this.view();
            *current = record;
            if view.state != before.state {
                view.log();
            } else if (view.must_sweep, view.must_read_invalidations)
                == (before.must_sweep, before.must_read_invalidations)
            {
                return Ok(());
            }
            let _unpinned = this.pins.write().await;
            this.hot.invalidate_all();
            this.view.store(Arc::new(view));
            // A reply that was asked for in between may have left a copy.
            this.hot.invalidate_all();
            this.wake();
            Ok(())
        };
        self.runtime.spawn(rewrite).await?
    }

    /// Calls `peer`. It gives `None` if the two were in different states, which are now the same.
    pub async fn ask(
        self: &Arc<Self>,
        view: &View,
        peer: &Peer,
        request: &Request,
    ) -> Result<Option<(Reply, Body)>, NoReply> {
        self.reconcile(view, peer, peer.call(view.epoch(), request).await?).await
    }

    /// Passes on `answer`, unless it says that one of the two nodes has an old state.
    pub async fn reconcile(
        self: &Arc<Self>,
        view: &View,
        peer: &Peer,
        answer: (Reply, Body),
    ) -> Result<Option<(Reply, Body)>, NoReply> {
        let caught_up = match answer.0 {
            Reply::Newer(state) => Box::pin(self.install(*state)).await,
            Reply::Behind => Box::pin(peer.tell(&view.state)).await?,
            _ => return Ok(Some(answer)),
        };
        Ok(caught_up.err().map(|error| (Reply::Failed(error), answer.1)))
    }
}
