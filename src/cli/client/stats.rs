//! `terrace stats`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use tokio::time::MissedTickBehavior;

use super::{ClientFlags, Connection};
use crate::console::Result;
use crate::console::output::{self, optional, printable};
use crate::engine::{Stats, TierStats, VolumeStats};
use crate::simulation::{ShadowStats, TierScore};

const ROUTE: &str = "/v1/stats";
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Show each tier's fill, hits and health
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Keep showing rates, every second or at this interval
    #[arg(short, long, value_name = "INTERVAL", num_args = 0..=1, default_missing_value = "1")]
    #[arg(value_parser = crate::config::parse_duration)]
    watch: Option<Duration>,
    #[command(flatten)]
    options: ClientFlags,
}

pub(crate) fn run(args: Args) -> Result {
    args.options.run(async |server| {
        let (json, stats) = server.fetch::<Stats>(ROUTE).await?;
        match args.watch {
            Some(interval) => watch(&server, stats, interval, args.options.json).await,
            None if args.options.json => output::print(json),
            None => show(&stats, &Period::SinceStart),
        }
    })
}

/// Goes on through an outage, since a restart is one of the things that people watch.
async fn watch(server: &Connection, first: Stats, interval: Duration, as_json: bool) -> Result {
    let separator = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "" };
    let mut ticks = tokio::time::interval(interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks.tick().await;
    let mut last = Some((first, Instant::now()));
    loop {
        ticks.tick().await;
        let (json, stats) = match server.fetch::<Stats>(ROUTE).await {
            Ok(fetched) => fetched,
            Err(failure) => {
                last.take().inspect(|_| failure.report());
                continue;
            }
        };
        if as_json {
            output::print(json)?;
        } else {
            let period = match &last {
                Some((before, at)) if before.uptime_seconds <= stats.uptime_seconds => {
                    Period::Since(before, at.elapsed())
                }
                _ => Period::SinceStart,
            };
            output::print(separator)?;
            show(&stats, &period)?;
        }
        last = Some((stats, Instant::now()));
    }
}

/// What the counts cover.
enum Period<'a> {
    SinceStart,
    /// Since these figures, which are this old.
    Since(&'a Stats, Duration),
}

impl Period<'_> {
    fn count(&self, now: &Stats, of: impl Fn(&Stats) -> u64) -> u64 {
        match self {
            Self::SinceStart => of(now),
            Self::Since(before, _) => of(now).saturating_sub(of(before)),
        }
    }

    fn describe(&self, count: u64) -> String {
        match self {
            Self::SinceStart => count.to_string(),
            Self::Since(_, age) => format!("{:.0}/s", count as f64 / age.as_secs_f64()),
        }
    }
}

fn show(stats: &Stats, period: &Period) -> Result {
    let Stats { version, policy, .. } = stats;
    let uptime = humantime::format_duration(Duration::from_secs(stats.uptime_seconds));
    output::print(printable(&format!("Terrace {version}, up {uptime}, policy {policy}")))?;
    let count = |of: fn(&Stats) -> u64| period.count(stats, of);
    let counts =
        [count(|s| s.hits), count(|s| s.misses), count(|s| s.writes), count(|s| s.deletes)];
    let ratio = percent(counts[0], counts[0] + counts[1]);
    let [hits, misses, writes, deletes] = counts.map(|count| period.describe(count));
    output::print(format_args!(
        "{hits} hits, {misses} misses, hit ratio {ratio}, {writes} writes, {deletes} deletes"
    ))?;
    let rows = stats.tiers.iter().map(|tier| {
        let count = |of: fn(&TierStats) -> u64| {
            period.count(stats, |s| s.tiers.iter().find(|it| it.name == tier.name).map_or(0, of))
        };
        let hits = count(|t| t.hits);
        [
            tier.name.clone(),
            if tier.up { "up" } else { "down" }.to_owned(),
            optional(tier.objects),
            optional(tier.bytes.map(ByteSize)),
            optional(tier.capacity_bytes.map(ByteSize)),
            period.describe(hits),
            percent(hits, count(|t| t.hits + t.misses + t.errors + t.timeouts)),
            optional(tier.read_seconds.map(|seconds| format!("{:.3} ms", seconds * 1e3))),
            period.describe(count(|t| t.evictions)),
        ]
    });
    output::table(
        ["TIER", "STATE", "OBJECTS", "USED", "CAPACITY", "HITS", "HIT RATIO", "READ", "EVICTIONS"],
        rows,
    )?;
    if stats.tiers.iter().any(|tier| tier.volumes.len() > 1) {
        show_volumes(stats, period)?;
    }
    if !stats.shadows.is_empty() {
        let share = |ratio: f64| format!("{:.1}%", ratio * 100.0);
        let rows = stats.shadows.iter().map(|ShadowStats { score, sample_rate, .. }| {
            let each = |tier: &TierScore| format!("{} {}", tier.name, share(tier.hit_ratio));
            let by_tier = score.tiers.iter().map(each).collect::<Vec<_>>().join(", ");
            let latency =
                optional(score.mean_latency_seconds.map(|s| format!("{:.3} ms", s * 1e3)));
            let ratio = share(score.hit_ratio);
            let keys = share(*sample_rate);
            [score.name.clone(), score.policy.clone(), ratio, by_tier, latency, keys]
        });
        output::table(["SHADOW", "POLICY", "HIT RATIO", "BY TIER", "MEAN READ", "OF KEYS"], rows)?;
    }
    let shadows = stats.shadows.iter().filter(|shadow| !shadow.live);
    let warnings = shadows.filter_map(|shadow| shadow.score.warning());
    let restarts =
        stats.restart_needed.iter().map(|key| format!("{key} has changed, and needs a restart"));
    let hiding = volumes(stats).filter(|(_, volume)| volume.hiding).map(|(_, volume)| {
        let name = &volume.name;
        format!("{name} hides its older objects, which may be stale; see `terrace trust --help`")
    });
    warnings
        .chain(restarts)
        .chain(hiding)
        .chain(stats.notes.iter().cloned())
        .try_for_each(|note| output::print(printable(&note)))
}

fn volumes(stats: &Stats) -> impl Iterator<Item = (&TierStats, &VolumeStats)> {
    stats.tiers.iter().flat_map(|tier| tier.volumes.iter().map(move |volume| (tier, volume)))
}

fn show_volumes(stats: &Stats, period: &Period) -> Result {
    let rows = volumes(stats).map(|(tier, volume)| {
        let count = |of: fn(&VolumeStats) -> u64| {
            let same =
                |s: &Stats| volumes(s).find(|(_, it)| it.name == volume.name).map(|it| of(it.1));
            period.describe(period.count(stats, |s| same(s).unwrap_or(0)))
        };
        [
            volume.name.clone(),
            tier.name.clone(),
            if volume.up { "up" } else { "down" }.to_owned(),
            optional(volume.objects),
            optional(volume.bytes.map(ByteSize)),
            optional(volume.capacity_bytes.map(ByteSize)),
            count(|it| it.hits),
            count(|it| it.evictions),
        ]
    });
    let headings = ["VOLUME", "TIER", "STATE", "OBJECTS", "USED", "CAPACITY", "HITS", "EVICTIONS"];
    output::table(headings, rows)
}

fn percent(part: u64, whole: u64) -> String {
    optional((whole > 0).then(|| format!("{:.1}%", part as f64 * 100.0 / whole as f64)))
}
