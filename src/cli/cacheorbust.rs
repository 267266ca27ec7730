//! `terrace cacheorbust`.

use std::ffi::OsString;

use super::drop_in::{self, DropIn};
use super::{Failure, Result, serve};
use crate::config::foreign::cacheorbust::{Ktserver, translate};
use crate::{Config, Terrace};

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

/// The process's arguments, with `ktserver`'s one-dash flags in a form that the parser takes.
pub(super) fn respell(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let (mut arguments, mut respelt) = (arguments, Vec::new());
    while let Some(argument) = arguments.next() {
        let applies = respelt.get(1).is_some_and(|command| command == "cacheorbust");
        let flag = argument.to_str().filter(|_| applies).unwrap_or_default();
        let ignored = IGNORED.iter().position(|flags| flags.split(' ').any(|known| known == flag));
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

pub(super) fn run(Args { plex, port, database, dmn, ignored, drop_in, .. }: Args) -> Result {
    if dmn {
        return Err(Failure::usage(
            "-dmn: Terrace stays in the foreground; run it under a service manager",
        ));
    }
    let data_dir = drop_in.data_dir.clone();
    let ktserver = Ktserver { plex, database, http_port: port, data_dir, ignored };
    let config = drop_in.translated(Config::default(), move |_| translate(&ktserver));
    match drop_in.print_config {
        true => drop_in::print(&config),
        false => serve::serve(Terrace::builder(config), &drop_in.logs),
    }
}
