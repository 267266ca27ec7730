//! One multiplexed connection to a server, a Cluster or a Sentinel's master.

use std::sync::Arc;
use std::time::Duration;

use deadpool_redis::redis::{
    self, Cmd, FromRedisValue, IntoConnectionInfo, RedisError, RedisResult, Value, cmd,
};
use deadpool_redis::{PoolError, cluster, sentinel};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;

use super::cluster::Cluster;
use crate::net::unavailable;
use crate::{Error, ErrorKind, Result};

/// The engine sets the deadlines. This only bounds the provider's own background calls.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(60);

/// Where Redis is. A URL is `redis://[[user]:password@]host[:port][/database]`, or `rediss://`.
#[derive(Clone)]
#[non_exhaustive]
pub enum Servers {
    /// One server.
    Single(String),
    /// Some nodes of a Cluster.
    Cluster(Vec<String>),
    /// A master that Sentinels watch.
    Sentinel {
        /// The master's name.
        master: String,
        /// The Sentinels.
        urls: Vec<String>,
        /// The master's own password.
        password: Option<String>,
        /// The master's database.
        database: u16,
    },
}

enum Pool {
    Single(deadpool_redis::Pool),
    Cluster(Box<cluster::ClusterClient>),
    Sentinel(sentinel::Pool),
}

enum Connection {
    Single(redis::aio::MultiplexedConnection),
    Cluster(Arc<Cluster>),
}

pub(crate) struct Client {
    pool: Pool,
    /// Kept out of the pool, which would add a PING to every call.
    current: Mutex<Option<Arc<Connection>>>,
    connecting: tokio::sync::Mutex<()>,
}

impl Servers {
    /// Checks the URLs, without connecting. The error does not repeat them.
    pub fn check(&self) -> Result<()> {
        self.pool().map(drop)
    }

    /// Names the servers without their credentials. A Cluster goes by the least of its addresses,
    /// so that their order does not matter, and a master by its name, since Sentinels come and go.
    pub(crate) fn id(&self) -> String {
        let address = |url: &String| {
            let Ok(info) = url.as_str().into_connection_info() else { return String::new() };
            format!("{}/{}", info.addr(), info.redis_settings().db())
        };
        match self {
            Self::Single(url) => format!("redis:{}", address(url)),
            Self::Cluster(urls) => {
                format!("redis-cluster:{}", urls.iter().map(address).min().unwrap_or_default())
            }
            Self::Sentinel { master, database, .. } => {
                format!("redis-sentinel:{master}/{database}")
            }
        }
    }

    fn pool(&self) -> Result<Pool> {
        let urls = match self {
            Self::Single(url) => std::slice::from_ref(url),
            Self::Cluster(urls) | Self::Sentinel { urls, .. } => urls,
        };
        if urls.is_empty() || urls.iter().any(|url| url.as_str().into_connection_info().is_err()) {
            return Err(unavailable("is not a Redis URL; write it as redis://host:6379/0"));
        }
        crate::net::install_tls_provider();
        match self.clone() {
            Self::Single(url) => {
                // The defaults are a second or less, whatever the provider's `timeout` is.
                let config = redis::AsyncConnectionConfig::new()
                    .set_connection_timeout(Some(RESPONSE_TIMEOUT))
                    .set_response_timeout(Some(RESPONSE_TIMEOUT));
                let manager = deadpool_redis::Manager::new_with_config(url.as_str(), config);
                let pool = deadpool_redis::Pool::builder(manager.map_err(unavailable)?).build();
                pool.map(Pool::Single).map_err(unavailable)
            }
            // By default the client would go on trying a dead shard for minutes.
            Self::Cluster(urls) => cluster::ClusterClientBuilder::new(urls)
                .retries(6)
                .min_retry_wait(20)
                .max_retry_wait(200)
                .response_timeout(RESPONSE_TIMEOUT)
                .build()
                .map(|client| Pool::Cluster(client.into()))
                .map_err(unavailable),
            Self::Sentinel { master, urls, password, database } => {
                let tls_mode = urls[0].starts_with("rediss:").then_some(sentinel::TlsMode::Secure);
                let login = deadpool_redis::RedisConnectionInfo {
                    db: database.into(),
                    password,
                    ..Default::default()
                };
                let node = sentinel::SentinelNodeConnectionInfo {
                    tls_mode,
                    redis_connection_info: Some(login),
                };
                let config =
                    sentinel::Config::from_urls(urls, master, sentinel::SentinelServerType::Master);
                let pool = config.with_node_connection_info(Some(node)).create_pool(None);
                pool.map(Pool::Sentinel).map_err(unavailable)
            }
        }
    }
}

fn unconnected(error: PoolError) -> Error {
    match error {
        PoolError::Backend(cause) if cause.is_timeout() => Error::new(ErrorKind::Timeout, cause),
        error => unavailable(error),
    }
}

impl Client {
    pub fn new(servers: &Servers) -> Result<Self> {
        Ok(Self {
            pool: servers.pool()?,
            current: Mutex::new(None),
            connecting: Default::default(),
        })
    }

    /// Connects afresh, and so to the current master, and checks that the server takes `command`.
    /// A Cluster works if any of its shards does.
    pub async fn ping(&self, command: impl Fn(usize) -> Cmd + Sync) -> Result<()> {
        *self.current.lock() = None;
        let groups = match &*self.connection().await? {
            Connection::Single(_) => vec![0],
            Connection::Cluster(cluster) => cluster.one_group_of_each_shard(),
        };
        let command = &command;
        let ask = |group: usize| async move { self.query::<Value>(group, &command(group)).await };
        let mut asked: FuturesUnordered<_> = groups.into_iter().map(ask).collect();
        let mut cause = String::new();
        while let Some(answer) = asked.next().await {
            match answer {
                Ok(_) => return Ok(()),
                Err(error) => cause = error.to_string(),
            }
        }
        Err(unavailable(cause))
    }

    async fn connection(&self) -> Result<Arc<Connection>> {
        if let Some(connection) = self.current.lock().clone() {
            return Ok(connection);
        }
        let _connecting = self.connecting.lock().await;
        if let Some(connection) = self.current.lock().clone() {
            return Ok(connection);
        }
        let mut connection = match &self.pool {
            Pool::Single(pool) => Connection::Single(deadpool_redis::Connection::take(
                pool.get().await.map_err(unconnected)?,
            )),
            Pool::Cluster(client) => {
                Connection::Cluster(Cluster::connect(client).await.map_err(failure)?)
            }
            Pool::Sentinel(pool) => Connection::Single(sentinel::Connection::take(
                pool.get().await.map_err(unconnected)?,
            )),
        };
        if let Connection::Single(connection) = &mut connection {
            connection.set_response_timeout(RESPONSE_TIMEOUT);
        }
        Ok(Arc::clone(self.current.lock().insert(Arc::new(connection))))
    }

    /// Runs a command whose keys are in `group`.
    pub async fn query<T: FromRedisValue>(&self, group: usize, command: &Cmd) -> Result<T> {
        self.send(group, command).await?.map_err(failure)
    }

    /// Runs a script, which must touch only `keys`. A server that lacks it is sent its text, since
    /// loading it on a Cluster would need every shard to be up.
    pub async fn run<T: FromRedisValue>(
        &self,
        group: usize,
        script: &Lua,
        keys: &[Vec<u8>],
        arguments: &[&[u8]],
    ) -> Result<T> {
        let call = |name, script: &str| {
            let mut command = cmd(name);
            command.arg(script).arg(keys.len()).arg(keys).arg(arguments);
            command
        };
        match self.send(group, &call("EVALSHA", &script.hash)).await? {
            Err(error) if error.code() == Some("NOSCRIPT") => {
                self.query(group, &call("EVAL", script.text)).await
            }
            result => result.map_err(failure),
        }
    }

    /// Sends the command once more if its connection turns out to be closed, as an idle one may be,
    /// or to lead to a master that has become a replica. Every command here is safe to repeat.
    async fn send<T: FromRedisValue>(&self, group: usize, command: &Cmd) -> Result<RedisResult<T>> {
        let mut is_retry = false;
        loop {
            let connection = self.connection().await?;
            let error: RedisError = match &*connection {
                Connection::Cluster(cluster) => return cluster.send(group, command).await,
                Connection::Single(single) => {
                    match command.query_async(&mut single.clone()).await {
                        Ok(answer) => return Ok(Ok(answer)),
                        Err(error) => error,
                    }
                }
            };
            let is_spent = error.is_io_error()
                || error.is_unrecoverable_error()
                || matches!(error.code(), Some("READONLY" | "MASTERDOWN" | "NOAUTH"));
            if is_spent {
                self.current.lock().take_if(|current| Arc::ptr_eq(current, &connection));
            }
            if !is_spent || error.is_timeout() || std::mem::replace(&mut is_retry, true) {
                return Ok(Err(error));
            }
        }
    }
}

/// A script, and the hash by which a server knows it.
pub(crate) struct Lua {
    text: &'static str,
    hash: String,
}

impl Lua {
    pub fn new(text: &'static str) -> Self {
        Self { text, hash: redis::Script::new(text).get_hash().into() }
    }
}

fn failure(error: RedisError) -> Error {
    // Older servers wrap the code of an error within a script in one of their own.
    let text = error.to_string();
    if error.code() == Some("OOM") || text.contains("OOM command") {
        Error::new(ErrorKind::Full, text)
    } else if error.is_timeout() {
        Error::new(ErrorKind::Timeout, text)
    } else if matches!(error.code(), Some("WRONGTYPE" | "NOPERM" | "TRYAGAIN"))
        || text.contains("WRONGTYPE")
    {
        unavailable(text).of_one_key()
    } else {
        unavailable(text)
    }
}
