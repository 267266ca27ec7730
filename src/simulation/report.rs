//! How a policy scored. The JSON forms are part of the HTTP API.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct ShadowStats {
    #[serde(flatten)]
    pub score: TrialScore,
    pub live: bool,
    /// The share of keys that it is scored on.
    pub sample_rate: f64,
}

/// How a policy does in a simulation or as a shadow.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TrialScore {
    pub name: String,
    pub policy: String,
    /// Reads.
    pub requests: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    /// Unknown unless the config has the latency of a miss and of each tier that was read.
    pub mean_latency_seconds: Option<f64>,
    pub cost: f64,
    /// The decisions that a fallback made in its place.
    pub failures: u64,
    pub notes: Vec<String>,
    pub tiers: Vec<TierScore>,
}

impl TrialScore {
    /// Says so if the score is partly a fallback's.
    pub fn warning(&self) -> Option<String> {
        let cause = self.notes.first().map_or("", String::as_str);
        (self.failures > 0).then(|| format!("{} is scored on its fallback. {cause}", self.name))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TierScore {
    pub name: String,
    pub capacity_bytes: Option<u64>,
    pub hits: u64,
    /// Hits, of all reads.
    pub hit_ratio: f64,
    pub byte_hits: u64,
    pub bytes_written: u64,
    /// For a disk: the bytes that it writes to its files for each that it takes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_amplification: Option<f64>,
    /// This tier's part of the mean over all reads.
    pub mean_latency_seconds: Option<f64>,
    pub cost: f64,
}
