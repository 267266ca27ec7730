//! Plays the start of each trace to a real server, and compares its hit ratio with the simulator's.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use flate2::read::GzDecoder;

use crate::{Row, Targets, binary, simulate, stack, table};

const REQUESTS: usize = 120_000;
const MOST_APART: f64 = 0.01;
const PATIENCE: Duration = Duration::from_secs(60);

/// Ends the server when it is dropped.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn check(rows: &[Row], targets: &mut Targets) {
    let results: Vec<_> = rows.iter().skip(1).step_by(2).map(|row| (row, both(row))).collect();
    table("Simulator | Server", &results);
    let apart = results.iter().map(|(_, [one, other])| (one - other).abs()).fold(0.0, f64::max);
    targets.check(apart <= MOST_APART, format!("the server is within {apart:.4} ({MOST_APART})"));
}

fn both(row: &Row) -> [f64; 2] {
    let dir = tempfile::tempdir().unwrap();
    let lines = BufReader::new(GzDecoder::new(File::open(&row.trace).unwrap())).lines();
    let lines: Vec<_> = lines.take(1 + REQUESTS).map(Result::unwrap).collect();
    let trace = dir.path().join("trace.csv");
    fs::write(&trace, lines.join("\n")).unwrap();
    let config = stack(row.capacity, "requests");
    let predicted = simulate(&config, &trace, "inclusive", &[])["inclusive"]["hit_ratio"].as_f64();

    fs::write(dir.path().join("terrace.toml"), config).unwrap();
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut command = Command::new(binary::terrace());
    command.args(["serve", "--config", "terrace.toml", "--listen", &address]);
    let _server = Server(
        command.current_dir(&dir).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
    );
    let started = Instant::now();
    let socket = loop {
        if let Ok(socket) = TcpStream::connect(&address) {
            break socket;
        }
        assert!(started.elapsed() < PATIENCE, "the server does not start");
        std::thread::sleep(Duration::from_millis(20));
    };
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut socket = BufReader::new(socket);
    let is_hit = |line: &&String| {
        let fields: Vec<_> = line.split(',').collect();
        let is_hit = call(&mut socket, "GET", fields[1], 0) == "200";
        if !is_hit {
            assert_eq!(call(&mut socket, "PUT", fields[1], fields[2].parse().unwrap()), "201");
        }
        is_hit
    };
    let hits = lines[1..].iter().filter(is_hit).count();
    [predicted.unwrap(), hits as f64 / (lines.len() - 1) as f64]
}

/// Sends a request with a body of `size` bytes, and gives the status of the reply.
fn call(socket: &mut BufReader<TcpStream>, method: &str, key: &str, size: usize) -> String {
    let head = format!(
        "{method} /v1/objects/{key} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {size}\r\n\r\n"
    );
    socket.get_mut().write_all(&[head.as_bytes(), &vec![0; size]].concat()).unwrap();
    let lines = socket.by_ref().lines().map(Result::unwrap);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    socket.read_exact(&mut vec![0; length.unwrap()]).unwrap();
    head[0][9..12].to_owned()
}
