//! One multiplexed connection to a server, a Cluster or a Sentinel's master.

use std::time::Duration;

use deadpool_redis::redis::aio::ConnectionLike;
use deadpool_redis::redis::{
    self, Cmd, IntoConnectionInfo, Pipeline, RedisError, RedisFuture, RedisResult, Value,
};
use deadpool_redis::{PoolError, cluster, sentinel};
use parking_lot::Mutex;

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
    Cluster(cluster::Pool),
    Sentinel(sentinel::Pool),
}

#[derive(Clone)]
pub(crate) enum Connection {
    Single(redis::aio::MultiplexedConnection),
    Cluster(redis::cluster_async::ClusterConnection),
}

pub(crate) struct Client {
    pool: Pool,
    /// Kept out of the pool, which would add a PING to every call.
    current: Mutex<Option<Connection>>,
    connecting: tokio::sync::Mutex<()>,
}

impl Servers {
    /// Checks the URLs, without connecting. The error does not repeat them.
    pub fn check(&self) -> Result<()> {
        self.pool().map(drop)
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
            Self::Single(url) => deadpool_redis::Config::from_url(url)
                .create_pool(None)
                .map(Pool::Single)
                .map_err(unavailable),
            Self::Cluster(urls) => cluster::Config::from_urls(urls)
                .create_pool(None)
                .map(Pool::Cluster)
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

    /// Makes the next call connect afresh, and so find the current master.
    pub fn reset(&self) {
        *self.current.lock() = None;
    }

    pub async fn connection(&self) -> Result<Connection> {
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
            Pool::Cluster(pool) => Connection::Cluster(cluster::Connection::take(
                pool.get().await.map_err(unconnected)?,
            )),
            Pool::Sentinel(pool) => Connection::Single(sentinel::Connection::take(
                pool.get().await.map_err(unconnected)?,
            )),
        };
        if let Connection::Single(connection) = &mut connection {
            connection.set_response_timeout(RESPONSE_TIMEOUT);
        }
        Ok(self.current.lock().insert(connection).clone())
    }

    pub async fn query<T: redis::FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        self.checked(command.query_async(&mut self.connection().await?).await)
    }

    pub fn checked<T>(&self, result: RedisResult<T>) -> Result<T> {
        result.map_err(|error: RedisError| {
            let text = error.to_string();
            if error.code() == Some("OOM") || text.contains("OOM command") {
                return Error::new(ErrorKind::Full, text);
            }
            self.reset();
            if error.is_timeout() {
                Error::new(ErrorKind::Timeout, text)
            } else {
                unavailable(text)
            }
        })
    }
}

impl ConnectionLike for Connection {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        match self {
            Self::Single(connection) => connection.req_packed_command(command),
            Self::Cluster(connection) => connection.req_packed_command(command),
        }
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        all: &'a Pipeline,
        skip: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        match self {
            Self::Single(connection) => connection.req_packed_commands(all, skip, count),
            Self::Cluster(connection) => connection.req_packed_commands(all, skip, count),
        }
    }

    fn get_db(&self) -> i64 {
        match self {
            Self::Single(connection) => connection.get_db(),
            Self::Cluster(connection) => connection.get_db(),
        }
    }
}
