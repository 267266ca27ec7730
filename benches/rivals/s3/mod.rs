//! The S3 endpoint: signed hits beside the same hits on `/v1/objects`, DuckDB, and large uploads.

mod upstream;

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use terrace::tiers::s3::sigv4::{ALGORITHM, EMPTY_SHA256, SigningKey, canonical_request};

use crate::client::Client;
use crate::origin::{body, key};
use crate::server::{Server, free_port, pinned};
use crate::{Bench, Result, median, spread};
use upstream::Upstream;

const ID: &str = "BENCHMARK";
const SECRET: &str = "the-secret-key-of-the-benchmark";
const MIB: usize = 1 << 20;
const DISTANCE: Duration = Duration::from_millis(30);

/// Terrace before `upstream`, and the endpoint's port.
fn endpoint(upstream: &Upstream) -> Result<(Server, u16)> {
    let port = free_port()?;
    let config = format!(
        "[[provider]]\ntype = 'memory'\ncapacity = '1GiB'\n\
         [s3]\nlisten = '127.0.0.1:{port}'\nbuckets = '*'\nttl = '1h'\nregion = 'us-east-1'\n\
         endpoint = 'http://127.0.0.1:{}'\naccess_key_id = 'id'\nsecret_access_key = 'secret'\n\
         [[access.token]]\nid = '{ID}'\nsecret = '{SECRET}'\nallow = ['read', 'write']\n",
        upstream.port
    );
    let server = Server::start("Terrace", |dir, api| {
        fs::write(dir.join("terrace.toml"), config)?;
        let mut command = pinned("0", crate::binary::terrace());
        command.args(["--config", "terrace.toml", "--port", &api.to_string()]);
        Ok(command)
    })?;
    Ok((server, port))
}

fn signed(key: &str, range: Option<&str>) -> Result<String> {
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() as i64;
    let now = chrono::DateTime::from_timestamp(now, 0).unwrap_or_default();
    let now = now.format("%Y%m%dT%H%M%SZ").to_string();
    let path = format!("/lake/{key}");
    let mut headers = vec![("host", "127.0.0.1")];
    headers.extend(range.map(|range| ("range", range)));
    headers.extend([("x-amz-content-sha256", EMPTY_SHA256), ("x-amz-date", &now)]);
    let as_bytes: Vec<_> = headers.iter().map(|(name, value)| (*name, value.as_bytes())).collect();
    let signer = SigningKey::new(SECRET, &now, "us-east-1", "s3");
    let signature =
        signer.sign_request(&now, &canonical_request("GET", &path, "", &as_bytes, EMPTY_SHA256));
    let names = headers.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
    let lines: String =
        headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    Ok(format!(
        "GET {path} HTTP/1.1\r\n{lines}authorization: {ALGORITHM} Credential={ID}/{}, \
         SignedHeaders={names}, Signature={signature}\r\n\r\n",
        signer.scope()
    ))
}

fn with_bearer(key: &str, range: Option<&str>) -> Result<String> {
    let range = range.map(|range| format!("range: {range}\r\n")).unwrap_or_default();
    Ok(format!(
        "GET /v1/objects/s3/lake/{key} HTTP/1.1\r\nhost: 127.0.0.1\r\n{range}\
         authorization: Bearer {SECRET}\r\n\r\n"
    ))
}

pub fn hit_1k(bench: &mut Bench) -> Result {
    let objects: Vec<_> = (0..1000).map(|id| (key(id), body(id, 1024))).collect();
    let reads = objects.iter().map(|(key, data)| (key.clone(), None, data.clone())).collect();
    hits(bench, "A signed 1 KiB hit", objects, reads, 0.7)
}

pub fn range_1m(bench: &mut Bench) -> Result {
    let data = body(0, 64 * MIB);
    let reads = data.chunks(MIB).enumerate().map(|(n, part)| {
        (key(0), Some(format!("bytes={}-{}", n * MIB, (n + 1) * MIB - 1)), part.to_vec())
    });
    let reads = reads.collect();
    hits(bench, "A signed 1 MiB range hit", vec![(key(0), data)], reads, 0.95)
}

struct Round {
    rate: f64,
    cpu_micros: f64,
}

/// One round of the requests that are in the server's file named for `port`.
fn replay(server: &Server, port: u16, reply_bytes: usize, seconds: u32) -> Result<Round> {
    let mut wrk = pinned("1", "wrk");
    wrk.args(["-t1", "-c64", &format!("-d{seconds}s"), "--timeout=30s"]);
    wrk.args(["-s", concat!(env!("CARGO_MANIFEST_DIR"), "/benches/rivals/s3/replay.lua")]);
    wrk.arg(format!("http://127.0.0.1:{port}/")).arg(server.path(&port.to_string()));
    let before = server.cpu_seconds();
    let report = String::from_utf8(wrk.output()?.stdout)?;
    let spent = server.cpu_seconds() - before;
    match numbers(report.rsplit("result").next().unwrap_or_default())[..] {
        [requests, micros, bytes, 0.0] if bytes > requests * reply_bytes as f64 => {
            Ok(Round { rate: requests / micros * 1e6, cpu_micros: spent / requests * 1e6 })
        }
        _ => Err(format!("it failed under wrk: {report}").into()),
    }
}

fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

/// Each of `reads` is a key, a range and the bytes that they must give.
fn hits(
    bench: &mut Bench,
    title: &str,
    objects: Vec<(String, Vec<u8>)>,
    reads: Vec<(String, Option<String>, Vec<u8>)>,
    target: f64,
) -> Result {
    let upstream = Upstream::start(objects.into_iter().collect(), Duration::ZERO)?;
    let (server, port) = endpoint(&upstream)?;
    type Form = fn(&str, Option<&str>) -> Result<String>;
    let ways: [(&str, u16, Form); 2] =
        [("The S3 endpoint", port, signed), ("/v1/objects", server.port, with_bearer)];
    for (_, port, form) in ways {
        let mut client = Client::new(port)?;
        let mut requests = String::new();
        for (key, range, expected) in &reads {
            let request = form(key, range.as_deref())?;
            client.send(request.as_bytes())?;
            (client.reply()? == *expected).then_some(()).ok_or("wrong bytes")?;
            requests += &request;
        }
        fs::write(server.path(&port.to_string()), requests)?;
    }
    let fetched = upstream.requests();
    let mut rounds = Vec::new();
    for _ in 0..bench.options.rounds {
        let run = |port| replay(&server, port, reads[0].2.len(), bench.options.seconds);
        rounds.push([run(port)?, run(server.port)?]);
    }
    (upstream.requests() == fetched).then_some(()).ok_or("a read missed")?;

    println!("\n| {title} | A second | CPU a request, µs |\n|---|---|---|");
    for (way, (name, ..)) in ways.iter().enumerate() {
        let middle = |figure: fn(&Round) -> f64| median(rounds.iter().map(|it| figure(&it[way])));
        println!("| {name} | {:.0} | {:.1} |", middle(|it| it.rate), middle(|it| it.cpu_micros));
    }
    let ratios = || rounds.iter().map(|[s3, api]| api.cpu_micros / s3.cpu_micros);
    let ratio = median(ratios());
    let (low, high) = spread(ratios());
    let what = format_args!(
        "{title} runs at {ratio:.2} ({low:.2} to {high:.2}) of /v1/objects by CPU time; it must reach {target}"
    );
    bench.check(ratio >= target, what);
    Ok(())
}

/// Runs a job of `clients.py`, and gives the numbers that it prints.
fn python(job: &str, folder: &Path, port: u16) -> Result<Vec<f64>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut command = pinned("1", root.join("target/tools/pip/bin/python"));
    command.arg(root.join("benches/rivals/s3/clients.py"));
    command.args([job, &format!("127.0.0.1:{port}"), ID, SECRET]).current_dir(folder);
    let output = command.env("no_proxy", "*").env("AWS_EC2_METADATA_DISABLED", "true").output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(numbers(&String::from_utf8(output.stdout)?))
}

pub fn duckdb(bench: &mut Bench) -> Result {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let answer = python("make", folder.path(), 0)?[0];
    let mut objects = Vec::new();
    for partition in fs::read_dir(folder.path().join("sales"))? {
        let key = format!("sales/{}/data_0.parquet", partition?.file_name().display());
        let data = fs::read(folder.path().join(&key))?;
        objects.push((key, data));
    }
    let size: usize = objects.iter().map(|(_, data)| data.len()).sum();
    let title = format!("DuckDB on {} files, {} MiB", objects.len(), size / MIB);
    let upstream = Upstream::start(objects.into_iter().collect(), DISTANCE)?;
    let query = |port| -> Result<[f64; 2]> {
        let before = upstream.requests();
        match python("query", folder.path(), port)?[..] {
            [seconds, sum] if sum == answer => Ok([seconds, (upstream.requests() - before) as f64]),
            _ => Err("a wrong answer".into()),
        }
    };
    let mut rounds = Vec::new();
    for _ in 0..bench.options.rounds {
        let (_server, port) = endpoint(&upstream)?;
        rounds.push([query(upstream.port)?, query(port)?, query(port)?]);
    }
    println!("\n| {title} | Seconds | Upstream requests |\n|---|---|---|");
    for (way, name) in ["Direct", "Cold", "Warm"].into_iter().enumerate() {
        let middle = |figure: usize| median(rounds.iter().map(|round| round[way][figure]));
        println!("| {name} | {:.2} | {:.0} |", middle(0), middle(1));
    }
    let cold = median(rounds.iter().map(|[direct, cold, _]| cold[0] / direct[0]));
    let warm = median(rounds.iter().map(|[direct, _, warm]| direct[0] / warm[0]));
    bench.check(cold <= 1.3, format_args!("cold takes {cold:.2} of direct's time; at most 1.3"));
    bench.check(warm >= 3.0, format_args!("warm is {warm:.1} times as fast as direct; at least 3"));
    Ok(())
}

pub fn upload(bench: &mut Bench) -> Result {
    for job in ["single", "multipart"] {
        let upstream = Upstream::start([].into(), Duration::ZERO)?;
        let (server, port) = endpoint(&upstream)?;
        let before = server.figure("status", "VmRSS");
        python(job, &server.path(""), port)?;
        (upstream.received_bytes() >= 1 << 30).then_some(()).ok_or("the upload fell short")?;
        let growth = (server.figure("status", "VmHWM") - before) / MIB as f64;
        let what =
            format_args!("a {job} upload of 1 GiB grows the process by {growth:.1} MiB; under 64");
        bench.check(growth < 64.0, what);
    }
    Ok(())
}
