//! `terrace serve`.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::block_on;
use super::settings::ConfigFlags;
use crate::console::{CommandError, Logs, Result, output};
use crate::frontend::drop_in::{DropRoot, Launcher, Work};
use crate::server::setup::Setup;
use crate::{Builder, Config, Terrace};

/// Run the cache (the default)
#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    config: Box<ConfigFlags>,
    /// The HTTP port, in place of the address's; 0 takes any free one [env: TERRACE_PORT]
    #[arg(short, long, value_name = "N")]
    port: Option<u16>,
    /// Add this node to its [cluster], by a migration, unless it is in the ring
    #[arg(long)]
    join: bool,
    #[command(flatten)]
    logs: Logs,
}

pub(super) fn run(args: Args) -> Result {
    let port = if args.port.is_some() { args.port } else { args.config.port_variable()? };
    let (config, _) = args.config.config()?;
    serve(Terrace::builder(config).port(port).join(args.join), &args.logs)
}

/// Runs the drop-in commands' servers.
pub(super) struct ThisProcess;

impl Launcher for ThisProcess {
    fn check(&self, config: &Config) -> Result<String> {
        let text = config.read()?;
        let warnings = Setup::check(config, &text)?.notes.warnings;
        let comment = |warning: &String| format!("# {}\n", warning.replace(char::is_control, " "));
        let toml = config.translation(&text)?.map_or(text, |toml| toml.text());
        Ok(warnings.iter().map(comment).chain([toml]).collect())
    }

    fn serve(&self, config: Config, logs: &Logs, work: Option<Work>) -> Result {
        let builder = Terrace::builder(config);
        match work {
            Some(work) => serve_during(builder, logs, async |it| work(it.gateway.clone()).await),
            None => serve(builder, logs),
        }
    }

    fn serve_unprivileged(&self, config: Config, logs: &Logs, drop_root: DropRoot) -> Result {
        serve(Terrace::builder(config).drop_root(drop_root), logs)
    }
}

/// Serves until SIGTERM, SIGINT or SIGQUIT.
fn serve(builder: Builder, logs: &Logs) -> Result {
    serve_during(builder, logs, async |_| std::future::pending().await)
}

/// Serves until SIGTERM, SIGINT or SIGQUIT, or until `work` ends.
pub(super) fn serve_during(
    builder: Builder,
    logs: &Logs,
    work: impl AsyncFnOnce(&Terrace),
) -> Result {
    logs.start();
    raise_open_file_limit();
    block_on(tokio::runtime::Builder::new_multi_thread(), async {
        // Signals are caught from before the start, so that an early one still stops cleanly.
        let mut hangup = catch(SignalKind::hangup())?;
        let mut terminate = catch(SignalKind::terminate())?;
        let mut interrupt = catch(SignalKind::interrupt())?;
        let mut quit = catch(SignalKind::quit())?;
        // A write past `ulimit -f` should fail, and not end the process.
        let _too_large = catch(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        let terrace = builder.listen().start().await?;
        let address = terrace.http_address().map(tracing::field::display);
        tracing::info!(version = env!("CARGO_PKG_VERSION"), address, "started");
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
            () = work(&terrace) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = quit.recv() => {}
        }
        tracing::info!("stopping");
        tokio::select! {
            () = terrace.stop() => Ok(()),
            _ = interrupt.recv() => Err(CommandError::new(
                "interrupted while stopping; what only memory held may be lost",
            )),
        }
    })
}

fn catch(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|cause| CommandError::new(format_args!("cannot catch signals: {cause}")))
}

fn announce(terrace: &Terrace) -> Result {
    for (scheme, address) in terrace.addresses() {
        output::print(format_args!("Terrace is listening on {scheme}://{address}"))?;
    }
    output::tiers(&terrace.topology())?;
    terrace
        .addresses()
        .iter()
        .filter(|(scheme, _)| crate::frontend::api::is_api(scheme))
        .take(1)
        .try_for_each(|(scheme, address)| {
            output::print(format_args!("The dashboard is at {scheme}://{address}/ui"))
        })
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
