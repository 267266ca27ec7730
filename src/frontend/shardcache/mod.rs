//! Shardcache's front ends: its binary protocol, and its HTTP server.

mod access_log;
pub(crate) mod acl;
mod atomic;
mod binary;
pub(crate) mod codec;
mod command;
mod config;
mod connection;
mod counters;
mod daemon;
mod dispatch;
mod http;
mod pages;
pub(crate) mod paths;
mod siphash;
pub(crate) mod translate;
mod user;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use terrace_oracle::IdSet;
use terrace_tiers::{ByteRange, Key, Listed, Want};

use super::{Context, FrontEnd, Parts, ReopenLogs, drop_in};
use crate::config::{ConfigError, Section};
use crate::engine::{Change, Error, Get, Hit, Lookup, Put, Tags, Ttl};
use crate::gateway::{Caller, Gateway};
pub(crate) use binary::start as start_binary;
pub(crate) use counters::ShardCounters;
pub(crate) use http::{HttpOptions, start as start_http};
pub(crate) use siphash::SigningKey;

#[derive(Default)]
pub(crate) struct Shardcache {
    log_rotation: Arc<access_log::Rotation>,
}

impl FrontEnd for Shardcache {
    fn read(&self, root: &mut Section<'_>, context: &Context) -> Result<Parts, ConfigError> {
        config::read(root, context, &self.log_rotation)
    }

    fn reopen_logs(&self) -> Option<ReopenLogs> {
        let rotation = Arc::clone(&self.log_rotation);
        Some(Box::new(move || rotation.request()))
    }

    fn samples(&self) -> &'static [&'static str] {
        &["shardcache.mime_types.txt = 'text/plain'"]
    }

    fn command(&self) -> Option<drop_in::Command> {
        Some(drop_in::Command::new::<command::Args>("shardcached"))
    }
}

const INDEX_PAGE: usize = 1000;

/// Which volumes play Shardcache's parts.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Roles {
    /// What EVICT unloads.
    pub cache: Option<usize>,
    /// Where writes go, if not wherever the oracle says.
    pub storage: Option<usize>,
    pub volatile: Option<usize>,
    /// Whether there is no storage, so that every key is volatile.
    pub only_volatile: bool,
}

/// Shardcache's operations, as calls on the gateway.
#[derive(Clone)]
pub(crate) struct ShardService {
    pub gateway: Gateway,
    pub roles: Roles,
    pub counters: Arc<ShardCounters>,
    pub locks: Arc<atomic::StripedLocks>,
}

fn only_or_all(volume: Option<usize>) -> IdSet {
    volume.map_or(IdSet::ALL, |volume| [volume].into_iter().collect())
}

impl ShardService {
    /// A GET, a GET_OFFSET or an HTTP HEAD.
    async fn get(&self, caller: &Caller, key: &Key, want: Want) -> Result<Option<Hit>, Error> {
        if !matches!(want, Want::Range(ByteRange::Span { start: 1.., .. })) {
            self.counters.reads_from_start.add(1);
        }
        if want == Want::Head {
            self.counters.http_heads.add(1);
        }
        self.load(caller, key, want).await
    }

    /// A read through the cache.
    async fn load(&self, caller: &Caller, key: &Key, want: Want) -> Result<Option<Hit>, Error> {
        if want == Want::Head { &self.counters.heads } else { &self.counters.gets }.add(1);
        let found = self.find(caller, key, Get { want, ..Get::default() }).await?;
        if found.is_none() {
            self.counters.not_found.add(1);
        }
        Ok(found)
    }

    async fn exists(&self, caller: &Caller, key: &Key) -> Result<bool, Error> {
        self.counters.heads.add(1);
        let get = Get { want: Want::Head, scope: self.beneath_cache() };
        Ok(self.find(caller, key, get).await?.is_some())
    }

    /// The volumes that hold values, without the cache if that holds only copies of them.
    fn beneath_cache(&self) -> IdSet {
        let Roles { cache, storage, volatile, only_volatile } = self.roles;
        let holds_only_copies = volatile.is_some() && (storage.is_some() || only_volatile);
        IdSet::ALL.filter(|volume| !holds_only_copies || Some(volume) != cache)
    }

    /// A miss that a failure may have caused is an error.
    async fn find(&self, caller: &Caller, key: &Key, get: Get) -> Result<Option<Hit>, Error> {
        self.counted(match self.gateway.get(caller, key, get).await {
            Ok(Lookup::Hit(hit)) => Ok(Some(hit)),
            Ok(Lookup::Miss(failures)) if failures.is_empty() => Ok(None),
            Ok(Lookup::Miss(failures)) => Err(Error::Unreachable(failures)),
            Err(error) => Err(error),
        })
    }

    /// What a SET of `size` bytes means, or with `if_absent` an ADD. A `ttl` makes it volatile.
    fn write(&self, size: u64, ttl: Option<Duration>, if_absent: bool) -> Put {
        Put { size: Some(size), ..self.write_as(ttl.is_some(), ttl, if_absent) }
    }

    fn write_as(&self, volatile: bool, ttl: Option<Duration>, if_absent: bool) -> Put {
        let volatile = volatile || self.roles.only_volatile;
        let scope = only_or_all(if volatile { self.roles.volatile } else { self.roles.storage });
        let mut change = Change { scope, ..Change::default() };
        change.condition.if_none_match = if_absent.then_some(Tags::Any);
        let ttl = ttl.map_or(Ttl::Default, Ttl::After);
        Put { change, ttl, volatile, ..Put::default() }
    }

    async fn set<E: Display>(
        &self,
        caller: &Caller,
        key: &Key,
        put: Put,
        value: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<(), Error> {
        self.counters.sets.add(1);
        self.counted(self.gateway.put(caller, key, put, value).await.map(drop))
    }

    async fn delete(&self, caller: &Caller, key: &Key) -> Result<(), Error> {
        self.counters.dels.add(1);
        self.counted(self.gateway.delete(caller, key, Change::default()).await)
    }

    async fn evict(&self, caller: &Caller, key: &Key) -> Result<(), Error> {
        self.counters.evicts.add(1);
        // With no provider of their own, volatile values are in the cache, and only there.
        let must_stay = self.roles.volatile.is_none() && self.is_volatile(key).await;
        let scope = self.roles.cache.into_iter().filter(|_| !must_stay).collect();
        self.counted(self.gateway.evict(caller, key, scope).await)
    }

    async fn is_volatile(&self, key: &Key) -> bool {
        let get = Get { want: Want::Head, scope: self.roles.cache.into_iter().collect() };
        let found = self.gateway.get(&Caller::TRUSTED, key, get).await;
        matches!(found, Ok(Lookup::Hit(hit)) if hit.head.volatile)
    }

    /// This node's stored keys, without the volatile ones.
    fn index(&self, caller: Caller) -> impl Stream<Item = Result<Listed, Error>> + use<> {
        let first = (!self.roles.only_volatile).then_some(None::<Vec<u8>>);
        let pages = stream::try_unfold((self.clone(), first), move |(shard, next)| async move {
            let Some(cursor) = next else { return Ok(None) };
            let scope = only_or_all(shard.roles.storage);
            let page =
                shard.gateway.list_here(&caller, cursor.as_deref(), INDEX_PAGE, scope).await?;
            if !page.failures.is_empty() {
                return Err(Error::Unreachable(page.failures));
            }
            let mut stored = Vec::new();
            for listed in page.objects {
                if shard.roles.storage.is_some() || !shard.is_volatile(&listed.key).await {
                    stored.push(Ok(listed));
                }
            }
            Ok(Some((stream::iter(stored), (shard, page.cursor.map(Some)))))
        });
        pages.try_flatten()
    }

    fn counted<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        if let Some(error) = outcome.as_ref().err().filter(|e| !matches!(e, Error::ConditionFailed))
        {
            self.counters.errors.add(1);
            tracing::debug!(cause = error.to_string(), "a Shardcache request failed");
        }
        outcome
    }
}
