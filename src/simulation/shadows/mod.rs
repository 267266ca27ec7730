//! Scoring policies on a sample of live traffic.
//!
//! The sample is of keys, so a sampled key is seen at every request, and each cache's stores are
//! scaled down to match. It starts with every key, and halves when a cache outgrows its memory.

mod duty_cycle;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use terrace_oracle::{Event, Request, Topology};

use super::feed::{AccessBatch, Consumer, Feed};
use super::{Refills, SimulatedCache, SimulatedStore, TraceOp, TraceRequest, Trial};
use super::{ShadowStats, Watcher};
use crate::metrics::{Collect, Counter, Scrape};
use duty_cycle::DutyCycle;

/// The name of the trial that runs the live policy.
pub(crate) const LIVE: &str = "live";

const MAX_CACHE_BYTES: u64 = 24 << 20;
/// Scores are halved at this many reads, so that they follow a workload as it changes.
const FADE_READS: f64 = 2e7;
/// After this many batches in a row have overflowed, the sample halves.
const MAX_OVERFLOWS: u32 = 5;
const YIELD_EVERY: usize = 128;
/// The bits of a key's hash that the sample looks at. Nothing else picks by them.
const SAMPLE_SHIFT: u32 = 16;
const MAX_HALVINGS: u32 = 24;

struct Shadows {
    feed: Feed,
    shared: Arc<ShadowState>,
}

#[derive(Default)]
struct ShadowState {
    /// A key is in the sample if its hash has none of these bits.
    mask: AtomicU64,
    is_resting: AtomicBool,
    reads: Counter,
    dropped: AtomicU64,
    report: Mutex<Vec<ShadowStats>>,
}

struct Scorer {
    shared: Arc<ShadowState>,
    caches: Vec<SimulatedCache>,
    refills: Refills,
    /// At full size, for the report.
    topology: Topology,
    /// The reads, sampled or not, that the scores stand for.
    reads: f64,
    counted: u64,
    overflows: u32,
    duty: DutyCycle,
}

pub(super) fn start(
    trials: Vec<Trial>,
    topology: &Topology,
    stores: &[SimulatedStore],
) -> Result<Arc<dyn Watcher>, String> {
    let shared = Arc::<ShadowState>::default();
    let mut scorer = Scorer {
        shared: Arc::clone(&shared),
        caches: trials
            .into_iter()
            .map(|t| SimulatedCache::new(t, topology, stores, false))
            .collect(),
        refills: Refills::default(),
        topology: topology.clone(),
        reads: 0.0,
        counted: 0,
        overflows: 0,
        duty: DutyCycle::default(),
    };
    scorer.consume(&AccessBatch::default());
    Ok(Arc::new(Shadows { feed: Feed::start("shadows", scorer)?, shared }))
}

impl Watcher for Shadows {
    fn observe(&self, request: &Request<'_>, event: Event) {
        let Some(access) = TraceRequest::observed(request, event) else { return };
        if access.op == TraceOp::Read {
            self.shared.reads.add(1);
        }
        if access.hash & self.shared.mask.load(Relaxed) == 0
            && !self.shared.is_resting.load(Relaxed)
        {
            self.feed.push(access, None);
        }
    }

    fn flush(&self) {
        self.feed.flush();
    }

    fn shadows(&self) -> Vec<ShadowStats> {
        self.shared.report.lock().clone()
    }
}

impl Consumer for Scorer {
    fn consume(&mut self, batch: &AccessBatch) {
        let mut mask = self.shared.mask.load(Relaxed);
        let counted = std::mem::replace(&mut self.counted, self.shared.reads.get());
        let unscored = batch.dropped_reads << mask.count_ones();
        let reads = self.counted.saturating_sub(counted).saturating_sub(unscored) as f64;
        self.reads += reads;
        self.shared.dropped.fetch_add(batch.dropped, Relaxed);
        self.overflows = if batch.dropped > 0 { self.overflows + 1 } else { 0 };
        let is_played = !self.duty.is_resting();
        for (count, (mut access, _)) in batch.iter().take_while(|_| is_played).enumerate() {
            // A worker that shares this core would otherwise wait out a whole time slice.
            if count % YIELD_EVERY == YIELD_EVERY - 1 {
                std::thread::yield_now();
            }
            if access.hash & mask != 0 {
                continue;
            }
            self.refills.mark(&mut access);
            self.caches.iter_mut().for_each(|cache| cache.play(&access));
            let outgrown = |cache: &SimulatedCache| cache.footprint() > MAX_CACHE_BYTES;
            if self.overflows >= MAX_OVERFLOWS || self.caches.iter().any(outgrown) {
                mask = self.halve(mask);
            }
        }
        self.duty.account(reads, batch.len(), &mut self.caches);
        self.shared.is_resting.store(self.duty.is_resting(), Relaxed);
        if self.reads >= FADE_READS {
            self.duty.fade();
            self.reads /= 2.0;
            self.caches.iter_mut().for_each(|cache| cache.score.fade());
        }
        let report = self.caches.iter().map(|cache| self.stats(cache, mask)).collect();
        *self.shared.report.lock() = report;
    }
}

impl Scorer {
    fn halve(&mut self, mask: u64) -> u64 {
        self.overflows = 0;
        if mask.count_ones() == MAX_HALVINGS {
            return mask;
        }
        let mask = mask << 1 | 1 << SAMPLE_SHIFT;
        self.shared.mask.store(mask, Relaxed);
        self.caches.iter_mut().for_each(|cache| cache.halve(|hash| hash & mask == 0));
        mask
    }

    fn stats(&self, cache: &SimulatedCache, mask: u64) -> ShadowStats {
        let score = cache.score.clone();
        let score = if mask == 0 { score } else { score.corrected(self.reads) };
        ShadowStats {
            live: cache.trial.name == LIVE,
            sample_rate: 0.5f64.powi(mask.count_ones() as i32),
            score: cache.report(&score, &self.topology),
        }
    }
}

impl Collect for Shadows {
    fn collect(&self, scrape: &mut Scrape) {
        for ShadowStats { score, sample_rate, live } in self.shadows() {
            let shadow = ("shadow", score.name.as_str());
            for tier in &score.tiers {
                let labels = [shadow, ("tier", &tier.name)];
                let help = "The share of all reads that a tier would serve under a policy.";
                scrape.gauge("terrace_shadow_hit_ratio", help, &labels, tier.hit_ratio);
                let help = "The body bytes that a tier would store for each read under a policy.";
                let written = tier.bytes_written as f64 / score.requests.max(1) as f64;
                scrape.gauge("terrace_shadow_written_bytes_per_read", help, &labels, written);
            }
            if let Some(seconds) = score.mean_latency_seconds {
                let help = "The mean wait for a read under a policy, by the config's figures.";
                scrape.gauge("terrace_shadow_mean_latency_seconds", help, &[shadow], seconds);
            }
            if live {
                let help = "The share of keys that shadows are scored on.";
                scrape.gauge("terrace_shadow_sample_ratio", help, &[], sample_rate);
            }
        }
        let help = "Sampled requests that came too fast to be scored.";
        scrape.counter(
            "terrace_shadow_dropped_total",
            help,
            &[],
            self.shared.dropped.load(Relaxed),
        );
    }
}

#[cfg(test)]
mod tests;
