//! One connection, written to byte by byte as a test wishes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};

use super::{PATIENCE, Terrace};

pub struct Raw(BufReader<TcpStream>);

impl Raw {
    pub fn connect(server: &Terrace) -> Self {
        Self::connect_to(&server.address)
    }

    pub fn connect_to(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// Sends a request's head. Each of `headers` ends in CRLF.
    pub fn head(&mut self, method: &str, key: &str, headers: &str) {
        self.write(format!(
            "{method} /v1/objects/{key} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n"
        ));
    }

    pub fn call(&mut self, method: &str, key: &str, headers: &str, body: &str) -> (u16, String) {
        self.head(method, key, &format!("{headers}Content-Length: {}\r\n", body.len()));
        self.write(body);
        self.response()
    }

    /// The next response's status and body.
    pub fn response(&mut self) -> (u16, String) {
        let lines = self.0.by_ref().lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let status = head.first().expect("the connection was closed")[9..12].parse().unwrap();
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut body).unwrap();
        (status, String::from_utf8(body).unwrap())
    }

    /// Reads until the server closes or resets the connection, and gives how many bytes came.
    pub fn bytes_until_closed(mut self) -> usize {
        let mut bytes = Vec::new();
        let end = self.0.read_to_end(&mut bytes).map_err(|error| error.kind());
        assert!(matches!(end, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)), "{end:?}");
        bytes.len()
    }

    /// Stops sending, and waits for the server to close the connection.
    pub fn hang_up(mut self) {
        self.0.get_ref().shutdown(Shutdown::Write).unwrap();
        let _ = self.0.read_to_end(&mut Vec::new());
    }
}
