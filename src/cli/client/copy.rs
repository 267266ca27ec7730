//! `terrace copy`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use hyper::Method;

use super::{ClientFlags, encode};
use crate::cli::progress;
use crate::console::{CommandError, Result, output};
use crate::engine::{CopyJob, CopyState};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Copy objects from one provider to another. Run it again to resume
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The provider to read
    #[arg(long, value_name = "PROVIDER")]
    from: String,
    /// The provider to fill
    #[arg(long, value_name = "PROVIDER")]
    to: String,
    /// Only keys that start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: OsString,
    #[command(flatten)]
    options: ClientFlags,
}

pub(in crate::cli) fn run(args: Args) -> Result {
    args.options.run(async |server| {
        let [from, to, prefix] =
            [args.from.as_bytes(), args.to.as_bytes(), args.prefix.as_bytes()].map(encode);
        let route = format!("/v1/admin/copy?from={from}&to={to}&prefix={prefix}");
        server.accepted(server.call(Method::POST, &route).await?).await?;
        let mut bar = None;
        let (json, job) = loop {
            let (json, job): (_, CopyJob) = server.fetch("/v1/admin/copy").await?;
            if job.state != CopyState::Running {
                break (json, job);
            }
            let bar = bar.get_or_insert_with(|| progress::count(job.expected, "objects"));
            bar.set_position(job.copied + job.skipped + job.failed);
            tokio::time::sleep(POLL_INTERVAL).await;
        };
        drop(bar);
        let CopyJob { copied, bytes, skipped, failed, error, .. } = job;
        if args.options.json {
            output::print(json)?;
        } else {
            output::print(format_args!(
                "{copied} copied ({bytes} bytes), {skipped} skipped, {failed} failed"
            ))?;
        }
        error.map_or(Ok(()), |error| {
            Err(CommandError::new(format_args!("{error}; run it again to retry")))
        })
    })
}
