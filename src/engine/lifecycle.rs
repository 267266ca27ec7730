//! Starting, keeping up and stopping the engine.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures::future::join_all;
use terrace_oracle::Topology;
use terrace_tiers::{Clock, Context, Durability, Version};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::budget::Budget;
use super::clock::SteadyClock;
use super::demotion::Sink;
use super::fence::Fence;
use super::journal::Journal;
use super::node::{self, NodeFile};
use super::slot::{Slot, within};
use super::spool::Spool;
use super::tally::Tally;
use super::{Core, Engine, Error, OpenError, Policy, Settings};

const TICK: Duration = Duration::from_millis(250);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);

impl Engine {
    /// Opens every provider. The current runtime then runs the engine's background work.
    pub(crate) async fn open(settings: Settings, policy: Policy) -> Result<Self, OpenError> {
        let (runtime, path) = (Handle::current(), settings.data_dir.display().to_string());
        let opened = tokio::task::spawn_blocking(move || Core::open(settings, policy, runtime));
        let core =
            opened.await.map_err(|panic| OpenError::DataDir { path, cause: panic.into() })??;
        let mut upkeep = core.upkeep.lock();
        upkeep.spawn(Arc::clone(&core).keep_time());
        for volume in 0..core.slots.len() {
            upkeep.spawn(Arc::clone(&core).tend(volume));
        }
        drop(upkeep);
        Ok(Self(core))
    }

    pub(crate) fn ready(&self) -> Result<(), Error> {
        if self.0.stopping.load(SeqCst) {
            Err(Error::Unavailable("the cache is stopping".into()))
        } else if self.0.volumes(|slot| slot.reads.is_closed()).is_empty() {
            Err(Error::Unavailable("every tier is down".into()))
        } else {
            Ok(())
        }
    }

    pub(crate) async fn drain(&self) -> Result<(), Error> {
        let core = Arc::clone(&self.0);
        let drained = self.0.runtime.spawn(timeout(DRAIN_TIMEOUT, async move {
            core.work.idle().await;
            join_all((0..core.slots.len()).map(|volume| core.settle_due(volume))).await;
            for watcher in core.policy.load_full().watchers.clone() {
                let _ = core.runtime.spawn_blocking(move || watcher.flush()).await;
            }
        }));
        let late = |_| Error::Unavailable(format!("work is still queued after {DRAIN_TIMEOUT:?}"));
        drained.await?.map_err(late)
    }

    /// Demotes what only memory holds, finishes queued work and closes the providers.
    pub(crate) async fn close(&self) {
        let core = &self.0;
        if core.stopping.swap(true, SeqCst) {
            return;
        }
        if timeout(CLOSE_TIMEOUT, core.demote_memory()).await.is_err() {
            tracing::warn!("stopping before everything in memory was demoted");
        }
        if let Err(error) = self.drain().await {
            tracing::warn!("stopping although {error}");
        }
        let mut upkeep = std::mem::take(&mut *core.upkeep.lock());
        upkeep.shutdown().await;
        for slot in &core.slots {
            if let Err(error) = within(CLOSE_TIMEOUT, slot.provider.close()).await {
                tracing::warn!(
                    tier = slot.volume.name,
                    cause = error.to_string(),
                    "closing failed"
                );
            }
        }
        core.save(Durability::Power).await;
        if let Err(error) = core.node.unlock() {
            tracing::warn!("cannot unlock data_dir: {error}");
        }
    }
}

impl Core {
    fn open(settings: Settings, policy: Policy, runtime: Handle) -> Result<Arc<Self>, OpenError> {
        let Settings { data_dir, providers, miss, limits, wall_clock } = settings;
        let bad_dir = |cause| OpenError::DataDir { path: data_dir.display().to_string(), cause };
        let node = Arc::new(NodeFile::open(&data_dir).map_err(bad_dir)?);
        let saved = node.saved();
        let not_before = saved.not_before(wall_clock.now());
        let clock = Arc::new(SteadyClock::new(wall_clock, not_before, saved.id));
        clock.witness(Version { time: saved.versions_after(), node: saved.id });
        let spool = Spool::open(&data_dir, limits.spool, runtime.clone()).map_err(bad_dir)?;

        let (mut slots, mut sinks, mut remotes) = (Vec::new(), Vec::new(), 0);
        for (volume, spec) in providers.into_iter().enumerate() {
            let sink = Arc::new(Sink::new(volume));
            let context = Context::new(&spec.name, clock.clone(), sink.clone());
            let slot = Slot::open(spec, context, limits, remotes).map_err(OpenError::Provider)?;
            remotes += usize::from(slot.is_remote());
            slots.push(slot);
            sinks.push(sink);
        }
        let topology =
            Topology::new(slots.iter().map(|slot| slot.volume.clone()).collect())?.with_miss(miss);
        let names: Vec<_> =
            slots.iter().map(|slot| (&*slot.volume.name, slot.is_remote())).collect();
        let journal = Journal::open(&data_dir, &node, &names, limits.journal, clock.next_version());
        let core = Arc::new(Self {
            tally: Tally::new(topology.tiers().len()),
            topology,
            journal: Arc::new(journal.map_err(bad_dir)?),
            slots,
            policy: ArcSwap::from_pointee(policy),
            fence: Arc::new(Fence::new(remotes + 1)),
            spool,
            clock,
            node,
            work: Budget::new(u64::MAX),
            runtime,
            upkeep: Default::default(),
            copy_job: Default::default(),
            owns: Default::default(),
            stopping: false.into(),
            started: Instant::now(),
        });
        sinks.iter().for_each(|sink| sink.connect(&core));
        Ok(core)
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            self.clock.catch_up();
            self.save(Durability::Process).await;
            sleep(node::SAVE_INTERVAL).await;
        }
    }

    /// Saves the time, and the settled notes that no request had to wait for.
    async fn save(self: &Arc<Self>, sync: Durability) {
        let core = Arc::clone(self);
        let saved = self.runtime.spawn_blocking(move || {
            core.node.save(|saved| {
                (saved.version, saved.time) = (core.clock.high_water(), core.clock.now())
            })
        });
        if let Err(error) = saved.await.unwrap_or_else(|panic| Err(io::Error::from(panic))) {
            tracing::warn!("cannot write the node file in data_dir: {error}");
        }
        if (self.journal.has_unwritten() || sync == Durability::Power && self.journal.has_notes())
            && let Err(error) = self.journal.flush(sync).await
        {
            tracing::warn!("{error}");
        }
    }

    /// Takes a sick provider back, and replays the invalidations that it missed.
    async fn tend(self: Arc<Self>, volume: usize) {
        let slot = &self.slots[volume];
        if slot.is_remote() {
            slot.probe().await;
        }
        loop {
            slot.sample();
            sleep(TICK).await;
            if !slot.is_up() {
                slot.probe().await;
            }
            self.settle_due(volume).await;
        }
    }
}
