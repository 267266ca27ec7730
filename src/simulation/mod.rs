//! Trying policies: on a recorded trace, or on a sample of live traffic.
//!
//! Both feed [`TraceRequest`]es to a [`SimulatedCache`], which runs a real oracle over stores with no
//! bodies.

mod access_log;
mod cache;
pub(crate) mod config;
mod feed;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod optimum;
mod refills;
mod report;
mod score;
mod shadows;
pub(crate) mod trace;

use std::sync::Arc;
use std::time::Duration;

use terrace_oracle::{Event, Request};

pub(crate) use access_log::LogSettings;
pub(crate) use cache::{SimulatedCache, SimulatedStore, Trial};
pub(crate) use optimum::{MAX_OPTIMUM_REQUESTS, Optimum, ReuseIntervals};
pub(crate) use refills::Refills;
pub(crate) use report::{ShadowStats, TierScore, TrialScore};
pub(crate) use score::Score;
pub(crate) use shadows::LIVE;

use crate::metrics::Collect;

/// Hears what the oracle hears, and decides nothing.
pub(crate) trait Watcher: Collect {
    /// Runs on the request path, so it must not wait.
    fn observe(&self, request: &Request<'_>, event: Event);

    /// Deals with all that it has heard. It may block.
    fn flush(&self);

    fn shadows(&self) -> Vec<ShadowStats> {
        Vec::new()
    }
}

/// One request of a workload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TraceRequest<'a> {
    pub time: Duration,
    pub op: TraceOp,
    pub key: &'a [u8],
    pub hash: u64,
    /// Unknown for a read that really missed.
    pub size: Option<u64>,
    pub ttl: Option<Duration>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TraceOp {
    Read,
    Write,
    /// A write that follows a miss of its key, and that a hit would have spared.
    Refill,
    /// A new expiry.
    Touch,
    Delete,
}

impl<'a> TraceRequest<'a> {
    /// What the client did, if `event` is the end of a client's request.
    fn observed(request: &Request<'a>, event: Event) -> Option<Self> {
        let (op, size) = match event {
            Event::Hit { .. } => (TraceOp::Read, request.size),
            Event::Miss => (TraceOp::Read, None),
            Event::Stored { .. } => (TraceOp::Write, request.size),
            Event::Retimed => (TraceOp::Touch, None),
            Event::Deleted => (TraceOp::Delete, None),
            _ => return None,
        };
        let Request { now: time, key, key_hash: hash, ttl, .. } = *request;
        Some(Self { time, op, key, hash, size, ttl })
    }
}

/// The shadows and the access log that a config asks for. Nothing is opened or started yet.
#[derive(Default)]
pub(crate) struct SimulationSettings {
    /// One for each volume.
    pub stores: Vec<SimulatedStore>,
    /// Empty, or the live policy and then each shadow.
    pub trials: Vec<Trial>,
    /// Equal for two configs whose trials are set up alike.
    pub trials_digest: u64,
    pub log: Option<LogSettings>,
}

/// The shadows and the access log of a running server.
#[derive(Default, Clone)]
pub(crate) struct Watchers {
    shadows: Option<(u64, Arc<dyn Watcher>)>,
    log: Option<(LogSettings, Arc<dyn Watcher>)>,
}

impl Watchers {
    /// The watchers that `settings` describe, carrying over what is unchanged. It blocks on I/O.
    pub fn renewed(
        &self,
        settings: SimulationSettings,
        topology: &terrace_oracle::Topology,
    ) -> Result<Self, String> {
        let SimulationSettings { stores, trials, trials_digest: digest, log } = settings;
        let log = match (log, &self.log) {
            (Some(new), Some(old)) if new == old.0 => Some(old.clone()),
            (Some(new), _) => Some((new.clone(), access_log::start(new)?)),
            (None, _) => None,
        };
        let shadows = match &self.shadows {
            _ if trials.is_empty() => None,
            Some(old) if old.0 == digest => Some(old.clone()),
            _ => Some((digest, shadows::start(trials, topology, &stores)?)),
        };
        Ok(Self { shadows, log })
    }

    pub fn watchers(&self) -> Vec<Arc<dyn Watcher>> {
        let shadows = self.shadows.iter().map(|(_, watcher)| watcher);
        shadows.chain(self.log.iter().map(|(_, watcher)| watcher)).cloned().collect()
    }
}
