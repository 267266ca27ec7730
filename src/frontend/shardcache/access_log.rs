//! The HTTP port's access log.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, OnceLock, Weak};
use std::time::SystemTime;

use actix_web::HttpResponse;
use actix_web::body::{BodySize, MessageBody};
use actix_web::http::header::{REFERER, USER_AGENT};

use crate::frontend::http::Request;

/// The lines that may wait for the disk. Any more are dropped, so that no request waits.
const QUEUED_LINES: usize = 4096;
const MAX_FIELD_BYTES: usize = 1024;

pub(super) struct HttpLog(Arc<SyncSender<String>>);

/// Asks the log's thread to open its path again, after the file has been renamed.
#[derive(Default)]
pub(crate) struct Rotation {
    is_due: AtomicBool,
    queue: OnceLock<Weak<SyncSender<String>>>,
}

impl Rotation {
    pub(super) fn request(&self) {
        self.is_due.store(true, Release);
        // An empty line wakes the thread. If the queue is full, it is awake already.
        if let Some(queue) = self.queue.get().and_then(Weak::upgrade) {
            let _ = queue.try_send(String::new());
        }
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

impl HttpLog {
    pub fn open(path: &Path, rotation: &Arc<Rotation>) -> io::Result<Self> {
        let mut file = append_to(path)?;
        let (queue, lines) = sync_channel::<String>(QUEUED_LINES);
        let queue = Arc::new(queue);
        rotation.queue.get_or_init(|| Arc::downgrade(&queue));
        let rotation = Arc::clone(rotation);
        let path = path.to_owned();
        std::thread::Builder::new().name("access-log".into()).spawn(move || {
            let mut failing = false;
            while let Ok(first) = lines.recv() {
                let batch: String =
                    [first].into_iter().chain(lines.try_iter().take(QUEUED_LINES)).collect();
                if rotation.is_due.swap(false, Acquire) {
                    match append_to(&path) {
                        Ok(reopened) => file = reopened,
                        Err(cause) => tracing::warn!(
                            "cannot reopen the access log {path:?}, so the old file stays in use: {cause}"
                        ),
                    }
                }
                let written = file.write_all(batch.as_bytes());
                if let (Err(cause), false) = (&written, failing) {
                    tracing::warn!("cannot write the access log: {cause}");
                }
                failing = written.is_err();
            }
        })?;
        Ok(Self(queue))
    }

    /// Adds a line in the combined log format.
    pub fn record(&self, request: &Request, response: &HttpResponse) {
        let field =
            |bytes: &[u8]| bytes[..bytes.len().min(MAX_FIELD_BYTES)].escape_ascii().to_string();
        let header =
            |name| request.headers().get(name).map_or("-".into(), |it| field(it.as_bytes()));
        let client = request.peer_addr().map_or("-".into(), |peer| peer.ip().to_string());
        let now = httpdate::fmt_http_date(SystemTime::now());
        let [_, day, month, year, time, _] = now.split(' ').collect::<Vec<_>>()[..] else { return };
        let size = match response.body().size() {
            BodySize::Sized(size) => size.to_string(),
            _ => "-".into(),
        };
        let _ = self.0.try_send(format!(
            "{client} - - [{day}/{month}/{year}:{time} +0000] \"{} {} {:?}\" {} {size} \"{}\" \"{}\"\n",
            field(request.method().as_str().as_bytes()),
            field(request.uri().to_string().as_bytes()),
            request.version(),
            response.status().as_u16(),
            header(REFERER),
            header(USER_AGENT),
        ));
    }
}
