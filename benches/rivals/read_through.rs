//! Reading through to an origin: what it costs the origin, and how fast the bytes come.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::server::Server;
use crate::{Bench, Result, median, peers};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const CHUNK_BYTES: u64 = 64 * KIB;
const SLOW_BYTES_PER_SECOND: f64 = 20e6;

/// An origin in which the object `/N` has N bytes, and every 64 KiB of it starts with its offset.
struct MadeUp {
    port: u16,
    counts: Arc<[AtomicU64; 2]>,
}

impl MadeUp {
    /// `rate` limits each connection, in bytes a second.
    fn start(rate: Option<f64>) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let origin = Self { port: listener.local_addr()?.port(), counts: Arc::default() };
        let counts = Arc::clone(&origin.counts);
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let counts = Arc::clone(&counts);
                std::thread::spawn(move || answer(&socket, rate, &counts));
            }
        });
        Ok(origin)
    }

    /// The requests and body bytes since the last call.
    fn take(&self) -> [u64; 2] {
        self.counts.each_ref().map(|count| count.swap(0, SeqCst))
    }
}

fn answer(mut socket: &TcpStream, rate: Option<f64>, counts: &[AtomicU64; 2]) -> Result {
    socket.set_nodelay(true)?;
    let mut lines = BufReader::new(socket).lines().map_while(io::Result::ok);
    while let Some(first) = lines.next() {
        let size: u64 = first.split([' ', '/', '?']).nth(2).unwrap_or_default().parse()?;
        let headers: Vec<_> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
        let header = |name| headers.iter().find_map(|line| line.strip_prefix(name));
        counts[0].fetch_add(1, SeqCst);
        if header("If-None-Match: ").is_some() {
            socket.write_all(b"HTTP/1.1 304 Not Modified\r\nETag: \"1\"\r\n\r\n")?;
            continue;
        }
        let Range { start, end } = match header("Range: bytes=").and_then(|it| it.split_once('-')) {
            Some(("", length)) => size.saturating_sub(length.parse()?)..size,
            Some((first, last)) => {
                first.parse()?..last.parse().map_or(size, |n: u64| size.min(n + 1))
            }
            None => 0..size,
        };
        let head = format!(
            "HTTP/1.1 206 Partial Content\r\nETag: \"1\"\r\nContent-Length: {}\r\n\
             Content-Range: bytes {start}-{}/{size}\r\n\r\n",
            end - start,
            end - 1
        );
        socket.write_all(head.as_bytes())?;
        counts[1].fetch_add(end - start, SeqCst);
        let began = Instant::now();
        let mut chunk = vec![0; CHUNK_BYTES as usize];
        for offset in (start - start % CHUNK_BYTES..end).step_by(CHUNK_BYTES as usize) {
            let last = end.min(offset + CHUNK_BYTES);
            let due =
                Duration::from_secs_f64(rate.map_or(0.0, |rate| (last - start) as f64 / rate));
            std::thread::sleep(due.saturating_sub(began.elapsed()));
            chunk[..8].copy_from_slice(&offset.to_le_bytes());
            socket.write_all(
                &chunk[start.saturating_sub(offset) as usize..(last - offset) as usize],
            )?;
        }
    }
    Ok(())
}

/// One connection, whose replies are checked as they stream by.
struct Reader(BufReader<TcpStream>);

impl Reader {
    fn new(port: u16) -> Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_read_timeout(Some(Duration::from_secs(120)))?;
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::new(socket)))
    }

    /// Sends a request with no body, and gives the length of the reply's.
    fn ask(&mut self, line: &str, headers: &str) -> Result<u64> {
        let request = format!("{line} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n");
        self.0.get_mut().write_all(request.as_bytes())?;
        self.reply()
    }

    fn reply(&mut self) -> Result<u64> {
        let lines = self.0.by_ref().lines().map_while(io::Result::ok);
        let lines: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        if !lines.first().is_some_and(|status| status.starts_with("HTTP/1.1 2")) {
            return Err(format!("the reply was {lines:?}").into());
        }
        let length =
            |line: &String| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok();
        Ok(lines.iter().find_map(length).unwrap_or(0))
    }

    /// Reads `range`, which starts at `offset` in a made-up object, and gives the seconds it took.
    fn read(&mut self, path: &str, range: &str, offset: u64) -> Result<f64> {
        let began = Instant::now();
        let length = self.ask(&format!("GET {path}"), &format!("Range: bytes={range}\r\n"))?;
        let mut chunks = vec![0; 4 * CHUNK_BYTES as usize];
        for at in (0..length).step_by(chunks.len()) {
            let part = (length - at).min(4 * CHUNK_BYTES) as usize;
            self.0.read_exact(&mut chunks[..part])?;
            if chunks[..8] != (offset + at).to_le_bytes() {
                return Err(format!("{path} has wrong bytes at {}", offset + at).into());
            }
        }
        Ok(began.elapsed().as_secs_f64())
    }

    fn drain(&mut self) -> Result {
        self.ask("POST /v1/admin/drain", "").map(drop)
    }
}

fn terrace(origin: u16, providers: &[(&str, &str)], keys: &str) -> Result<(Server, Reader)> {
    let provider = |(place, (kind, capacity)): (usize, &(&str, &str))| {
        format!("[[provider]]\ntype = '{kind}'\nquality = {}\ncapacity = '{capacity}'\n", 9 - place)
    };
    let providers: String = providers.iter().enumerate().map(provider).collect();
    let config = format!("{providers}[[origin]]\nurl = 'http://127.0.0.1:{origin}/'\n{keys}");
    let server = Server::terrace("Terrace", &config)?;
    let reader = Reader::new(server.port)?;
    Ok((server, reader))
}

const USUAL_TIERS: &[(&str, &str)] = &[("memory", "256MiB"), ("disk", "4GiB")];

fn python(arguments: &[&str]) -> Result<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut python = Command::new(root.join("target/tools/pip/bin/python"));
    let output = python.arg(root.join("tests/e2e/origins/parquet.py")).args(arguments).output()?;
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout)?.trim().to_owned()),
        false => Err(String::from_utf8_lossy(&output.stderr).into()),
    }
}

/// DuckDB and pyarrow sum one of the 30 columns of a 300 MB Parquet file that nginx serves.
pub fn column_scan(bench: &mut Bench) -> Result {
    let log = "log_format sizes $body_bytes_sent;";
    let origin = peers::nginx("origin", log, "root .; access_log sizes.log sizes;", false, None)?;
    let written = python(&["write", &origin.path("t.parquet").to_string_lossy(), "10", "122880"])?;
    let (sum, needed) = written.split_once(' ').ok_or("the table was not written")?;
    let needed: f64 = needed.parse()?;
    let scan = |reader: &str, server: &Server, path: &str| -> Result<(f64, usize)> {
        fs::write(origin.path("sizes.log"), "")?;
        if python(&[reader, &format!("http://127.0.0.1:{}{path}t.parquet", server.port)])? != sum {
            return Err(format!("{reader} got a wrong sum from {}", server.name).into());
        }
        let sizes = fs::read_to_string(origin.path("sizes.log"))?;
        Ok((sizes.lines().filter_map(|size| size.parse::<f64>().ok()).sum(), sizes.lines().count()))
    };
    let zone = "proxy_cache_path cache keys_zone=zone:8m inactive=1d use_temp_path=off;";
    let sliced = format!(
        "slice 1m; proxy_pass http://127.0.0.1:{}; proxy_http_version 1.1; proxy_cache zone;
         proxy_cache_key $uri$slice_range; proxy_set_header Range $slice_range;
         proxy_cache_valid 200 206 1d; proxy_cache_lock on;",
        origin.port
    );
    for reader in ["duckdb", "pyarrow"] {
        println!("\n{reader} sums a column, which takes {:.1} MB", needed / 1e6);
        let show = |name: &str, (bytes, requests): (f64, usize)| {
            let times = bytes / needed;
            println!("  {name}: {:.1} MB ({times:.2} times) in {requests} requests", bytes / 1e6);
        };
        let nginx = scan(reader, &peers::nginx("nginx", zone, &sliced, false, None)?, "/")?;
        show("nginx, slice 1m", nginx);
        for (name, keys) in [("Terrace", ""), ("Terrace, 128 KiB blocks", "block_size = '128KiB'")]
        {
            let (server, _) = terrace(origin.port, USUAL_TIERS, keys)?;
            let cold = scan(reader, &server, "/v1/objects/")?;
            show(name, cold);
            let is_cheaper = cold.0 <= nginx.0 && cold.1 <= nginx.1;
            bench.check(is_cheaper, format_args!("cold, it costs the origin no more than nginx"));
            let warm = scan(reader, &server, "/v1/objects/")?.1;
            bench.check(warm == 0, format_args!("warm, it costs the origin {warm} requests"));
        }
    }
    Ok(())
}

/// Cold reads from an origin that sends 20 MB a second on each connection.
pub fn slow_origin(bench: &mut Bench) -> Result {
    println!("\nCold reads, at 20 MB/s for each connection");
    let origin = MadeUp::start(Some(SLOW_BYTES_PER_SECOND))?;
    let (_server, mut reader) = terrace(origin.port, USUAL_TIERS, "")?;
    let size = 300 * MIB;
    let middle = 77 * MIB + CHUNK_BYTES;
    let ranges = [
        ("the last 64 KiB", "-65536".to_owned(), size - CHUNK_BYTES, MIB + CHUNK_BYTES),
        ("64 KiB in the middle", format!("{middle}-{}", middle + CHUNK_BYTES - 1), middle, MIB),
    ];
    for (name, range, offset, most) in ranges {
        let seconds = reader.read(&format!("/v1/objects/{size}?{offset}"), &range, offset)?;
        let [requests, bytes] = origin.take();
        bench.check(
            requests == 1 && bytes <= most,
            format_args!("{name}: {seconds:.3} s, {requests} request for {} KiB", bytes / KIB),
        );
    }
    let one =
        64.0 * MIB as f64 / Reader::new(origin.port)?.read(&format!("/{}", 64 * MIB), "0-", 0)?;
    origin.take();
    let rate = GIB as f64 / reader.read(&format!("/v1/objects/{GIB}"), "0-", 0)?;
    let [requests, bytes] = origin.take();
    println!(
        "1 GiB came at {:.0} MB/s, in {requests} requests for {} MiB",
        rate / 1e6,
        bytes / MIB
    );
    bench.check(rate >= 4.0 * one, format_args!("that is {:.1} times one connection", rate / one));

    let (_server, mut reader) = terrace(origin.port, USUAL_TIERS, "ttl = '100ms'")?;
    for size in [CHUNK_BYTES, 16 * MIB] {
        reader.read(&format!("/v1/objects/{size}"), "0-", 0)?;
        reader.drain()?;
        std::thread::sleep(Duration::from_millis(200));
        origin.take();
        reader.read(&format!("/v1/objects/{size}"), "0-", 0)?;
        let [requests, bytes] = origin.take();
        bench.check(
            (requests, bytes) == (1, 0),
            format_args!(
                "{} KiB, stale and unchanged: {requests} request, {bytes} bytes",
                size / KIB
            ),
        );
    }
    Ok(())
}

/// A warm read of 1 GiB from the disk: as blocks, and as one object that was PUT.
pub fn warm_blocks(bench: &mut Bench) -> Result {
    let origin = MadeUp::start(None)?;
    for (name, tiers) in [("disk", &USUAL_TIERS[1..]), ("memory over disk", USUAL_TIERS)] {
        println!("\nA warm read of 1 GiB, with {name}");
        let (_server, mut reader) = terrace(origin.port, tiers, "")?;
        let mut source = Reader::new(origin.port)?;
        source.ask(&format!("GET /{GIB}"), "")?;
        let put = format!(
            "PUT /v1/objects/whole HTTP/1.1\r\nHost: localhost\r\nContent-Length: {GIB}\r\n\r\n"
        );
        reader.0.get_mut().write_all(put.as_bytes())?;
        io::copy(&mut source.0.take(GIB), reader.0.get_mut())?;
        reader.reply()?;
        let blocks = format!("/v1/objects/{GIB}");
        let mut rates = |path: &str| -> Result<f64> {
            let seconds = reader.read(path, "0-", 0)?;
            reader.drain().map(|()| GIB as f64 / seconds)
        };
        rates(&blocks)?;
        origin.take();
        let round = |_| Ok([rates(&blocks)?, rates("/v1/objects/whole")?]);
        let rounds = (0..bench.options.rounds).map(round).collect::<Result<Vec<_>>>()?;
        let [in_blocks, whole] = [0, 1].map(|way| median(rounds.iter().map(|it| it[way])) / 1e6);
        let ratio = median(rounds.iter().map(|[blocks, whole]| blocks / whole));
        let [requests, _] = origin.take();
        println!("  {in_blocks:.0} MB/s in blocks, {whole:.0} MB/s whole, {requests} requests");
        bench.check(
            ratio >= 0.8 && requests == 0,
            format_args!("blocks run at {ratio:.2} of whole"),
        );
    }
    Ok(())
}

/// Random ranges of 4 KiB in objects that are far larger than the tiers.
pub fn huge_object(bench: &mut Bench) -> Result {
    const READS: u32 = 3000;
    const MEMORY: u64 = 64 * MIB;
    println!("\n{READS} random ranges, over 64 MiB of memory and 1 GiB of disk");
    let origin = MadeUp::start(None)?;
    let mut costs = Vec::new();
    for size in [50 * GIB, 500 * GIB] {
        let (server, mut reader) =
            terrace(origin.port, &[("memory", "64MiB"), ("disk", "1GiB")], "")?;
        let before = server.figure("status", "VmRSS");
        let mut rng = SmallRng::seed_from_u64(1);
        for _ in 0..READS {
            let offset = rng.random_range(0..size / CHUNK_BYTES) * CHUNK_BYTES;
            reader.read(
                &format!("/v1/objects/{size}"),
                &format!("{offset}-{}", offset + 4095),
                offset,
            )?;
        }
        let grown = (server.figure("status", "VmHWM") - before - MEMORY as f64) / MIB as f64;
        let cost = server.cpu_seconds() / f64::from(READS) * 1e3;
        bench.check(
            grown < 64.0,
            format_args!(
                "{} GiB: {grown:.0} MiB beyond the tiers, {cost:.2} ms of CPU a read",
                size / GIB
            ),
        );
        costs.push(cost);
    }
    let growth = costs[1] / costs[0];
    bench.check(growth < 1.2, format_args!("a read of the larger costs {growth:.2} times as much"));
    Ok(())
}
