//! `terrace generate`.

use std::io::Write;
use std::path::PathBuf;

use clap_complete::Shell;

use crate::console::{CommandError, Result, output};

/// Print shell completions, man pages or the config's JSON Schema
#[derive(clap::Args)]
#[command(arg_required_else_help = false)]
pub(super) struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    /// Print completions for a shell
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Print the man page
    Man {
        /// Write it to this folder instead, with a page for each command
        #[arg(long, value_name = "FOLDER")]
        output: Option<PathBuf>,
    },
    /// Print the config's JSON Schema
    Schema,
}

pub(super) fn run(args: Args) -> Result {
    let command = super::definition().disable_help_subcommand(true);
    let mut text = Vec::new();
    match args.what {
        What::Schema => return output::print(format_args!("{:#}", crate::server::json_schema())),
        What::Man { output: Some(folder) } => {
            let written = std::fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(command, &folder));
            return written.map_err(|cause| {
                let folder = folder.display();
                CommandError::new(format_args!(
                    "cannot write {folder}: {cause}; choose another --output"
                ))
            });
        }
        What::Man { output: None } => {
            clap_mangen::Man::new(command).render(&mut text).map_err(CommandError::output)?;
        }
        // Written to memory first, since the generator panics on a closed pipe.
        What::Completions { shell } => {
            clap_complete::generate(shell, &mut { command }, "terrace", &mut text);
        }
    }
    std::io::stdout().write_all(&text).map_err(CommandError::output)
}
