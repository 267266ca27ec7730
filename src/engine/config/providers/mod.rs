//! `[[provider]]`: the keys of every type, and the list of types.

mod blob;
mod disk;
mod layout;
mod memory;
mod redis;
mod sizes;
#[cfg(feature = "sql")]
mod sql;

#[cfg(not(feature = "sql"))]
mod sql {
    pub(super) use self::{left_out as read_mysql, left_out as read_sqlite};
    use super::{OpenProvider, ProviderSettings, Result, Section};

    pub(super) fn left_out(
        section: &mut Section<'_>,
        _: &mut ProviderSettings,
    ) -> Result<OpenProvider> {
        Err(section.error("type", "was left out of this build; build with the cargo feature `sql`"))
    }
}

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use terrace_oracle::{Topology, TopologyError, Volume};
use terrace_tiers::Resize;
use terrace_tiers::model::{EvictionModel, ModelOptions};

pub(crate) use self::memory::ALGORITHMS;
use super::{Catalog, choices};
use crate::config::{Config, Result, Section};
use crate::engine::{
    Assignment, OpenProvider, ProviderSpec, PurgeReach, RunningProviders, StoreConfig,
};
use crate::simulation::SimulatedStore;

/// Reads one type's own keys, and opens nothing. It may fill in the type's default capacity.
type Read = fn(&mut Section<'_>, &mut ProviderSettings) -> Result<OpenProvider>;

#[rustfmt::skip]
const TYPES: &[(&str, Read)] = &[
    ("disk", disk::read),
    ("file", blob::read_file),
    ("memory", memory::read),
    ("mysql", sql::read_mysql),
    ("redis", redis::read),
    ("s3", blob::read_s3),
    ("sqlite", sql::read_sqlite),
    ("swift", blob::read_swift),
];

/// The keys that the engine applies or enforces itself. The others say how a store is opened.
const ENGINE_KEYS: &[&str] = &[
    "capacity",
    "default_ttl",
    "latency",
    "max_concurrency",
    "max_items",
    "max_object_size",
    "max_ttl",
    "name",
    "quality",
    "read_cost",
    "read_only",
    "timeout",
    "type",
    "weight",
    "write_cost",
    "write_cost_per_gib",
    "write_timeout",
];

const DEFAULT_PROVIDERS: &str = r#"provider = [
    { name = "ram", type = "memory", quality = 400 },
    { name = "disk", type = "disk", quality = 300 },
]"#;

pub(crate) type ReadProvider =
    Box<dyn Fn(&mut Section<'_>, &mut ProviderSettings) -> Result<OpenProvider> + Send + Sync>;

/// The keys of every `[[provider]]` that the store itself needs. The engine enforces the others.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ProviderSettings {
    /// Its `name`: letters, digits, `-`, `_` and `.`, and so safe in a path.
    pub name: String,
    /// Its budget in bytes.
    pub capacity: Option<u64>,
    /// The most objects that it may hold.
    pub max_items: Option<u64>,
    /// The largest body that it should take.
    pub max_object_size: Option<u64>,
    /// Whether it is never changed.
    pub read_only: bool,
    /// The config's `data_dir`.
    pub data_dir: PathBuf,
    /// Whether other programs read it too, in their own layout.
    pub(crate) is_foreign: bool,
    /// A disk tier's folder.
    folder: Option<PathBuf>,
    /// How a simulation makes room in it.
    pub(crate) eviction: EvictionModel,
}

pub(super) fn built_in() -> BTreeMap<String, ReadProvider> {
    TYPES.iter().map(|&(name, read)| (name.to_owned(), Box::new(read) as ReadProvider)).collect()
}

/// Every `[[provider]]`, in the order of the file.
pub(super) struct Providers {
    pub specs: Vec<ProviderSpec>,
    /// How a simulation models each.
    pub stores: Vec<SimulatedStore>,
    /// The tiers that they will form.
    pub topology: Topology,
    /// The folders of the disk tiers.
    pub disks: Vec<PathBuf>,
}

impl Providers {
    /// Gives the providers their ids, and puts the topology and the simulated stores in that order.
    pub fn assign(
        &mut self,
        running: Option<&RunningProviders>,
    ) -> Result<Assignment, TopologyError> {
        let Some(running) = running else { return Ok(Assignment::in_order(self.specs.len())) };
        let assignment = running.assign(&mut self.specs)?;
        let mut volumes = self.topology.volumes().to_vec();
        volumes.iter_mut().zip(&self.specs).for_each(|(it, spec)| it.read_only = spec.read_only);
        self.topology = Topology::new(volumes)?.with_ids(&assignment.ids, assignment.id_count);
        let eviction = EvictionModel::Remote { evicts: false };
        let options =
            ModelOptions { eviction, capacity: None, max_items: None, max_object_size: None };
        let mut stores = vec![SimulatedStore { options, max_ttl: None }; assignment.id_count];
        assignment.ids.iter().zip(&self.stores).for_each(|(&id, store)| stores[id] = *store);
        self.stores = stores;
        Ok(assignment)
    }
}

pub(super) fn read(
    root: &mut Section<'_>,
    catalog: &Catalog,
    data_dir: &Path,
) -> Result<Providers> {
    let (mut volumes, mut stores, mut disks) = (Vec::new(), Vec::new(), Vec::new());
    let mut topology = None;
    let mut totals = sizes::Totals::default();
    root.reloadable("provider");
    let specs = root.tables("provider", |section| {
        let (spec, store, volume, folder) = read_one(section, catalog, data_dir, &mut totals)?;
        let is_repeat = volumes.iter().any(|earlier: &Volume| earlier.name == volume.name);
        volumes.push(volume);
        stores.push(store);
        disks.extend(folder);
        // Grouping after each one puts a clash on the line that causes it.
        let key = if is_repeat { "name" } else { "quality" };
        topology = Some(Topology::new(volumes.clone()).map_err(|clash| section.error(key, clash))?);
        Ok(spec)
    })?;
    if let Some(topology) = topology {
        return Ok(Providers { specs, stores, topology, disks });
    }
    let defaults = Config::default();
    let (providers, notes) =
        defaults.parse(DEFAULT_PROVIDERS, |root| read(root, catalog, data_dir))?;
    for warning in notes.warnings {
        let cause = warning.split_once("capacity: ").map_or(&*warning, |(_, cause)| cause);
        root.warn("provider", format_args!("by default {cause}"));
    }
    // Where no disk is named, `terrace verify` looks for them in `data_dir`.
    Ok(Providers { disks: Vec::new(), ..providers })
}

fn read_one(
    section: &mut Section<'_>,
    catalog: &Catalog,
    data_dir: &Path,
    totals: &mut sizes::Totals,
) -> Result<(ProviderSpec, SimulatedStore, Volume, Option<PathBuf>)> {
    let types = choices(&catalog.providers);
    let (kind, read_type) = section.required("type", |section, key| section.choice(key, &types))?;
    let name = section.text("name")?.unwrap_or_else(|| kind.to_owned());
    check_name(&name).map_err(|remedy| section.error("name", remedy))?;
    let quality = section.integer("quality", 0..=u32::MAX.into())?;
    let mut settings = ProviderSettings {
        name: name.clone(),
        capacity: sizes::capacity(section, kind, data_dir)?,
        max_items: section.integer("max_items", 1..=i64::MAX.unsigned_abs())?,
        max_object_size: section.budget("max_object_size")?,
        read_only: section.flag("read_only")?.unwrap_or_default(),
        data_dir: data_dir.to_owned(),
        is_foreign: false,
        folder: None,
        eviction: EvictionModel::Remote { evicts: true },
    };
    let mut spec = ProviderSpec {
        name,
        kind: kind.to_owned(),
        quality,
        read_only: settings.read_only,
        max_object_size: settings.max_object_size,
        max_ttl: section.duration("max_ttl")?,
        default_ttl: section.duration("default_ttl")?,
        timeout: section.duration("timeout")?,
        write_timeout: section.duration("write_timeout")?,
        max_concurrency: section.integer("max_concurrency", 1..=1 << 20)?,
        figures: super::figures::read_figures(section)?,
        purge_reach: purge_reach(section, kind, settings.read_only),
        weight: weight(section)?,
        store: StoreConfig::default(),
        open: Some(read_type(section, &mut settings)?),
        is_foreign: settings.is_foreign,
    };
    totals.add(section, &settings);
    spec.figures.objective = settings.eviction.objective();
    let mut volume = Volume::new(&spec.name, kind, quality);
    volume.capacity = settings.capacity;
    volume.max_object_size = settings.max_object_size.unwrap_or(u64::MAX);
    volume.read_only = settings.read_only;
    volume.figures = spec.figures;
    volume.weight = spec.weight;
    spec.store = store_config(section, kind, &settings);
    let ProviderSettings { eviction, capacity, max_items, max_object_size, folder, .. } = settings;
    let options = ModelOptions { eviction, capacity, max_items, max_object_size };
    let store = SimulatedStore { options, max_ttl: spec.max_ttl };
    Ok((spec, store, volume, folder))
}

fn purge_reach(section: &Section<'_>, kind: &str, read_only: bool) -> PurgeReach {
    let layout = section.peek("layout").map(|layout| layout.trim().to_lowercase());
    match (kind, layout.as_deref()) {
        _ if read_only => PurgeReach::Nothing,
        // Till's peers are servers of their own.
        ("peer", _) | (_, Some("raw")) => PurgeReach::Nothing,
        (_, Some("till" | "shardcache")) => PurgeReach::Versioned,
        _ => PurgeReach::Everything,
    }
}

/// A number, or a size for where a sibling goes by its capacity.
fn weight(section: &mut Section<'_>) -> Result<Option<f64>> {
    section.number("weight").or_else(|mistake| {
        Ok(section.size("weight").map_err(|_| mistake)?.map(|bytes| bytes as f64))
    })
}

fn store_config(section: &Section<'_>, kind: &str, settings: &ProviderSettings) -> StoreConfig {
    let mut keys = section.digests();
    // A disk's path is compared as a folder, however it is written.
    keys.retain(|key, _| !ENGINE_KEYS.contains(&&**key) && (kind, &**key) != ("disk", "path"));
    let is_custom = kind != "peer" && TYPES.iter().all(|(name, _)| *name != kind);
    let layout = section.peek("layout").unwrap_or_default();
    let ProviderSettings { capacity, max_items, max_object_size, .. } = *settings;
    StoreConfig {
        keys,
        folder: settings.folder.clone(),
        limits: Resize { capacity, max_items, max_object_size },
        is_custom,
        lacks_versions: layout.trim().eq_ignore_ascii_case("shardcache"),
    }
}

/// Names go into headers, lists, labels and paths.
pub(crate) fn check_name(name: &str) -> Result<(), &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !is_plain || !(1..=64).contains(&name.len()) || name.starts_with('.') {
        return Err("use 1 to 64 letters, digits, `-`, `_` or `.`, with no `.` first");
    }
    if name == "origin" {
        return Err("`origin` stands for an origin's reply; choose another name");
    }
    Ok(())
}

/// Reads `eviction` for a type with one way to evict, and says whether it is on.
fn evicts(section: &mut Section<'_>) -> Result<bool> {
    Ok(section.choice("eviction", &[("auto", true), ("none", false)])?.unwrap_or(true))
}

/// Refuses a budget for a type that keeps no count of what it holds.
pub(crate) fn never_evicts(section: &mut Section<'_>) -> Result<()> {
    if let Some(key) = ["capacity", "max_items"].into_iter().find(|key| section.has(key)) {
        return Err(section.error(key, "this type does not evict; bound it with `max_ttl` instead"));
    }
    section.choice("eviction", &[("none", ())]).map(drop)
}
