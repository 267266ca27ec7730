//! A circuit breaker.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The failures in a row that open it.
const THRESHOLD: u32 = 3;

#[derive(Default)]
pub(in crate::engine) struct Breaker {
    failures: AtomicU32,
}

impl Breaker {
    pub fn is_closed(&self) -> bool {
        self.failures.load(Relaxed) < THRESHOLD
    }

    pub fn close(&self) {
        if self.failures.load(Relaxed) != 0 {
            self.failures.store(0, Relaxed);
        }
    }

    pub fn open(&self) {
        self.failures.store(THRESHOLD, Relaxed);
    }

    pub fn count_failure(&self) {
        let _ = self.failures.fetch_update(Relaxed, Relaxed, |n| (n < THRESHOLD).then_some(n + 1));
    }
}
