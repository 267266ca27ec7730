//! `[shardcache]`.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use terrace_oracle::Topology;

use super::access_log::Rotation;
use super::acl::{Acl, Line};
use super::paths::Bases;
use super::{HttpOptions, Roles, ShardCounters, ShardService, SigningKey};
use crate::config::{Result, Section};
use crate::frontend::http::server;
use crate::frontend::shardcache;
use crate::frontend::{Context, Listener, Parts};
use crate::net::ClientLimits;

const DEFAULT_PORT: u16 = 4444;

pub(super) fn read(
    root: &mut Section<'_>,
    context: &Context,
    log_rotation: &Arc<Rotation>,
) -> Result<Parts> {
    let is_on = root.has("shardcache");
    let limits = context.limits;
    root.table("shardcache", |section| {
        let default = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
        let address = section.address("listen")?.unwrap_or(default);
        let key = section.secret("secret")?.and_then(|it| SigningKey::new(it.expose().as_bytes()));
        let stats_interval = section.duration("stats_interval")?;
        let roles = roles(section, &context.engine.topology)?;
        let http = http(section, limits, Arc::clone(log_rotation))?;
        let http_address = section.address("http_listen")?;
        let mut parts =
            Parts { replaces_api: section.flag("api")? == Some(false), ..Parts::default() };
        if !is_on {
            return Ok(parts);
        }
        let counters = Arc::<ShardCounters>::default();
        let locks = Arc::default();
        let shard = move |gateway| ShardService { gateway, roles, counters, locks };
        let same_shard = shard.clone();
        parts.listeners.push(Listener {
            scheme: "shardcache",
            setting: "shardcache.listen, or this node's entry in the node list",
            address,
            start: Box::new(move |socket, gateway| {
                shardcache::start_binary(socket, shard(gateway), key, limits, stats_interval)
            }),
        });
        parts.listeners.extend(http_address.map(|address| Listener {
            scheme: "shardcache+http",
            setting: "shardcache.http_listen or -l",
            address,
            start: Box::new(|socket, gateway| {
                shardcache::start_http(socket, same_shard(gateway), http)
            }),
        }));
        Ok(parts)
    })
}

fn roles(section: &mut Section<'_>, topology: &Topology) -> Result<Roles> {
    let only_volatile = section.flag("only_volatile")?.unwrap_or(false);
    let mut volume = |key: &str| {
        let Some(name) = section.text(key)? else { return Ok(None) };
        let unknown = || section.error(key, format_args!("no provider is named {name:?}"));
        topology.volume_named(&name).map(Some).ok_or_else(unknown)
    };
    let cache = volume("cache")?;
    let storage = volume("storage")?;
    let volatile = volume("volatile")?;
    let is_memory = |volume: &usize| topology.volumes()[*volume].is_memory();
    if volatile.is_some_and(|volume| !is_memory(&volume)) {
        return Err(section.error("volatile", "must name a memory provider"));
    } else if cache.is_some() && (cache == storage || cache == volatile) {
        return Err(
            section.error("cache", "is unloaded by EVICT, so it needs a provider of its own")
        );
    }
    // By default the top tier is the cache, if it is in memory and something lies below it.
    let top = topology.tiers().first().filter(|_| topology.tiers().len() > 1);
    let top = top.and_then(|tier| tier.volumes.iter().next()).filter(is_memory);
    let cache = cache.or(top.filter(|_| top != storage && top != volatile));
    Ok(Roles { cache, storage, volatile, only_volatile })
}

fn http(
    section: &mut Section<'_>,
    limits: ClientLimits,
    log_rotation: Arc<Rotation>,
) -> Result<HttpOptions> {
    let workers = server::read_workers(section, "http_workers")?;
    let mut base = |key| Ok(section.text(key)?.unwrap_or_default().trim_matches('/').to_owned());
    let bases = Bases { keys: base("basepath")?, admin: base("baseadminpath")? };
    let lines = section.list("acl")?.unwrap_or_default();
    let lines =
        lines.iter().map(|line| Line::parse(line).map_err(|cause| section.error("acl", cause)));
    let lines = lines.collect::<Result<_>>()?;
    let allow = section.choice("acl_default", &[("allow", true), ("deny", false)])?.unwrap_or(true);
    let mime_types = section.entries("mime_types", |types, extension| {
        let kind = types.required(extension, Section::text)?;
        if kind.is_empty() || !kind.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
            return Err(types.error(extension, "must be a media type, such as \"text/html\""));
        }
        Ok((extension.to_owned(), kind))
    })?;
    Ok(HttpOptions {
        server: server::ServerOptions { name: "shardcache", workers, tls: false, limits },
        bases,
        acl: Acl { lines, allow },
        mime_types: BTreeMap::from_iter(mime_types),
        access_log: section.path("access_log")?,
        log_rotation,
    })
}
