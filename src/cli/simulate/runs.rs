//! From the flags to the caches that are replayed side by side.

use std::collections::BTreeSet;
use std::str::FromStr;
use std::time::Duration;

use terrace_tiers::model::EvictionModel;

use super::Args;
use crate::config::{Config, parse_size};
use crate::console::{CommandError, Result};
use crate::engine::config::{ALGORITHMS, Catalog, EngineSetup};
use crate::server::setup::{Features, Setup};
use crate::simulation::{LIVE, SimulatedCache, Trial};

const MAX_RUNS: usize = 256;
const RANGE_STEPS: i32 = 8;

pub(super) struct Replay {
    pub cache: SimulatedCache,
    /// The swept tier's capacity.
    pub capacity: Option<u64>,
    /// The hit ratio so far, by reads.
    pub curve: Vec<(u64, f64)>,
}

pub(super) struct Lineup {
    pub runs: Vec<Replay>,
    pub default_ttl: Option<Duration>,
    pub max_object_size: u64,
    /// Whether the config makes objects expire.
    pub expires: bool,
}

#[derive(Clone)]
pub(super) struct Sweep {
    pub tier: String,
    /// Empty for a range around the tier's own capacity.
    sizes: Vec<u64>,
}

impl FromStr for Sweep {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let size = |text: &str| match parse_size(text) {
            Ok(0) => Err("a capacity must be above zero".to_owned()),
            size => size.map_err(|cause| format!("{text:?} {cause}")),
        };
        let (tier, sizes) = text.split_once('=').unwrap_or((text, ""));
        let mut sizes = match sizes.split_once("..") {
            Some((least, most)) => spread(size(least)?, size(most)?),
            None => sizes.split_terminator(',').map(size).collect::<std::result::Result<_, _>>()?,
        };
        sizes.sort_unstable();
        sizes.dedup();
        Ok(Self { tier: tier.to_owned(), sizes })
    }
}

/// Sizes from `least` to `most`, each the same multiple of the one before.
fn spread(least: u64, most: u64) -> Vec<u64> {
    let step = (most as f64 / least as f64).powf(1.0 / f64::from(RANGE_STEPS));
    (0..=RANGE_STEPS).map(|n| (least as f64 * step.powi(n)).round() as u64).collect()
}

impl Lineup {
    pub fn new(config: &Config, args: &Args) -> Result<Self> {
        let text = config.read()?;
        let parse = |policy: Option<&str>| {
            let mut features = Features::default();
            features.catalog.tried_policy = policy.map(Into::into);
            Ok(Setup::parse(config, &text, &features, None)?.engine)
        };
        let setup = parse(None)?;
        let names = match &args.compare {
            Some(names) if names.is_empty() => rivals(&setup),
            Some(names) => names.clone(),
            None => vec![setup.policy.name.clone()],
        };
        let sweep = args.sweep.as_ref().map(|sweep| capacities(sweep, &setup)).transpose()?;
        let sweep = sweep.unwrap_or_else(|| vec![(None, setup.simulation.stores.clone())]);
        if names.len() * sweep.len() > MAX_RUNS {
            return Err(CommandError::usage(format_args!(
                "that is over {MAX_RUNS} runs; ask for fewer"
            )));
        }
        let mut runs = Vec::new();
        for (capacity, stores) in &sweep {
            for name in &names {
                // Each run needs an oracle with no history.
                let trial = trial(name.trim(), &parse)?;
                let cache = SimulatedCache::new(trial, &setup.topology, stores, args.payload_only);
                runs.push(Replay { cache, capacity: *capacity, curve: Vec::new() });
            }
        }
        let default_ttl = setup.policy.default_ttl;
        let expires =
            default_ttl.is_some() || setup.simulation.stores.iter().any(|s| s.max_ttl.is_some());
        let max_object_size =
            if args.payload_only { u64::MAX } else { setup.policy.max_object_size };
        Ok(Self { runs, default_ttl, max_object_size, expires })
    }
}

/// With one tier there is nothing to place, so the evictions are compared.
fn rivals(setup: &EngineSetup) -> Vec<String> {
    let is_memory =
        matches!(setup.simulation.stores[0].options.eviction, EvictionModel::Memory(..));
    if setup.topology.tiers().len() == 1 && is_memory {
        let evicting = ALGORITHMS.iter().filter(|(name, _)| *name != "none");
        return evicting.map(|(name, _)| name.to_string()).collect();
    }
    let others = ["inclusive", "cascade", "frequency", "adaptive"].into_iter();
    let shadows = setup.simulation.trials.iter().map(|trial| trial.name.as_str());
    let all = [setup.policy.name.as_str()].into_iter();
    let mut seen = BTreeSet::from([LIVE]);
    all.chain(others).chain(shadows).filter(|&name| seen.insert(name)).map(Into::into).collect()
}

/// A shadow, or a policy, an eviction, or both joined by `+`.
fn trial(
    name: &str,
    parse: &impl Fn(Option<&str>) -> crate::config::Result<EngineSetup>,
) -> Result<Trial> {
    let shadows = parse(None)?.simulation.trials;
    let mut known: Vec<_> = shadows.iter().map(|trial| trial.name.clone()).collect();
    if let Some(shadow) = shadows.into_iter().find(|trial| trial.name == name) {
        return Ok(shadow);
    }
    let policies = Catalog::default().policies;
    let mut policy = None;
    let mut eviction = None;
    for part in name.split('+').map(|part| part.to_lowercase().replace('-', "")) {
        if let Some((_, algorithm)) = ALGORITHMS.iter().find(|(name, _)| *name == part) {
            eviction = Some(*algorithm);
        } else if policies.contains_key(&part) {
            policy = Some(part);
        } else {
            known.extend(policies.into_keys().chain(ALGORITHMS.iter().map(|a| a.0.to_owned())));
            let known = known.join(", ");
            return Err(CommandError::usage(format_args!(
                "--compare has no {part:?}; choose from {known}"
            )));
        }
    }
    let policy = parse(policy.as_deref())?.policy;
    Ok(Trial { name: name.to_owned(), policy: policy.name, oracle: policy.oracle, eviction })
}

type Point = (Option<u64>, Vec<crate::simulation::SimulatedStore>);

/// The stores at each size of the swept tier. Its volumes keep their shares.
fn capacities(sweep: &Sweep, setup: &EngineSetup) -> Result<Vec<Point>> {
    let tiers = setup.topology.tiers();
    let stores = &setup.simulation.stores;
    let tier = tiers.iter().find(|tier| tier.name == sweep.tier).ok_or_else(|| {
        let names: Vec<_> = tiers.iter().map(|tier| tier.name.as_str()).collect();
        CommandError::usage(format_args!(
            "no tier is named {:?}; sweep {}",
            sweep.tier,
            names.join(" or ")
        ))
    })?;
    let own = tier.volumes.iter().map(|id| stores[id].options.capacity).sum::<Option<u64>>();
    let own = own.ok_or_else(|| {
        CommandError::usage(format_args!(
            "{} has no capacity to vary; sweep another tier",
            tier.name
        ))
    })?;
    let sizes = match sweep.sizes.is_empty() {
        true => spread(own.div_ceil(16), own.saturating_mul(16)),
        false => sweep.sizes.clone(),
    };
    let point = |size: u64| {
        let mut stores = stores.clone();
        for id in tier.volumes.iter() {
            let share = |bytes| (u128::from(bytes) * u128::from(size) / u128::from(own)) as u64;
            stores[id].options.capacity = stores[id].options.capacity.map(share);
        }
        (Some(size), stores)
    };
    Ok(sizes.into_iter().map(point).collect())
}
