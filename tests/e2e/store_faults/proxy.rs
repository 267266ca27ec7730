//! Proxies that put faults between a provider and a real server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

pub struct Request {
    pub method: String,
    pub target: String,
    /// With names in lower case.
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    upstream: String,
}

impl Request {
    fn read(from: &mut impl BufRead, upstream: &str) -> Option<Self> {
        let mut lines =
            from.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let first = lines.next()?;
        let mut words = first.split(' ').map(String::from);
        let header = |line: String| {
            line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()))
        };
        let headers = lines.filter_map(header).collect();
        let mut request = Self {
            method: words.next()?,
            target: words.next()?,
            headers,
            body: Vec::new(),
            upstream: upstream.into(),
        };
        request.body = vec![0; request.header("content-length").parse().unwrap_or(0)];
        from.read_exact(&mut request.body).ok().map(|()| request)
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|(found, _)| found == name).map_or("", |(_, value)| value)
    }

    /// A HEAD of the same object, with the same token.
    pub fn as_head(&self) -> Self {
        let headers =
            ["host", "x-auth-token"].map(|name| (name.into(), self.header(name).into())).into();
        Self {
            method: "HEAD".into(),
            target: self.target.clone(),
            headers,
            body: Vec::new(),
            upstream: self.upstream.clone(),
        }
    }

    pub fn remove_header(&mut self, name: &str) {
        self.headers.retain(|(found, _)| found != name);
    }

    /// Removes a parameter from the query, and gives its value.
    pub fn take_parameter(&mut self, name: &str) -> Option<String> {
        let (path, query) = self.target.split_once('?')?;
        let start = format!("{name}=");
        let (taken, kept): (Vec<_>, Vec<_>) =
            query.split('&').partition(|pair| pair.starts_with(&start));
        let value = taken.first()?[start.len()..].to_owned();
        self.target = format!("{path}?{}", kept.join("&"));
        Some(value)
    }

    /// The real server's reply, without its word that the connection is closing.
    pub fn forward(&self) -> Vec<u8> {
        let headers: String =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!(
            "{} {} HTTP/1.1\r\n{headers}connection: close\r\n\r\n",
            self.method, self.target
        );
        let mut reply = Vec::new();
        let Ok(mut far) = TcpStream::connect(&self.upstream) else { return reply };
        let _ = far.write_all(&[head.as_bytes(), &self.body].concat());
        let _ = far.read_to_end(&mut reply);
        let closing = b"\r\nConnection: close";
        if let Some(at) = reply.windows(closing.len()).take(8192).position(|it| it == closing) {
            reply.drain(at..at + closing.len());
        }
        reply
    }

    pub fn reply(&self, status: u16, body: &str) -> Vec<u8> {
        let sent = if self.method == "HEAD" { "" } else { body };
        format!("HTTP/1.1 {status} -\r\ncontent-length: {}\r\n\r\n{sent}", body.len()).into()
    }

    pub fn refuse(&self, status: u16, code: &str) -> Vec<u8> {
        self.reply(status, &format!("<Error><Code>{code}</Code></Error>"))
    }
}

#[derive(Clone)]
pub struct Proxy {
    pub address: String,
    upstream: String,
    is_down: Arc<AtomicBool>,
    connections: Arc<Mutex<Vec<TcpStream>>>,
}

impl Proxy {
    fn serve(upstream: &str, relay: impl Fn(&TcpStream) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let proxy = Self {
            address,
            upstream: upstream.into(),
            is_down: Arc::default(),
            connections: Arc::default(),
        };
        let own = proxy.clone();
        let relay = Arc::new(relay);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().filter(|_| !own.is_down.load(SeqCst)) {
                near.set_nodelay(true).unwrap();
                own.connections.lock().unwrap().push(near.try_clone().unwrap());
                let relay = Arc::clone(&relay);
                std::thread::spawn(move || {
                    relay(&near);
                    near.shutdown(Shutdown::Both)
                });
            }
        });
        proxy
    }

    /// Passes bytes on as they are.
    pub fn tcp(upstream: &str) -> Self {
        let address = upstream.to_owned();
        Self::serve(upstream, move |near| {
            let Ok(far) = TcpStream::connect(&address) else { return };
            far.set_nodelay(true).unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    let _ = std::io::copy(&mut near.try_clone().unwrap(), &mut &far);
                    far.shutdown(Shutdown::Both)
                });
                let mut back = near;
                let _ = std::io::copy(&mut &far, &mut back);
                near.shutdown(Shutdown::Both).ok();
            });
        })
    }

    /// Sends back what `answer` gives for each request, and closes the connection if that is empty.
    pub fn http(
        url: &str,
        answer: impl Fn(&mut Request) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        let upstream = url.trim_start_matches("http://");
        let address = upstream.to_owned();
        Self::serve(upstream, move |mut near| {
            let mut requests = BufReader::new(near);
            while let Some(mut request) = Request::read(&mut requests, &address) {
                let reply = answer(&mut request);
                if reply.is_empty() || near.write_all(&reply).is_err() {
                    return;
                }
            }
        })
    }

    /// `config`, with this proxy in the server's place.
    pub fn within(&self, config: &str) -> String {
        config.replace(&self.upstream, &self.address)
    }

    pub fn close_connections(&self) {
        for connection in self.connections.lock().unwrap().drain(..) {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    pub fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, SeqCst);
        self.close_connections();
    }
}
