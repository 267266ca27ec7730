//! The `terrace` command. A subcommand is a module with `Args` and `run`, and a line below.
//! Those that stand in for other programs belong to their front ends.

mod check;
mod client;
mod demo;
mod generate;
mod progress;
mod serve;
mod settings;
mod simulate;
mod verify;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

use crate::console::{CommandError, Result};
use crate::frontend::drop_in;
use crate::server::front_ends;

/// Each line names a subcommand and its module. The doc comment of `Args` is its help.
macro_rules! commands {
    ($($name:ident => $($module:ident)::+,)*) => {
        #[derive(clap::Subcommand)]
        enum Command {
            $($name($($module)::+::Args),)*
        }

        impl Command {
            fn run(self) -> Result {
                match self {
                    $(Self::$name(args) => $($module)::+::run(args),)*
                }
            }
        }
    };
}

commands! {
    Serve => serve,
    Demo => demo,
    Check => check,
    Verify => verify,
    Get => client::get,
    Put => client::put,
    Delete => client::delete,
    Purge => client::purge,
    Warm => client::warm,
    Ls => client::ls,
    Explain => client::explain,
    Stats => client::stats,
    Copy => client::copy,
    Trust => client::trust,
    Migrate => client::migrate,
    Simulate => simulate,
    Generate => generate,
}

/// A tiered object cache
///
/// Applications PUT and GET blobs under http://127.0.0.1:5632/v1/objects/. Terrace places them in
/// tiers of memory, disk and remote stores. With no command, it serves; its dashboard is at /ui.
#[derive(Parser)]
#[allow(rustdoc::bare_urls, reason = "this comment is the text of --help")]
#[command(after_long_help = "The exit status is 1 for a failure, 2 for a mistake in the flags or \
                             the config, and 3 if `get` finds no such object.")]
#[command(name = "terrace", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Args,
}

/// Runs the `terrace` command with this process's arguments.
pub fn main() -> ExitCode {
    run(std::env::args_os().collect()).map_or_else(
        |failure| {
            failure.report();
            ExitCode::from(failure.status)
        },
        |()| ExitCode::SUCCESS,
    )
}

fn drop_ins() -> impl Iterator<Item = drop_in::Command> {
    front_ends::all().into_iter().filter_map(|front_end| front_end.command())
}

/// Every command and flag.
fn definition() -> clap::Command {
    Cli::command().subcommands(drop_ins().map(|command| command.definition))
}

fn run(mut arguments: Vec<OsString>) -> Result {
    let name = arguments.get(1).cloned().unwrap_or_default();
    let drop_in = drop_ins().find(|command| name == command.definition.get_name());
    if let Some(command) = &drop_in {
        let flags = (command.respell)(arguments.split_off(2));
        arguments.extend(flags);
    }
    let matches = match definition().try_get_matches_from(arguments) {
        Ok(matches) => matches,
        Err(wrong) if wrong.use_stderr() => return Err(wrong.into()),
        Err(help) => return help.print().map_err(CommandError::output),
    };
    if let Some((command, (_, flags))) = drop_in.zip(matches.subcommand()) {
        return (command.run)(flags, &serve::ThisProcess);
    }
    let cli = Cli::from_arg_matches(&matches)?;
    cli.command.unwrap_or(Command::Serve(cli.serve)).run()
}

/// Runs `work` on the runtime that `builder` describes.
fn block_on(mut builder: tokio::runtime::Builder, work: impl Future<Output = Result>) -> Result {
    let runtime = builder.enable_all().build().map_err(|cause| {
        CommandError::new(format_args!(
            "cannot start: {cause}; raise the limits on threads and files"
        ))
    })?;
    let outcome = runtime.block_on(work);
    // A read of standard input or of a hung disk may never return.
    runtime.shutdown_background();
    outcome
}
