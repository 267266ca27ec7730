//! `terrace simulate`.

#[cfg(feature = "plots")]
mod plot;
mod report;
mod runs;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::progress;
use crate::config::Config;
use crate::console::{Failure, Result};
use crate::simulation::trace::Trace;
use crate::simulation::{Op, Refills};
use runs::{Lineup, Replay, Sweep};

/// The most points on a curve of hit ratio over time.
const MAX_POINTS: usize = 256;

/// Replay a trace through a config's policy and eviction, opening no store
#[derive(clap::Args)]
pub(super) struct Args {
    /// The config file [default: memory over disk]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// CSV or TSV with a `key` column, or an access log; plain or gzip; `-` for standard input
    #[arg(short, long, value_name = "FILE")]
    trace: PathBuf,
    /// Count bodies alone against capacities, and take any object that fits
    #[arg(long)]
    payload_only: bool,
    /// Rank policies, evictions or shadows, such as `inclusive,cascade+lru` [default: all that apply]
    #[arg(long, value_name = "NAMES", num_args = 0.., value_delimiter = ',')]
    compare: Option<Vec<String>>,
    /// Vary a tier's capacity: `ram`, `ram=64MiB,1GiB` or `ram=64MiB..1GiB`
    #[arg(long, value_name = "TIER[=SIZES]")]
    sweep: Option<Sweep>,
    /// Draw the hit ratio against the swept capacity, or else against requests
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Result {
    let config = args.config.clone().map_or_else(Config::default, Config::from_file);
    let mut lineup = Lineup::new(&config, &args)?;
    let unwritable = |path: &Path, cause: &dyn std::fmt::Display| {
        Failure::new(format_args!("cannot write {}: {cause}; choose another path", path.display()))
    };
    // Before a replay that may take hours.
    if let Some(path) = &args.plot {
        if !cfg!(feature = "plots") {
            return Err(Failure::usage(
                "this build of Terrace draws no plots; build it with the `plots` feature, or leave out --plot",
            ));
        }
        if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
            return Err(Failure::usage("--plot draws SVG; give a name that ends in .svg"));
        }
        File::options().append(true).create(true).open(path).map_err(|e| unwritable(path, &e))?;
    }
    replay(&args.trace, &mut lineup)?;
    #[cfg(feature = "plots")]
    if let Some(path) = &args.plot {
        let swept = args.sweep.as_ref().map(|sweep| sweep.tier.as_str());
        plot::draw(path, &lineup.runs, swept).map_err(|cause| unwritable(path, &cause))?;
    }
    report::print(&lineup.runs, &args)
}

/// Plays the trace once, to every run.
fn replay(path: &Path, lineup: &mut Lineup) -> Result {
    let name = path.display();
    let (input, length): (Box<dyn Read>, _) = if path == Path::new("-") {
        (Box::new(std::io::stdin().lock()), None)
    } else {
        let file = File::open(path).map_err(|cause| {
            Failure::usage(format_args!("cannot read {name}: {cause}; check the path of --trace"))
        })?;
        let length = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
        (Box::new(file), length)
    };
    let bar = progress::bytes(length);
    let bad = |mistake| Failure::usage(format_args!("{name}, {mistake}"));
    let mut trace = Trace::open(bar.wrap_read(input), lineup.expires).map_err(bad)?;
    if let Some(warning) = &trace.warning {
        bar.suspend(|| eprintln!("terrace: {warning}"));
    }
    let mut refills = Refills::default();
    let mut reads = 0u64;
    let mut stride = 1;
    while let Some(mut access) = trace.next_access().map_err(bad)? {
        access.ttl = access.ttl.or(lineup.default_ttl);
        access.size = access.size.filter(|&size| size <= lineup.max_object_size);
        refills.mark(&mut access);
        lineup.runs.iter_mut().for_each(|run| run.cache.play(&access));
        reads += u64::from(access.op == Op::Read);
        if access.op == Op::Read && reads.is_multiple_of(stride) {
            lineup.runs.iter_mut().for_each(|run| run.note_progress(reads));
            if reads / stride == MAX_POINTS as u64 {
                stride *= 2;
                lineup
                    .runs
                    .iter_mut()
                    .for_each(|run| run.curve.retain(|at| at.0.is_multiple_of(stride)));
            }
        }
    }
    if reads == 0 {
        return Err(Failure::usage(format_args!("{name} has no reads; record a longer trace")));
    }
    Ok(())
}

impl Replay {
    fn note_progress(&mut self, reads: u64) {
        self.curve.push((reads, self.cache.score.hit_ratio()));
    }
}
