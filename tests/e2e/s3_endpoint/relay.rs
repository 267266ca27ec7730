//! A relay before moto, in which a test can catch a request and decide its fate.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use crate::support::PATIENCE;
use crate::support::stores::ObjectStore;

pub struct Relay {
    pub url: String,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    upstream: String,
    requests: AtomicUsize,
    is_down: AtomicBool,
    /// Each takes the next request that starts with its text.
    traps: Mutex<Vec<(&'static str, mpsc::Sender<Caught>)>>,
}

/// A whole request, which the upstream has not seen.
pub struct Caught {
    request: Vec<u8>,
    client: TcpStream,
    upstream: String,
}

pub struct Trap(mpsc::Receiver<Caught>);

impl Relay {
    pub fn before(store: &ObjectStore) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let upstream = store.url.trim_start_matches("http://").to_owned();
        let shared = Arc::new(Shared { upstream, ..Shared::default() });
        let relay = Self { url: format!("http://{}", listener.local_addr().unwrap()), shared };
        let shared = Arc::clone(&relay.shared);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let shared = Arc::clone(&shared);
                std::thread::spawn(move || shared.serve(client));
            }
        });
        relay
    }

    pub fn requests(&self) -> usize {
        self.shared.requests.load(SeqCst)
    }

    /// From now on, closes each connection with no reply.
    pub fn go_down(&self) {
        self.shared.is_down.store(true, SeqCst);
    }

    pub fn trap(&self, start: &'static str) -> Trap {
        let (sender, receiver) = mpsc::channel();
        self.shared.traps.lock().unwrap().push((start, sender));
        Trap(receiver)
    }
}

impl Shared {
    fn serve(&self, client: TcpStream) -> Option<()> {
        let mut reader = BufReader::new(&client);
        let mut request = Vec::new();
        let mut length = 0;
        for line in reader.by_ref().lines().map_while(Result::ok).take_while(|it| !it.is_empty()) {
            length = line.strip_prefix("content-length: ").map_or(length, |it| it.parse().unwrap());
            if line.starts_with("expect:") {
                (&client).write_all(b"HTTP/1.1 100 Continue\r\n\r\n").ok()?;
            } else {
                request.extend([&line, "\r\n"].concat().bytes());
            }
        }
        (!request.is_empty() && !self.is_down.load(SeqCst)).then_some(())?;
        let mut body = vec![0; length];
        reader.read_exact(&mut body).ok()?;
        request.extend([&b"connection: close\r\n\r\n"[..], &body].concat());
        self.requests.fetch_add(1, SeqCst);
        let mut traps = self.traps.lock().unwrap();
        let trap = traps.iter().position(|(start, _)| request.starts_with(start.as_bytes()));
        let trap = trap.map(|at| traps.remove(at).1);
        drop(traps);
        let caught = Caught { request, client, upstream: self.upstream.clone() };
        match trap {
            Some(trap) => trap.send(caught).ok(),
            None => caught.try_deliver().map(|reply| caught.reply(reply)),
        }
    }
}

impl Trap {
    pub fn wait(self) -> Caught {
        self.0.recv_timeout(PATIENCE).expect("the request comes")
    }
}

impl Caught {
    fn try_deliver(&self) -> Option<Vec<u8>> {
        let mut upstream = TcpStream::connect(&self.upstream).ok()?;
        upstream.write_all(&self.request).ok()?;
        let mut reply = Vec::new();
        upstream.read_to_end(&mut reply).ok().map(|_| reply)
    }

    /// Has the upstream act on it, and gives the reply, which the client has yet to see.
    pub fn deliver(&self) -> Vec<u8> {
        self.try_deliver().unwrap()
    }

    pub fn reply(&self, bytes: impl AsRef<[u8]>) {
        let _ = (&self.client).write_all(bytes.as_ref());
    }

    pub fn hang_up(&self) {
        let _ = self.client.shutdown(Shutdown::Both);
    }
}
