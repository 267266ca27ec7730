//! `terrace get`.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use hyper::{Method, Response, StatusCode};
use tempfile::TempPath;

use super::{ClientFlags, KeyArg, describe, object_route};
use crate::cli::progress;
use crate::console::{CommandError, Result, output};

/// Fetch an object; exit 3 if the cache does not have it
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    key: KeyArg,
    /// Where to write the body [default: standard output, or nowhere with --json]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    options: ClientFlags,
}

pub(crate) fn run(args: Args) -> Result {
    let key = args.key.key()?;
    let path = args.output.as_deref().filter(|&path| path != "-");
    let wants_body = path.is_some() || !args.options.json;
    args.options.run(async |server| {
        let method = if wants_body { Method::GET } else { Method::HEAD };
        let reply = server.call(method, &object_route(&key)).await?;
        if reply.status() == StatusCode::NOT_FOUND {
            let failed = header(&reply, "x-terrace-degraded");
            let caveat = failed.map(|tiers| format!(", but not every tier answered ({tiers})"));
            let caveat = caveat.unwrap_or_default();
            return Err(CommandError::miss(format_args!("no object has the key {key:?}{caveat}")));
        }
        let mut reply = server.accepted(reply).await?;

        let cannot_write = |cause: io::Error| match path {
            Some(path) => CommandError::new(format_args!(
                "cannot write {}: {cause}; choose another --output",
                path.display()
            )),
            None => CommandError::output(cause),
        };
        let mut sink = Destination::open(path).map_err(cannot_write)?;
        // A pipe's reader may be writing to the terminal too.
        let is_file = sink.file.metadata().is_ok_and(|about| about.is_file());
        let bar = is_file.then(|| progress::bytes(number(&reply, "content-length")));
        while let Some(chunk) = server.chunk(reply.body_mut()).await? {
            // Nothing else runs on this thread, and a slow reader should hold the download back.
            sink.file.write_all(&chunk).map_err(cannot_write)?;
            bar.iter().for_each(|bar| bar.inc(chunk.len() as u64));
        }
        drop(bar);
        sink.finish().map_err(cannot_write)?;

        if !args.options.json {
            return Ok(());
        }
        let mut object = describe(&key);
        object["size"] = number(&reply, "content-length").into();
        object["ttl"] = number(&reply, "x-terrace-ttl").into();
        object["tier"] = header(&reply, "x-terrace-tier").into();
        object["meta"] = header(&reply, "x-terrace-meta").into();
        object["etag"] = header(&reply, "etag").into();
        object["content_type"] = header(&reply, "content-type").into();
        output::print(object)
    })
}

fn header<'a, B>(reply: &'a Response<B>, name: &str) -> Option<&'a str> {
    reply.headers().get(name)?.to_str().ok()
}

fn number<B>(reply: &Response<B>, name: &str) -> Option<u64> {
    header(reply, name)?.parse().ok()
}

/// Where a body goes. A regular file is replaced only once the whole body has arrived.
struct Destination {
    file: File,
    rename: Option<(TempPath, PathBuf)>,
}

impl Destination {
    fn open(path: Option<&Path>) -> io::Result<Self> {
        let Some(path) = path else {
            let file = io::stdout().as_fd().try_clone_to_owned()?.into();
            return Ok(Self { file, rename: None });
        };
        let existing = path.symlink_metadata().ok();
        if existing.as_ref().is_some_and(|file| !file.is_file()) {
            return Ok(Self { file: File::create(path)?, rename: None });
        }
        let mode = existing.map_or(Permissions::from_mode(0o666), |file| file.permissions());
        let folder = path.parent().unwrap_or(Path::new(""));
        let temporary = tempfile::Builder::new().permissions(mode).tempfile_in(folder)?;
        let (file, temporary) = temporary.into_parts();
        Ok(Self { file, rename: Some((temporary, path.to_owned())) })
    }

    fn finish(self) -> io::Result<()> {
        self.rename.map_or(Ok(()), |(temporary, path)| Ok(temporary.persist(path)?))
    }
}
