//! `terrace check`.

use std::path::PathBuf;

use crate::config::Config;
use crate::console::{Result, output};
use crate::server::setup::Setup;

/// Check a config and print its tiers, opening no store and no port
#[derive(clap::Args)]
pub(super) struct Args {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Allow listening beyond loopback with no token or rule
    #[arg(long)]
    open: bool,
}

pub(super) fn run(args: Args) -> Result {
    let config = Config::from_file(args.config).open(args.open);
    let setup = Setup::check(&config, &config.read()?)?;
    setup
        .notes
        .warnings
        .iter()
        .try_for_each(|warning| output::print(format_args!("Warning: {warning}")))?;
    output::print(format_args!(
        "The config is valid. Its policy is {}.",
        setup.engine.policy.name
    ))?;
    output::tiers(&setup.engine.topology)
}
