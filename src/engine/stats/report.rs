//! What the engine tells operators. The JSON forms are part of the HTTP API.

use serde::{Deserialize, Serialize};
use terrace_tiers::Listed;

use crate::engine::Failure;
use crate::simulation::ShadowStats;

/// One page of a listing.
#[derive(Debug, Default)]
pub(crate) struct Listing {
    pub objects: Vec<Listed>,
    /// Opaque bytes that name the next page, or `None` at the end.
    pub cursor: Option<Vec<u8>>,
    /// The providers that could not be listed.
    pub failures: Vec<Failure>,
}

/// The plan for a read.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Explanation {
    pub policy: String,
    /// The readable tiers, in the order that they would be tried.
    pub order: Vec<String>,
    pub tiers: Vec<TierPlan>,
    /// What a policy that learns currently does, and why.
    pub notes: Vec<String>,
    /// During a migration, the node that may still hold the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moving_from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<OriginCopy>,
}

/// A key's origin, and what the tiers hold of its object.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct OriginCopy {
    pub name: String,
    pub state: OriginState,
    /// How much longer it is fresh, if that ends.
    pub fresh_seconds: Option<u64>,
    pub age_seconds: Option<u64>,
    pub size: Option<u64>,
    /// These three are there if it is cached in blocks.
    pub block_size: Option<u64>,
    pub blocks: Option<u64>,
    pub blocks_held: Option<u64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum OriginState {
    #[default]
    Absent,
    Fresh,
    Stale,
    /// A 404 is remembered.
    Missing,
    /// An object that did not come from the origin hides it.
    Stored,
}

/// The traffic of all origins' objects.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OriginStats {
    pub served_bytes: u64,
    pub fetched_bytes: u64,
    pub requests: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TierPlan {
    pub name: String,
    pub quality: Option<u32>,
    pub provider: String,
    pub verdict: String,
    pub present: Option<bool>,
}

/// The engine's figures since it started.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Stats {
    pub version: String,
    pub uptime_seconds: u64,
    pub policy: String,
    /// What a policy that learns currently does, and why.
    pub notes: Vec<String>,
    /// Reads that some tier served.
    pub hits: u64,
    /// Reads that no tier served, whether or not an origin then did.
    pub misses: u64,
    pub hit_ratio: Option<f64>,
    pub writes: u64,
    pub deletes: u64,
    pub spool_bytes: u64,
    /// There if the config has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origins: Option<OriginStats>,
    pub tiers: Vec<TierStats>,
    pub copies: Vec<CopyStats>,
    /// With any shadow, the live policy comes first, scored in the same way.
    pub shadows: Vec<ShadowStats>,
    /// The changed keys of the config that only a restart applies.
    #[serde(default)]
    pub restart_needed: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TierStats {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub quality: Option<u32>,
    pub providers: Vec<String>,
    /// Whether every volume takes reads and writes.
    pub up: bool,
    pub bytes: Option<u64>,
    pub objects: Option<u64>,
    pub capacity_bytes: Option<u64>,
    pub hits: u64,
    pub misses: u64,
    pub errors: u64,
    pub timeouts: u64,
    /// Hits, of the reads that reached this tier.
    pub hit_ratio: Option<f64>,
    /// The mean of recent reads.
    pub read_seconds: Option<f64>,
    pub written_bytes: u64,
    pub evictions: u64,
    pub corrupt: u64,
    pub queue_bytes: u64,
    pub journal_notes: u64,
    #[serde(default)]
    pub volumes: Vec<VolumeStats>,
}

/// One provider's part of its tier.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct VolumeStats {
    pub name: String,
    pub up: bool,
    pub read_only: bool,
    /// Whether its older objects are hidden, after a missed run or a full journal.
    pub hiding: bool,
    pub bytes: Option<u64>,
    pub objects: Option<u64>,
    pub capacity_bytes: Option<u64>,
    pub hits: u64,
    pub evictions: u64,
}

/// The copies from one tier to another for one reason.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CopyStats {
    pub from: String,
    pub to: String,
    pub reason: String,
    pub ok: u64,
    pub failed: u64,
    pub dropped: u64,
    pub superseded: u64,
}

/// Where an object can be fetched.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Location {
    /// A URL that a provider signed.
    Signed(String),
    /// Only from this server.
    Here,
    Nowhere(Vec<Failure>),
}

/// The progress of a copy from one provider to another.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct CopyJob {
    pub state: CopyState,
    pub from: String,
    pub to: String,
    pub prefix: String,
    /// How many objects there are to look at, if the source knows.
    pub expected: Option<u64>,
    pub copied: u64,
    pub bytes: u64,
    /// Already there, or replaced since.
    pub skipped: u64,
    pub failed: u64,
    /// The latest failure.
    pub error: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum CopyState {
    #[default]
    Running,
    Done,
    Failed,
}
