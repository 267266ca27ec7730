//! `terrace demo`.

mod traffic;

use super::serve;
use crate::console::{CommandError, Logs, Result, output};
use crate::{Config, Terrace};

/// Run on a temporary folder with made-up traffic, to see the dashboard at work
#[derive(clap::Args)]
pub(super) struct Args {
    /// The HTTP port; 0 takes any free one [default: 5632]
    #[arg(short, long, value_name = "N")]
    port: Option<u16>,
    /// The mean number of reads a second
    #[arg(long, value_name = "N", default_value_t = 800)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    rate: u32,
    #[command(flatten)]
    logs: Logs,
}

pub(super) fn run(args: Args) -> Result {
    let unwritable = |cause| {
        CommandError::new(format_args!(
            "cannot write a temporary folder: {cause}; set TMPDIR to a writable one"
        ))
    };
    let folder = tempfile::Builder::new().prefix("terrace-demo-").tempdir().map_err(unwritable)?;
    let config = folder.path().join("terrace.toml");
    std::fs::write(&config, include_str!("terrace.toml")).map_err(unwritable)?;
    let builder = Terrace::builder(Config::from_file(&config)).port(args.port);
    serve::serve_during(builder, &args.logs, async |terrace| {
        let _ = output::print(format_args!(
            "The traffic is made up. Edit {} to try another policy.\n\
             Ctrl-C stops the demo and removes its folder.",
            config.display()
        ));
        traffic::run(terrace, args.rate).await;
    })
}
