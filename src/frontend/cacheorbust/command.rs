//! `terrace cacheorbust`.

use std::ffi::OsString;

use super::translate::{Ktserver, translate};
use crate::config::Config;
use crate::console::{CommandError, Result};
use crate::frontend::drop_in::{self, DropIn, Launcher, Run};

/// `ktserver`'s flags that mean nothing here, with a value and without.
const IGNORED: [&str; 2] = [
    "-host -tout -th -log -ulog -ulim -uasi -sid -asi -bgs -bgsi -bgsc -pid -cmd -scr -mhost -mport -rts -riv -pldb",
    "-li -ls -le -lz -ord -oat -oas -onl -otl -onr -ash",
];

/// Run in place of CacheOrBust, from ktserver's command line
#[derive(clap::Args)]
pub(super) struct Args {
    /// CacheOrBust's options, such as "port=1234#ttl=43200". Also spelt -plex
    #[arg(long, value_name = "OPTIONS", default_value = "", hide_default_value = true)]
    plex: String,
    /// The port of Terrace's HTTP API, on 127.0.0.1; 0 takes any free one. Also spelt -port
    #[arg(long, value_name = "N", default_value_t = 0)]
    port: u16,
    /// Kyoto's store and its limits, such as "*#capsiz=40g"
    #[arg(value_name = "DB")]
    database: Option<String>,
    #[arg(long, hide = true)]
    plsv: Option<OsString>,
    #[arg(long, hide = true)]
    dmn: bool,
    #[arg(long, hide = true)]
    ignored: Vec<String>,
    #[command(flatten)]
    drop_in: DropIn,
}

impl Run for Args {
    /// `ktserver`'s flags have one dash.
    fn respell(arguments: Vec<OsString>) -> Vec<OsString> {
        let mut arguments = arguments.into_iter();
        let mut respelt = Vec::new();
        while let Some(argument) = arguments.next() {
            let flag = argument.to_str().unwrap_or_default();
            let ignored =
                IGNORED.iter().position(|flags| flags.split(' ').any(|known| known == flag));
            if ignored == Some(0) {
                arguments.next();
            }
            respelt.push(match flag {
                "-plex" | "-port" | "-plsv" | "-dmn" => format!("-{flag}").into(),
                _ if ignored.is_some() => format!("--ignored={flag}").into(),
                _ => argument,
            });
        }
        respelt
    }

    fn run(self, launcher: &dyn Launcher) -> Result {
        let Args { plex, port, database, dmn, ignored, drop_in, .. } = self;
        if dmn {
            return Err(CommandError::usage(
                "-dmn: Terrace stays in the foreground; run it under a service manager",
            ));
        }
        let data_dir = drop_in.data_dir.clone();
        let ktserver = Ktserver { plex, database, http_port: port, data_dir, ignored };
        let config = drop_in.translated(Config::default(), move |_| translate(&ktserver));
        match drop_in.print_config {
            true => drop_in::print(&config, launcher),
            false => launcher.serve(config, &drop_in.logs, None),
        }
    }
}
