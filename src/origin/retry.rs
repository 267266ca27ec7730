//! When to send a request again.

use std::time::Duration;

use parking_lot::Mutex;

/// How often a request is sent in all.
pub(super) const ATTEMPTS: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// No request is unusually slow before this.
const LEAST_PATIENCE: Duration = Duration::from_millis(500);
const FIRST_PATIENCE: Duration = Duration::from_secs(1);

/// Waits after the failure of attempt number `attempt`, counted from 1: four times as long each
/// time, and at random within that, so that requests that failed together do not return together.
pub(super) async fn back_off(attempt: u32) {
    let longest = FIRST_PAUSE * 4_u32.pow(attempt - 1);
    tokio::time::sleep(longest.mul_f64(rand::random_range(0.5..1.0))).await;
}

/// How long an origin takes to begin a reply: the smoothed mean and deviation that TCP keeps of
/// round trips (RFC 6298).
#[derive(Default)]
pub(super) struct Latency(Mutex<Option<(Duration, Duration)>>);

impl Latency {
    pub fn record(&self, sample: Duration) {
        let mut estimate = self.0.lock();
        *estimate = Some(estimate.map_or((sample, sample / 2), |(mean, deviation)| {
            ((mean * 7 + sample) / 8, (deviation * 3 + mean.abs_diff(sample)) / 4)
        }));
    }

    /// The wait after which a request counts as unusually slow.
    pub fn patience(&self) -> Duration {
        let estimate = *self.0.lock();
        let usual = |(mean, deviation): (Duration, Duration)| mean * 2 + deviation * 4;
        estimate.map_or(FIRST_PATIENCE, usual).max(LEAST_PATIENCE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patience_follows_the_origin() {
        let latency = Latency::default();
        assert_eq!(latency.patience(), FIRST_PATIENCE);
        (0..50).for_each(|_| latency.record(Duration::from_millis(20)));
        assert_eq!(latency.patience(), LEAST_PATIENCE);
        (0..50).for_each(|_| latency.record(Duration::from_secs(2)));
        assert_eq!(latency.patience().as_secs(), 4);
    }
}
