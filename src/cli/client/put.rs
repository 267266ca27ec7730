//! `terrace put`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::channel::mpsc;
use futures::{SinkExt, StreamExt};
use http_body_util::{BodyExt, StreamBody};
use hyper::Method;
use hyper::body::Frame;
use tokio::io::AsyncReadExt;

use super::{ClientFlags, Connection, KeyArg, describe, object_route};
use crate::cli::progress;
use crate::console::{CommandError, Result, output};

const CHUNK_BYTES: usize = 256 << 10;

/// Store an object
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    key: KeyArg,
    /// The body [default: standard input]
    file: Option<PathBuf>,
    /// How long it lives, such as 90 or 1h
    #[arg(long, value_name = "DURATION", value_parser = crate::config::parse_duration)]
    ttl: Option<Duration>,
    /// Printable ASCII to store with it
    #[arg(long, value_name = "TEXT")]
    meta: Option<String>,
    /// The Content-Type to serve it with
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// Wait for every chosen tier, and for fsync
    #[arg(long)]
    sync: bool,
    #[command(flatten)]
    options: ClientFlags,
}

pub(crate) fn run(args: Args) -> Result {
    let key = args.key.key()?;
    let path = args.file.as_deref().filter(|&path| path != "-");
    let (file, size) = open(path).map_err(|cause| cannot_read(path, cause))?;
    let seconds = |ttl: Duration| ttl.as_nanos().div_ceil(1_000_000_000).to_string();
    let headers = [
        ("content-length", size.map(|size| size.to_string())),
        ("content-type", args.content_type),
        ("x-terrace-ttl", args.ttl.map(seconds)),
        ("x-terrace-meta", args.meta),
        ("x-terrace-sync", args.sync.then(|| "all".to_owned())),
    ];
    args.options.run(async |server| {
        let headers = headers.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let request = server.request(Method::PUT, &object_route(&key));
        let request = headers.fold(request, |request, (name, value)| request.header(name, value));
        let (mut sender, chunks) = mpsc::channel(1);
        let body = StreamBody::new(chunks.map(|chunk| Ok(Frame::data(chunk)))).boxed_unsync();
        let mut reply = std::pin::pin!(server.send(request, body));
        // The server may refuse before it has the whole body. On a failed read the connection
        // is dropped with the body unfinished, so nothing is stored.
        let (reply, size) = tokio::select! {
            reply = &mut reply => (reply?, size.unwrap_or_default()),
            sent = feed(&server, file, size, path, &mut sender) => {
                let sent = sent?;
                sender.close_channel();
                (server.with_timeout(reply).await??, sent)
            }
        };
        server.accepted(reply).await?;
        let mut object = describe(&key);
        object["size"] = size.into();
        if args.options.json { output::print(object) } else { Ok(()) }
    })
}

/// The body, and its size if that can be known ahead.
fn open(path: Option<&Path>) -> io::Result<(File, Option<u64>)> {
    let Some(path) = path else {
        return Ok((io::stdin().as_fd().try_clone_to_owned()?.into(), None));
    };
    let file = File::open(path)?;
    let about = file.metadata()?;
    // Files under /proc and /sys report a size of at most a page, whatever they hold.
    Ok((file, Some(about.len()).filter(|&size| about.is_file() && size > CHUNK_BYTES as u64)))
}

/// Sends `file` on, and gives the number of bytes.
async fn feed(
    server: &Connection,
    file: File,
    size: Option<u64>,
    path: Option<&Path>,
    sender: &mut mpsc::Sender<Bytes>,
) -> Result<u64> {
    // A bar would draw over what is being typed.
    let bar = (!file.is_terminal()).then(|| progress::bytes(size));
    let mut file = tokio::fs::File::from_std(file);
    let mut sent = 0;
    loop {
        let mut chunk = BytesMut::with_capacity(CHUNK_BYTES);
        let length = file.read_buf(&mut chunk).await.map_err(|cause| cannot_read(path, cause))?;
        sent += length as u64;
        bar.iter().for_each(|bar| bar.set_position(sent));
        // If the server has stopped reading, its reply says why.
        if length == 0 || server.with_timeout(sender.send(chunk.freeze())).await?.is_err() {
            return Ok(sent);
        }
    }
}

fn cannot_read(path: Option<&Path>, cause: io::Error) -> CommandError {
    let name = path.unwrap_or(Path::new("standard input")).display();
    CommandError::new(format_args!("cannot read {name}: {cause}; name a readable file"))
}
