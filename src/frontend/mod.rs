//! The protocols that clients speak. Each only translates requests into calls on the gateway.
//!
//! A front end is one folder here, with its routes, its config section and its command, and one
//! line in `server/front_ends.rs`. [`api`] is Terrace's own, whose listener the others may share.

pub(crate) mod api;
pub(crate) mod build_caches;
pub(crate) mod cacheorbust;
pub(crate) mod drop_in;
pub(crate) mod http;
pub(crate) mod s3;
pub(crate) mod shardcache;
pub(crate) mod till;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use crate::access::Access;
use crate::config::{Result, Section};
use crate::engine::config::{EngineSetup, ReadProvider};
use crate::gateway::Gateway;
use crate::net::{ClientLimits, Stop};
use crate::origin::Origin;

/// One protocol. A server makes one value of it, which lasts across reloads.
pub(crate) trait FrontEnd: Send + Sync {
    /// Reads its section, at start-up and at each reload. It opens and changes nothing.
    fn read(&self, root: &mut Section<'_>, context: &Context) -> Result<Parts>;

    /// Configs that together lead `read` to every key, for the schema.
    fn samples(&self) -> &'static [&'static str] {
        &[]
    }

    /// The provider types that it adds.
    fn provider_types(&self) -> Vec<(&'static str, ReadProvider)> {
        Vec::new()
    }

    /// What a reload calls first, whatever comes of it, so that its log files can be rotated.
    fn reopen_logs(&self) -> Option<ReopenLogs> {
        None
    }

    /// The command that stands in for another program's.
    fn command(&self) -> Option<drop_in::Command> {
        None
    }
}

pub(crate) type ReopenLogs = Box<dyn Fn() + Send + Sync>;

/// The rest of the config. Front ends see all of it and none of one another's, so their order does
/// not matter.
pub(crate) struct Context<'a> {
    pub engine: &'a EngineSetup,
    pub access: &'a Access,
    pub limits: ClientLimits,
}

/// What a front end's section adds to the server.
#[derive(Default)]
pub(crate) struct Parts {
    /// Ports of its own.
    pub listeners: Vec<Listener>,
    /// Routes on the API's port.
    pub routes: Vec<Arc<dyn api::Routes>>,
    /// Where the keys under its own prefixes come from.
    pub origins: Vec<Arc<Origin>>,
    /// Puts its reloadable keys in force, once the whole config has been accepted.
    pub apply: Option<Box<dyn FnOnce() + Send>>,
    /// Whether the API's port stays closed.
    pub replaces_api: bool,
}

/// An address, and the front end that will serve it.
pub(crate) struct Listener {
    /// Shown before the address at start-up.
    pub scheme: &'static str,
    /// What to change if the address cannot be used.
    pub setting: &'static str,
    pub address: SocketAddr,
    pub start: Box<dyn FnOnce(TcpListener, Gateway) -> io::Result<Stop> + Send>,
}
