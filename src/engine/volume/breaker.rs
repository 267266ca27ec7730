//! A circuit breaker.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use terrace_tiers::{Error, ErrorKind};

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

    /// Only a sign that the whole store is failing counts. One refused object, or one dead shard
    /// of many, must not take the others out of service.
    pub fn count_failure(&self, error: &Error) {
        if error.concerns_one_key()
            || !matches!(error.kind(), ErrorKind::Timeout | ErrorKind::Unavailable)
        {
            return;
        }
        let _ = self.failures.fetch_update(Relaxed, Relaxed, |n| (n < THRESHOLD).then_some(n + 1));
    }
}
