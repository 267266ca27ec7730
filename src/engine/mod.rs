//! The mechanism: reads, writes and copies, as the oracle directs.
//!
//! [`fence`] keeps copies from undoing changes, and [`journal`] does the same for changes that a
//! provider has not confirmed. docs/internals/architecture.md follows a request through the rest.

mod audit;
mod breaker;
mod budget;
mod bulk;
mod clock;
mod commit;
pub(crate) mod config;
mod courier;
mod demotion;
mod error;
mod fence;
mod fill;
mod flight;
mod handover;
mod inspect;
mod journal;
mod lifecycle;
mod node;
mod origin;
mod placement;
mod ranges;
mod read;
mod report;
mod request;
mod retime;
mod settings;
mod settle;
mod slot;
mod spool;
mod stats;
mod tally;
#[cfg(test)]
mod tests;
mod verify;
mod walk;
pub(crate) mod wire;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use arc_swap::ArcSwap;
use terrace_oracle::{IdSet, Topology};
use tokio::runtime::Handle;
use tokio::task::{JoinHandle, JoinSet};

pub(crate) use audit::audit;
pub(crate) use error::{Error, Failure, OpenError};
pub(crate) use handover::Staged;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) use journal::fuzz;
pub(crate) use origin::{Origin, OriginMode};
pub(crate) use report::{
    CopyJob, CopyState, CopyStats, Explanation, Listing, Location, Stats, TierPlan, TierStats,
};
pub(crate) use request::{Change, Condition, Get, Hit, Lookup, Put, Source, Tags, Ttl};
pub(crate) use settings::{
    Limits, OpenProvider, Policy, ProviderSpec, ReadMode, Settings, Unreachable,
};

/// A running cache. Cheap to clone.
#[derive(Clone)]
pub(crate) struct Engine(Arc<Core>);

struct Core {
    topology: Topology,
    /// One for each volume.
    slots: Vec<slot::Slot>,
    policy: ArcSwap<Policy>,
    fence: Arc<fence::Fence>,
    journal: Arc<journal::Journal>,
    spool: spool::Spool,
    clock: Arc<clock::SteadyClock>,
    node: Arc<node::NodeFile>,
    tally: tally::Tally,
    /// One unit for each task that a drain waits for.
    work: Arc<budget::Budget>,
    /// Runs all work that must outlive its request, and so the front ends' own threads.
    runtime: Handle,
    upkeep: parking_lot::Mutex<JoinSet<()>>,
    copy_job: parking_lot::Mutex<Option<CopyJob>>,
    /// Set in a cluster.
    owns: std::sync::OnceLock<handover::Owns>,
    stopping: AtomicBool,
    started: Instant,
}

impl Core {
    fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let counted = self.work.take(1);
        self.runtime.spawn(async move {
            let output = task.await;
            drop(counted);
            output
        })
    }

    /// The volumes whose slots pass `keep`.
    fn volumes(&self, keep: impl Fn(&slot::Slot) -> bool) -> IdSet {
        (0..self.slots.len()).filter(|&volume| keep(&self.slots[volume])).collect()
    }

    /// `volumes`, best tier first.
    fn ranked(&self, volumes: IdSet) -> impl Iterator<Item = usize> {
        self.topology.tiers().iter().flat_map(move |tier| tier.volumes.intersection(volumes).iter())
    }
}

impl Engine {
    /// Replaces the policy. Requests in flight finish under the one that they began with.
    pub(crate) fn set_policy(&self, policy: Policy) {
        self.0.policy.store(Arc::new(policy));
    }

    pub(crate) fn topology(&self) -> &Topology {
        &self.0.topology
    }

    pub(crate) fn tier_name(&self, source: Source) -> &str {
        match source {
            Source::Volume(volume) => {
                &self.topology().tiers()[self.topology().tier_of(volume)].name
            }
            Source::Origin => origin::NAME,
        }
    }
}
