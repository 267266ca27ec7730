//! Shardcache's counters, for STATS and `__stats__`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::ShardService;
use crate::engine::Error;
use crate::gateway::Caller;
use crate::metrics::{Collect, Counter, Scrape};

#[derive(Default)]
pub(crate) struct ShardCounters {
    /// What the original calls `gets`: no TOUCH, and no later part of a value.
    pub(super) reads_from_start: Counter,
    /// What it calls `heads`: no EXISTS.
    pub(super) http_heads: Counter,
    pub(super) gets: Counter,
    pub(super) sets: Counter,
    pub(super) dels: Counter,
    pub(super) heads: Counter,
    pub(super) evicts: Counter,
    pub(super) not_found: Counter,
    pub(super) errors: Counter,
    pub(super) malformed: Counter,
    pub(super) connections: Gauge,
    pub(super) http_requests: Gauge,
}

/// The number of things under way.
#[derive(Default)]
pub(super) struct Gauge(AtomicU64);

pub(super) struct Entered<'a>(&'a Gauge);

impl Gauge {
    pub fn enter(&self) -> Entered<'_> {
        self.0.fetch_add(1, Relaxed);
        Entered(self)
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

pub(super) struct StatsReport {
    pub me: String,
    /// Each node's label and address.
    pub nodes: Vec<(String, String)>,
    pub counters: Vec<(&'static str, u64)>,
}

impl ShardService {
    pub(super) fn report(&self, caller: &Caller) -> Result<StatsReport, Error> {
        let stats = self.gateway.stats(caller)?;
        let own = &self.counters;
        let cluster = stats.cluster;
        let stats = stats.node;
        let tier = |role: Option<usize>| stats.tiers.get(self.gateway.topology().tier_of(role?));
        let cache = tier(self.roles.cache);
        let usage = |role: Option<usize>| role.map(|id| self.gateway.usage(id)).unwrap_or_default();
        let volatile = usage(self.roles.volatile);
        let local = cache.map_or(stats.hits + stats.misses, |cache| cache.misses);
        let remote = cluster.as_ref().map_or(0, |cluster| cluster.forwarded_reads);
        // The original counts each copy that leaves its cache, whatever the reason.
        let left_cache = cache.map_or(0, |cache| {
            let copies = stats.copies.iter().filter(|copies| copies.to == cache.name);
            let entered: u64 = copies.map(|copies| copies.ok).sum();
            entered.saturating_sub(cache.objects.unwrap_or(0)).max(cache.evictions)
        });
        let counters = vec![
            ("gets", own.reads_from_start.get()),
            ("sets", own.sets.get()),
            ("dels", own.dels.get()),
            ("heads", own.http_heads.get()),
            ("evicts", left_cache),
            ("expires", volatile.expired + usage(self.roles.cache).expired),
            ("cache_misses", local + remote),
            ("fetch_remote", remote),
            ("fetch_local", local),
            ("not_found", own.not_found.get()),
            ("volatile_table_size", volatile.body_bytes.unwrap_or(0)),
            ("cache_size", cache.and_then(|tier| tier.bytes).unwrap_or(0)),
            ("cached_items", cache.and_then(|tier| tier.objects).unwrap_or(0)),
            ("errors", own.errors.get()),
            // Terrace keeps no count of ARC's lists, but tools look for the names.
            ("mru_size", 0),
            ("mfu_size", 0),
            ("mrug_size", 0),
            ("mfug_size", 0),
            ("connections", own.connections.get()),
            // All connections share one pool of threads.
            ("num_workers", 1),
            ("worker[0].numfds", own.connections.get()),
        ];
        let (me, nodes) = cluster.map(|cluster| (cluster.me, cluster.nodes)).unwrap_or_default();
        let nodes = nodes.into_iter().map(|node| (node.label, node.address)).collect();
        Ok(StatsReport { me, nodes, counters })
    }
}

impl Collect for ShardCounters {
    fn collect(&self, scrape: &mut Scrape) {
        let Self { gets, sets, dels, heads, evicts, .. } = self;
        for (op, count) in
            [("get", gets), ("set", sets), ("del", dels), ("head", heads), ("evict", evicts)]
        {
            let help = "Requests on Shardcache's front ends.";
            scrape.counter("terrace_shardcache_requests_total", help, &[("op", op)], count.get());
        }
        let help = "Requests on Shardcache's front ends that failed.";
        scrape.counter("terrace_shardcache_errors_total", help, &[], self.errors.get());
        let help = "Connections closed for a bad frame, signature or length.";
        scrape.counter("terrace_shardcache_malformed_total", help, &[], self.malformed.get());
        let help = "Open connections to the binary port.";
        let open = self.connections.get() as f64;
        scrape.gauge("terrace_shardcache_connections", help, &[], open);
    }
}
