//! `terrace check`.

use super::settings::ConfigFlags;
use crate::console::{CommandError, Result, output};
use crate::server::setup::Setup;

/// Check a config and print its tiers, opening no store and no port
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: Box<ConfigFlags>,
}

pub(super) fn run(args: Args) -> Result {
    let (config, is_given) = args.config.config()?;
    if !is_given {
        return Err(CommandError::usage("there is nothing to check; name a file with --config"));
    }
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
