//! `terrace copy`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use hyper::Method;
use indicatif::{ProgressBar, ProgressStyle};

use super::{Options, encode};
use crate::cli::{Failure, Result, output};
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
    options: Options,
}

pub(in crate::cli) fn run(args: Args) -> Result {
    args.options.run(async |server| {
        let [from, to, prefix] =
            [args.from.as_bytes(), args.to.as_bytes(), args.prefix.as_bytes()].map(encode);
        let route = format!("/v1/admin/copy?from={from}&to={to}&prefix={prefix}");
        server.accepted(server.call(Method::POST, &route).await?).await?;
        let bar = ProgressBar::no_length();
        let (json, job) = loop {
            let (json, job): (_, CopyJob) = server.fetch("/v1/admin/copy").await?;
            if job.state != CopyState::Running {
                break (json, job);
            }
            let template = if job.expected.is_some() {
                "{wide_bar} {pos}/{len} {eta}"
            } else {
                "{spinner} {pos} objects, {per_sec}"
            };
            ProgressStyle::with_template(template)
                .into_iter()
                .for_each(|style| bar.set_style(style));
            job.expected.into_iter().for_each(|expected| bar.set_length(expected));
            bar.set_position(job.copied + job.skipped + job.failed);
            tokio::time::sleep(POLL_INTERVAL).await;
        };
        bar.finish_and_clear();
        let CopyJob { copied, bytes, skipped, failed, error, .. } = job;
        if args.options.json {
            output::print(json)?;
        } else {
            output::print(format_args!(
                "{copied} copied ({bytes} bytes), {skipped} skipped, {failed} failed"
            ))?;
        }
        error.map_or(Ok(()), |error| {
            Err(Failure::new(format_args!("{error}; run it again to retry")))
        })
    })
}
