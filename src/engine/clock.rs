//! A clock that never runs backwards, and the versions drawn from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use terrace_tiers::{Clock, Timestamp, Version};

/// Follows the wall clock forwards only, so that a jump back revives nothing that has expired.
pub(super) struct SteadyClock {
    wall: Arc<dyn Clock>,
    started: Instant,
    started_at_micros: AtomicU64,
    last_version_micros: AtomicU64,
    node: u32,
}

impl SteadyClock {
    pub fn new(wall: Arc<dyn Clock>, not_before: Timestamp, node: u32) -> Self {
        let started_at_micros = wall.now().max(not_before).0.into();
        Self {
            wall,
            started: Instant::now(),
            started_at_micros,
            last_version_micros: 0.into(),
            node,
        }
    }

    /// Catches up with the wall clock, if that has jumped ahead.
    pub fn catch_up(&self) {
        let wall = self.wall.now().0;
        self.started_at_micros.fetch_max(wall.saturating_sub(self.elapsed_micros()), Relaxed);
    }

    /// A version above every one given or witnessed so far.
    pub fn next_version(&self) -> Version {
        let now = self.now().0;
        let next = |last: u64| now.max(last.saturating_add(1));
        let (Ok(last) | Err(last)) =
            self.last_version_micros.fetch_update(Relaxed, Relaxed, |last| Some(next(last)));
        Version { time: Timestamp(next(last)), node: self.node }
    }

    /// Takes note of another node's version, so that later writes here come after it.
    pub fn witness(&self, version: Version) {
        self.last_version_micros.fetch_max(version.time.0, Relaxed);
    }

    /// The time of the latest version given or witnessed.
    pub fn high_water(&self) -> Timestamp {
        Timestamp(self.last_version_micros.load(Relaxed))
    }

    fn elapsed_micros(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }
}

impl Clock for SteadyClock {
    fn now(&self) -> Timestamp {
        Timestamp(self.started_at_micros.load(Relaxed).saturating_add(self.elapsed_micros()))
    }
}
