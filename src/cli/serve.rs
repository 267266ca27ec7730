//! `terrace serve`.

use std::path::PathBuf;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::{Failure, Result, block_on, output};
use crate::{Builder, Config, Terrace};

/// Run the cache (the default)
#[derive(clap::Args)]
pub(super) struct Args {
    /// The config file [default: memory over disk in ./terrace-data]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The HTTP port, in place of the config's; 0 takes any free one
    #[arg(short, long, value_name = "N")]
    port: Option<u16>,
    /// Allow listening beyond loopback with no token or rule
    #[arg(long)]
    open: bool,
    /// The least level to log: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", env = "TERRACE_LOG", default_value = "info")]
    log_level: LevelFilter,
}

pub(super) fn run(args: Args) -> Result {
    let config = args.config.map(Config::from_file).unwrap_or_default().open(args.open);
    serve(Terrace::builder(config).port(args.port), args.log_level)
}

/// Serves until SIGTERM or SIGINT.
pub(super) fn serve(builder: Builder, log_level: LevelFilter) -> Result {
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    logs.with_max_level(log_level).log_internal_errors(false).init();
    raise_open_file_limit();
    block_on(tokio::runtime::Builder::new_multi_thread(), async {
        // Signals are caught from before the start, so that an early one still stops cleanly.
        let mut hangup = catch(SignalKind::hangup())?;
        let mut stops = [catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?];
        let terrace = builder.listen().start().await?;
        // A closed stdout is no reason not to serve.
        let _ = announce(&terrace);
        let reload_on_hangup = async {
            while hangup.recv().await.is_some() {
                // The outcome is logged and counted.
                let _ = terrace.reload().await;
            }
        };
        tokio::select! {
            () = reload_on_hangup => {}
            () = either(&mut stops) => {}
        }
        tracing::info!("stopping");
        tokio::select! {
            () = terrace.stop() => Ok(()),
            _ = stops[1].recv() => Err(Failure::new(
                "interrupted while stopping; what only memory held may be lost",
            )),
        }
    })
}

fn catch(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|cause| Failure::new(format_args!("cannot catch signals: {cause}")))
}

async fn either([first, second]: &mut [Signal; 2]) {
    tokio::select! {
        _ = first.recv() => {}
        _ = second.recv() => {}
    }
}

fn announce(terrace: &Terrace) -> Result {
    for (scheme, address) in terrace.addresses() {
        output::print(format_args!("Terrace is listening on {scheme}://{address}"))?;
    }
    output::tiers(terrace.topology())
}

/// Every connection and segment takes a descriptor, and the usual soft limit is only 1024.
fn raise_open_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS reports no hard limit, yet refuses a soft one above this.
    let wanted = maximum.unwrap_or(10_240);
    if current.is_some_and(|current| current < wanted)
        && let Err(cause) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!("cannot raise the limit on open files: {cause}; raise it with ulimit -n");
    }
}
