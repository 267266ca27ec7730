//! `terrace stats`.

use std::time::Duration;

use bytesize::ByteSize;

use super::Options;
use crate::cli::Result;
use crate::cli::output::{self, optional, printable};
use crate::engine::Stats;

/// Show each tier's fill, hits and health
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    options: Options,
}

pub(crate) fn run(args: Args) -> Result {
    args.options.run(async |server| {
        let (json, stats) = server.fetch::<Stats>("/v1/stats").await?;
        if args.options.json { output::print(json) } else { show(stats) }
    })
}

fn show(stats: Stats) -> Result {
    let Stats { version, policy, hits, misses, writes, deletes, .. } = &stats;
    let percent = |ratio: Option<f64>| optional(ratio.map(|r| format!("{:.1}%", r * 100.0)));
    let uptime = humantime::format_duration(Duration::from_secs(stats.uptime_seconds));
    output::print(printable(&format!("Terrace {version}, up {uptime}, policy {policy}")))?;
    output::print(format_args!(
        "{hits} hits, {misses} misses, hit ratio {}, {writes} writes, {deletes} deletes",
        percent(stats.hit_ratio)
    ))?;
    let rows = stats.tiers.into_iter().map(|tier| {
        [
            tier.name,
            if tier.up { "up" } else { "down" }.to_owned(),
            optional(tier.objects),
            optional(tier.bytes.map(ByteSize)),
            optional(tier.capacity_bytes.map(ByteSize)),
            tier.hits.to_string(),
            percent(tier.hit_ratio),
            optional(tier.read_seconds.map(|seconds| format!("{:.3} ms", seconds * 1e3))),
            tier.evictions.to_string(),
        ]
    });
    output::table(
        ["TIER", "STATE", "OBJECTS", "USED", "CAPACITY", "HITS", "HIT RATIO", "READ", "EVICTIONS"],
        rows,
    )?;
    stats.notes.iter().try_for_each(|note| output::print(printable(note)))
}
