//! The engine's figures, as JSON and as metrics.

mod counters;
mod metrics;
pub(super) mod report;

use std::sync::atomic::Ordering::Relaxed;

use terrace_oracle::Tier;

use super::volume::{VolumeHandle, Volumes};
use super::{CopyStats, Engine, Source, Stats, TierStats, VolumeStats};
use crate::origin;
use counters::COPY_REASONS;
pub(super) use counters::{Counters, Delivery, ReadResult, Reason, VolumeCounters};

impl Engine {
    pub(crate) fn usage(&self, volume: usize) -> terrace_tiers::Usage {
        self.core().volumes[volume].provider.usage()
    }

    pub(crate) fn stats(&self) -> Stats {
        self.stats_of(&self.core())
    }

    fn stats_of(&self, core: &super::Core) -> Stats {
        let volumes = &core.volumes;
        let tiers: Vec<_> =
            volumes.topology.tiers().iter().map(|tier| tier_stats(volumes, tier)).collect();
        let hits = volumes.iter().map(|volume| volume.counters.reads(ReadResult::Hit).get());
        let hits = hits.sum::<u64>() + core.counters.hits_of_removed.get();
        let misses = core.counters.misses.get();
        Stats {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.0.started.elapsed().as_secs(),
            policy: core.policy.name.clone(),
            notes: core.policy.oracle.describe(),
            hits,
            misses,
            hit_ratio: ratio(hits, hits + misses),
            writes: core.counters.writes.get(),
            deletes: core.counters.deletes.get(),
            spool_bytes: core.spool.disk.used(),
            origins: (!core.policy.origins.is_empty()).then(|| report::OriginStats {
                served_bytes: core.counters.origin.served_bytes.get(),
                fetched_bytes: core.counters.origin.traffic.fetched_bytes.get(),
                requests: core.counters.origin.traffic.requests.get(),
            }),
            tiers,
            copies: copy_stats(volumes),
            shadows: core.policy.watchers.iter().flat_map(|watcher| watcher.shadows()).collect(),
            restart_needed: self.0.restart_needed.lock().clone(),
        }
    }
}

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

fn members<'a>(volumes: &'a Volumes, tier: &Tier) -> impl Iterator<Item = &'a VolumeHandle> {
    tier.volumes.iter().map(|id| &volumes[id])
}

fn tier_stats(volumes: &Volumes, tier: &Tier) -> TierStats {
    let members = || members(volumes, tier);
    let usages: Vec<_> = members().map(|volume| volume.provider.usage()).collect();
    let [hits, misses, errors, timeouts] =
        [ReadResult::Hit, ReadResult::Miss, ReadResult::Error, ReadResult::Timeout]
            .map(|result| members().map(|volume| volume.counters.reads(result).get()).sum::<u64>());
    let total = |of: fn(&VolumeHandle) -> u64| members().map(of).sum::<u64>();
    let latency = members().filter_map(|volume| volume.load.latency()).max();
    TierStats {
        name: tier.name.clone(),
        kind: members().map(|volume| volume.info.kind.clone()).next().unwrap_or_default(),
        quality: tier.quality,
        providers: members().map(|volume| volume.info.name.clone()).collect(),
        up: members().all(VolumeHandle::is_up),
        bytes: usages.iter().map(|usage| usage.bytes).sum(),
        objects: usages.iter().map(|usage| usage.objects).sum(),
        capacity_bytes: members()
            .try_fold(0, |sum: u64, volume| sum.checked_add(volume.profile.capacity?)),
        hits,
        misses,
        errors,
        timeouts,
        hit_ratio: ratio(hits, hits + misses + errors + timeouts),
        read_seconds: latency.map(|time| time.as_secs_f64()),
        written_bytes: total(|volume| volume.counters.written_bytes.get()),
        evictions: usages.iter().map(|usage| usage.evictions).sum::<u64>()
            + total(|volume| volume.counters.evicted.get()),
        corrupt: usages.iter().map(|usage| usage.corrupt).sum::<u64>()
            + total(|volume| volume.counters.corrupt.load(Relaxed)),
        queue_bytes: total(|volume| volume.queue.used()),
        journal_notes: total(|volume| volume.log.len() as u64),
        volumes: members().map(volume_stats).collect(),
    }
}

fn volume_stats(volume: &VolumeHandle) -> VolumeStats {
    let usage = volume.provider.usage();
    VolumeStats {
        name: volume.info.name.clone(),
        up: volume.is_up(),
        read_only: volume.info.read_only,
        hiding: volume.log.has_floor(),
        bytes: usage.bytes,
        objects: usage.objects,
        capacity_bytes: volume.profile.capacity,
        hits: volume.counters.reads(ReadResult::Hit).get(),
        evictions: usage.evictions + volume.counters.evicted.get(),
    }
}

/// What `sources` sent to the volumes of `tier` for `reason`, by [`Delivery`].
fn received(volumes: &Volumes, tier: &Tier, sources: &[Source], reason: Reason) -> [u64; 4] {
    let mut sums = [0; 4];
    for volume in members(volumes, tier) {
        for &source in sources {
            let counts = volume.counters.received(source, reason).get();
            sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
    }
    sums
}

fn copy_stats(volumes: &Volumes) -> Vec<CopyStats> {
    let tiers = volumes.topology.tiers();
    let senders: Vec<(&str, Vec<_>)> = tiers
        .iter()
        .map(|tier| (&*tier.name, tier.volumes.iter().map(Source::Volume).collect()))
        .chain([(origin::NAME, vec![Source::Origin])])
        .collect();
    let mut copies = Vec::new();
    for tier in tiers {
        for (from, sources) in &senders {
            for (reason, name) in COPY_REASONS {
                let counts @ [ok, failed, dropped, superseded] =
                    received(volumes, tier, sources, reason);
                if counts != [0; 4] {
                    copies.push(CopyStats {
                        from: (*from).into(),
                        to: tier.name.clone(),
                        reason: name.into(),
                        ok,
                        failed,
                        dropped,
                        superseded,
                    });
                }
            }
        }
    }
    copies
}
