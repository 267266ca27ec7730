//! The `terrace` command. A subcommand is a module with `Args` and `run`, and a line below.

mod cacheorbust;
mod check;
mod client;
mod demo;
mod drop_in;
mod failure;
mod generate;
mod logs;
mod output;
mod progress;
mod serve;
mod shardcached;
mod simulate;
mod tilld;
mod verify;

use std::process::ExitCode;

use clap::Parser;

use failure::{Failure, Result};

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
    Ls => client::ls,
    Explain => client::explain,
    Stats => client::stats,
    Copy => client::copy,
    Migrate => client::migrate,
    Tilld => tilld,
    Cacheorbust => cacheorbust,
    Simulate => simulate,
    Shardcached => shardcached,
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
    let outcome = match Cli::try_parse_from(cacheorbust::respell(std::env::args_os())) {
        Ok(cli) => cli.command.unwrap_or(Command::Serve(cli.serve)).run(),
        Err(wrong) if wrong.use_stderr() => Err(wrong.into()),
        Err(help) => help.print().map_err(Failure::output),
    };
    outcome.map_or_else(
        |failure| {
            failure.report();
            ExitCode::from(failure.status)
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Runs `work` on the runtime that `builder` describes.
fn block_on(mut builder: tokio::runtime::Builder, work: impl Future<Output = Result>) -> Result {
    let runtime = builder.enable_all().build().map_err(|cause| {
        Failure::new(format_args!("cannot start: {cause}; raise the limits on threads and files"))
    })?;
    let outcome = runtime.block_on(work);
    // A read of standard input or of a hung disk may never return.
    runtime.shutdown_background();
    outcome
}
