//! Plays the start of each trace to a real server, and compares its hit ratio with the simulator's.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use flate2::read::GzDecoder;
use reqwest::blocking::Client;

use crate::{Row, Targets, binary, simulate, stack, table};

const REQUESTS: usize = 120_000;
const MOST_APART: f64 = 0.01;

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
    terrace::tiers::net::install_tls_provider();
    let client = Client::builder().no_proxy().build().unwrap();
    let started = Instant::now();
    while client.get(format!("http://{address}/readyz")).send().is_err() {
        assert!(started.elapsed() < Duration::from_secs(60), "the server does not start");
        std::thread::sleep(Duration::from_millis(20));
    }
    let is_hit = |line: &&String| {
        let fields: Vec<_> = line.split(',').collect();
        let url = format!("http://{address}/v1/objects/{}", fields[1]);
        let reply = client.get(&url).send().unwrap();
        let is_hit = reply.status().is_success();
        reply.bytes().unwrap();
        if !is_hit {
            let body = vec![0; fields[2].parse().unwrap()];
            client.put(&url).body(body).send().unwrap().error_for_status().unwrap();
        }
        is_hit
    };
    let hits = lines[1..].iter().filter(is_hit).count();
    [predicted.unwrap(), hits as f64 / (lines.len() - 1) as f64]
}
