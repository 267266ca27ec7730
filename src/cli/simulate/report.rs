//! The result of a replay, as tables or JSON.

use std::time::Duration;

use bytesize::ByteSize;
use serde::Serialize;

use super::Args;
use super::runs::Replay;
use crate::console::Result;
use crate::console::output::{self, optional, printable};
use crate::simulation::TrialScore;

#[derive(Serialize)]
struct RunResult {
    #[serde(flatten)]
    score: TrialScore,
    /// Of the swept tier.
    #[serde(skip_serializing_if = "Option::is_none")]
    capacity_bytes: Option<u64>,
}

pub(super) fn print(runs: &[Replay], args: &Args) -> Result {
    let outcome = |Replay { cache, capacity, .. }: &Replay| RunResult {
        score: cache.score.report(&cache.trial, cache.topology()),
        capacity_bytes: *capacity,
    };
    let mut outcomes: Vec<_> = runs.iter().map(outcome).collect();
    let is_timed = outcomes.iter().all(|outcome| outcome.score.mean_latency_seconds.is_some());
    let rank = |RunResult { score, capacity_bytes }: &RunResult| {
        (*capacity_bytes, score.mean_latency_seconds.filter(|_| is_timed), -score.hit_ratio)
    };
    outcomes.sort_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(std::cmp::Ordering::Equal));
    let is_single = args.compare.is_none() && args.sweep.is_none();
    match (args.json, is_single) {
        (true, true) => output::print(serde_json::json!(outcomes[0])),
        (true, false) => output::print(serde_json::json!({ "runs": outcomes })),
        (false, true) => tiers(&outcomes[0].score),
        (false, false) => ranking(&outcomes, is_timed),
    }
}

fn tiers(score: &TrialScore) -> Result {
    output::print(format_args!(
        "{} reads under {}: hit ratio {:.4}, byte hit ratio {:.4}",
        score.requests, score.policy, score.hit_ratio, score.byte_hit_ratio
    ))?;
    let rows = score.tiers.iter().map(|tier| {
        [
            tier.name.clone(),
            optional(tier.capacity_bytes.map(ByteSize)),
            tier.hits.to_string(),
            format!("{:.4}", tier.hit_ratio),
            ByteSize(tier.byte_hits).to_string(),
            ByteSize(tier.bytes_written).to_string(),
            latency(tier.mean_latency_seconds),
            cost(tier.cost),
        ]
    });
    let total =
        |of: fn(&crate::simulation::TierScore) -> u64| score.tiers.iter().map(of).sum::<u64>();
    let all = [
        "(all, with misses)".into(),
        String::new(),
        total(|tier| tier.hits).to_string(),
        format!("{:.4}", score.hit_ratio),
        ByteSize(total(|tier| tier.byte_hits)).to_string(),
        ByteSize(total(|tier| tier.bytes_written)).to_string(),
        latency(score.mean_latency_seconds),
        cost(score.cost),
    ];
    output::table(
        ["TIER", "CAPACITY", "HITS", "HIT RATIO", "BYTE HITS", "WRITTEN", "MEAN LATENCY", "COST"],
        rows.chain([all]),
    )?;
    score.notes.iter().try_for_each(|note| output::print(printable(note)))
}

fn ranking(outcomes: &[RunResult], is_timed: bool) -> Result {
    let by = if is_timed { "mean latency" } else { "hit ratio" };
    output::print(format_args!("{} reads. Best first, by {by}.", outcomes[0].score.requests))?;
    let rows = outcomes.iter().map(|RunResult { score, capacity_bytes }| {
        let each = |of: fn(&crate::simulation::TierScore) -> String| {
            let cells = score.tiers.iter().map(|tier| format!("{} {}", tier.name, of(tier)));
            cells.collect::<Vec<_>>().join(", ")
        };
        [
            score.name.clone(),
            optional(capacity_bytes.map(ByteSize)),
            format!("{:.4}", score.hit_ratio),
            format!("{:.4}", score.byte_hit_ratio),
            latency(score.mean_latency_seconds),
            cost(score.cost),
            each(|tier| tier.hits.to_string()),
            each(|tier| ByteSize(tier.bytes_written).to_string()),
        ]
    });
    output::table(
        ["POLICY", "SWEPT", "HIT RATIO", "BYTE RATIO", "MEAN LATENCY", "COST", "HITS", "WRITTEN"],
        rows,
    )?;
    let mut warnings = outcomes.iter().filter_map(|outcome| outcome.score.warning());
    warnings.try_for_each(|warning| output::print(printable(&warning)))
}

fn latency(seconds: Option<f64>) -> String {
    let time = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    optional(time.map(|time| format!("{time:.2?}")))
}

fn cost(cost: f64) -> String {
    optional((cost > 0.0).then(|| format!("{cost:.4}")))
}
