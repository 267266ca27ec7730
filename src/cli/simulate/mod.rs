//! `terrace simulate`.

mod files;
#[cfg(feature = "plots")]
mod plot;
mod report;
mod runs;

use std::fs::File;
use std::path::{Path, PathBuf};

use crate::config::Config;
use crate::console::{CommandError, Result};
use crate::simulation::{Refills, ReuseIntervals, TraceOp, TraceRequest};
use runs::{Lineup, Replay, Sweep};

/// The most points on a curve of hit ratio over time.
const MAX_POINTS: usize = 256;

/// Replay a trace through a config's policy and eviction, opening no store
#[derive(clap::Args)]
pub(super) struct Args {
    /// The config file [default: memory over disk]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// CSV or TSV, a web or S3 access log, a Twitter or oracleGeneral trace, or a folder of them; plain, gzip or zstd; `-` for standard input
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
        CommandError::new(format_args!(
            "cannot write {}: {cause}; choose another path",
            path.display()
        ))
    };
    // Before a replay that may take hours.
    if let Some(path) = &args.plot {
        if !cfg!(feature = "plots") {
            return Err(CommandError::usage(
                "this build of Terrace draws no plots; build it with the `plots` feature, or leave out --plot",
            ));
        }
        if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
            return Err(CommandError::usage("--plot draws SVG; give a name that ends in .svg"));
        }
        File::options().append(true).create(true).open(path).map_err(|e| unwritable(path, &e))?;
    }
    let mut player = Player {
        lineup: &mut lineup,
        refills: Refills::default(),
        intervals: args.compare.is_some().then(ReuseIntervals::default),
        reads: 0,
        stride: 1,
    };
    files::replay(&args.trace, player.lineup.expires, |access| player.play(access))?;
    if player.reads == 0 {
        let name = args.trace.display();
        return Err(CommandError::usage(format_args!(
            "{name} has no reads; record a longer trace"
        )));
    }
    let intervals = player.intervals;
    #[cfg(feature = "plots")]
    if let Some(path) = &args.plot {
        let swept = args.sweep.as_ref().map(|sweep| sweep.tier.as_str());
        plot::draw(path, &lineup.runs, swept).map_err(|cause| unwritable(path, &cause))?;
    }
    report::print(&lineup.runs, intervals.as_ref(), &args)
}

/// Plays the trace once, to every run.
struct Player<'a> {
    lineup: &'a mut Lineup,
    refills: Refills,
    /// For the offline optimum, until the trace is too long for it.
    intervals: Option<ReuseIntervals>,
    reads: u64,
    /// The reads between two points of a curve.
    stride: u64,
}

impl Player<'_> {
    fn play(&mut self, mut access: TraceRequest<'_>) {
        let Lineup { runs, default_ttl, max_object_size, .. } = &mut *self.lineup;
        access.ttl = access.ttl.or(*default_ttl);
        access.size = access.size.filter(|&size| size <= *max_object_size);
        self.refills.mark(&mut access);
        runs.iter_mut().for_each(|run| run.cache.play(&access));
        self.intervals.take_if(|intervals| intervals.record(&access).is_none());
        self.reads += u64::from(access.op == TraceOp::Read);
        if access.op == TraceOp::Read && self.reads.is_multiple_of(self.stride) {
            runs.iter_mut().for_each(|run| run.note_progress(self.reads));
            if self.reads / self.stride == MAX_POINTS as u64 {
                self.stride *= 2;
                for run in runs {
                    run.curve.retain(|(reads, _)| reads.is_multiple_of(self.stride));
                }
            }
        }
    }
}

impl Replay {
    fn note_progress(&mut self, reads: u64) {
        self.curve.push((reads, self.cache.score.hit_ratio()));
    }
}
