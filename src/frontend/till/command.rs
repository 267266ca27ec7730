//! `terrace tilld`.

use std::env;
use std::fs::File;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use tokio::net::UdpSocket;
use tokio::signal::unix::{SignalKind, signal};

use super::translate::{TillFlags, translate};
use crate::config::Config;
use crate::console::{CommandError, Result};
use crate::frontend::drop_in::{self, DropIn, Launcher, Run};
use crate::gateway::{Caller, Gateway};

const CONFIG_FILES: [&str; 2] = ["config.json", "/var/till/till.config.json"];
const LOG_FILE: &str = "/var/log/tilld.log";

/// Run in place of Till, from its JSON config
///
/// The config is the first of: --config, the text in TILL_CONFIG, the file that TILL_CONFIG_FILE
/// names, ./config.json and /var/till/till.config.json.
#[derive(clap::Args)]
pub(super) struct Args {
    /// Till's config file
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The port, in place of the config's
    #[arg(short, long, value_name = "N")]
    port: Option<u16>,
    #[command(flatten)]
    drop_in: DropIn,
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn find_config(named: Option<PathBuf>) -> Result<Config> {
    let usual =
        || CONFIG_FILES.into_iter().find(|path| Path::new(path).exists()).map(Config::from_file);
    let found = (named.map(Config::from_file))
        .or_else(|| variable("TILL_CONFIG").map(Config::from_toml))
        .or_else(|| variable("TILL_CONFIG_FILE").map(Config::from_file))
        .or_else(usual);
    found.ok_or_else(|| {
        let [first, second] = CONFIG_FILES;
        CommandError::usage(format_args!(
            "there is no {first} or {second}; name one with TILL_CONFIG_FILE or --config"
        ))
    })
}

impl Run for Args {
    fn run(self, launcher: &dyn Launcher) -> Result {
        let Args { config, port, mut drop_in } = self;
        let flags = TillFlags { port, data_dir: drop_in.data_dir.clone() };
        let config = drop_in.translated(find_config(config)?, move |json| translate(json, &flags));
        if drop_in.print_config {
            return drop_in::print(&config, launcher);
        }
        let log =
            Some(variable("LOGFILE").unwrap_or(LOG_FILE.into())).filter(|path| path != "stdout");
        drop_in.logs.file =
            log.and_then(|path| File::options().create(true).append(true).open(path).ok());
        launcher.serve(
            config,
            &drop_in.logs,
            Some(Box::new(|gateway| Box::pin(reload_on_sigusr1(gateway)))),
        )
    }
}

async fn reload_on_sigusr1(gateway: Gateway) {
    let reloads = signal(SignalKind::user_defined1());
    report_start().await;
    match reloads {
        Ok(mut reloads) => {
            while reloads.recv().await.is_some() {
                // The outcome is logged and counted.
                let _ = gateway.reload(&Caller::TRUSTED).await;
            }
        }
        Err(cause) => tracing::warn!("SIGUSR1 will not reload: {cause}"),
    }
    std::future::pending().await
}

/// Test suites written for Till wait for this datagram.
async fn report_start() {
    if let Some(Ok(port)) = variable("TEST_UDP_PORT").map(|text| text.parse::<u16>())
        && let Ok(socket) = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await
    {
        let _ = socket.send_to(b"connected", (Ipv4Addr::LOCALHOST, port)).await;
    }
}
