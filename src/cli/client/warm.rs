//! `terrace warm`.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use encoding_rs_io::DecodeReaderBytesBuilder;
use http_body_util::{BodyExt, Full};
use hyper::Method;
use terrace_tiers::Key;

use super::{ClientFlags, Connection, encode, key_bytes, prefix_bytes};
use crate::cli::progress;
use crate::console::{CommandError, Result, output};
use crate::engine::CopyState;
use crate::gateway::warm::WarmJob;

const ROUTE: &str = "/v1/admin/warm";
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_FILE_BYTES: u64 = 32 << 20;

/// Read a prefix, or a list of keys, into the tiers. What is there already is skipped
#[derive(clap::Args)]
pub(crate) struct Args {
    /// What the keys start with; '' is every key
    #[arg(required_unless_present_any = ["keys", "from", "cancel"])]
    prefix: Option<OsString>,
    /// A file with a key on each line; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["prefix", "from"])]
    keys: Option<PathBuf>,
    /// The provider to list [default: the prefix's bucket origin, or else every provider]
    #[arg(long, value_name = "PROVIDER")]
    from: Option<String>,
    /// The tier to fill [default: the local ones that the policy picks]
    #[arg(long, value_name = "TIER")]
    tier: Option<String>,
    /// How many objects to read at once [default: 16]
    #[arg(long, value_name = "N")]
    parallel: Option<u64>,
    /// The most objects a second
    #[arg(long, value_name = "N")]
    rate: Option<u64>,
    /// The most bytes a second, on average, such as 50MiB
    #[arg(long, value_name = "SIZE", value_parser = crate::config::parse_size)]
    bandwidth: Option<u64>,
    /// The prefix, or each key, is percent-encoded
    #[arg(long)]
    encoded: bool,
    /// End the job that is running
    #[arg(long, conflicts_with_all = ["prefix", "keys", "from"])]
    cancel: bool,
    #[command(flatten)]
    options: ClientFlags,
}

pub(crate) fn run(args: Args) -> Result {
    let prefix =
        args.prefix.as_deref().map(|prefix| prefix_bytes(prefix, args.encoded)).transpose()?;
    let list = args.keys.as_deref().map(|path| read_list(path, args.encoded)).transpose()?;
    let number = |number: Option<u64>| number.map(|number| number.to_string().into_bytes());
    let parameters = [
        ("prefix", prefix),
        ("from", args.from.map(String::into_bytes)),
        ("tier", args.tier.map(String::into_bytes)),
        ("parallel", number(args.parallel)),
        ("rate", number(args.rate)),
        ("bandwidth", number(args.bandwidth)),
    ];
    let query = parameters
        .iter()
        .filter_map(|(name, value)| Some(format!("{name}={}", encode(value.as_ref()?))));
    let route = format!("{ROUTE}?{}", query.collect::<Vec<_>>().join("&"));
    args.options.run(async |server| {
        if args.cancel {
            return server.accepted(server.call(Method::DELETE, ROUTE).await?).await.map(drop);
        }
        let body = Full::new(Bytes::from(list.unwrap_or_default())).map_err(|never| match never {});
        let sent = server.send(server.request(Method::POST, &route), body.boxed_unsync());
        let (_, started) = server.parse::<WarmJob>(server.with_timeout(sent).await??).await?;
        follow(&server, started.id, args.options.json).await
    })
}

/// The file's keys, percent-encoded, one on each line.
fn read_list(path: &Path, encoded: bool) -> Result<String> {
    let read = || {
        let file: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        // A byte-order mark is followed. Without one, the bytes are the keys' own.
        let text = DecodeReaderBytesBuilder::new().strip_bom(true).utf8_passthru(true).build(file);
        let mut bytes = Vec::new();
        text.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    let wrong = |cause: &dyn std::fmt::Display| {
        CommandError::usage(format_args!("{}: {cause}", path.display()))
    };
    let bytes = read().map_err(|cause| wrong(&cause))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(wrong(&"the list is over 32 MiB; split it"));
    }
    let mut list = String::new();
    for (number, line) in (1..).zip(bytes.split(|&byte| byte == b'\n')) {
        for written in line.split(|&byte| byte == b'\r').filter(|written| !written.is_empty()) {
            let key = Key::new(key_bytes(OsStr::from_bytes(written), encoded));
            list += &encode(
                key.map_err(|cause| wrong(&format_args!("line {number}: {cause}")))?.as_bytes(),
            );
            list.push('\n');
        }
    }
    if list.is_empty() { Err(wrong(&"it lists no keys")) } else { Ok(list) }
}

async fn follow(server: &Connection, id: u64, as_json: bool) -> Result {
    let mut bar = progress::count(None, "objects");
    let (json, job) = loop {
        let (json, job) = server.fetch::<WarmJob>(ROUTE).await?;
        if job.id != id {
            return Err(CommandError::new(
                "another job began before this one's result could be read",
            ));
        } else if job.state != CopyState::Running {
            break (json, job);
        } else if job.expected != bar.length() {
            bar = progress::count(job.expected, "objects");
        }
        bar.set_position(job.loaded + job.skipped + job.missing + job.failed);
        tokio::time::sleep(POLL_INTERVAL).await;
    };
    drop(bar);
    let WarmJob { loaded, bytes, skipped, missing, failed, error, .. } = job;
    if as_json {
        output::print(json)?;
    } else {
        output::print(format_args!(
            "{loaded} loaded ({bytes} bytes), {skipped} skipped, {missing} missing, {failed} failed"
        ))?;
    }
    error.map_or(Ok(()), |error| {
        Err(CommandError::new(format_args!("{error}; run it again to retry")))
    })
}
