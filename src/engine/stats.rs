//! The engine's figures, as JSON and as metrics.

use std::sync::atomic::Ordering::Relaxed;

use terrace_oracle::Verdict;

use super::slot::Slot;
use super::tally::{COPY_REASONS, DELIVERIES, Reason};
use super::{CopyStats, Core, Engine, Stats, TierStats, origin};
use crate::metrics::{Buckets, Collect, Counter, Scrape};

impl Engine {
    pub(crate) fn stats(&self) -> Stats {
        let (core, policy) = (&self.0, self.0.policy.load());
        let tiers: Vec<_> =
            (0..core.topology.tiers().len()).map(|tier| core.tier_stats(tier)).collect();
        let (hits, misses) = (tiers.iter().map(|tier| tier.hits).sum(), core.tally.misses.get());
        Stats {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: core.started.elapsed().as_secs(),
            policy: policy.name.clone(),
            notes: policy.oracle.describe(),
            hits,
            misses,
            hit_ratio: ratio(hits, hits + misses),
            writes: core.tally.writes.get(),
            deletes: core.tally.deletes.get(),
            spool_bytes: core.spool.disk.used(),
            tiers,
            copies: core.copy_stats(),
            shadows: policy.watchers.iter().flat_map(|watcher| watcher.shadows()).collect(),
        }
    }
}

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

impl Core {
    fn slots_of(&self, tier: usize) -> impl Iterator<Item = &Slot> {
        self.topology.tiers()[tier].volumes.iter().map(|volume| &self.slots[volume])
    }

    fn tier_stats(&self, id: usize) -> TierStats {
        let (tier, slots) = (&self.topology.tiers()[id], || self.slots_of(id));
        let usages: Vec<_> = slots().map(|slot| slot.provider.usage()).collect();
        let [hits, misses, errors, timeouts] =
            self.tally.tiers[id].reads.each_ref().map(Counter::get);
        let total = |of: fn(&Slot) -> u64| slots().map(of).sum::<u64>();
        TierStats {
            name: tier.name.clone(),
            kind: slots().map(|slot| slot.volume.kind.clone()).next().unwrap_or_default(),
            quality: tier.quality,
            providers: slots().map(|slot| slot.volume.name.clone()).collect(),
            up: slots().all(Slot::is_up),
            bytes: usages.iter().map(|usage| usage.bytes).sum(),
            objects: usages.iter().map(|usage| usage.objects).sum(),
            capacity_bytes: slots()
                .try_fold(0, |sum: u64, slot| sum.checked_add(slot.profile.capacity?)),
            hits,
            misses,
            errors,
            timeouts,
            hit_ratio: ratio(hits, hits + misses + errors + timeouts),
            read_seconds: slots().filter_map(Slot::latency).max().map(|time| time.as_secs_f64()),
            written_bytes: total(|slot| slot.written_bytes.get()),
            evictions: usages.iter().map(|usage| usage.evictions).sum::<u64>()
                + total(|s| s.evicted.get()),
            corrupt: usages.iter().map(|usage| usage.corrupt).sum::<u64>()
                + total(|s| s.corrupt.load(Relaxed)),
            queue_bytes: total(|slot| slot.queue.used()),
            journal_notes: tier.volumes.iter().map(|volume| self.journal.len(volume) as u64).sum(),
        }
    }

    fn copy_stats(&self) -> Vec<CopyStats> {
        let names = || self.topology.tiers().iter().map(|tier| tier.name.as_str());
        let mut copies = Vec::new();
        for (to, tally) in names().zip(&self.tally.tiers) {
            for (from, received) in names().chain([origin::NAME]).zip(&tally.received) {
                for (reason, name) in COPY_REASONS {
                    let counts @ [ok, failed, dropped, superseded] =
                        received[reason as usize].get();
                    if counts != [0; 4] {
                        let (from, to, reason) = (from.into(), to.into(), name.into());
                        copies.push(CopyStats {
                            from,
                            to,
                            reason,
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

    fn collect_tier(&self, id: usize, tier: &TierStats, scrape: &mut Scrape) {
        let (name, tally) = (("tier", tier.name.as_str()), &self.tally.tiers[id]);
        let reads = [
            ("hit", tier.hits),
            ("miss", tier.misses),
            ("error", tier.errors),
            ("timeout", tier.timeouts),
        ];
        for (result, count) in reads {
            let help = "Reads that reached a tier, by result.";
            scrape.counter("terrace_tier_reads_total", help, &[name, ("result", result)], count);
        }
        for (verdict, count) in Verdict::ALL.iter().zip(&tally.verdicts) {
            let (help, labels) =
                ("Verdicts that the oracle gave a tier.", [name, ("verdict", verdict.name())]);
            scrape.counter("terrace_oracle_verdicts_total", help, &labels, count.get());
        }
        if self.slots_of(id).any(Slot::is_remote) {
            for received in &tally.received {
                for (result, count) in
                    DELIVERIES.into_iter().zip(received[Reason::WriteBehind as usize].get())
                {
                    let help = "Writes sent to a remote tier after their reply, by result.";
                    scrape.counter(
                        "terrace_write_behind_total",
                        help,
                        &[name, ("result", result)],
                        count,
                    );
                }
            }
        }
        let failures = self.slots_of(id).map(|slot| slot.failures.get()).sum();
        for (metric, help, count) in [
            (
                "terrace_tier_evictions_total",
                "Objects that a tier evicted for space.",
                tier.evictions,
            ),
            ("terrace_tier_corrupt_total", "Damaged objects found in a tier.", tier.corrupt),
            (
                "terrace_tier_written_bytes_total",
                "Body bytes stored in a tier.",
                tier.written_bytes,
            ),
            ("terrace_tier_failures_total", "Calls of any kind that a tier failed.", failures),
        ] {
            scrape.counter(metric, help, &[name], count);
        }
        for (metric, help, value) in [
            ("terrace_tier_bytes", "Bytes that count against a tier's capacity.", tier.bytes),
            ("terrace_tier_objects", "Objects that a tier holds.", tier.objects),
            ("terrace_tier_capacity_bytes", "A tier's capacity.", tier.capacity_bytes),
            ("terrace_tier_up", "Whether a tier takes reads and writes.", Some(tier.up.into())),
            (
                "terrace_queue_bytes",
                "Memory of the work that waits for a tier.",
                Some(tier.queue_bytes),
            ),
            (
                "terrace_journal_notes",
                "Changes that a tier has not confirmed.",
                Some(tier.journal_notes),
            ),
        ] {
            value.into_iter().for_each(|value| scrape.gauge(metric, help, &[name], value as f64));
        }
        let times = self
            .slots_of(id)
            .map(|slot| slot.read_times.get())
            .fold(Buckets::default(), Buckets::plus);
        scrape.histogram(
            "terrace_tier_read_seconds",
            "Time until a tier answered a read.",
            &[name],
            times,
        );
    }
}

impl Collect for Engine {
    fn collect(&self, scrape: &mut Scrape) {
        let (stats, tally) = (self.stats(), &self.0.tally);
        for (id, tier) in stats.tiers.iter().enumerate() {
            self.0.collect_tier(id, tier, scrape);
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
        let fetches = [
            ("ok", &tally.origin_found),
            ("missing", &tally.origin_missing),
            ("failed", &tally.origin_failed),
        ];
        for (result, count) in fetches {
            let help = "Fetches from origins, by result.";
            scrape.counter(
                "terrace_origin_fetches_total",
                help,
                &[("result", result)],
                count.get(),
            );
        }
        let policy = self.0.policy.load();
        policy.watchers.iter().for_each(|watcher| watcher.collect(scrape));
        let help = "Calls that the policy's script failed, and that its fallback answered.";
        scrape.counter("terrace_oracle_failures_total", help, &[], policy.oracle.failures());
        scrape.counter("terrace_writes_total", "Acknowledged writes.", &[], stats.writes);
        scrape.counter("terrace_deletes_total", "Acknowledged deletes.", &[], stats.deletes);
        let help = "Journal files that were damaged or missing at start-up.";
        scrape.counter("terrace_journal_corrupt_total", help, &[], self.0.journal.damaged_files);
        let help = "Disk space of the bodies that wait in the spool.";
        scrape.gauge("terrace_spool_bytes", help, &[], stats.spool_bytes as f64);
    }
}
