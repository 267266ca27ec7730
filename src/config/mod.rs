//! The config: where it comes from, and what it sets up.
//!
//! A new section is a function in [`SECTIONS`], a new provider type one in [`providers`], and a new
//! policy one in [`policies`]. Each reads its keys through [`Section`], which reports mistakes.

mod access;
mod cacheorbust;
mod cluster;
mod document;
mod error;
pub(crate) mod foreign;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod http;
mod lab;
mod limits;
mod origins;
mod policies;
mod providers;
mod scalars;
mod schema;
mod section;
mod shardcache;
#[cfg(test)]
mod tests;
mod till;
mod values;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use terrace_oracle::Topology;
use terrace_tiers::Timestamp;

use crate::access::Access;
use crate::engine::{Limits, Policy, Settings};
use crate::http::server::ClientLimits;
use crate::server::Listener;
use crate::till::Till;
use document::Document;
pub use error::ConfigError;
pub(crate) use error::Result;
use policies::ReadPolicy;
pub(crate) use providers::ALGORITHMS;
pub use providers::ProviderSettings;
use providers::ReadProvider;
pub(crate) use schema::json_schema;
pub use section::Section;
pub use values::Secret;
pub(crate) use values::{duration as parse_duration, size as parse_size};

/// Reads one section from the top-level table into the set-up.
type ReadSection = fn(&mut Section<'_>, &mut Setup) -> Result<()>;

/// The sections besides providers and the oracle. A front end's section adds its listeners.
#[rustfmt::skip]
const SECTIONS: &[ReadSection] = &[
    access::read,
    lab::read_access_log,
    limits::read,
    http::read,
    origins::read,
    till::read,
    cacheorbust::read,
    shardcache::read,
    cluster::read,
];

/// A config in TOML. It is read and checked when the cache starts.
///
/// The default is memory over disk in `./terrace-data`.
#[derive(Clone, Default)]
pub struct Config {
    file: Option<PathBuf>,
    text: String,
    open: bool,
    /// Set if the text is another program's.
    translate: Option<foreign::Translate>,
}

/// What a config asks for, checked and not yet opened.
pub(crate) struct Setup {
    pub settings: Settings,
    pub policy: Policy,
    pub access: Access,
    pub till: Arc<Till>,
    pub client_limits: ClientLimits,
    pub cluster: Option<crate::cluster::Options>,
    pub lab: crate::lab::Settings,
    /// The tiers that policies were built for.
    pub topology: Topology,
    /// HTTP comes first.
    pub listeners: Vec<Listener>,
    /// Equal for two configs whose oracles are set up alike.
    pub oracle_digest: u64,
    /// A digest of each setting that only a restart applies.
    pub fixed: BTreeMap<String, u64>,
    /// The files that the config names and was built from.
    pub files: Vec<PathBuf>,
    /// The folders of the disk tiers that it names.
    pub disks: Vec<PathBuf>,
    /// What is allowed, but probably not meant.
    pub warnings: Vec<String>,
}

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

impl Config {
    /// The config in a file. Saving the file reloads it.
    pub fn from_file(path: impl Into<PathBuf>) -> Self {
        Self { file: Some(path.into()), ..Self::default() }
    }

    /// The config in `text`. Its relative paths start at the working folder.
    pub fn from_toml(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// The text as it is now. It blocks on I/O.
    pub(crate) fn read(&self) -> Result<String> {
        let Some(path) = &self.file else { return Ok(self.text.clone()) };
        document::read_text(path)
            .map_err(|(line, message)| ConfigError { line, ..self.error(message) })
    }

    /// Checks `text`, opening no store. A reload passes the `running` tiers, which it cannot
    /// change, and policies are then built for those. It may block on I/O.
    pub(crate) fn parse(
        &self,
        text: &str,
        catalog: &Catalog,
        running: Option<&Topology>,
    ) -> Result<Setup> {
        let Some(toml) = self.translation(text)? else {
            let folder = self.file().and_then(Path::parent).unwrap_or(Path::new(""));
            return self.parse_toml(text, folder, catalog, running);
        };
        let setup = self.parse_toml(&toml.text(), Path::new(""), catalog, running);
        let mut setup = setup.map_err(|mistake| toml.blame(mistake))?;
        setup.warnings.extend(toml.warnings);
        Ok(setup)
    }

    fn parse_toml(
        &self,
        text: &str,
        folder: &Path,
        catalog: &Catalog,
        running: Option<&Topology>,
    ) -> Result<Setup> {
        let document = Document::new(self.name(), text, folder);
        let table = document.parse()?;
        let mut setup = Section::root(&document, &table, |root| read(root, catalog, running))?;
        setup.fixed = document.fixed.take();
        setup.disks = document.disks.take();
        setup.warnings = document.warnings.take();
        setup.files = document.files.take().into_iter().map(|(path, _)| path).collect();
        Ok(setup)
    }

    /// A mistake in the config as a whole.
    pub(crate) fn error(&self, message: impl Into<String>) -> ConfigError {
        ConfigError { file: self.name(), line: None, key: None, message: message.into() }
    }

    fn name(&self) -> String {
        self.file().map_or_else(|| "config".to_owned(), |path| path.display().to_string())
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("file", &self.file).finish_non_exhaustive()
    }
}

fn read(root: &mut Section<'_>, catalog: &Catalog, running: Option<&Topology>) -> Result<Setup> {
    root.needs_restart("data_dir");
    let data_dir = root.path("data_dir")?;
    let data_dir = data_dir.unwrap_or_else(|| root.document.folder.join("terrace-data"));
    let till = Arc::default();
    let (providers, written) = providers::read(root, catalog, &data_dir, &till)?;
    let (providers, stores) = providers.into_iter().unzip();
    let miss = lab::read_miss(root)?;
    let topology = running.cloned().unwrap_or(written.with_miss(miss));
    let (policy, oracle_digest, live) = policies::read(root, catalog, &topology)?;
    let wall_clock = Arc::new(|| Timestamp::from(SystemTime::now()));
    let mut setup = Setup {
        settings: Settings { data_dir, providers, miss, limits: Limits::default(), wall_clock },
        policy,
        access: Access::default(),
        till,
        client_limits: ClientLimits::default(),
        cluster: None,
        lab: crate::lab::Settings { stores, ..Default::default() },
        topology,
        listeners: Vec::new(),
        oracle_digest,
        fixed: BTreeMap::new(),
        files: Vec::new(),
        disks: Vec::new(),
        warnings: Vec::new(),
    };
    lab::read_shadows(root, catalog, live, &mut setup)?;
    SECTIONS.iter().try_for_each(|read| read(root, &mut setup))?;
    Ok(setup)
}

/// The entries of a catalog, as choices.
fn choices<T>(entries: &BTreeMap<String, T>) -> Vec<(&str, (&str, &T))> {
    entries.iter().map(|(name, entry)| (name.as_str(), (name.as_str(), entry))).collect()
}
