//! Pinned servers, and load on their one 1 KiB object.

use std::error::Error;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

pub const PATH: &str = "/v1/objects/bench";
pub const BODY: [u8; 1024] = [b'x'; 1024];

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub fn print_median(mut ratios: Vec<f64>) {
    ratios.sort_by(f64::total_cmp);
    let (median, last) = (ratios[ratios.len() / 2], ratios[ratios.len() - 1]);
    println!("median ratio {median:.2} ({:.2} to {last:.2})", ratios[0]);
}

pub fn pinned(core: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core]).arg(program);
    command
}

pub struct Server {
    pub child: Child,
    pub address: String,
}

impl Server {
    pub fn start(command: &mut Command) -> Result<Self> {
        let mut server =
            Self { child: command.stdout(Stdio::piped()).spawn()?, address: String::new() };
        let mut line = String::new();
        BufReader::new(server.child.stdout.as_mut().ok_or("no output")?).read_line(&mut line)?;
        server.address =
            line.trim().split_once("http://").ok_or("the server did not start")?.1.into();
        Ok(server)
    }

    pub fn call(&self, method: &str, body: &[u8]) -> Result<String> {
        let mut socket = TcpStream::connect(&self.address)?;
        let headers =
            format!("Host: localhost\r\nConnection: close\r\nContent-Length: {}", body.len());
        write!(socket, "{method} {PATH} HTTP/1.1\r\n{headers}\r\n\r\n")?;
        socket.write_all(body)?;
        let mut reply = String::new();
        socket.read_to_string(&mut reply)?;
        Ok(reply)
    }

    /// The report on two seconds of requests from core 1, all of which succeeded.
    pub fn wrk(&self, connections: u32) -> Result<String> {
        let (url, connections) =
            (format!("http://{}{PATH}", self.address), format!("-c{connections}"));
        let output = pinned("1", "wrk").args(["-t1", &connections, "-d2s", &url]).output()?;
        let report = String::from_utf8(output.stdout)?;
        let clean = !report.contains("Non-2xx") && !report.contains("Socket errors");
        if clean { Ok(report) } else { Err(format!("wrk failed: {report}").into()) }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
