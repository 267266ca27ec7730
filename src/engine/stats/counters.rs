//! What the engine counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_oracle::{MAX_VOLUMES, Plan};

use crate::engine::Source;
use crate::engine::volume::Volumes;
use crate::metrics::{Counter, Histogram};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum ReadResult {
    Hit,
    Miss,
    Error,
    Timeout,
}

/// Why an object is sent to a tier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum Reason {
    Promote,
    Demote,
    Copy,
    /// From the same tier of another node.
    Migrate,
    /// A client's write, which is not a copy between tiers.
    WriteBehind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum Delivery {
    Ok,
    Failed,
    Dropped,
    Superseded,
}

pub(super) const COPY_REASONS: [(Reason, &str); 4] = [
    (Reason::Promote, "promote"),
    (Reason::Demote, "demote"),
    (Reason::Copy, "copy"),
    (Reason::Migrate, "migrate"),
];
pub(super) const DELIVERIES: [&str; 4] = ["ok", "failed", "dropped", "superseded"];

/// Counts by [`Delivery`].
#[derive(Default)]
pub(in crate::engine) struct Deliveries([AtomicU64; 4]);

impl Deliveries {
    pub fn count(&self, delivery: Delivery) {
        self.0[delivery as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self) -> [u64; 4] {
        self.0.each_ref().map(|count| count.load(Relaxed))
    }
}

/// What one volume was sent by each source, by [`Reason`].
struct Received {
    from_volume: [[Deliveries; 5]; MAX_VOLUMES],
    from_origin: [Deliveries; 5],
}

impl Default for Received {
    fn default() -> Self {
        let from_volume = std::array::from_fn(|_| Default::default());
        Self { from_volume, from_origin: Default::default() }
    }
}

/// One volume's counts. A tier's are the sums of its volumes'.
#[derive(Default)]
pub(in crate::engine) struct VolumeCounters {
    reads: [Counter; 4],
    /// By verdict.
    pub(super) verdicts: [Counter; 4],
    received: Received,
    pub read_times: Histogram,
    pub written_bytes: Counter,
    pub failures: Counter,
    /// Evictions that an operator asked for.
    pub evicted: Counter,
    /// Damage that the engine found, beside what the provider counts.
    pub corrupt: AtomicU64,
}

impl VolumeCounters {
    pub fn reads(&self, result: ReadResult) -> &Counter {
        &self.reads[result as usize]
    }

    pub fn received(&self, source: Source, reason: Reason) -> &Deliveries {
        match source {
            Source::Volume(from) => &self.received.from_volume[from][reason as usize],
            Source::Origin => &self.received.from_origin[reason as usize],
        }
    }
}

/// The counts that belong to no volume.
#[derive(Default)]
pub(in crate::engine) struct Counters {
    /// Keeps the total from falling when a reload removes a volume.
    pub hits_of_removed: Counter,
    pub misses: Counter,
    pub writes: Counter,
    pub deletes: Counter,
    pub origin: OriginCounters,
}

#[derive(Default)]
pub(in crate::engine) struct OriginCounters {
    pub found: Counter,
    pub unchanged: Counter,
    pub missing: Counter,
    pub failed: Counter,
    /// Reads that got a stale copy, by leave.
    pub stale: Counter,
    pub served_bytes: Counter,
    pub traffic: std::sync::Arc<crate::origin::Traffic>,
}

impl Volumes {
    pub fn count_verdicts(&self, plan: &Plan) {
        for tier in plan.order() {
            self[plan.volume(tier)].counters.verdicts[plan.verdict(tier) as usize].add(1);
        }
    }
}
