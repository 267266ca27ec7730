//! The engine's Prometheus metrics.

use terrace_oracle::{MAX_VOLUMES, Tier, Verdict};

use super::counters::{DELIVERIES, OriginCounters};
use super::{Reason, members, received};
use crate::engine::volume::{VolumeHandle, Volumes};
use crate::engine::{CopyStats, Engine, Source, TierStats, VolumeStats};
use crate::metrics::{Buckets, Collect, Scrape};

impl Collect for Engine {
    fn collect(&self, scrape: &mut Scrape) {
        let core = self.core();
        core.purges.collect(scrape);
        let stats = self.stats_of(&core);
        for (tier, figures) in core.volumes.topology.tiers().iter().zip(&stats.tiers) {
            collect_tier(&core.volumes, tier, figures, scrape);
            figures.volumes.iter().for_each(|volume| collect_volume(&tier.name, volume, scrape));
        }
        for CopyStats { from, to, reason, ok, failed, dropped, superseded } in &stats.copies {
            for (result, count) in DELIVERIES.into_iter().zip([ok, failed, dropped, superseded]) {
                let labels =
                    [("from", &**from), ("to", to), ("reason", reason), ("result", result)];
                scrape.counter("terrace_copies_total", "Copies between tiers.", &labels, *count);
            }
        }
        for (result, count) in [("hit", stats.hits), ("miss", stats.misses)] {
            let help = "Reads, by whether any tier served them.";
            scrape.counter("terrace_reads_total", help, &[("result", result)], count);
        }
        collect_origins(&core.counters.origin, scrape);
        core.policy.watchers.iter().for_each(|watcher| watcher.collect(scrape));
        let help = "Calls that the policy's script failed, and that its fallback answered.";
        scrape.counter("terrace_oracle_failures_total", help, &[], core.policy.oracle.failures());
        scrape.counter("terrace_writes_total", "Acknowledged writes.", &[], stats.writes);
        scrape.counter("terrace_deletes_total", "Acknowledged deletes.", &[], stats.deletes);
        let help = "Journal files that were damaged or missing at start-up.";
        scrape.counter("terrace_journal_corrupt_total", help, &[], core.journal.damaged_files);
        let help = "Disk space of the bodies that wait in the spool.";
        scrape.gauge("terrace_spool_bytes", help, &[], stats.spool_bytes as f64);
    }
}

fn collect_origins(counters: &OriginCounters, scrape: &mut Scrape) {
    let OriginCounters { found, unchanged, missing, failed, stale, served_bytes, traffic } =
        counters;
    let fetches =
        [("ok", found), ("unchanged", unchanged), ("missing", missing), ("failed", failed)];
    for (result, count) in fetches {
        let help = "Fetches from origins, by result.";
        scrape.counter("terrace_origin_fetches_total", help, &[("result", result)], count.get());
    }
    for (metric, help, count) in [
        ("terrace_origin_requests_total", "Requests sent to origins.", &traffic.requests),
        ("terrace_origin_fetched_bytes_total", "Body bytes from origins.", &traffic.fetched_bytes),
        ("terrace_origin_served_bytes_total", "Bytes of origins' objects served.", served_bytes),
        ("terrace_origin_stale_total", "Reads that were served a stale copy.", stale),
    ] {
        scrape.counter(metric, help, &[], count.get());
    }
}

fn collect_tier(volumes: &Volumes, tier: &Tier, stats: &TierStats, scrape: &mut Scrape) {
    let name = ("tier", tier.name.as_str());
    let counters = || members(volumes, tier).map(|volume| &volume.counters);
    let reads = [
        ("hit", stats.hits),
        ("miss", stats.misses),
        ("error", stats.errors),
        ("timeout", stats.timeouts),
    ];
    for (result, count) in reads {
        let help = "Reads that reached a tier, by result.";
        scrape.counter("terrace_tier_reads_total", help, &[name, ("result", result)], count);
    }
    for verdict in Verdict::ALL {
        let help = "Verdicts that the oracle gave a tier.";
        let labels = [name, ("verdict", verdict.name())];
        let count = counters().map(|counters| counters.verdicts[verdict as usize].get()).sum();
        scrape.counter("terrace_oracle_verdicts_total", help, &labels, count);
    }
    if members(volumes, tier).any(VolumeHandle::is_remote) {
        let sources: Vec<_> = (0..MAX_VOLUMES).map(Source::Volume).collect();
        let counts = received(volumes, tier, &sources, Reason::WriteBehind);
        for (result, count) in DELIVERIES.into_iter().zip(counts) {
            let help = "Writes sent to a remote tier after their reply, by result.";
            scrape.counter("terrace_write_behind_total", help, &[name, ("result", result)], count);
        }
        let pending: usize = members(volumes, tier).map(|volume| volume.backlog.len()).sum();
        let help = "Writes and demotions that a remote tier has yet to take.";
        scrape.gauge("terrace_write_behind_pending", help, &[name], pending as f64);
    }
    let failures = counters().map(|counters| counters.failures.get()).sum();
    let rewritten =
        members(volumes, tier).map(|volume| volume.provider.usage().rewritten_bytes).sum();
    for (metric, help, count) in [
        (
            "terrace_tier_rewritten_bytes_total",
            "Bytes that a disk wrote again, to reclaim space.",
            rewritten,
        ),
        ("terrace_tier_evictions_total", "Objects that a tier evicted for space.", stats.evictions),
        ("terrace_tier_corrupt_total", "Damaged objects found in a tier.", stats.corrupt),
        ("terrace_tier_written_bytes_total", "Body bytes stored in a tier.", stats.written_bytes),
        ("terrace_tier_failures_total", "Calls of any kind that a tier failed.", failures),
    ] {
        scrape.counter(metric, help, &[name], count);
    }
    for (metric, help, value) in [
        ("terrace_tier_bytes", "Bytes that count against a tier's capacity.", stats.bytes),
        ("terrace_tier_objects", "Objects that a tier holds.", stats.objects),
        ("terrace_tier_capacity_bytes", "A tier's capacity.", stats.capacity_bytes),
        ("terrace_tier_up", "Whether a tier takes reads and writes.", Some(stats.up.into())),
        (
            "terrace_queue_bytes",
            "Memory of the work that waits for a tier.",
            Some(stats.queue_bytes),
        ),
        (
            "terrace_journal_notes",
            "Changes that a tier has not confirmed.",
            Some(stats.journal_notes),
        ),
    ] {
        value.into_iter().for_each(|value| scrape.gauge(metric, help, &[name], value as f64));
    }
    let times = counters().map(|counters| counters.read_times.get());
    let help = "Time until a tier answered a read.";
    let times = times.fold(Buckets::default(), Buckets::plus);
    scrape.histogram("terrace_tier_read_seconds", help, &[name], times);
}

fn collect_volume(tier: &str, volume: &VolumeStats, scrape: &mut Scrape) {
    let labels = [("tier", tier), ("provider", &*volume.name)];
    for (metric, help, count) in [
        ("terrace_volume_hits_total", "Reads that a volume served.", volume.hits),
        ("terrace_volume_evictions_total", "Objects that a volume evicted.", volume.evictions),
    ] {
        scrape.counter(metric, help, &labels, count);
    }
    for (metric, help, value) in [
        ("terrace_volume_bytes", "Bytes that count against a volume's capacity.", volume.bytes),
        ("terrace_volume_objects", "Objects that a volume holds.", volume.objects),
        ("terrace_volume_capacity_bytes", "A volume's capacity.", volume.capacity_bytes),
        ("terrace_volume_up", "Whether a volume takes reads and writes.", Some(volume.up.into())),
        (
            "terrace_volume_hiding",
            "Whether a volume's older objects are hidden.",
            Some(volume.hiding.into()),
        ),
    ] {
        value.into_iter().for_each(|value| scrape.gauge(metric, help, &labels, value as f64));
    }
}
