//! What objects cost: memory, start-up time, and the time of a request as they grow many.

use rustix::process::Signal;

use crate::client::{Client, put_all, set_all, verify_all};
use crate::load::{Load, wrk};
use crate::origin::{KEY_BYTES, key, path};
use crate::races::DISK_ALONE;
use crate::server::Server;
use crate::{Bench, Result, median, peers};

const MILLION: usize = 1_000_000;
const SMALL: usize = 100;
/// The writes between a clean start and the `kill -9`.
const UNSAVED: usize = 100_000;

pub fn overhead(bench: &mut Bench) -> Result {
    println!("\n| RAM beyond key and body | Redis | Terrace | Terrace, full and evicting |");
    println!("|---|---|---|---|");
    let mut worst = 0.0f64;
    for (count, size) in [(MILLION, SMALL), (300_000, 1 << 10)] {
        let beyond = |grown: f64, objects: f64| grown / objects - (KEY_BYTES + size) as f64;
        let redis = peers::redis()?;
        set_all(redis.port, 0..1000, size)?;
        let before = redis.heap();
        set_all(redis.port, 0..count, size)?;
        let theirs = beyond(redis.heap() - before, (count - 1000) as f64);
        let config =
            format!("[[provider]]\ntype = 'memory'\ncapacity = '1GiB'\nmax_items = {count}");
        let terrace = Server::terrace("Terrace", &config)?;
        put_all(terrace.port, 0..1000, size)?;
        let before = terrace.heap();
        put_all(terrace.port, 0..count, size)?;
        let filled = beyond(terrace.heap() - before, (count - 1000) as f64);
        put_all(terrace.port, count..2 * count, size)?;
        let evicting = beyond(terrace.heap() - before, (count - 1000) as f64);
        println!("| {count} bodies of {size} bytes | {theirs:.0} | {filled:.0} | {evicting:.0} |");
        worst = worst.max(filled.max(evicting) / theirs);
    }
    bench.check(worst <= 1.0, format_args!("at most {worst:.2} × the overhead of Redis (1)"));
    Ok(())
}

pub fn scale(bench: &mut Bench) -> Result {
    let (rounds, seconds) = (bench.options.rounds, bench.options.seconds);
    let servers = [100_000, MILLION, 10 * MILLION].map(|count| {
        let server = Server::terrace("Terrace", DISK_ALONE)?;
        put_all(server.port, 0..1000, SMALL)?;
        let before = server.heap();
        put_all(server.port, 1000..count, SMALL)?;
        let each = (server.heap() - before) / count as f64;
        Result::Ok((count, server, each, Vec::new()))
    });
    let mut servers = servers.into_iter().collect::<Result<Vec<_>>>()?;
    rustix::fs::sync();
    for _ in 0..rounds {
        for (count, server, _, cpu) in &mut servers {
            cpu.push(wrk(server, Load::Get(*count, SMALL), seconds)?.cpu_micros);
        }
    }
    println!(
        "\n| Objects on disk | RAM each | CPU a hit, µs | Start after a clean stop, ms | After kill -9, ms |"
    );
    println!("|---|---|---|---|---|");
    let serves = |port| Client::new(port).and_then(|mut client| client.get(&path(0))).is_ok();
    let (mut most, mut ours) = (0.0f64, 0.0);
    for (count, mut server, each, cpu) in servers {
        let clean = restarts(&mut server, Signal::TERM, serves)?;
        put_all(server.port, count..count + UNSAVED, SMALL)?;
        let crashed = restarts(&mut server, Signal::KILL, serves)?;
        verify_all(server.port, count..count + UNSAVED, SMALL)?;
        let (cpu, clean_ms, crashed_ms) = (median(cpu), clean * 1e3, crashed * 1e3);
        println!("| {count} | {each:.1} | {cpu:.1} | {clean_ms:.0} | {crashed_ms:.0} |");
        most = most.max(if count >= MILLION { each } else { 0.0 });
        ours = if count == MILLION { clean } else { ours };
    }
    bench.check(most <= 32.0, format_args!("{most:.1} bytes of RAM for an object on disk (32)"));

    let mut redis = peers::redis()?;
    set_all(redis.port, 0..MILLION, SMALL)?;
    let ask = |port, command: &str| {
        let mut client = Client::new(port)?;
        client.send(format!("{command}\r\n").as_bytes())?;
        client.line()
    };
    ask(redis.port, "SAVE")?;
    let has_loaded =
        |port| ask(port, &format!("EXISTS {}", key(0))).is_ok_and(|reply| reply == ":1");
    let theirs = restarts(&mut redis, Signal::TERM, has_loaded)?;
    let (ratio, theirs) = (ours / theirs, theirs * 1e3);
    bench.check(
        ratio <= 0.5,
        format_args!("ready in {ratio:.2} × the {theirs:.0} ms of Redis (0.5)"),
    );
    Ok(())
}

/// The median seconds from the start of the process to its first hit.
fn restarts(
    server: &mut Server,
    signal: Signal,
    ready: impl Fn(u16) -> bool + Copy,
) -> Result<f64> {
    let times = (0..3).map(|_| server.stop(signal).and_then(|()| server.restart(ready)));
    Ok(median(times.collect::<Result<Vec<_>>>()?))
}
