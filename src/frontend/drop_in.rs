//! What the commands that stand in for other programs share.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::ArgMatches;
use futures::future::LocalBoxFuture;

use crate::config::Config;
use crate::config::translation::Toml;
use crate::console::{Logs, Result, output};
use crate::gateway::Gateway;

/// A command's flags, and what it does with them. The type's doc comment is its help.
pub(crate) trait Run: clap::Args {
    fn run(self, launcher: &dyn Launcher) -> Result;

    /// The arguments after the command's name, in a form that the parser takes.
    fn respell(arguments: Vec<OsString>) -> Vec<OsString> {
        arguments
    }
}

/// What a command may ask of the program that it is part of.
pub(crate) trait Launcher {
    /// Checks `config`, and gives it as TOML, with its warnings as comments.
    fn check(&self, config: &Config) -> Result<String>;

    /// Serves until a signal stops it, or until `work` ends. It starts once the ports are open.
    fn serve(&self, config: Config, logs: &Logs, work: Option<Work>) -> Result;

    /// Serves, after a call of `drop_root`.
    fn serve_unprivileged(&self, config: Config, logs: &Logs, drop_root: DropRoot) -> Result;
}

/// Runs once the ports are open, and before any store is. It may change the path of `data_dir`.
pub(crate) type DropRoot = Box<dyn FnOnce(&mut PathBuf) -> std::result::Result<(), String> + Send>;

pub(crate) type Work = Box<dyn FnOnce(Gateway) -> LocalBoxFuture<'static, ()>>;

/// A subcommand of `terrace`.
pub(crate) struct Command {
    pub definition: clap::Command,
    pub respell: fn(Vec<OsString>) -> Vec<OsString>,
    pub run: fn(&ArgMatches, &dyn Launcher) -> Result,
}

impl Command {
    pub(crate) fn new<A: Run>(name: &'static str) -> Self {
        Self {
            definition: A::augment_args(clap::Command::new(name)),
            respell: A::respell,
            run: |matches, launcher| A::from_arg_matches(matches)?.run(launcher),
        }
    }
}

// Terrace's own flags, beside the other program's.
#[derive(clap::Args)]
pub(crate) struct DropIn {
    /// Print the same set-up as Terrace's TOML, secrets included, and exit
    #[arg(long)]
    pub print_config: bool,
    /// Where Terrace keeps its own state [default: a folder in ./terrace-data, named for the port]
    #[arg(long, value_name = "DIR", env = "TERRACE_DATA_DIR")]
    pub data_dir: Option<String>,
    /// The dotted names by which browsers and proxies reach this server, such as cache.example.com
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    hosts: Vec<String>,
    #[command(flatten)]
    pub logs: Logs,
}

impl DropIn {
    pub(crate) fn translated(
        &self,
        config: Config,
        translate: impl Fn(&str) -> std::result::Result<Toml, String> + Send + Sync + 'static,
    ) -> Config {
        let hosts = self.hosts.clone();
        config.translated(move |text| Ok(translate(text)?.with_hosts(&hosts)))
    }
}

pub(crate) fn print(config: &Config, launcher: &dyn Launcher) -> Result {
    launcher.check(config)?.lines().try_for_each(output::print)
}
