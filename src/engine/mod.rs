//! The mechanism: reads, writes and copies, as the oracle directs.
//!
//! [`fence`] keeps copies from undoing changes, and [`journal`] does the same for changes that a
//! provider has not confirmed. docs/internals/architecture.md follows a request through the rest.

mod budget;
mod clock;
pub(crate) mod config;
mod copy;
mod error;
mod fence;
mod handover;
mod health;
mod journal;
mod lifecycle;
mod pending_writes;
mod placement;
pub(crate) mod purge;
mod read;
mod reconfigure;
mod request;
mod safeguard;
mod settings;
mod spool;
mod stats;
mod tasks;
#[cfg(test)]
mod tests;
mod volume;
mod warm;
pub(crate) mod wire;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Acquire};
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use terrace_oracle::Topology;
use tokio::task::JoinSet;

pub(crate) use error::{Error, Failure, OpenError};
pub(crate) use handover::{Ownership, Staged};
pub(crate) use journal::audit;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) use journal::fuzz;
pub(crate) use pending_writes::{PENDING_WRITE_LIFETIME, UpstreamWrite};
pub(crate) use purge::PurgeReach;
pub(crate) use read::parts::{HitParts, LEAST_FILE_BYTES, Part};
pub(crate) use reconfigure::{Assignment, RunningProviders};
pub(crate) use request::{
    Change, Condition, Get, Hit, Lookup, Put, Source, Tags, Ttl, modified_at,
};
pub(crate) use settings::{
    Limits, OpenProvider, Policy, ProviderSpec, ReadMode, Settings, StoreConfig, Unreachable,
};
pub(crate) use stats::report::VolumeStats;
pub(crate) use stats::report::{
    CopyJob, CopyState, CopyStats, Explanation, Listing, Location, OriginCopy, OriginState, Stats,
    TierPlan, TierStats,
};
pub(crate) use warm::Warmed;

/// A running cache. Cheap to clone.
#[derive(Clone)]
pub(crate) struct Engine(Arc<Running>);

/// The current [`Core`], and what requests have no need of.
struct Running {
    core: ArcSwap<Core>,
    topology_version: AtomicU64,
    providers: Mutex<reconfigure::OpenProviders>,
    /// The changed keys of the config that only a restart applies.
    restart_needed: Mutex<Vec<String>>,
    node: Arc<journal::NodeFile>,
    /// Why `data_dir` could not be made again after it was removed.
    data_dir_fault: Mutex<Option<String>>,
    /// Health checks and other loops. A stop ends them, and a drain does not wait for them.
    background: Mutex<JoinSet<()>>,
    copy_job: Mutex<Option<CopyJob>>,
    stopping: AtomicBool,
    started: Instant,
}

/// What a request works with. A reload makes a new one, so a request sees a policy together with
/// the volumes that it was built for. The fields after `copies` last for the whole run.
#[derive(Clone)]
struct Core {
    policy: Arc<Policy>,
    volumes: Arc<volume::Volumes>,
    copies: Arc<copy::CopyQueue>,
    fence: Arc<fence::Fence>,
    journal: Arc<journal::Journal>,
    purges: Arc<purge::Purges>,
    pending_writes: Arc<pending_writes::PendingWrites>,
    spool: Arc<spool::Spool>,
    clock: Arc<clock::SteadyClock>,
    reads: Arc<read::ReadState>,
    counters: Arc<stats::Counters>,
    tasks: tasks::Tasks,
}

impl Engine {
    fn core(&self) -> Arc<Core> {
        self.0.core.load_full()
    }

    /// Replaces the policy. Requests in flight finish under the one that they began with.
    #[cfg(test)]
    fn set_policy(&self, policy: Policy) {
        let policy = Arc::new(policy);
        self.0.core.rcu(|core| Core { policy: Arc::clone(&policy), ..Core::clone(core) });
    }

    /// The tiers as they are now. A volume keeps its id for as long as it stays in the config.
    pub(crate) fn topology(&self) -> Arc<Topology> {
        Arc::clone(&self.0.core.load().volumes.topology)
    }

    /// A number that changes whenever [`topology`](Self::topology) does, and is cheaper to get.
    pub(crate) fn topology_version(&self) -> u64 {
        self.0.topology_version.load(Acquire)
    }

    /// The name of the tier that served, or `origin`.
    pub(crate) fn tier_name(&self, source: Source) -> String {
        match source {
            Source::Volume(volume) => self.0.core.load().volumes.tier_name(volume).to_owned(),
            Source::Origin => crate::origin::NAME.to_owned(),
        }
    }
}
