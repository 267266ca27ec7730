//! Terrace beside the caches that a user would pick instead. Run it with `benches/run`.
//!
//! Servers run on core 0 and the load on core 1. docs/reference/performance.md has the method.

#[path = "../support/binary.rs"]
mod binary;
mod chart;
mod client;
mod costs;
mod fastest;
mod forwarding;
mod load;
mod origin;
mod peers;
mod purge;
mod races;
mod read_through;
mod s3;
mod server;
mod strain;
mod tls;

use std::process::ExitCode;

use clap::Parser;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
type Part = fn(&mut Bench) -> Result;

const PARTS: &[(&str, Part)] = &[
    ("memory-1k", races::memory_1k),
    ("memory-64k", races::memory_64k),
    ("disk-4k", races::disk_4k),
    ("put-4k", races::put_4k),
    ("disk-1m", races::disk_1m),
    ("range-4k", races::range_4k),
    ("tls-1k", races::tls_1k),
    ("tls-1m", races::tls_1m),
    ("memcached", races::memcached),
    ("redis", races::redis),
    ("shadows", races::shadows),
    ("forwarded", forwarding::forwarded),
    ("column-scan", read_through::column_scan),
    ("slow-origin", read_through::slow_origin),
    ("warm-blocks", read_through::warm_blocks),
    ("huge-object", read_through::huge_object),
    ("s3-1k", s3::hit_1k),
    ("s3-1m", s3::range_1m),
    ("s3-duckdb", s3::duckdb),
    ("s3-upload", s3::upload),
    ("overhead", costs::overhead),
    ("scale", costs::scale),
    ("purge-reply", purge::reply_time),
    ("purge-hits", purge::hits),
    ("idle", strain::idle),
    ("cold", strain::cold),
    ("mix", strain::mix),
];

#[derive(Parser)]
struct Options {
    /// The parts to run [default: all]
    #[arg(value_parser = PARTS.iter().map(|part| part.0).collect::<Vec<_>>())]
    parts: Vec<String>,
    /// Rounds for each server
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..100))]
    rounds: u32,
    /// The length of a round
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..100))]
    seconds: u32,
    /// Where to draw the chart
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<std::path::PathBuf>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

struct Bench {
    options: Options,
    missed: usize,
    /// For the chart: each race's title, and its servers' requests a CPU second.
    races: Vec<(String, Vec<(String, f64)>)>,
}

impl Bench {
    fn check(&mut self, met: bool, what: std::fmt::Arguments<'_>) {
        println!("{}: {what}", if met { "met" } else { "MISSED" });
        self.missed += usize::from(!met);
    }
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit)?;
    let mut bench = Bench { options, missed: 0, races: Vec::new() };
    for (name, part) in PARTS {
        if bench.options.parts.is_empty() || bench.options.parts.iter().any(|part| part == name) {
            part(&mut bench).map_err(|cause| format!("{name}: {cause}"))?;
        }
    }
    if let Some(path) = &bench.options.chart {
        chart::draw(path, &bench.races)?;
    }
    Ok(ExitCode::from(u8::from(bench.missed > 0)))
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

fn spread(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    values.into_iter().fold((f64::INFINITY, 0.0), |(low, high), v| (low.min(v), high.max(v)))
}
