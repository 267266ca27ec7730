//! What the engine counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_oracle::Plan;

use crate::metrics::Counter;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadResult {
    Hit,
    Miss,
    Error,
    Timeout,
}

/// Why an object is sent to a tier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    Promote,
    Demote,
    Copy,
    /// From the same tier of another node.
    Migrate,
    /// A client's write, which is not a copy between tiers.
    WriteBehind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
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
pub(super) struct Deliveries([AtomicU64; 4]);

impl Deliveries {
    pub fn count(&self, delivery: Delivery) {
        self.0[delivery as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self) -> [u64; 4] {
        self.0.each_ref().map(|count| count.load(Relaxed))
    }
}

#[derive(Default)]
pub(super) struct TierTally {
    /// By [`ReadResult`].
    pub reads: [Counter; 4],
    /// By verdict.
    pub verdicts: [Counter; 4],
    /// By the tier that sent them, or last the origin, and then by [`Reason`].
    pub received: Vec<[Deliveries; 5]>,
}

#[derive(Default)]
pub(super) struct Tally {
    pub tiers: Vec<TierTally>,
    pub misses: Counter,
    pub writes: Counter,
    pub deletes: Counter,
    pub origin_found: Counter,
    pub origin_missing: Counter,
    pub origin_failed: Counter,
}

impl Tally {
    pub fn new(tiers: usize) -> Self {
        let tier = |_| TierTally {
            received: (0..=tiers).map(|_| Default::default()).collect(),
            ..TierTally::default()
        };
        Self { tiers: (0..tiers).map(tier).collect(), ..Self::default() }
    }

    pub fn count_verdicts(&self, plan: &Plan) {
        for (tier, tally) in self.tiers.iter().enumerate() {
            tally.verdicts[plan.verdict(tier) as usize].add(1);
        }
    }
}
