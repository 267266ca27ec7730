//! A plain client, for filling servers and checking their bytes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::time::Duration;

use crate::Result;
use crate::origin::{body, key, path};
use crate::tls::Certificate;

const CONNECTIONS: usize = 32;
/// The most body bytes that are sent ahead of their replies.
const PIPELINE_BYTES: usize = 16 << 10;

/// A port on loopback, and the certificate if it speaks TLS.
#[derive(Clone, Copy)]
pub struct Endpoint<'a> {
    pub port: u16,
    pub tls: Option<&'a Certificate>,
}

impl From<u16> for Endpoint<'_> {
    fn from(port: u16) -> Self {
        Self { port, tls: None }
    }
}

trait Socket: Read + Write + Send {}

impl<T: Read + Write + Send> Socket for T {}

pub struct Client {
    socket: BufReader<Box<dyn Socket>>,
    port: u16,
}

impl Client {
    pub fn new<'a>(endpoint: impl Into<Endpoint<'a>>) -> Result<Self> {
        let Endpoint { port, tls } = endpoint.into();
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_read_timeout(Some(Duration::from_secs(120)))?;
        socket.set_nodelay(true)?;
        let socket: Box<dyn Socket> = match tls {
            Some(certificate) => Box::new(certificate.connect(socket)?),
            None => Box::new(socket),
        };
        Ok(Self { socket: BufReader::new(socket), port })
    }

    pub fn send(&mut self, bytes: &[u8]) -> Result {
        Ok(self.socket.get_mut().write_all(bytes)?)
    }

    pub fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        match self.socket.read_line(&mut line)? {
            0 => Err("the server closed the connection".into()),
            _ => Ok(line.trim_end().into()),
        }
    }

    pub fn get(&mut self, path: &str) -> Result<Vec<u8>> {
        self.send(&self.request("GET", path, &[]))?;
        self.reply()
    }

    pub fn get_part(&mut self, path: &str, range: Range<usize>) -> Result<Vec<u8>> {
        let range = format!("Range: bytes={}-{}", range.start, range.end - 1);
        self.send(format!("GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n{range}\r\n\r\n").as_bytes())?;
        self.reply()
    }

    fn request(&self, method: &str, path: &str, body: &[u8]) -> Vec<u8> {
        let mut head = format!("{method} {path} HTTP/1.1\r\nHost: 127.0.0.1:{}\r\n", self.port);
        if !body.is_empty() {
            head.push_str(&format!("Content-Length: {}\r\n", body.len()));
        }
        [head.as_bytes(), b"\r\n", body].concat()
    }

    /// The body of a reply that succeeded.
    pub fn reply(&mut self) -> Result<Vec<u8>> {
        let (status, mut body) = (self.line()?, Vec::new());
        while let Some((name, value)) = self.line()?.split_once(':') {
            if name.eq_ignore_ascii_case("content-length") {
                body.resize(value.trim().parse()?, 0);
            }
        }
        self.socket.read_exact(&mut body)?;
        if status.starts_with("HTTP/1.1 2") { Ok(body) } else { Err(status.into()) }
    }
}

/// Stores the objects `ids` over HTTP.
pub fn put_all<'a>(port: impl Into<Endpoint<'a>>, ids: Range<usize>, size: usize) -> Result {
    in_batches(port.into(), ids, size, |client, ids| {
        let requests = ids.clone().map(|id| client.request("PUT", &path(id), &body(id, size)));
        client.send(&requests.collect::<Vec<_>>().concat())?;
        ids.into_iter().try_for_each(|_| client.reply().map(drop))
    })
}

/// Stores the objects `ids` in Redis.
pub fn set_all(port: u16, ids: Range<usize>, size: usize) -> Result {
    in_batches(port.into(), ids, size, |client, ids| {
        let commands = ids.clone().map(|id| {
            let key = key(id);
            let head = format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${size}\r\n", key.len());
            [head.into_bytes(), body(id, size), b"\r\n".into()].concat()
        });
        client.send(&commands.collect::<Vec<_>>().concat())?;
        ids.into_iter()
            .try_for_each(|_| Ok((client.line()? == "+OK").then_some(()).ok_or("refused")?))
    })
}

/// Reads the objects `ids`, and compares every byte.
pub fn verify_all<'a>(port: impl Into<Endpoint<'a>>, ids: Range<usize>, size: usize) -> Result {
    in_batches(port.into(), ids, size, |client, mut ids| {
        ids.try_for_each(|id| match client.get(&path(id))? == body(id, size) {
            true => Ok(()),
            false => Err(format!("wrong bytes for {}", key(id)).into()),
        })
    })
}

fn in_batches(
    port: Endpoint,
    ids: Range<usize>,
    size: usize,
    batch: impl Fn(&mut Client, Range<usize>) -> Result + Sync,
) -> Result {
    let length = (PIPELINE_BYTES / size).clamp(1, 16);
    let work = |connection: usize| {
        let mut client = Client::new(port)?;
        let mut starts = ids.clone().step_by(length).skip(connection).step_by(CONNECTIONS);
        starts.try_for_each(|start| batch(&mut client, start..ids.end.min(start + length)))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..CONNECTIONS).map(|n| scope.spawn(move || work(n))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().map_err(|_| "a client panicked")?)
    })
}
