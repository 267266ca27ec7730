//! What the engine is built from.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use terrace_oracle::{Event, Figures, Oracle, Request};
use terrace_tiers::{Clock, Context, Key, Provider};

use crate::origin::{self, Origin};
use crate::simulation::Watcher;

/// Opens a provider. It runs on the blocking pool, and a remote store need not be up.
pub(crate) type OpenProvider =
    Box<dyn FnOnce(Context) -> terrace_tiers::Result<Arc<dyn Provider>> + Send>;

/// What the engine starts with. A reload can change the providers.
pub(crate) struct Settings {
    /// Holds the node's state, the journal and the spool.
    pub data_dir: PathBuf,
    /// In config order, which is the order of the volumes.
    pub providers: Vec<ProviderSpec>,
    pub miss: Figures,
    pub limits: Limits,
    /// The wall clock, which may jump.
    pub wall_clock: Arc<dyn Clock>,
}

/// Budgets outside any tier's capacity, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    /// Disk space for bodies that are arriving or waiting to be copied.
    pub spool: u64,
    /// Memory for the copies and writes that wait for one provider.
    pub queue: u64,
    /// Memory for one provider's pending invalidations.
    pub journal: u64,
}

impl Default for Limits {
    fn default() -> Self {
        let in_memory = crate::config::machine::memory().fit(64 << 20);
        Self { spool: 16 << 30, queue: in_memory, journal: in_memory }
    }
}

/// One `[[provider]]`: the keys that the engine enforces, and how to open the store.
#[derive(Default)]
pub(crate) struct ProviderSpec {
    pub name: String,
    pub kind: String,
    pub quality: Option<u32>,
    pub read_only: bool,
    /// Whether other programs read it too, in their own layout.
    pub is_foreign: bool,
    pub max_object_size: Option<u64>,
    pub max_ttl: Option<Duration>,
    /// How long it keeps an object that has no expiry.
    pub default_ttl: Option<Duration>,
    /// The deadline of one call. By default 5 s for a remote store and 30 s for a local one.
    pub timeout: Option<Duration>,
    /// The deadline of a change, if that differs.
    pub write_timeout: Option<Duration>,
    /// The most calls in flight. By default 64 for a remote store and 1024 for a local one.
    pub max_concurrency: Option<usize>,
    pub figures: Figures,
    pub purge_reach: super::PurgeReach,
    /// Its share of its tier, if that is not its capacity.
    pub weight: Option<f64>,
    pub store: StoreConfig,
    /// Taken when the store is opened.
    pub open: Option<OpenProvider>,
}

/// What a provider's store is opened with, by which a reload tells it from another.
#[derive(Debug, Clone, Default)]
pub(crate) struct StoreConfig {
    /// A digest of each of the type's own keys.
    pub keys: BTreeMap<String, u64>,
    /// A disk's folder.
    pub folder: Option<PathBuf>,
    pub limits: terrace_tiers::Resize,
    /// Whether its type is an embedding program's, of which the engine can assume nothing.
    pub is_custom: bool,
    /// Whether its layout stores no version with an object.
    pub lacks_versions: bool,
}

/// What a reload replaces, all at once.
pub(crate) struct Policy {
    /// The value of `policy` in the config.
    pub name: String,
    pub oracle: Arc<dyn Oracle>,
    pub read: ReadMode,
    pub unreachable: Unreachable,
    pub default_ttl: Option<Duration>,
    pub max_object_size: u64,
    /// The one with the longest matching prefix fetches a missing key.
    pub origins: Vec<Arc<Origin>>,
    pub watchers: Vec<Arc<dyn Watcher>>,
}

impl Policy {
    #[inline]
    pub(super) fn origin_for(&self, key: &Key) -> Option<&Arc<Origin>> {
        origin::find(&self.origins, key.as_bytes())
    }

    pub(super) fn observe(&self, request: &Request<'_>, event: Event) {
        self.oracle.observe(request, event);
        self.watchers.iter().for_each(|watcher| watcher.observe(request, event));
    }
}

/// When a read starts on the next tier.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ReadMode {
    /// Once the one before has missed.
    #[default]
    Ordered,
    /// At once.
    Race,
    /// Once the one before has missed or passed its own 95th percentile.
    Hedge,
}

/// What a read gives when nothing hit and a tier failed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Unreachable {
    #[default]
    Miss,
    Error,
}
