//! The Till front end: its API, its servers that fetch from one another, and `terrace tilld`.

mod command;
mod config;
mod peers;
mod provider;
mod provider_config;
mod routes;
pub(crate) mod translate;
mod waits;
pub(crate) mod wire;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use regex::bytes::Regex;
use terrace_oracle::{IdSet, Topology};
use terrace_tiers::Key;

use super::{Context, FrontEnd, Parts, drop_in};
use crate::config::{Result, Secret, Section};
use crate::engine::Ttl;
use crate::engine::config::ReadProvider;
pub(crate) use peers::{Address, Server};
pub(crate) use provider::{PeerOptions, TillPeer};

/// The type of the provider that reads from other servers.
pub(crate) const PEER: &str = "peer";

#[derive(Default)]
pub(crate) struct TillFrontEnd(Arc<Till>);

impl FrontEnd for TillFrontEnd {
    fn read(&self, root: &mut Section<'_>, context: &Context) -> Result<Parts> {
        let settings = Arc::new(config::read(root, context)?);
        let till = Arc::clone(&self.0);
        Ok(Parts {
            routes: vec![Arc::new(Arc::clone(&self.0))],
            apply: Some(Box::new(move || till.settings.store(settings))),
            ..Parts::default()
        })
    }

    fn samples(&self) -> &'static [&'static str] {
        &[
            "till = { lifespan = [{ key_regex = 'a', ttl = 1 }], whitelist.ram = ['a'] }",
            "provider = [{ type = 'peer', read_only = true }]",
        ]
    }

    fn provider_types(&self) -> Vec<(&'static str, ReadProvider)> {
        let till = Arc::clone(&self.0);
        vec![(PEER, Box::new(move |section, common| provider_config::read(section, common, &till)))]
    }

    fn command(&self) -> Option<drop_in::Command> {
        Some(drop_in::Command::new::<command::Args>("tilld"))
    }
}

/// `[till]`. A reload replaces it.
#[derive(Default)]
pub(crate) struct TillSettings {
    pub public_address: Option<String>,
    /// Sent to peers that need a token.
    pub token: Option<Secret>,
    /// Whether it takes a token to register a peer here, so that learned peers may see ours.
    pub registration_is_guarded: bool,
    /// What the lifespan `default` means, for the first pattern that a key matches.
    pub lifespans: Vec<(Regex, Duration)>,
    pub default_lifespan: Option<Duration>,
    /// By provider name. A provider that is not here takes every key.
    pub whitelists: Vec<(String, Vec<Regex>)>,
    /// Each provider's name and its deadlines for reads and writes, where the config sets them.
    pub timeouts: Vec<(String, [Option<Duration>; 2])>,
}

/// What the routes and the peer providers of one server share.
pub(crate) struct Till {
    pub settings: ArcSwap<TillSettings>,
    pub waits: waits::Waits,
    id: String,
    /// The HTTP listener's address, and whether it speaks TLS.
    listening: OnceLock<(SocketAddr, bool)>,
    peers: peers::Peers,
}

impl Default for Till {
    fn default() -> Self {
        let id = format!("{:032x}", rand::random::<u128>());
        let part = |range: std::ops::Range<usize>| &id[range];
        let a = part(0..8);
        let b = part(8..12);
        let c = part(13..16);
        let d = part(17..20);
        let e = part(20..32);
        Self {
            settings: ArcSwap::default(),
            waits: waits::Waits::default(),
            id: format!("{a}-{b}-4{c}-a{d}-{e}"),
            listening: OnceLock::new(),
            peers: peers::Peers::default(),
        }
    }
}

impl std::fmt::Debug for Till {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Till").field("id", &self.id).finish_non_exhaustive()
    }
}

impl Till {
    /// A UUID, drawn at start-up.
    pub(crate) fn id(&self) -> &str {
        &self.id
    }

    pub(crate) fn listening(&self) -> Option<SocketAddr> {
        self.listening.get().map(|&(address, _)| address)
    }
}

impl TillSettings {
    pub(crate) fn default_ttl(&self, key: &Key) -> Ttl {
        let matching = self.lifespans.iter().find(|(pattern, _)| pattern.is_match(key.as_bytes()));
        matching.map_or(Ttl::Default, |&(_, lifespan)| Ttl::After(lifespan))
    }

    /// The volumes whose whitelists take `key`.
    pub(crate) fn whitelisted(&self, key: &Key, topology: &Topology) -> IdSet {
        let mut scope = IdSet::ALL;
        for (name, patterns) in &self.whitelists {
            if !patterns.iter().any(|pattern| pattern.is_match(key.as_bytes())) {
                topology.volume_named(name).into_iter().for_each(|volume| scope.remove(volume));
            }
        }
        scope
    }
}

/// What Till calls a type of provider.
pub(crate) fn type_name(kind: &str) -> &str {
    match kind {
        "swift" => "rackspace",
        PEER => "till",
        kind => kind,
    }
}
