//! `type = "redis"`.

use std::sync::Arc;

use terrace_tiers::Layout;
use terrace_tiers::compat::RedisStrings;
use terrace_tiers::redis::{Redis, RedisOptions, Servers};

use super::{EvictionModel, layout};
use crate::config::{Result, Section};
use crate::engine::OpenProvider;
use crate::engine::config::ProviderSettings;

const WAYS: [&str; 3] = ["url", "cluster", "sentinel"];

pub(super) fn read(
    section: &mut Section<'_>,
    common: &mut ProviderSettings,
) -> Result<OpenProvider> {
    let written: Vec<_> = WAYS.into_iter().filter(|way| section.has(way)).collect();
    if let [_, second, ..] = written[..] {
        return Err(section.error(second, "keep only one of `url`, `cluster` and `sentinel`"));
    }
    let servers = if section.has("sentinel") {
        section.table("sentinel", |sentinel| {
            Ok(Servers::Sentinel {
                master: sentinel.required("master", Section::text)?,
                urls: sentinel.required("urls", Section::list)?,
                password: sentinel.secret("password")?.map(|secret| secret.expose().into()),
                database: sentinel.integer("database", 0..=u16::MAX.into())?.unwrap_or(0),
            })
        })?
    } else if let Some(urls) = section.list("cluster")? {
        Servers::Cluster(urls)
    } else {
        Servers::Single(section.required("url", Section::secret)?.expose().into())
    };
    servers.check().map_err(|cause| section.error(written.first().unwrap_or(&"url"), cause))?;

    let chosen = layout::read(section, common, &[Layout::Till, Layout::Shardcache])?;
    if chosen != Layout::Terrace {
        if let Some(key) = ["cluster", "prefix"].into_iter().find(|key| section.has(key)) {
            return Err(
                section.error(key, "this layout names its own keys, on one server; remove it")
            );
        }
        let open: OpenProvider =
            Box::new(move |context| Ok(Arc::new(RedisStrings::new(&servers, chosen, context)?)));
        return layout::bounded(section, common, open);
    }
    let mut options = RedisOptions::new(servers);
    options.prefix = section.text("prefix")?.unwrap_or(options.prefix);
    if options.prefix.contains(['{', '}']) {
        return Err(
            section.error("prefix", "braces would put every key in one Cluster slot; remove them")
        );
    }
    options.capacity = common.capacity;
    options.max_items = common.max_items;
    options.evict = super::evicts(section)?;
    common.eviction = EvictionModel::Remote { evicts: options.evict };
    options.read_only = common.read_only;
    Ok(Box::new(|context| Ok(Arc::new(Redis::new(options, context)?))))
}
