//! Starting and stopping the engine, and the loops that run in between.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures::future::join_all;
use terrace_oracle::{Topology, Volume};
use terrace_tiers::{Clock, Context, Durability, Medium, Version};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::clock::SteadyClock;
use super::copy::{CopyQueue, DemotionSink};
use super::fence::Fence;
use super::journal::{Journal, NodeFile, SAVE_INTERVAL};
use super::pending_writes::PendingWrites;
use super::purge::Purges;
use super::spool::Spool;
use super::tasks::Tasks;
use super::volume::{VolumeHandle, Volumes, within};
use super::{Core, Engine, Error, Failure, OpenError, Policy, Running, Settings};

const HEALTH_INTERVAL: Duration = Duration::from_millis(250);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);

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
        for volume in engine.core().volumes.iter() {
            engine.spawn_background(engine.clone().check_health(volume.id));
        }
        Ok(engine)
    }

    fn load(settings: Settings, policy: Policy, runtime: Handle) -> Result<Self, OpenError> {
        let Settings { data_dir, mut providers, miss, limits, wall_clock } = settings;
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

        let mut stores = Vec::new();
        let mut sinks = Vec::new();
        for (id, spec) in providers.iter_mut().enumerate() {
            let sink = Arc::new(DemotionSink::new(id));
            let context = Context::new(&spec.name, clock.clone(), sink.clone());
            let failed = |cause| Failure { provider: spec.name.clone(), cause };
            let open = std::mem::replace(&mut spec.open, Box::new(|_| Err(super::volume::down())));
            stores.push(open(context).map_err(failed).map_err(OpenError::Provider)?);
            sinks.push(sink);
        }
        let names: Vec<_> = providers
            .iter()
            .zip(&stores)
            .map(|(spec, store)| (&*spec.name, store.profile().medium == Medium::Remote))
            .collect();
        let journal = Journal::open(&data_dir, &node, &names, limits.journal, clock.next_version());
        let journal = journal.map_err(bad_dir)?;
        let handles: Vec<_> = stores
            .into_iter()
            .enumerate()
            .map(|(id, store)| {
                VolumeHandle::new(id, &providers[id], store, journal.log(id), &purges, limits)
            })
            .collect();
        let topology = Topology::new(handles.iter().map(|volume| volume.info.clone()).collect())?;
        let volumes = Arc::new(Volumes::new(topology.with_miss(miss), handles));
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
            node,
            background: Default::default(),
            copy_job: Default::default(),
            stopping: false.into(),
            started: Instant::now(),
        }));
        sinks.iter().for_each(|sink| sink.connect(&engine));
        Ok(engine)
    }

    /// Runs `task` until it ends or the engine stops.
    pub(super) fn spawn_background(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut background = self.0.background.lock();
        while background.try_join_next().is_some() {}
        background.spawn_on(task, &self.core().tasks.runtime);
    }

    pub(crate) fn ready(&self) -> Result<(), Error> {
        if self.0.stopping.load(SeqCst) {
            Err(Error::Unavailable("the cache is stopping".into()))
        } else if !self.core().volumes.iter().any(|volume| volume.reads.is_closed()) {
            Err(Error::Unavailable("every tier is down".into()))
        } else {
            Ok(())
        }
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
            join_all(replays).await;
            for watcher in core.policy.watchers.clone() {
                let _ = tokio::task::spawn_blocking(move || watcher.flush()).await;
            }
        }));
        let late = |_| Error::Unavailable(format!("work is still queued after {DRAIN_TIMEOUT:?}"));
        drained.await?.map_err(late)
    }

    /// Demotes what only memory holds, finishes queued work and closes the providers.
    pub(crate) async fn close(&self) {
        if self.0.stopping.swap(true, SeqCst) {
            return;
        }
        if timeout(CLOSE_TIMEOUT, self.demote_memory()).await.is_err() {
            tracing::warn!("stopping before everything in memory was demoted");
        }
        if let Err(error) = self.drain().await {
            tracing::warn!("stopping although {error}");
        }
        let mut background = std::mem::take(&mut *self.0.background.lock());
        background.shutdown().await;
        for volume in self.core().volumes.iter() {
            if let Err(error) = within(CLOSE_TIMEOUT, volume.provider.close()).await {
                let cause = error.to_string();
                tracing::warn!(tier = volume.info.name, cause, "closing failed");
            }
        }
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

    /// Takes an unhealthy provider back, and replays the invalidations that it missed.
    async fn check_health(self, id: usize) {
        let core = self.core();
        let volume = core.volumes[id].clone();
        let fence = Arc::clone(&core.fence);
        drop(core);
        if volume.is_remote() {
            volume.probe().await;
        }
        loop {
            volume.sample_load();
            sleep(HEALTH_INTERVAL).await;
            if !volume.is_up() {
                volume.probe().await;
            }
            self.core().retry_writes(id);
            volume.replay_invalidations(&fence).await;
        }
    }
}
