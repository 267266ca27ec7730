//! `terrace purge`.

use std::ffi::OsString;

use hyper::Method;
use serde_json::json;

use super::{ClientFlags, encode, ls, prefix_bytes};
use crate::console::{CommandError, Result, output};

/// Remove every object under a prefix, at once, from every tier and node
#[derive(clap::Args)]
pub(crate) struct Args {
    /// What the keys start with
    #[arg(required_unless_present = "all")]
    prefix: Option<OsString>,
    /// Remove every object. It needs the admin permission
    #[arg(long)]
    all: bool,
    /// List what would be removed, and remove nothing
    #[arg(long)]
    dry_run: bool,
    /// The prefix is percent-encoded, as in `ls --encoded`
    #[arg(long)]
    encoded: bool,
    #[command(flatten)]
    options: ClientFlags,
}

pub(crate) fn run(args: Args) -> Result {
    let prefix = prefix_bytes(args.prefix.as_deref().unwrap_or_default(), args.encoded)?;
    if prefix.is_empty() != args.all {
        return Err(CommandError::usage("give either a prefix that is not empty, or --all"));
    }
    let route = format!("/v1/objects?prefix={}&all={}", encode(&prefix), u8::from(args.all));
    if args.dry_run {
        let route = |_| format!("{route}&dry_run=1");
        let count = ls::print_pages(&args.options, Method::DELETE, route, None, args.encoded)?;
        output::note(format_args!("{count} would be purged; nothing was removed"));
        return Ok(());
    }
    args.options.run(async |server| {
        server.accepted(server.call(Method::DELETE, &route).await?).await?;
        let described =
            json!({ "prefix": String::from_utf8_lossy(&prefix), "path": encode(&prefix) });
        if args.options.json { output::print(described) } else { Ok(()) }
    })
}
