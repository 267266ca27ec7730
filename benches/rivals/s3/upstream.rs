//! A stand-in for S3 at a given distance. A real test server would spend more time than the delay
//! does, on the core that the client needs, and so flatter the cache.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::Result;

const OBJECT_HEADERS: &str = "ETag: \"0123456789abcdef0123456789abcdef\"\r\n\
    Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT\r\nContent-Type: binary/octet-stream\r\n\
    Accept-Ranges: bytes\r\nx-amz-server-side-encryption: AES256\r\n";

/// It has the bucket `lake`, checks no signature, and throws uploads away.
pub struct Upstream {
    pub port: u16,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    objects: BTreeMap<String, Vec<u8>>,
    delay: Duration,
    requests: AtomicU64,
    received_bytes: AtomicU64,
}

impl Upstream {
    pub fn start(objects: BTreeMap<String, Vec<u8>>, delay: Duration) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let shared = Arc::new(Shared { objects, delay, ..Shared::default() });
        let upstream = Self { port: listener.local_addr()?.port(), shared: Arc::clone(&shared) };
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let shared = Arc::clone(&shared);
                std::thread::spawn(move || shared.serve(&socket));
            }
        });
        Ok(upstream)
    }

    pub fn requests(&self) -> u64 {
        self.shared.requests.load(Relaxed)
    }

    pub fn received_bytes(&self) -> u64 {
        self.shared.received_bytes.load(Relaxed)
    }
}

impl Shared {
    fn serve(&self, mut socket: &TcpStream) -> Result {
        socket.set_nodelay(true)?;
        let mut reader = BufReader::new(socket);
        loop {
            let lines = reader.by_ref().lines().map_while(io::Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let mut words = head.first().ok_or("closed")?.split(' ');
            let (method, target) = words.next().zip(words.next()).ok_or("no request")?;
            let header = |wanted: &str| {
                let mut headers = head.iter().filter_map(|line| line.split_once(": "));
                headers.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|it| it.1)
            };
            if header("expect").is_some() {
                socket.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
            }
            let mut upload = reader.by_ref().take(header("content-length").unwrap_or("0").parse()?);
            self.received_bytes.fetch_add(io::copy(&mut upload, &mut io::sink())?, Relaxed);
            self.requests.fetch_add(1, Relaxed);
            std::thread::sleep(self.delay);

            let (path, query) = target.split_once('?').unwrap_or((target, ""));
            let path = percent_decode_str(path).decode_utf8()?;
            let object = path.strip_prefix("/lake/").and_then(|key| self.objects.get(key));
            let document;
            let (status, body) = match (object, header("range")) {
                (Some(data), Some(range)) => part(data, range).ok_or("a bad range")?,
                (Some(data), None) => ("200 OK".into(), &data[..]),
                (None, _) => {
                    document = self.document(method, query);
                    ("200 OK".into(), document.as_bytes())
                }
            };
            let length = body.len();
            let head =
                format!("HTTP/1.1 {status}\r\n{OBJECT_HEADERS}Content-Length: {length}\r\n\r\n");
            socket.write_all(head.as_bytes())?;
            socket.write_all(if method == "HEAD" { &[] } else { body })?;
        }
    }

    fn document(&self, method: &str, query: &str) -> String {
        let entry = |(key, data): (&String, &Vec<u8>)| {
            format!(
                "<Contents><Key>{key}</Key><LastModified>2000-01-01T00:00:00.000Z</LastModified><ETag>\
                 &quot;0123456789abcdef0123456789abcdef&quot;</ETag><Size>{}</Size></Contents>",
                data.len()
            )
        };
        match method {
            "GET" => format!(
                "<ListBucketResult><IsTruncated>false</IsTruncated>{}</ListBucketResult>",
                self.objects.iter().map(entry).collect::<String>()
            ),
            "POST" if query.starts_with("uploads") => {
                "<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>".into()
            }
            "POST" => "<CompleteMultipartUploadResult/>".into(),
            _ => String::new(),
        }
    }
}

/// The status with its `Content-Range`, and the bytes.
fn part<'a>(data: &'a [u8], range: &str) -> Option<(String, &'a [u8])> {
    let size = data.len();
    let (start, end) = match range.strip_prefix("bytes=")?.split_once('-')? {
        ("", length) => (size.saturating_sub(length.parse().ok()?), size),
        (first, last) => {
            (first.parse().ok()?, last.parse().map_or(size, |last: usize| size.min(last + 1)))
        }
    };
    let status = format!("206 Partial Content\r\nContent-Range: bytes {start}-{}/{size}", end - 1);
    Some((status, data.get(start..end)?))
}
