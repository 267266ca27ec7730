//! The result of a replay, as tables or JSON.

use std::time::Duration;

use bytesize::ByteSize;
use serde::Serialize;

use super::Args;
use super::runs::Replay;
use crate::console::Result;
use crate::console::output::{self, optional, printable};
use crate::simulation::{MAX_OPTIMUM_REQUESTS, Optimum, ReuseIntervals, TrialScore};

#[derive(Serialize)]
struct RunResult {
    #[serde(flatten)]
    score: TrialScore,
    /// Of the swept tier.
    #[serde(skip_serializing_if = "Option::is_none")]
    capacity_bytes: Option<u64>,
}

pub(super) fn print(runs: &[Replay], intervals: Option<&ReuseIntervals>, args: &Args) -> Result {
    let outcome = |Replay { cache, capacity, .. }: &Replay| RunResult {
        score: cache.report(&cache.score, cache.topology()),
        capacity_bytes: *capacity,
    };
    let mut outcomes: Vec<_> = runs.iter().map(outcome).collect();
    let is_timed = outcomes.iter().all(|outcome| outcome.score.mean_latency_seconds.is_some());
    let rank = |RunResult { score, capacity_bytes }: &RunResult| {
        (*capacity_bytes, score.mean_latency_seconds.filter(|_| is_timed), -score.hit_ratio)
    };
    outcomes.sort_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(std::cmp::Ordering::Equal));
    let mut capacities: Vec<_> = runs.iter().map(whole_capacity).collect();
    capacities.dedup();
    let optima = intervals.map(|intervals| -> Vec<_> {
        capacities.into_iter().map(|capacity| intervals.optimum(capacity)).collect()
    });
    let is_single = args.compare.is_none() && args.sweep.is_none();
    match (args.json, is_single) {
        (true, true) => output::print(serde_json::json!(outcomes[0])),
        (true, false) => output::print(serde_json::json!({ "runs": outcomes, "optimum": optima })),
        (false, true) => tiers(&outcomes[0].score),
        (false, false) => {
            ranking(&outcomes, is_timed)?;
            match optima {
                Some(optima) => {
                    optima.iter().try_for_each(|optimum| output::print(sentence(optimum)))
                }
                None if args.compare.is_some() => output::print(format_args!(
                    "The offline optimum needs a trace of at most {MAX_OPTIMUM_REQUESTS} requests."
                )),
                None => Ok(()),
            }
        }
    }
}

/// What all tiers of a run hold together, if each has a limit.
fn whole_capacity(run: &Replay) -> Option<u64> {
    let volumes = run.cache.topology().volumes().iter().filter(|volume| !volume.read_only);
    volumes.map(|volume| volume.capacity).try_fold(0u64, |sum, bytes| sum.checked_add(bytes?))
}

fn sentence(Optimum { capacity_bytes, hit_ratio, byte_hit_ratio, method }: &Optimum) -> String {
    let room =
        capacity_bytes.map_or("no limit".into(), |bytes| format!("{} in all", ByteSize(bytes)));
    let (how, most) = match *method {
        "belady" => ("Belady", ""),
        _ => ("an upper bound, since sizes differ", "at most "),
    };
    format!(
        "The offline optimum with {room} ({how}): hit ratio {most}{hit_ratio:.4}, \
         byte hit ratio {most}{byte_hit_ratio:.4}."
    )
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
            written(tier),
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
            each(written),
        ]
    });
    output::table(
        ["POLICY", "SWEPT", "HIT RATIO", "BYTE RATIO", "MEAN LATENCY", "COST", "HITS", "WRITTEN"],
        rows,
    )?;
    let mut warnings = outcomes.iter().filter_map(|outcome| outcome.score.warning());
    warnings.try_for_each(|warning| output::print(printable(&warning)))
}

/// The bytes that a tier took, and for a disk how many it wrote for each.
fn written(tier: &crate::simulation::TierScore) -> String {
    let ratio = tier.write_amplification.map(|ratio| format!(" x{ratio:.2}"));
    format!("{}{}", ByteSize(tier.bytes_written), ratio.unwrap_or_default())
}

fn latency(seconds: Option<f64>) -> String {
    let time = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    optional(time.map(|time| format!("{time:.2?}")))
}

fn cost(cost: f64) -> String {
    optional((cost > 0.0).then(|| format!("{cost:.4}")))
}
