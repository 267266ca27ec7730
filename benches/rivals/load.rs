//! One round of load, from core 1.

use std::time::Instant;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::Result;
use crate::server::{Server, cpu_seconds, pinned};

const CONNECTIONS: usize = 64;

#[derive(Clone, Copy)]
pub enum Load {
    /// Reads of so many keys of such a size, all of which must hit.
    Get(usize, usize),
    /// Reads of such a length, at random within the first key, which has such a size.
    Range(usize, usize),
    /// Writes of such a size to the keys after the given one.
    Put(usize, usize),
    /// Nine reads to one write, over so many keys of such a size, from a seed.
    Mix(usize, usize, usize),
}

#[derive(Clone, Copy)]
pub struct Round {
    pub rate: f64,
    pub p99_ms: f64,
    /// The server's CPU time for a request.
    pub cpu_micros: f64,
    /// The share of its core that the load took.
    pub load_busy: f64,
}

pub fn wrk(server: &Server, load: Load, seconds: u32) -> Result<Round> {
    wrk_with(&[server], CONNECTIONS, load, seconds)
}

/// Loads the first of `servers`, and counts the CPU time of them all.
pub fn wrk_with(
    servers: &[&Server],
    connections: usize,
    load: Load,
    seconds: u32,
) -> Result<Round> {
    let (server, spent) = (servers[0], || servers.iter().map(|s| s.cpu_seconds()).sum::<f64>());
    let (kind, numbers) = match load {
        Load::Get(count, size) => ("get", [count, size, 0]),
        Load::Range(length, size) => ("range", [size / length, length, 0]),
        Load::Put(size, after) => ("put", [0, size, after]),
        Load::Mix(count, size, seed) => ("mix", [count, size, seed]),
    };
    let mut command = pinned("1", "wrk");
    command.args(["-t1", &format!("-c{connections}"), &format!("-d{seconds}s"), "--timeout=30s"]);
    command.args(["-s", concat!(env!("CARGO_MANIFEST_DIR"), "/benches/rivals/load.lua")]);
    command.envs(server.tls.iter().map(|tls| ("OPENSSL_CONF", tls.openssl_config())));
    let scheme = if server.tls.is_some() { "https" } else { "http" };
    command.args([&format!("{scheme}://127.0.0.1:{}/", server.port), kind]);
    let (ours, theirs) = (cpu_seconds("self", 16), spent());
    let output = command.args(numbers.map(|number| number.to_string())).output()?;
    let (ours, theirs) = (cpu_seconds("self", 16) - ours, spent() - theirs);
    let report = String::from_utf8_lossy(&output.stdout);
    let figures = report.rsplit("result").next().unwrap_or_default().split_whitespace();
    let figures: Vec<f64> = figures.filter_map(|figure| figure.parse().ok()).collect();
    let failed = || format!("{} failed under wrk: {report}", server.name).into();
    let [requests, micros, bytes, p99, refused, broken] = figures[..] else { return Err(failed()) };
    let is_right = match load {
        Load::Get(_, size) | Load::Range(size, _) => {
            refused == 0.0 && bytes > requests * size as f64
        }
        Load::Put(..) => refused == 0.0,
        Load::Mix(..) => true,
    };
    if !is_right || broken > 0.0 {
        return Err(failed());
    }
    let (rate, cpu_micros) = (requests / micros * 1e6, theirs / requests * 1e6);
    Ok(Round { rate, p99_ms: p99 / 1e3, cpu_micros, load_busy: ours / micros * 1e6 })
}

/// For the protocols that wrk lacks: sends each request in turn, and compares its reply.
pub fn exchange(
    server: &Server,
    port: u16,
    talk: &[(Vec<u8>, Vec<u8>)],
    seconds: u32,
) -> Result<Round> {
    let converse = async |connection: usize, started: Instant| {
        let mut socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
        socket.set_nodelay(true)?;
        let (mut waits, mut buffer) = (Vec::new(), vec![0; 64 << 10]);
        for (request, reply) in talk.iter().cycle().skip(connection * 17) {
            let (sent, mut length) = (Instant::now(), 0);
            if (sent - started).as_secs() >= seconds.into() {
                break;
            }
            socket.write_all(request).await?;
            while length < reply.len() {
                let more = socket.read(&mut buffer[length..]).await?;
                length += more;
                if more == 0 || !reply.starts_with(&buffer[..length]) {
                    return Err(format!("{} gave a wrong reply", server.name).into());
                }
            }
            waits.push(sent.elapsed());
        }
        Result::Ok(waits)
    };
    let round = || {
        let mut core = rustix::thread::CpuSet::new();
        core.set(1);
        rustix::thread::sched_setaffinity(None, &core)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (ours, theirs, started) =
            (cpu_seconds("self", 14), server.cpu_seconds(), Instant::now());
        let all = futures::future::try_join_all((0..CONNECTIONS).map(|n| converse(n, started)));
        let limit = std::time::Duration::from_secs(u64::from(seconds) + 30);
        let mut waits =
            runtime.block_on(async { tokio::time::timeout(limit, all).await })??.concat();
        let (count, time) = (waits.len() as f64, started.elapsed().as_secs_f64());
        waits.sort_unstable();
        Ok(Round {
            rate: count / time,
            p99_ms: waits[waits.len() * 99 / 100].as_secs_f64() * 1e3,
            cpu_micros: (server.cpu_seconds() - theirs) / count * 1e6,
            load_busy: (cpu_seconds("self", 14) - ours) / time,
        })
    };
    std::thread::scope(|scope| scope.spawn(round).join().map_err(|_| "the client panicked")?)
}
