//! A running cache: the engine, its front ends and reloading.

mod builder;
mod error;
pub(crate) mod front_ends;
mod reload;
mod schema;
pub(crate) mod setup;
mod watch;
mod writers;

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::{FutureExt, stream};
use terrace_oracle::Topology;
use terrace_tiers::{Key, Object};
use tokio::task::JoinHandle;

use crate::cluster::{Cluster, Join};
use crate::config::Config;
use crate::engine::{Change, Engine, Get, Lookup, Put, Ttl};
use crate::frontend::api::is_api;
use crate::frontend::{Listener, ReopenLogs};
use crate::gateway::{Caller, Gateway};
use crate::metrics::Registry;
use crate::net::Stop;
pub use builder::Builder;
pub use error::{Error, ErrorKind};
use reload::Reloader;
pub(crate) use schema::json_schema;
use setup::Features;

/// A running cache. End it with [`stop`](Self::stop), or what only memory holds is lost.
pub struct Terrace {
    engine: Engine,
    cluster: Option<Arc<Cluster>>,
    pub(crate) gateway: Gateway,
    reloader: Arc<Reloader>,
    reopen_logs: Vec<ReopenLogs>,
    watcher: JoinHandle<()>,
    addresses: Vec<(&'static str, SocketAddr)>,
    /// The lock only makes the handle `Sync`.
    stops: parking_lot::Mutex<Vec<Stop>>,
}

impl Terrace {
    /// Begins setting up a cache from `config`.
    pub fn builder(config: Config) -> Builder {
        Builder {
            config,
            features: Features::default(),
            listen: false,
            port: None,
            join: false,
            drop_root: parking_lot::Mutex::default(),
        }
    }

    async fn start(builder: Builder) -> Result<Self, Error> {
        let Builder { config, features, listen, port, join, drop_root } = builder;
        let reopen_logs = features.front_ends.iter().filter_map(|it| it.reopen_logs()).collect();
        let load = tokio::task::spawn_blocking(move || Reloader::load(config, features, listen));
        let (reloader, mut setup) = load.await.map_err(Error::unavailable)??;
        if let Some((http, port)) = setup.listeners.first_mut().zip(port) {
            http.address.set_port(port);
        }
        if join {
            let no_cluster =
                || Error::new(ErrorKind::Config, "--join needs a [cluster] in the config");
            setup.cluster.as_mut().ok_or_else(no_cluster)?.join = Join::Always;
        }
        if setup.cluster.is_some() && setup.listeners.is_empty() {
            let message = "a node of a [cluster] must be reachable; call `listen` on the builder";
            return Err(Error::new(ErrorKind::Config, message));
        }
        // Ports come first, so that a busy one fails before any store is touched.
        let sockets = setup.listeners.iter().map(bind).collect::<Result<Vec<_>, _>>()?;
        if let Some(drop_root) = drop_root.into_inner() {
            drop_root(&mut setup.engine.settings.data_dir).map_err(Error::unavailable)?;
        }

        let data_dir = setup.engine.settings.data_dir.clone();
        let engine = Engine::open(setup.engine.settings, setup.engine.policy).await?;
        let mut cluster = None;
        if let Some((options, http)) = setup.cluster.zip(sockets.first()) {
            match Cluster::open(options, engine.clone(), data_dir, http).await {
                Ok(opened) => cluster = Some(opened),
                Err(cause) => {
                    engine.close().await;
                    return Err(Error::unavailable(cause));
                }
            }
        }
        let reloader = Arc::new(reloader(engine.clone()));
        let metrics = Arc::new(Registry::default());
        metrics.register(reloader.clone());
        let hook = Arc::clone(&reloader);
        let hook = move || Arc::clone(&hook).reload().map(|r| r.map_err(|e| e.to_string())).boxed();
        let mut terrace = Self {
            gateway: Gateway::new(
                engine.clone(),
                cluster.clone(),
                Arc::clone(&reloader.guard),
                metrics,
                Arc::new(hook),
            ),
            watcher: tokio::spawn(watch::run(Arc::clone(&reloader))),
            engine,
            cluster,
            reloader,
            reopen_logs,
            addresses: Vec::new(),
            stops: parking_lot::Mutex::default(),
        };
        for (listener, socket) in setup.listeners.into_iter().zip(sockets) {
            if let Err(cause) = terrace.serve(listener, socket) {
                terrace.stop().await;
                return Err(Error::unavailable(format_args!("cannot start serving: {cause}")));
            }
        }
        if let Some(cluster) = &terrace.cluster {
            cluster.start().await;
        }
        Ok(terrace)
    }

    fn serve(&mut self, listener: Listener, socket: TcpListener) -> io::Result<()> {
        self.addresses.push((listener.scheme, socket.local_addr()?));
        self.stops.get_mut().push((listener.start)(socket, self.gateway.clone())?);
        Ok(())
    }

    /// The object at `key`, if a tier or an origin has it. A large body is a stream.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Object>, Error> {
        let key = owned_key(key.as_ref())?;
        Ok(match self.gateway.get(&Caller::TRUSTED, &key, Get::default()).await? {
            Lookup::Hit(hit) => Some(Object { head: hit.head, body: hit.body }),
            Lookup::Miss(_) => None,
        })
    }

    /// Stores or replaces the object at `key`. With no `ttl`, the config's `default_ttl` applies.
    pub async fn put(
        &self,
        key: impl AsRef<[u8]>,
        body: impl Into<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        let key = owned_key(key.as_ref())?;
        let body = body.into();
        let ttl = ttl.map_or(Ttl::Default, Ttl::After);
        let put = Put { size: Some(body.len() as u64), ttl, ..Put::default() };
        let body = stream::iter([Ok::<_, Infallible>(body)]);
        self.gateway.put(&Caller::TRUSTED, &key, put, body).await?;
        Ok(())
    }

    /// Removes the object at `key` from every tier. It succeeds if there is none.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        let key = owned_key(key.as_ref())?;
        Ok(self.gateway.delete(&Caller::TRUSTED, &key, Change::default()).await?)
    }

    /// Reads the config again, and gives a notice for each change that needs a restart.
    /// After a mistake, the old config stays in force.
    pub async fn reload(&self) -> Result<Vec<String>, Error> {
        self.reopen_logs.iter().for_each(|reopen| reopen());
        Ok(Arc::clone(&self.reloader).reload().await?)
    }

    /// Where the HTTP API is served, after [`Builder::listen`].
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.addresses.first().filter(|(scheme, _)| is_api(scheme)).map(|&(_, address)| address)
    }

    /// Every front end's scheme and address, HTTP first.
    pub(crate) fn addresses(&self) -> &[(&'static str, SocketAddr)] {
        &self.addresses
    }

    pub(crate) fn topology(&self) -> Arc<Topology> {
        self.engine.topology()
    }

    /// Finishes the requests in flight, demotes what only memory holds and closes the stores.
    pub async fn stop(mut self) {
        self.watcher.abort();
        if let Some(cluster) = &self.cluster {
            cluster.hand_over().await;
        }
        join_all(std::mem::take(self.stops.get_mut())).await;
        self.cluster.iter().for_each(|cluster| cluster.halt());
        self.engine.close().await;
        if let Some(cluster) = &self.cluster {
            cluster.leave().await;
        }
    }
}

impl Drop for Terrace {
    fn drop(&mut self) {
        self.watcher.abort();
        self.cluster.iter().for_each(|cluster| cluster.halt());
    }
}

fn owned_key(key: &[u8]) -> Result<Key, Error> {
    Key::new(Bytes::copy_from_slice(key)).map_err(|cause| Error::new(ErrorKind::Invalid, cause))
}

fn bind(listener: &Listener) -> Result<TcpListener, Error> {
    // The standard library's backlog of 128 would drop a burst of new clients.
    const BACKLOG: u32 = 4096;
    let Listener { address, setting, .. } = listener;
    let open = || {
        use tokio::net::TcpSocket;
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(*address)?;
        socket.listen(BACKLOG)?.into_std()
    };
    open().map_err(|cause| {
        let remedy = match cause.kind() {
            io::ErrorKind::AddrInUse => "stop the program that has the port, or choose another",
            io::ErrorKind::PermissionDenied => "choose a port above 1023",
            _ => "choose an address of this machine",
        };
        Error::unavailable(format_args!(
            "cannot listen on {address}: {cause}; {remedy} with {setting}"
        ))
    })
}
