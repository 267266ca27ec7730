//! The figures behind `stats` and the metrics.

use std::time::{SystemTime, UNIX_EPOCH};

use super::{Service, VERSION};
use crate::engine::Error;
use crate::gateway::Caller;
use crate::metrics::{Counter, Scrape};

#[derive(Default)]
pub(super) struct ServiceCounters {
    pub hits: Counter,
    pub misses: Counter,
    pub flushes: Counter,
    pub queued: Counter,
    /// Misses that found the queue full.
    pub refused: Counter,
    pub fetched: Counter,
    pub failed: Counter,
}

impl Service {
    /// The reply to `stats`.
    pub(super) fn stats(&self, caller: &Caller) -> Result<String, Error> {
        let cache = self.gateway.stats(caller)?.node;
        let counters = &self.counters;
        let fullest = cache.tiers.iter().max_by_key(|tier| tier.objects);
        let items = fullest.and_then(|tier| tier.objects).unwrap_or(0);
        let hits = counters.hits.get();
        let misses = counters.misses.get();
        let hit_rate = match hits + misses {
            0 => "0.0".into(),
            gets => format!("{:.6}", hits as f64 / gets as f64),
        };
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let pending = self.pending.lock().keys.len() as u64;
        let figures: [(&str, &dyn std::fmt::Display); _] = [
            ("pid", &std::process::id()),
            ("uptime", &cache.uptime_seconds),
            ("time", &now.as_secs()),
            ("version", &VERSION),
            ("pointer_size", &usize::BITS),
            ("curr_connections", &self.connections()),
            ("threads", &self.options.server_threads),
            ("curr_items", &(items + pending)),
            ("bytes", &fullest.and_then(|tier| tier.bytes).unwrap_or(0)),
            ("flush", &counters.flushes.get()),
            ("hit", &hits),
            ("miss", &misses),
            ("hit_rate", &hit_rate),
            ("enqueue", &counters.queued.get()),
            ("queue_size", &self.queue_size()),
            ("fetch", &counters.fetched.get()),
            ("fetch_failed", &counters.failed.get()),
        ];
        Ok(figures.map(|(name, value)| format!("STAT {name} {value}\r\n")).concat() + "END\r\n")
    }

    pub(super) fn collect(&self, scrape: &mut Scrape) {
        let ServiceCounters { hits, misses, flushes, refused, fetched, failed, .. } =
            &self.counters;
        for (result, count) in [("hit", hits), ("miss", misses)] {
            let help = "Gets through the memcached front end.";
            let by = [("result", result)];
            scrape.counter("terrace_cacheorbust_gets_total", help, &by, count.get());
        }
        for (result, count) in [("ok", fetched), ("failed", failed), ("dropped", refused)] {
            let help = "Fetches behind misses.";
            let by = [("result", result)];
            scrape.counter("terrace_cacheorbust_fetches_total", help, &by, count.get());
        }
        scrape.counter(
            "terrace_cacheorbust_flushes_total",
            "flush_all commands.",
            &[],
            flushes.get(),
        );
        let queued = self.queue_size() as f64;
        let open = self.connections() as f64;
        scrape.gauge("terrace_cacheorbust_queued_fetches", "Fetches not yet started.", &[], queued);
        scrape.gauge("terrace_cacheorbust_connections", "Open memcached connections.", &[], open);
    }
}
