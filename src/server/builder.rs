//! Setting up a cache, with an embedding program's own policies and stores.

use std::sync::Arc;

use terrace_oracle::{Oracle, Topology};
use terrace_tiers::{Context, Provider};

use super::setup::Features;
use super::{Error, Terrace};
use crate::config::{Config, ConfigError, Section};
use crate::engine::config::ProviderSettings;
use crate::frontend::drop_in::DropRoot;

/// Sets up a [`Terrace`].
#[must_use]
pub struct Builder {
    pub(super) config: Config,
    pub(super) features: Features,
    pub(super) listen: bool,
    pub(super) port: Option<u16>,
    pub(super) join: bool,
    /// The lock only makes the builder `Sync`.
    pub(super) drop_root: parking_lot::Mutex<Option<DropRoot>>,
}

impl Builder {
    /// Lets the config say `policy = "<name>"`.
    ///
    /// `build` reads its own keys from `[oracle]`. It runs again on each reload, but the running
    /// oracle is kept unless one of those keys has changed.
    pub fn oracle<O: Oracle>(
        mut self,
        name: &str,
        build: impl Fn(&mut Section<'_>, &Topology) -> Result<O, ConfigError> + Send + Sync + 'static,
    ) -> Self {
        self.features.catalog.policies.insert(
            name.to_owned(),
            Box::new(move |section, topology, _| Ok(Arc::new(build(section, topology)?))),
        );
        self
    }

    /// Lets the config say `type = "<name>"`.
    ///
    /// `read` takes its own keys from the `[[provider]]` section, and gives a function that opens
    /// the store. `read` runs again on each reload, so it must open nothing itself. The function
    /// that it gives runs once, at start-up or when a reload adds the provider, and may block.
    pub fn provider<R, F, P>(mut self, name: &str, read: R) -> Self
    where
        R: Fn(&mut Section<'_>, &ProviderSettings) -> Result<F, ConfigError>,
        R: Send + Sync + 'static,
        F: FnOnce(Context) -> terrace_tiers::Result<P> + Send + 'static,
        P: Provider,
    {
        self.features.catalog.providers.insert(
            name.to_owned(),
            Box::new(move |section, settings| {
                let open = read(section, settings)?;
                Ok(Box::new(|context| Ok(Arc::new(open(context)?) as Arc<dyn Provider>)))
            }),
        );
        self
    }

    /// Serves HTTP, and any other front end, as the config says. By default no port is opened.
    pub fn listen(mut self) -> Self {
        self.listen = true;
        self
    }

    /// Overrides the port of `http.listen`.
    pub(crate) fn port(mut self, port: Option<u16>) -> Self {
        self.port = port;
        self
    }

    /// Has the node add itself to its cluster's ring, by a migration.
    pub(crate) fn join(mut self, join: bool) -> Self {
        self.join = join;
        self
    }

    pub(crate) fn drop_root(mut self, drop_root: DropRoot) -> Self {
        *self.drop_root.get_mut() = Some(drop_root);
        self
    }

    /// Checks the config and opens the cache. It needs a multi-thread Tokio runtime, which then
    /// runs the background work. It installs no signal handler.
    pub async fn start(self) -> Result<Terrace, Error> {
        Terrace::start(self).await
    }
}
