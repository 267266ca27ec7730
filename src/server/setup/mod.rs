//! From a config's text to everything that it asks for, checked and not yet opened.

#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use super::front_ends;
use crate::access::{self, Access};
use crate::cluster;
use crate::config::{Config, Notes, Result, Section};
use crate::engine::config::{Catalog, EngineSetup};
use crate::engine::{self, Limits, RunningProviders};
use crate::frontend::{self, FrontEnd, Listener, api};
use crate::net::ClientLimits;

/// The provider types, policies and front ends that a config may name.
pub(crate) struct Features {
    pub catalog: Catalog,
    pub front_ends: Vec<Box<dyn FrontEnd>>,
}

impl Default for Features {
    fn default() -> Self {
        let front_ends = front_ends::all();
        let mut catalog = Catalog::default();
        let types = front_ends.iter().flat_map(|front_end| front_end.provider_types());
        catalog.providers.extend(types.map(|(name, read)| (name.to_owned(), read)));
        Self { catalog, front_ends }
    }
}

pub(crate) struct Setup {
    pub engine: EngineSetup,
    pub access: Access,
    pub cluster: Option<cluster::ClusterOptions>,
    /// The API's come first.
    pub listeners: Vec<Listener>,
    /// Each puts a front end's reloadable keys in force.
    pub appliers: Vec<Box<dyn FnOnce() + Send>>,
    pub notes: Notes,
}

impl Setup {
    /// Checks `text`, opening no store. A reload passes the `running` providers, so that those
    /// which stay keep their ids. It may block on I/O.
    pub(crate) fn parse(
        config: &Config,
        text: &str,
        features: &Features,
        running: Option<&RunningProviders>,
    ) -> Result<Self> {
        let (mut setup, notes) = config.parse(text, |root| Self::read(root, features, running))?;
        setup.notes = notes;
        setup.access.open |= config.is_open();
        Ok(setup)
    }

    /// Checks `config` as a start would, opening no store and no port. It blocks on I/O.
    pub(crate) fn check(config: &Config, text: &str) -> Result<Self> {
        let mut setup = Self::parse(config, text, &Features::default(), None)?;
        setup.check_exposure(config, setup.exposed())?;
        Ok(setup)
    }

    /// A reader is handed what it needs of the other sections, so the order here is the compiler's
    /// to check.
    pub(super) fn read(
        root: &mut Section<'_>,
        features: &Features,
        running: Option<&RunningProviders>,
    ) -> Result<Self> {
        let (engine_limits, limits) =
            root.table("limits", |keys| Ok((Limits::read(keys)?, ClientLimits::read(keys)?)))?;
        let mut engine = engine::config::read(root, &features.catalog, running, engine_limits)?;
        let mut access = access::config::read(root)?;
        let api = api::config::read(root, &mut engine.policy)?;
        access.certificate = api.certificate.clone();

        let context = frontend::Context { engine: &engine, access: &access, limits };
        let (mut others, mut routes, mut appliers) = (Vec::new(), Vec::new(), Vec::new());
        let mut origins = Vec::new();
        let mut serves_api = true;
        for front_end in &features.front_ends {
            let parts = front_end.read(root, &context)?;
            others.extend(parts.listeners);
            routes.extend(parts.routes);
            origins.extend(parts.origins);
            appliers.extend(parts.apply);
            serves_api &= !parts.replaces_api;
        }
        access.lends_credentials = !origins.is_empty();
        engine.policy.origins.extend(origins);
        let mut listeners = if serves_api { api.listeners(limits, routes) } else { Vec::new() };
        listeners.extend(others);

        let context = cluster::config::ConfigContext {
            topology: &engine.topology,
            address: listeners.first().map(|first| first.address),
            tls: listeners.first().is_some_and(|first| first.scheme == "https"),
            restricts_access: access.restricts(),
        };
        let cluster = cluster::config::read(root, &context)?;
        Ok(Self { engine, access, cluster, listeners, appliers, notes: Notes::default() })
    }

    /// The first address that other machines can reach.
    pub(super) fn exposed(&self) -> Option<SocketAddr> {
        let mut addresses = self.listeners.iter().map(|listener| listener.address);
        addresses.find(|address| !address.ip().to_canonical().is_loopback())
    }

    /// Refuses to serve `exposed` to everyone, unless that was asked for, which gets a warning.
    pub(super) fn check_exposure(
        &mut self,
        config: &Config,
        exposed: Option<SocketAddr>,
    ) -> Result<()> {
        if let Some(address) = exposed {
            let warning = self.access.check_exposure(address).map_err(|why| config.error(why))?;
            self.notes.warnings.extend(warning);
        }
        Ok(())
    }
}
