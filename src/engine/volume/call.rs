//! Calling a provider behind its deadline, concurrency cap and breakers.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use terrace_tiers::{Error, ErrorKind, Result};

use super::VolumeHandle;
use super::breaker::Breaker;
use crate::engine::Failure;
use crate::engine::error::HUNG;

/// A large transfer gets a second beyond the deadline for each of these.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;
/// The least time that a change may wait for a place among the calls.
const WRITE_QUEUE_TIMEOUT: Duration = Duration::from_secs(30);
const LOG_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct LastFailure {
    logged_at: Mutex<Option<Instant>>,
    was_timeout: AtomicBool,
}

impl VolumeHandle {
    /// Runs one change that moves about `bytes`.
    pub(super) async fn call_to_write<T>(
        &self,
        bytes: u64,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let transfer = Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND);
        let deadline = self.write_timeout.unwrap_or(self.timeout).saturating_add(transfer);
        // Waiting behind other uploads is no fault of the store's, and has a bound of its own.
        let busy = |_| {
            Error::new(
                ErrorKind::Unavailable,
                "it is busy with other calls; raise `max_concurrency`",
            )
        };
        let permit = tokio::time::timeout(deadline.max(WRITE_QUEUE_TIMEOUT), self.calls.acquire());
        let _permit =
            if self.writes.is_closed() { Some(permit.await.map_err(busy)?) } else { None };
        self.guarded(&self.writes, deadline, call).await
    }

    /// Runs one call, whose wait for a place counts against its deadline.
    pub(super) async fn call<T>(
        &self,
        breaker: &Breaker,
        deadline: Duration,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limited = async {
            let _permit = self.calls.acquire().await;
            call.await
        };
        self.guarded(breaker, deadline, limited).await
    }

    /// Runs one call, unless `breaker` is open.
    async fn guarded<T>(
        &self,
        breaker: &Breaker,
        deadline: Duration,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !breaker.is_closed() {
            return Err(down());
        }
        let result = within(deadline, call).await;
        match &result {
            Ok(_) => breaker.close(),
            Err(error) => {
                breaker.count_failure(error);
                self.log_failure(error);
            }
        }
        result
    }

    /// Asks the store whether it works, and sets the breakers by the answer.
    pub async fn probe(&self) {
        let was_up = self.is_up();
        match within(self.timeout, self.provider.ping()).await {
            Ok(()) => {
                self.reads.close();
                self.writes.close();
                if !was_up {
                    tracing::info!(tier = self.info.name, "the store answers again");
                }
            }
            Err(error) => {
                self.log_failure(&error);
                if self.is_remote() {
                    self.reads.open();
                    self.writes.open();
                } else {
                    // A disk that cannot be written may well be read.
                    self.reads.close();
                }
            }
        }
    }

    /// Whether a call has failed within about `period`.
    pub fn failed_within(&self, period: Duration) -> bool {
        self.last_failure.logged_at.lock().is_some_and(|at| at.elapsed() < period + LOG_INTERVAL)
    }

    pub fn log_failure(&self, error: &Error) {
        self.counters.failures.add(1);
        self.last_failure.was_timeout.store(error.kind() == ErrorKind::Timeout, Relaxed);
        let mut logged_at = self.last_failure.logged_at.lock();
        if logged_at.is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!(tier = self.info.name, cause = error.to_string(), "a call failed");
        }
    }

    pub fn failure(&self, mut cause: Error) -> Failure {
        let hangs = !self.is_up() && self.last_failure.was_timeout.load(Relaxed);
        if cause.kind() == ErrorKind::Unavailable && hangs {
            cause = Error::new(ErrorKind::Unavailable, HUNG);
        }
        Failure { provider: self.info.name.clone(), cause }
    }
}

/// The error of a call that was not made.
pub(in crate::engine) fn down() -> Error {
    Error::new(ErrorKind::Unavailable, "it is down, and is left alone until it answers a probe")
}

pub(in crate::engine) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T>>,
) -> Result<T> {
    let late = |_| Error::new(ErrorKind::Timeout, format_args!("no answer within {limit:?}"));
    tokio::time::timeout(limit, call).await.map_err(late)?
}
