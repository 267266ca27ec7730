//! What a forwarded hit costs, and with `simulate`, how the ring scales. Run it with
//! `benches/run cluster`.

#[path = "../../src/cluster/ring.rs"]
#[allow(dead_code, unused_imports, reason = "only part of it is used here")]
mod ring;
mod simulation;
#[path = "../support/mod.rs"]
mod support;

use std::net::TcpListener;
use std::path::Path;

use support::{BODY, Result, Server, pinned};

const ROUNDS: usize = 5;
/// The key in the path that the servers are asked for.
const KEY: &[u8] = b"bench";

fn main() -> Result<()> {
    if std::env::args().any(|argument| argument == "simulate") {
        simulation::run();
        return Ok(());
    }
    let dir = tempfile::tempdir()?;
    let free = || TcpListener::bind("127.0.0.1:0")?.local_addr();
    let (labels, addresses) = (["a", "b"], [free()?, free()?]);
    let node = |core, me: usize| {
        let config = format!(
            "http.listen = '{}'\n[cluster]\nme = '{}'\nsecret = 'bench'\nhot_capacity = 0\n\
             nodes = {{ a = '{}', b = '{}' }}",
            addresses[me], labels[me], addresses[0], addresses[1],
        );
        start(core, &dir.path().join(labels[me]), &config)
    };
    // On separate cores, so that neither node's requests pile up while the other runs.
    let owner = ring::Ring::new(labels).owner(KEY).ok_or("no owner")?;
    let (entry, owner) = (node("0", 1 - owner)?, node("1", owner)?);
    let alone = start("0", &dir.path().join("alone"), "http.listen = '127.0.0.1:0'")?;
    for server in [&alone, &entry] {
        server.call("PUT", &BODY)?;
        if !server.call("GET", b"")?.contains("x-terrace-tier: ram") {
            return Err("not a hit in memory".into());
        }
    }
    for connections in [64, 1] {
        let mut ratios = Vec::new();
        for round in 1..=ROUNDS {
            let local = micros_a_hit(&[&alone], connections)?;
            let forwarded = micros_a_hit(&[&entry, &owner], connections)?;
            println!("round {round}: local {local:.1} µs, forwarded {forwarded:.1} µs of CPU");
            ratios.push(forwarded / local);
        }
        print!("{connections} connections: ");
        support::print_median(ratios);
    }
    Ok(())
}

fn start(core: &str, dir: &Path, config: &str) -> Result<Server> {
    std::fs::create_dir(dir)?;
    std::fs::write(dir.join("terrace.toml"), config)?;
    let arguments = ["--config", "terrace.toml", "--log-level", "error"];
    Server::start(pinned(core, env!("CARGO_BIN_EXE_terrace")).args(arguments).current_dir(dir))
}

/// The CPU time that all of `servers` spend on each request to the first.
fn micros_a_hit(servers: &[&Server], connections: u32) -> Result<f64> {
    let spent = || servers.iter().map(|server| cpu_micros(server)).sum::<Result<f64>>();
    let before = spent()?;
    let report = servers[0].wrk(connections)?;
    let requests = report.lines().find_map(|line| line.split_once(" requests in"));
    Ok((spent()? - before) / requests.ok_or("wrk gave no count")?.0.trim().parse::<f64>()?)
}

/// The time that its threads have run, in the kernel too.
fn cpu_micros(server: &Server) -> Result<f64> {
    let mut nanos = 0.0;
    for thread in std::fs::read_dir(format!("/proc/{}/task", server.child.id()))? {
        let figures = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        nanos += figures.split(' ').next().unwrap_or_default().parse::<f64>()?;
    }
    Ok(nanos / 1e3)
}
