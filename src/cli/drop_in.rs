//! What the commands that stand in for other programs share.

use super::logs::Logs;
use super::{Result, output};
use crate::Config;
use crate::config::foreign::Toml;

// Terrace's own flags, beside the other program's.
#[derive(clap::Args)]
pub(super) struct DropIn {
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
    pub(super) fn translated(
        &self,
        config: Config,
        translate: impl Fn(&str) -> std::result::Result<Toml, String> + Send + Sync + 'static,
    ) -> Config {
        let hosts = self.hosts.clone();
        config.translated(move |text| Ok(translate(text)?.with_hosts(&hosts)))
    }
}

pub(super) fn print(config: &Config) -> Result {
    config.to_toml()?.lines().try_for_each(output::print)
}
