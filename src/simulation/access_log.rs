//! The access log: a line for each read, write, renewal and delete, in a form that `simulate` replays.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use ring::hmac;
use terrace_oracle::{Event, Request};
use xxhash_rust::xxh3::xxh3_64;

use super::Watcher;
use super::feed::{AccessBatch, Consumer, Feed};
use super::{TraceOp, TraceRequest};
use crate::metrics::{Collect, Scrape};

/// The first line is this and the format's version.
pub(super) const TITLE: &str = "# Terrace access log, format ";
pub(super) const FORMAT: &str = "1";
const COLUMNS: &str = "time,op,key,size,ttl,provider";
/// What is left cannot break a line or a field, or start a spreadsheet's formula.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'_').remove(b':');
const HASHED_BYTES: usize = 12;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct LogSettings {
    pub path: PathBuf,
    /// At this size the file becomes `PATH.1`, in place of the one before.
    pub max_size: u64,
    /// With a salt, even an empty one, keys are hashed.
    pub salt: Option<String>,
    /// The volumes' names.
    pub providers: Vec<String>,
}

struct AccessLog {
    feed: Feed,
    lost: Arc<AtomicU64>,
}

struct Writer {
    settings: LogSettings,
    salt: Option<hmac::Key>,
    file: File,
    lines: Vec<u8>,
    lost: Arc<AtomicU64>,
    is_failing: bool,
}

pub(super) fn start(settings: LogSettings) -> Result<Arc<dyn Watcher>, String> {
    let file = open(&settings).map_err(|cause| {
        let path = settings.path.display();
        format!("cannot write the access log {path}: {cause}; change access_log.path")
    })?;
    let salt =
        settings.salt.as_ref().map(|salt| hmac::Key::new(hmac::HMAC_SHA256, salt.as_bytes()));
    let lost = Arc::<AtomicU64>::default();
    let writer =
        Writer { settings, salt, file, lines: Vec::new(), lost: lost.clone(), is_failing: false };
    Ok(Arc::new(AccessLog { feed: Feed::start("access-log", writer)?, lost }))
}

/// Opens the log to append. Another program's file is refused, since rotation would remove it.
fn open(settings: &LogSettings) -> io::Result<File> {
    settings.path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let start = format!("{TITLE}{FORMAT}\n");
    for path in [rotated(settings), settings.path.clone()] {
        let mut first = Vec::new();
        if path.is_file() {
            File::open(&path)?.take(start.len() as u64).read_to_end(&mut first)?;
        }
        if !start.as_bytes().starts_with(&first) {
            let path = path.display();
            return Err(io::Error::other(format!(
                "{path} is not an access log of format {FORMAT}"
            )));
        }
    }
    let mut file = File::options().create(true).append(true).mode(0o640).open(&settings.path)?;
    if file.metadata()?.len() == 0 {
        file.write_all(format!("{start}{COLUMNS}\n").as_bytes())?;
    }
    Ok(file)
}

/// The object's key in a logged one. The oracle sees each block of a large object under that key,
/// but with a hash of its own, which the log adds after a zero byte.
pub(super) fn without_block(key: &[u8]) -> &[u8] {
    match key.split_last_chunk::<17>() {
        Some((object @ [_, ..], [0, hash @ ..])) if hash.iter().all(u8::is_ascii_hexdigit) => {
            object
        }
        _ => key,
    }
}

fn rotated(settings: &LogSettings) -> PathBuf {
    settings.path.with_added_extension("1")
}

impl Watcher for AccessLog {
    fn observe(&self, request: &Request<'_>, event: Event) {
        let served_by =
            if let Event::Hit { volume, .. } = event { Some(volume as u8) } else { None };
        TraceRequest::observed(request, event)
            .into_iter()
            .for_each(|a| self.feed.push(a, served_by));
    }

    fn flush(&self) {
        self.feed.flush();
    }
}

impl Collect for AccessLog {
    fn collect(&self, scrape: &mut Scrape) {
        let help = "Requests left out of the access log, which was behind or could not be written.";
        scrape.counter("terrace_access_log_dropped_total", help, &[], self.lost.load(Relaxed));
    }
}

impl Consumer for Writer {
    fn consume(&mut self, batch: &AccessBatch) {
        self.lost.fetch_add(batch.dropped, Relaxed);
        self.lines.clear();
        let formatted = batch.iter().try_for_each(|(access, by)| self.format(&access, by));
        if self.lines.is_empty() {
            return;
        }
        let written = formatted.and_then(|()| self.write());
        if let Err(cause) = &written {
            self.lost.fetch_add(batch.len() as u64, Relaxed);
            if !self.is_failing {
                tracing::warn!("cannot write the access log: {cause}");
            }
        }
        self.is_failing = written.is_err();
    }
}

impl Writer {
    fn format(&mut self, access: &TraceRequest<'_>, served_by: Option<u8>) -> io::Result<()> {
        let line = &mut self.lines;
        let time = access.time;
        let op = match access.op {
            TraceOp::Read => "get",
            TraceOp::Write | TraceOp::Refill => "put",
            TraceOp::Touch => "touch",
            TraceOp::Delete => "delete",
        };
        write!(line, "{}.{:06},{op},", time.as_secs(), time.subsec_micros())?;
        let mut key = Cow::Borrowed(access.key);
        if access.hash != xxh3_64(access.key) {
            write!(key.to_mut(), "\0{:016x}", access.hash)?;
        }
        match &self.salt {
            Some(salt) => hmac::sign(salt, &key).as_ref()[..HASHED_BYTES]
                .iter()
                .try_for_each(|byte| write!(line, "{byte:02x}"))?,
            None => write!(line, "{}", percent_encode(&key, ESCAPED))?,
        }
        line.push(b',');
        access.size.map_or(Ok(()), |size| write!(line, "{size}"))?;
        line.push(b',');
        access.ttl.map_or(Ok(()), |ttl| write!(line, "{:.6}", ttl.as_secs_f64().max(1e-6)))?;
        let provider =
            served_by.and_then(|volume| self.settings.providers.get(usize::from(volume)));
        writeln!(line, ",{}", provider.map_or("", String::as_str))
    }

    /// Follows the path, so that a tool such as logrotate may move or truncate the file.
    fn write(&mut self) -> io::Result<()> {
        let mut ours = self.file.metadata()?;
        if ours.is_file() {
            let is_there = self.settings.path.metadata().is_ok_and(|at| at.ino() == ours.ino());
            let is_full = is_there && ours.len() >= self.settings.max_size;
            if is_full {
                fs::rename(&self.settings.path, rotated(&self.settings))?;
            }
            if is_full || !is_there || ours.len() == 0 {
                self.file = open(&self.settings)?;
                ours = self.file.metadata()?;
            }
        }
        // Half a line would spoil the next one.
        self.file.write_all(&self.lines).inspect_err(|_| _ = self.file.set_len(ours.len()))
    }
}
