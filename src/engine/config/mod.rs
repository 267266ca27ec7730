//! The sections of the config that set up the engine.
//!
//! A new provider type is a line in [`providers`], and a new policy one in [`policies`].

mod figures;
mod limits;
mod policies;
mod providers;
mod shadows;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use terrace_oracle::Topology;
use terrace_tiers::Timestamp;

use super::{Assignment, Limits, Policy, RunningProviders, Settings};
use crate::config::{Result, Section};
use crate::simulation;
use policies::ReadPolicy;
pub use providers::ProviderSettings;
pub(crate) use providers::{ALGORITHMS, ReadProvider, check_name, never_evicts};

/// The provider types and policies that a config may name.
pub(crate) struct Catalog {
    pub providers: BTreeMap<String, ReadProvider>,
    pub policies: BTreeMap<String, ReadPolicy>,
    /// For a simulation: the policy to build from the keys of `[oracle]`, in place of its own.
    pub tried_policy: Option<String>,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            providers: providers::built_in(),
            policies: policies::built_in(),
            tried_policy: None,
        }
    }
}

/// What a config asks of the engine, checked and not yet opened.
pub(crate) struct EngineSetup {
    pub settings: Settings,
    /// Which volume each of the providers is.
    pub assignment: Assignment,
    pub policy: Policy,
    /// The tiers that policies were built for.
    pub topology: Topology,
    /// Equal for two configs whose oracles are set up alike.
    pub oracle_digest: u64,
    pub simulation: simulation::SimulationSettings,
    /// The folders of the disk tiers.
    pub disks: Vec<PathBuf>,
}

/// A reload passes the `running` providers, so that those which stay keep their ids.
pub(crate) fn read(
    root: &mut Section<'_>,
    catalog: &Catalog,
    running: Option<&RunningProviders>,
    limits: Limits,
) -> Result<EngineSetup> {
    let data_dir = root.path("data_dir")?.unwrap_or_else(|| root.folder().join("terrace-data"));
    let data_dir = running.map_or(data_dir, |running| running.data_dir.clone());
    let mut providers = providers::read(root, catalog, &data_dir)?;
    let assignment = providers.assign(running).map_err(|cause| root.error("provider", cause))?;
    let miss = figures::read_miss(root)?;
    let topology = providers.topology.with_miss(running.map_or(miss, |running| running.miss));
    let (mut policy, oracle_digest, live) = policies::read(root, catalog, &topology)?;
    policy.origins = crate::origin::config::read(root)?;
    // An oracle, and what it has learned, is good for one topology.
    let hasher = BuildHasherDefault::<DefaultHasher>::new();
    let oracle_digest = hasher.hash_one((oracle_digest, format!("{topology:?}")));
    let (shadows, shadows_digest) = shadows::read(root, catalog, &topology)?;
    let live = live.filter(|_| !shadows.is_empty());
    let stores = format!("{:?}", providers.stores);
    let simulation = simulation::SimulationSettings {
        stores: providers.stores,
        trials: live.into_iter().chain(shadows).collect(),
        trials_digest: hasher.hash_one((shadows_digest, oracle_digest, stores)),
        log: simulation::config::read_access_log(root, &data_dir, &topology)?,
    };
    let wall_clock = Arc::new(|| Timestamp::from(SystemTime::now()));
    let settings = Settings { data_dir, providers: providers.specs, miss, limits, wall_clock };
    Ok(EngineSetup {
        settings,
        assignment,
        policy,
        topology,
        oracle_digest,
        simulation,
        disks: providers.disks,
    })
}

/// The entries of a catalog, as choices.
fn choices<T>(entries: &BTreeMap<String, T>) -> Vec<(&str, (&str, &T))> {
    entries.iter().map(|(name, entry)| (name.as_str(), (name.as_str(), entry))).collect()
}
