//! The last day's figures, so that the dashboard can show what happened before it was opened.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::MissedTickBehavior;

use crate::engine::{Stats, TierStats};
use crate::gateway::{Caller, Gateway};

/// Each span's name, the seconds between its samples, and the seconds that it covers.
const SPANS: [(&str, u64, u64); 3] = [("5m", 1, 300), ("1h", 15, 3600), ("24h", 300, 86_400)];

/// The counts since the start, at one moment.
#[derive(Clone, Serialize)]
pub(crate) struct Sample {
    /// Milliseconds since 1970, on a clock that is never set back.
    time: u64,
    hits: u64,
    misses: u64,
    writes: u64,
    deletes: u64,
    tiers: Vec<TierSample>,
}

#[derive(Clone, Default, Serialize)]
struct TierSample {
    hits: u64,
    bytes: Option<u64>,
    read_seconds: Option<f64>,
}

impl Sample {
    fn new(time: u64, stats: Stats) -> Self {
        let Stats { hits, misses, writes, deletes, tiers, .. } = stats;
        let tier =
            |TierStats { hits, bytes, read_seconds, .. }| TierSample { hits, bytes, read_seconds };
        Self { time, hits, misses, writes, deletes, tiers: tiers.into_iter().map(tier).collect() }
    }
}

#[derive(Default)]
pub(crate) struct StatsHistory(Mutex<[VecDeque<Sample>; SPANS.len()]>);

impl StatsHistory {
    /// Takes a sample every second, for ever.
    pub(crate) async fn keep(self: Arc<Self>, gateway: Gateway) {
        let epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let started = Instant::now();
        let mut ticks = tokio::time::interval(Duration::from_secs(1));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut tiers = Vec::new();
        for tick in 0.. {
            ticks.tick().await;
            if let Ok(stats) = gateway.stats(&Caller::TRUSTED).map(|stats| stats.node) {
                let names: Vec<_> = stats.tiers.iter().map(|tier| tier.name.clone()).collect();
                if names != tiers {
                    self.rearrange(&std::mem::replace(&mut tiers, names), &tiers);
                }
                let time = (epoch + started.elapsed()).as_millis() as u64;
                self.record(tick, &Sample::new(time, stats));
            }
        }
    }

    /// The samples of `span` that are later than `after`, oldest first, if there is such a span.
    pub(crate) fn samples(&self, span: &str, after: u64) -> Option<Vec<Sample>> {
        let span = SPANS.iter().position(|(name, ..)| *name == span)?;
        Some(self.0.lock()[span].iter().filter(|sample| sample.time > after).cloned().collect())
    }

    /// Makes the samples so far list the tiers that a reload has left, in their order.
    fn rearrange(&self, before: &[String], after: &[String]) {
        for sample in self.0.lock().iter_mut().flatten() {
            let earlier =
                |name| sample.tiers.get(before.iter().position(|it| it == name)?).cloned();
            sample.tiers = after.iter().map(|name| earlier(name).unwrap_or_default()).collect();
        }
    }

    fn record(&self, tick: u64, sample: &Sample) {
        for ((_, step, length), samples) in SPANS.into_iter().zip(self.0.lock().iter_mut()) {
            if tick.is_multiple_of(step) {
                if samples.len() as u64 > length / step {
                    samples.pop_front();
                }
                samples.push_back(sample.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_span_keeps_its_own_step_and_forgets_what_is_older() {
        let history = StatsHistory::default();
        for time in 0..=90_000 {
            let sample = Sample { time, hits: 0, misses: 0, writes: 0, deletes: 0, tiers: vec![] };
            history.record(time, &sample);
        }
        for (span, step, length) in SPANS {
            let times = history.samples(span, 0).unwrap().into_iter().map(|sample| sample.time);
            assert!(times.eq((90_000 - length..=90_000).step_by(step as usize)), "{span}");
        }
    }
}
