//! Counters and histograms that threads update without sharing a cache line.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crossbeam::utils::CachePadded;

const STRIPES: usize = 16;

/// Upper bounds in microseconds. One more bucket takes the rest.
const BOUNDS_MICROS: [u64; 18] = [
    5, 25, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 10_000_000,
];
const BUCKETS: usize = BOUNDS_MICROS.len() + 1;

fn stripe() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: usize = NEXT.fetch_add(1, Relaxed) % STRIPES);
    STRIPE.with(|stripe| *stripe)
}

#[derive(Default)]
pub(crate) struct Counter(Box<[CachePadded<AtomicU64>; STRIPES]>);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0[stripe()].fetch_add(amount, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.iter().map(|cell| cell.load(Relaxed)).sum()
    }
}

/// Counts durations.
#[derive(Default)]
pub(crate) struct Histogram(Box<[CachePadded<HistogramCell>; STRIPES]>);

#[derive(Default)]
struct HistogramCell {
    counts: [AtomicU64; BUCKETS],
    sum_nanos: AtomicU64,
}

impl Histogram {
    pub(crate) fn record(&self, duration: Duration) {
        let nanos = duration.as_nanos() as u64;
        let bucket = BOUNDS_MICROS.iter().take_while(|&&bound| nanos > bound * 1000).count();
        let cell = &self.0[stripe()];
        cell.counts[bucket].fetch_add(1, Relaxed);
        cell.sum_nanos.fetch_add(nanos, Relaxed);
    }

    pub(crate) fn get(&self) -> Buckets {
        let cells = self.0.iter().map(|cell| Buckets {
            counts: std::array::from_fn(|bucket| cell.counts[bucket].load(Relaxed)),
            sum_nanos: cell.sum_nanos.load(Relaxed),
        });
        cells.fold(Buckets::default(), Buckets::plus)
    }
}

/// A histogram's contents at one moment.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Buckets {
    counts: [u64; BUCKETS],
    sum_nanos: u64,
}

impl Buckets {
    pub(crate) fn plus(self, other: Self) -> Self {
        self.combine(other, u64::wrapping_add)
    }

    /// What was recorded after `earlier`.
    pub(crate) fn since(self, earlier: Self) -> Self {
        self.combine(earlier, u64::wrapping_sub)
    }

    pub(crate) fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub(crate) fn sum(&self) -> Duration {
        Duration::from_nanos(self.sum_nanos)
    }

    pub(crate) fn mean(&self) -> Option<Duration> {
        self.sum_nanos.checked_div(self.count()).map(Duration::from_nanos)
    }

    /// The upper bound of the bucket that holds the `quantile`, unless that is the open one.
    pub(crate) fn quantile(&self, quantile: f64) -> Option<Duration> {
        let rank = (self.count() as f64 * quantile).ceil().max(1.0) as u64;
        self.cumulative().find(|&(_, count)| count >= rank).map(|(bound, _)| bound)
    }

    /// Each finite bound, and how many durations were within it.
    pub(super) fn cumulative(&self) -> impl Iterator<Item = (Duration, u64)> {
        BOUNDS_MICROS.iter().zip(self.counts).scan(0, |total, (&bound, count)| {
            *total += count;
            Some((Duration::from_micros(bound), *total))
        })
    }

    fn combine(self, other: Self, op: fn(u64, u64) -> u64) -> Self {
        Self {
            counts: std::array::from_fn(|bucket| op(self.counts[bucket], other.counts[bucket])),
            sum_nanos: op(self.sum_nanos, other.sum_nanos),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_the_bound_of_its_bucket() {
        let histogram = Histogram::default();
        assert_eq!(histogram.get().quantile(0.95), None);
        (0..95).for_each(|_| histogram.record(Duration::from_millis(1)));
        (0..5).for_each(|_| histogram.record(Duration::from_millis(40)));
        assert_eq!(histogram.get().quantile(0.95), Some(Duration::from_millis(1)));
        assert_eq!(histogram.get().quantile(0.96), Some(Duration::from_millis(50)));
    }
}
