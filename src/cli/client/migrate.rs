//! `terrace migrate`.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::Method;
use serde_json::json;

use super::ClientFlags;
use crate::cli::progress;
use crate::cluster::{MigrationKind, MigrationReport, MigrationState, Nodes};
use crate::console::{CommandError, Result, output};

const ROUTE: &str = "/v1/admin/migration";
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Change a cluster's nodes, and follow the keys as they move
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// What to do
    #[arg(value_enum, default_value_t = Subcommand::Status)]
    action: Subcommand,
    /// With begin, every node of the new ring, as LABEL=HOST:PORT or LABEL:HOST:PORT
    #[arg(value_name = "NODE", value_delimiter = ',', required_if_eq("action", "begin"))]
    nodes: Vec<String>,
    /// Return without waiting for the keys to move
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    options: ClientFlags,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Subcommand {
    /// Move to a new list of nodes
    Begin,
    /// Move back to the old list
    Abort,
    /// Give up the keys of the nodes that do not answer
    End,
    /// Show the migration as it is now
    Status,
    /// Follow the running migration to its end
    Wait,
}

pub(in crate::cli) fn run(args: Args) -> Result {
    let step = match args.action {
        Subcommand::Begin => Some(("begin", json!({ "nodes": nodes(&args.nodes)? }).to_string())),
        _ if !args.nodes.is_empty() => return Err(CommandError::usage("only begin takes nodes")),
        Subcommand::Abort => Some(("abort", String::new())),
        Subcommand::End => Some(("end", String::new())),
        Subcommand::Status | Subcommand::Wait => None,
    };
    args.options.run(async |server| {
        if let Some((name, body)) = step {
            let request = server.request(Method::POST, &format!("{ROUTE}/{name}"));
            let body = Full::new(Bytes::from(body)).map_err(|never| match never {}).boxed_unsync();
            server.accepted(server.with_timeout(server.send(request, body)).await??).await?;
        }
        let bar = progress::count(Some(0), "keys");
        let mut shown = None;
        let (json, report) = loop {
            let (json, report): (_, MigrationReport) = server.fetch(ROUTE).await?;
            if report.state == MigrationState::Idle
                || args.no_wait
                || args.action == Subcommand::Status
            {
                break (json, report);
            }
            bar.set_length(report.progress.total);
            bar.set_position(report.progress.moved);
            if let Some(error) = report.error.as_ref().filter(|_| report.error != shown) {
                bar.suspend(|| eprintln!("waiting for {}", output::printable(error)));
            }
            shown = report.error;
            tokio::time::sleep(POLL_INTERVAL).await;
        };
        bar.finish_and_clear();
        if args.options.json { output::print(json) } else { output::print(summary(&report)) }?;
        let was_aborted =
            args.action == Subcommand::Begin && report.kind == Some(MigrationKind::Abort);
        if was_aborted && nodes(&args.nodes)? != report.nodes {
            return Err(CommandError::new("the migration was aborted"));
        }
        Ok(())
    })
}

fn nodes(entries: &[String]) -> Result<Nodes> {
    let mut nodes = Nodes::default();
    for entry in entries {
        let malformed = || format!("the node {entry:?} is not written as LABEL=HOST:PORT");
        let added = entry.split_once(['=', ':']).ok_or_else(malformed);
        added
            .and_then(|(label, address)| nodes.add(label, address))
            .map_err(CommandError::usage)?;
    }
    Ok(nodes)
}

fn summary(report: &MigrationReport) -> String {
    let labels = |nodes: &Nodes| nodes.labels().collect::<Vec<_>>().join(", ");
    let nodes = labels(&report.nodes);
    let progress = report.progress;
    let moved = progress.moved;
    let total = progress.total;
    let bytes = progress.bytes;
    match &report.to {
        None if report.kind.is_none() => format!("idle: the nodes are {nodes}"),
        None => {
            format!("idle: the nodes are {nodes}; {moved} keys ({bytes} bytes) moved last time")
        }
        Some(to) => format!(
            "running: from {nodes} to {}; {moved} of {total} keys moved; waiting for {}",
            labels(to),
            output::printable(
                &report.error.clone().unwrap_or_else(|| report.waiting_for.join(", "))
            ),
        ),
    }
}
