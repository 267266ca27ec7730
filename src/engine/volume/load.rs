//! How full and how slow a volume is, as oracles see it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::metrics::Buckets;

/// The reads after which older ones stop counting as recent.
const WINDOW_READS: u64 = 100;

/// Figures that are sampled a few times a second, and read without a lock.
#[derive(Default)]
pub(in crate::engine) struct Load {
    fill: Sample,
    mean_seconds: Sample,
    p95_seconds: Sample,
    window_start: Mutex<Buckets>,
}

impl Load {
    /// `read_times` counts every read so far.
    pub fn sample(&self, fill: Option<f64>, read_times: Buckets) {
        if fill.is_some() {
            self.fill.set(fill);
        }
        let mut window_start = self.window_start.lock();
        let recent = read_times.since(*window_start);
        if recent.count() > 0 {
            self.mean_seconds.set(recent.mean().map(|time| time.as_secs_f64()));
            self.p95_seconds.set(recent.quantile(0.95).map(|time| time.as_secs_f64()));
        }
        if recent.count() >= WINDOW_READS {
            *window_start = read_times;
        }
    }

    pub fn fill(&self) -> Option<f64> {
        self.fill.get()
    }

    pub fn latency(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.mean_seconds.get()?).ok()
    }

    pub fn p95(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.p95_seconds.get()?).ok()
    }
}

/// An atomic `Option<f64>`, in which NaN stands for `None`.
struct Sample(AtomicU64);

impl Default for Sample {
    fn default() -> Self {
        Self(f64::NAN.to_bits().into())
    }
}

impl Sample {
    fn set(&self, value: Option<f64>) {
        self.0.store(value.unwrap_or(f64::NAN).to_bits(), Relaxed);
    }

    fn get(&self) -> Option<f64> {
        Some(f64::from_bits(self.0.load(Relaxed))).filter(|value| !value.is_nan())
    }
}
