//! An origin that records what it is asked, and misbehaves on request.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::BLOCK;

#[derive(Debug, Clone)]
pub struct Request {
    pub method: String,
    pub path: String,
    headers: Vec<(String, String)>,
}

#[derive(Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
    /// How much of the body is sent before the connection is closed.
    pub cut_at: Option<usize>,
}

type Answer = dyn Fn(&Request) -> Reply + Send + Sync;

pub struct Web {
    pub port: u16,
    state: Arc<State>,
}

struct State {
    answer: Mutex<Arc<Answer>>,
    asked: Mutex<Vec<Request>>,
    sent: AtomicUsize,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Bytes>) -> Self {
        Self { status, headers: Vec::new(), body: body.into(), cut_at: None }
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.retain(|(found, _)| found != name);
        self.headers.push((name.into(), value.to_string()));
        self
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    /// What a sound server makes of this whole object, given the request's conditions and range.
    pub fn fitted_to(self, request: &Request) -> Self {
        let differs = |condition, validator| {
            request.header(condition).map(|value| Some(value) != self.header(validator))
        };
        let bodiless = |status| Self { status, body: Bytes::new(), ..self.clone() };
        if differs("if-match", "etag").or(differs("if-unmodified-since", "last-modified"))
            == Some(true)
        {
            bodiless(412)
        } else if differs("if-none-match", "etag").or(differs("if-modified-since", "last-modified"))
            == Some(false)
        {
            bodiless(304)
        } else {
            self.cut_to(request)
        }
    }

    /// The same for a server that heeds no condition.
    pub fn cut_to(self, request: &Request) -> Self {
        let size = self.body.len();
        let reply = self.with("accept-ranges", "bytes");
        let Some(range) = request.header("range") else { return reply };
        let range = match range.strip_prefix("bytes=").unwrap().split_once('-').unwrap() {
            ("", length) => size.saturating_sub(length.parse().unwrap())..size,
            (first, "") => first.parse().unwrap()..size,
            (first, last) => first.parse().unwrap()..size.min(last.parse::<usize>().unwrap() + 1),
        };
        if range.is_empty() {
            return Self::new(416, "");
        }
        let sent = format!("bytes {}-{}/{size}", range.start, range.end - 1);
        Self { status: 206, body: reply.body.slice(range), ..reply.with("content-range", sent) }
    }
}

/// An object with the strong validator `tag`.
pub fn tagged(body: &Bytes, tag: &str) -> Reply {
    Reply::new(200, body.clone()).with("etag", format!("\"{tag}\""))
}

impl Web {
    pub fn start(answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let answer = Mutex::new(Arc::new(answer) as Arc<Answer>);
        let state = Arc::new(State { answer, asked: Mutex::default(), sent: 0.into() });
        let weak = Arc::downgrade(&state);
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let Some(state) = weak.upgrade() else { return };
                std::thread::spawn(move || state.serve(socket));
            }
        });
        Self { port, state }
    }

    /// A sound server with one object at every path.
    pub fn serving(object: Reply) -> Self {
        Self::start(move |request| object.clone().fitted_to(request))
    }

    pub fn set(&self, answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) {
        *self.state.answer.lock().unwrap() = Arc::new(answer);
    }

    pub fn serve(&self, object: Reply) {
        self.set(move |request| object.clone().fitted_to(request));
    }

    /// An `[[origin]]` for the prefix `o/`, with small blocks unless `keys` says otherwise.
    pub fn section(&self, keys: &str) -> String {
        let blocks = if keys.contains("block_size") {
            String::new()
        } else {
            format!("block_size = {BLOCK}")
        };
        let url = format!("http://127.0.0.1:{}/base/", self.port);
        format!("[[origin]]\nkey_prefix = 'o/'\nurl = '{url}'\n{blocks}\n{keys}\n")
    }

    /// The requests since the last call.
    pub fn take_asked(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.asked.lock().unwrap())
    }

    /// The `Range` of each request since the last call, or its method if it had none.
    pub fn take_ranges(&self) -> Vec<String> {
        let range = |request: Request| match request.header("range") {
            Some(range) => range.trim_start_matches("bytes=").to_owned(),
            None => request.method,
        };
        self.take_asked().into_iter().map(range).collect()
    }

    /// The body bytes of its replies since the last call.
    pub fn take_sent(&self) -> usize {
        self.state.sent.swap(0, SeqCst)
    }
}

impl State {
    fn serve(&self, mut socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let mut lines = BufReader::new(socket.try_clone()?).lines().map_while(Result::ok);
        while let Some(first) = lines.next() {
            let words: Vec<_> = first.split(' ').collect();
            let header = |line: String| {
                line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()))
            };
            let headers = lines.by_ref().map_while(header).collect();
            let request = Request { method: words[0].into(), path: words[1].into(), headers };
            self.asked.lock().unwrap().push(request.clone());
            let answer = Arc::clone(&self.answer.lock().unwrap());
            let mut reply = answer(&request);

            let is_chunked = reply.header("transfer-encoding").is_some();
            let length = reply.body.len();
            if !is_chunked {
                reply = reply.with("content-length", length);
            }
            let headers = reply.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n"));
            let head =
                format!("HTTP/1.1 {} X\r\n{}\r\n", reply.status, headers.collect::<String>());
            socket.write_all(head.as_bytes())?;
            if request.method == "HEAD" {
                continue;
            }
            let body = &reply.body[..reply.cut_at.map_or(length, |at| at.min(length))];
            self.sent.fetch_add(body.len(), SeqCst);
            if is_chunked {
                socket.write_all(format!("{length:x}\r\n").as_bytes())?;
            }
            socket.write_all(body)?;
            if body.len() < length {
                break;
            } else if is_chunked {
                socket.write_all(b"\r\n0\r\n\r\n")?;
            }
        }
        Ok(())
    }
}
