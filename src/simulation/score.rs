//! What a simulated cache has counted, and the report of it.

use std::time::Duration;

use terrace_oracle::Topology;

use super::Trial;
use super::{TierScore, TrialScore};

/// Counts are fractions, since a sampled request stands for several and old ones fade.
#[derive(Debug, Clone, Default)]
pub(crate) struct Score {
    pub volumes: Vec<Counts>,
    pub misses: f64,
    pub missed_bytes: f64,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Counts {
    pub hits: f64,
    pub hit_bytes: f64,
    /// The reads sent to a store that has no directory, hits and misses alike.
    pub asked: f64,
    pub writes: f64,
    pub written_bytes: f64,
}

impl Score {
    pub fn new(volumes: usize) -> Self {
        Self { volumes: vec![Counts::default(); volumes], ..Self::default() }
    }

    pub fn reads(&self) -> f64 {
        self.misses + self.volumes.iter().map(|counts| counts.hits).sum::<f64>()
    }

    pub fn hit_ratio(&self) -> f64 {
        share(self.reads() - self.misses, self.reads())
    }

    pub fn fade(&mut self) {
        self.counts().for_each(|count| *count /= 2.0);
    }

    /// Adds `other`, so many `times`.
    pub fn add(&mut self, other: &Self, times: f64) {
        self.counts().zip(other.clone().counts()).for_each(|(count, more)| *count += *more * times);
    }

    fn counts(&mut self) -> impl Iterator<Item = &mut f64> {
        let counts = self.volumes.iter_mut().flat_map(|c| {
            [&mut c.hits, &mut c.hit_bytes, &mut c.asked, &mut c.writes, &mut c.written_bytes]
        });
        counts.chain([&mut self.misses, &mut self.missed_bytes])
    }

    /// Scales a sample's score to the `reads` that there really were. A sample is off mostly by
    /// the few hottest keys that it has or lacks, and those are hits in the busiest volume.
    pub fn corrected(mut self, reads: f64) -> Self {
        let gap = reads - self.reads();
        let busiest = self.volumes.iter_mut().max_by(|a, b| a.hits.total_cmp(&b.hits));
        if let Some(counts) = busiest.filter(|counts| counts.hits > 0.0) {
            let scale = (1.0 + gap / counts.hits).max(0.0);
            (counts.hits, counts.hit_bytes) = (counts.hits * scale, counts.hit_bytes * scale);
        }
        self
    }

    pub fn report(&self, trial: &Trial, topology: &Topology) -> TrialScore {
        let reads = self.reads();
        let miss = topology.miss();
        let hit_bytes: f64 = self.volumes.iter().map(|counts| counts.hit_bytes).sum();
        let bytes = hit_bytes + self.missed_bytes;
        let tier_score = |tier: &terrace_oracle::Tier| {
            let volumes =
                || tier.volumes.iter().map(|id| (&topology.volumes()[id], self.volumes[id]));
            let sum = |of: fn(Counts) -> f64| volumes().map(|(_, counts)| of(counts)).sum::<f64>();
            let waits = volumes().map(|(volume, counts)| {
                wait(counts.hits.max(counts.asked), volume.figures.latency)
            });
            let costs = volumes().map(|(volume, counts)| {
                volume.figures.read_cost * counts.hits.max(counts.asked)
                    + volume.figures.cost_of_writing(counts.writes, counts.written_bytes)
            });
            TierScore {
                name: tier.name.clone(),
                capacity_bytes: volumes().map(|(volume, _)| volume.capacity).sum(),
                hits: sum(|counts| counts.hits).round() as u64,
                hit_ratio: share(sum(|counts| counts.hits), reads),
                byte_hits: sum(|counts| counts.hit_bytes).round() as u64,
                bytes_written: sum(|counts| counts.written_bytes).round() as u64,
                write_amplification: None,
                mean_latency_seconds: waits.sum::<Option<f64>>().map(|wait| share(wait, reads)),
                cost: costs.sum(),
            }
        };
        let tiers: Vec<_> = topology.tiers().iter().map(tier_score).collect();
        let missing = wait(self.misses, miss.latency).map(|wait| share(wait, reads));
        let waits = tiers.iter().map(|tier| tier.mean_latency_seconds).chain([missing]);
        TrialScore {
            name: trial.name.clone(),
            policy: trial.policy.clone(),
            requests: reads.round() as u64,
            hit_ratio: self.hit_ratio(),
            byte_hit_ratio: share(hit_bytes, bytes),
            mean_latency_seconds: waits.sum::<Option<f64>>().filter(|_| reads > 0.0),
            cost: tiers.iter().map(|tier| tier.cost).sum::<f64>() + self.misses * miss.read_cost,
            failures: trial.oracle.failures(),
            notes: trial.oracle.describe(),
            tiers,
        }
    }
}

/// The seconds that `reads` take, unless that needs a figure which the config lacks.
fn wait(reads: f64, latency: Option<Duration>) -> Option<f64> {
    latency.map(|latency| reads * latency.as_secs_f64()).or((reads == 0.0).then_some(0.0))
}

fn share(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}
