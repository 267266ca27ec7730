//! Starting and stopping the engine, and the loops that run in between.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures::FutureExt;
use futures::future::join_all;
use terrace_oracle::{IdSet, Volume};
use terrace_tiers::{Clock, Durability, Medium, Version};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout, timeout_at};

use super::clock::SteadyClock;
use super::copy::CopyQueue;
use super::fence::Fence;
use super::journal::{Journal, NodeFile, SAVE_INTERVAL, StoreRegistry};
use super::pending_writes::PendingWrites;
use super::purge::Purges;
use super::reconfigure::{self, OpenProviders, OpenStore};
use super::spool::Spool;
use super::tasks::Tasks;
use super::{Core, Engine, Error, OpenError, Policy, Running, Settings};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a stop spends on demoting memory and on queued work, together.
const STOP_TIMEOUT: Duration = Duration::from_secs(50);
/// Pending invalidations are safe in the journal, so a stop does not wait long for a backlog.
const STOP_REPLAY_TIMEOUT: Duration = Duration::from_secs(10);

impl Engine {
    /// Opens every provider. The current runtime then runs the engine's background work.
    pub(crate) async fn open(settings: Settings, policy: Policy) -> Result<Self, OpenError> {
        let runtime = Handle::current();
        let path = settings.data_dir.display().to_string();
        let opened = tokio::task::spawn_blocking(move || Self::load(settings, policy, runtime));
        let engine =
            opened.await.map_err(|panic| OpenError::DataDir { path, cause: panic.into() })??;
        engine.spawn_background(engine.clone().keep_time());
        engine.spawn_background(engine.clone().sweep_purges());
        Ok(engine)
    }

    fn load(settings: Settings, policy: Policy, runtime: Handle) -> Result<Self, OpenError> {
        let Settings { data_dir, providers, miss, limits, wall_clock } = settings;
        let bad_dir = |cause| OpenError::DataDir { path: data_dir.display().to_string(), cause };
        let is_all_memory =
            providers.iter().all(|spec| Volume::new("", &spec.kind, None).is_memory());
        let open_node = if is_all_memory { NodeFile::open_if_writable } else { NodeFile::open };
        let node = Arc::new(open_node(&data_dir).map_err(bad_dir)?);
        let saved = node.saved();
        let not_before = saved.not_before(wall_clock.now());
        let clock = Arc::new(SteadyClock::new(wall_clock, not_before, saved.id));
        clock.witness(Version { time: saved.versions_after(), node: saved.id });
        let spool = match node.has_data_dir() {
            true => Spool::open(&data_dir, limits.spool, runtime.clone()).map_err(bad_dir)?,
            false => Spool::without_folder(limits.spool, runtime.clone()),
        };
        let purges =
            Purges::open(node.has_data_dir().then_some(&data_dir), &clock).map_err(bad_dir)?;
        let folder = node.has_data_dir().then_some(data_dir.as_path());
        let pending_writes = PendingWrites::open(folder, clock.now()).map_err(bad_dir)?;

        let mut registry = match node.has_data_dir() {
            true => StoreRegistry::open(&data_dir).map_err(bad_dir)?,
            false => StoreRegistry::empty(&data_dir),
        };
        let stores = providers.into_iter().enumerate();
        let stores = stores.map(|(id, spec)| OpenStore::open(id, spec, &clock));
        let mut stores = stores.collect::<Result<Vec<_>, _>>()?;
        let admitted = reconfigure::register(&mut registry, &mut stores, &clock);
        let is_remote = |store: &OpenStore| store.provider.profile().medium == Medium::Remote;
        let logs: Vec<_> =
            admitted.iter().zip(&stores).map(|(it, store)| (&*it.log, is_remote(store))).collect();
        let journal = Journal::open(&data_dir, &node, &logs, limits.journal, clock.next_version());
        let journal = journal.map_err(bad_dir)?;
        journal.apply(&admitted);
        if registry.is_new {
            journal.adopt_unclaimed(&logs);
        }
        registry.save_or_warn();
        journal.follow(&registry);
        let providers = OpenProviders {
            data_dir: data_dir.clone(),
            miss,
            limits,
            registry,
            stores,
            purges: Arc::clone(&purges),
        };
        let volumes = Arc::new(providers.volumes(&journal, None, IdSet::EMPTY)?);
        let tasks = Tasks::new(runtime);
        let core = Core {
            policy: Arc::new(policy),
            copies: Arc::new(CopyQueue::new(Arc::clone(&volumes), tasks.clone(), clock.clone())),
            volumes,
            fence: Arc::new(Fence::new()),
            journal: Arc::new(journal),
            purges,
            pending_writes: Arc::new(pending_writes),
            spool: Arc::new(spool),
            clock,
            reads: Arc::default(),
            counters: Arc::default(),
            tasks,
        };
        let engine = Self(Arc::new(Running {
            core: ArcSwap::from_pointee(core),
            topology_version: 0.into(),
            providers: providers.into(),
            restart_needed: Default::default(),
            node,
            data_dir_fault: Default::default(),
            background: Default::default(),
            copy_job: Default::default(),
            stopping: false.into(),
            started: Instant::now(),
        }));
        let providers = engine.0.providers.lock();
        engine.connect_sinks(&providers);
        engine.start(providers.stores.iter());
        drop(providers);
        Ok(engine)
    }

    /// Runs `task` until it ends or the engine stops.
    pub(super) fn spawn_background(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut background = self.0.background.lock();
        while background.try_join_next().is_some() {}
        background.spawn_on(task.boxed(), &self.core().tasks.runtime);
    }

    pub(crate) fn ready(&self) -> Result<(), Error> {
        let core = self.core();
        let mut writable = core.volumes.iter().filter(|it| !it.info.read_only).peekable();
        let fault = if self.0.stopping.load(SeqCst) {
            Some("the cache is stopping".into())
        } else if !core.volumes.iter().any(|volume| volume.reads.is_closed()) {
            Some("every tier is down".into())
        } else if writable.peek().is_some()
            && writable.all(|volume| !volume.is_remote() && !volume.writes.is_closed())
        {
            Some("no tier takes writes".into())
        } else {
            self.0.data_dir_fault.lock().clone().or(core.journal.obstacle())
        };
        fault.map_or(Ok(()), |fault| Err(Error::Unavailable(fault)))
    }

    pub(crate) async fn drain(&self) -> Result<(), Error> {
        let core = self.core();
        let runtime = core.tasks.runtime.clone();
        let is_stopping = self.0.stopping.load(SeqCst);
        let drained = runtime.spawn(timeout(DRAIN_TIMEOUT, async move {
            core.tasks.idle().await;
            core.finish_writes(is_stopping).await;
            let replays =
                core.volumes.iter().map(|volume| volume.replay_invalidations(&core.fence));
            let limit = if is_stopping { STOP_REPLAY_TIMEOUT } else { Duration::MAX };
            let _ = timeout(limit, join_all(replays)).await;
            for watcher in core.policy.watchers.clone() {
                let _ = tokio::task::spawn_blocking(move || watcher.flush()).await;
            }
        }));
        let late = |_| Error::Unavailable(format!("work is still queued after {DRAIN_TIMEOUT:?}"));
        drained.await?.map_err(late)
    }

    /// Demotes what only memory holds, finishes queued work and closes the providers.
    pub(crate) async fn close(&self) {
        self.close_within(STOP_TIMEOUT).await;
    }

    pub(super) async fn close_within(&self, limit: Duration) {
        if self.0.stopping.swap(true, SeqCst) {
            return;
        }
        let deadline = tokio::time::Instant::now() + limit;
        if timeout_at(deadline, self.demote_memory()).await.is_err() {
            tracing::warn!("stopping before everything in memory was demoted");
        }
        if !matches!(timeout_at(deadline, self.drain()).await, Ok(Ok(()))) {
            tracing::warn!(
                "stopping with work still queued; the journal keeps it from going stale"
            );
        }
        let mut background = std::mem::take(&mut *self.0.background.lock());
        background.shutdown().await;
        let core = self.core();
        reconfigure::close_now(&core, core.volumes.select(|_| true)).await;
        self.save(Durability::Power).await;
        if let Err(error) = self.0.node.unlock() {
            tracing::warn!("cannot unlock data_dir: {error}");
        }
    }

    async fn keep_time(self) {
        loop {
            self.core().clock.catch_up();
            self.save(Durability::Process).await;
            sleep(SAVE_INTERVAL).await;
            let engine = self.clone();
            let _ = tokio::task::spawn_blocking(move || engine.check_data_dir()).await;
        }
    }

    /// Saves the time, and the confirmations that no request had to wait for.
    async fn save(&self, sync: Durability) {
        let core = self.core();
        let node = Arc::clone(&self.0.node);
        let clock = Arc::clone(&core.clock);
        let saved = core.tasks.runtime.spawn_blocking(move || {
            node.save(|saved| {
                saved.version = clock.high_water();
                saved.time = clock.now();
            })
        });
        if let Err(error) = saved.await.unwrap_or_else(|panic| Err(io::Error::from(panic))) {
            tracing::warn!("cannot write the node file in data_dir: {error}");
        }
        let journal = &core.journal;
        if (journal.has_unwritten() || sync == Durability::Power && journal.has_pending())
            && let Err(error) = journal.flush(sync).await
        {
            tracing::warn!("{error}");
        }
    }
}
