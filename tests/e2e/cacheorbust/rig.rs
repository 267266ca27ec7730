//! A memcached connection, and a web server that misbehaves to order.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, RwLock};

use crate::support::stores::free_port;
use crate::support::{PATIENCE, Terrace, eventually};

pub struct Memcached(pub BufReader<TcpStream>);

impl Memcached {
    pub fn connect(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// One whole reply, or nothing if the connection has closed.
    pub fn reply(&mut self) -> Vec<u8> {
        let mut reply = Vec::new();
        loop {
            let mut line = String::new();
            self.0.read_line(&mut line).unwrap();
            reply.extend(line.bytes());
            if line.starts_with("VALUE ") {
                let length: u64 = line.trim().rsplit(' ').next().unwrap().parse().unwrap();
                self.0.by_ref().take(length + 2).read_to_end(&mut reply).unwrap();
            } else if !line.starts_with("STAT ") {
                return reply;
            }
        }
    }

    pub fn ask(&mut self, line: &str) -> String {
        self.write(format!("{line}\r\n"));
        String::from_utf8_lossy(&self.reply()).into()
    }

    pub fn stat(&mut self, name: &str) -> String {
        let (stats, start) = (self.ask("stats"), format!("STAT {name} "));
        stats.lines().find_map(|line| line.strip_prefix(&start)).unwrap().into()
    }

    pub fn wait_for(&mut self, name: &str, count: usize) {
        eventually(&format!("{name} is {count}"), || self.stat(name) == count.to_string());
    }
}

/// Memory with `[cacheorbust]` and `keys`, and the port that it is on.
pub fn server(keys: &str) -> (Terrace, u16) {
    let port = free_port();
    let config = format!(
        "[[provider]]\ntype = 'memory'\n[cacheorbust]\nport = {port}\nserver_threads = 2\n{keys}"
    );
    (Terrace::start(&config), port)
}

#[derive(Clone, Default)]
pub struct Site {
    pub address: String,
    /// The head of each request, and the number of its connection.
    pub requests: Arc<Mutex<Vec<(String, usize)>>>,
    /// Replies wait while this is locked.
    pub gate: Arc<RwLock<()>>,
}

impl Site {
    /// A path that it does not know is answered with itself.
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let site = Self { address: listener.local_addr().unwrap().to_string(), ..Self::default() };
        let serving = site.clone();
        std::thread::spawn(move || {
            for (number, socket) in listener.incoming().flatten().enumerate() {
                let site = serving.clone();
                std::thread::spawn(move || while site.answer(&socket, number).is_some() {});
            }
        });
        site
    }

    fn answer(&self, mut socket: &TcpStream, connection: usize) -> Option<()> {
        let lines = BufReader::new(socket).lines().map_while(Result::ok);
        let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
        let path = head.split(' ').nth(1)?;
        self.requests.lock().unwrap().push((head.clone(), connection));
        drop(self.gate.read());
        let reply = match path {
            "/empty" => "204 No Content\r\n\r\n".into(),
            "/missing" => "404 Not Found\r\nContent-Length: 1\r\n\r\nx".into(),
            "/moved" => "302 Found\r\nLocation: /target\r\nContent-Length: 0\r\n\r\n".into(),
            "/cut-short" => "200 OK\r\nContent-Length: 9\r\n\r\nhalf".into(),
            "/cut-chunked" => "200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n".into(),
            "/huge" => format!(
                "200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1000\r\n{}\r\n0\r\n\r\n",
                "x".repeat(4096)
            ),
            "/stalled" => "200 OK\r\nContent-Length: 9\r\n\r\nhalf".into(),
            _ => format!(
                "200 OK\r\nCache-Control: no-store\r\nContent-Length: {}\r\n\r\n{path}",
                path.len()
            ),
        };
        socket
            .write_all(format!("HTTP/1.1 {reply}").as_bytes())
            .ok()
            .filter(|()| !path.starts_with("/cut"))
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn allowed(&self) -> String {
        format!("allow = ['{}']\n", self.address)
    }

    pub fn count(&self) -> usize {
        self.requests.lock().unwrap().len()
    }
}
