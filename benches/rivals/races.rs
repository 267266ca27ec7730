//! Requests a second, with each server taking its turn in every round.

use crate::client::{Client, put_all, set_all, verify_all};
use crate::load::{Load, Round, exchange, wrk};
use crate::origin::{Origin, body, key, path};
use crate::server::{Server, free_port};
use crate::tls::Certificate;
use crate::{Bench, Result, fastest, median, peers, spread};

pub const DISK_ALONE: &str = "[[provider]]\ntype = 'disk'\ncapacity = '4GiB'\n";
/// The load generator was the limit if it was busier than this, and the server less so.
const SATURATED: f64 = 0.9;

/// Each server's rounds. Terrace is first.
struct Race(Vec<Vec<Round>>);

impl Race {
    /// Terrace's figure over that of the best of the `rivals`, as the median of each round's own
    /// ratio. Picking the best anew in each round would favour whichever had the luckiest one.
    fn lead(&self, rivals: std::ops::Range<usize>, figure: fn(&Round) -> f64) -> f64 {
        let over = |rival: &Vec<Round>| {
            median(self.0[0].iter().zip(rival).map(|(ours, theirs)| figure(ours) / figure(theirs)))
        };
        spread(self.0[rivals].iter().map(over)).0
    }
}

impl Bench {
    fn race(
        &mut self,
        title: &str,
        servers: &[&Server],
        mut round: impl FnMut(&Server, u32) -> Result<Round>,
    ) -> Result<Race> {
        let mut rounds = vec![Vec::new(); servers.len()];
        rustix::fs::sync();
        for _ in 0..self.options.rounds {
            for (server, rounds) in servers.iter().zip(&mut rounds) {
                rounds.push(round(server, self.options.seconds)?);
            }
        }
        println!(
            "\n| {title} | A second | Range | p99, ms | CPU a request, µs | Peak MiB | Limit |"
        );
        println!("|---|---|---|---|---|---|---|");
        let mut bars = Vec::new();
        for (server, rounds) in servers.iter().zip(&rounds) {
            let middle = |figure: fn(&Round) -> f64| median(rounds.iter().map(figure));
            let (rate, p99, cpu) =
                (middle(|r| r.rate), middle(|r| r.p99_ms), middle(|r| r.cpu_micros));
            let (low, high) = spread(rounds.iter().map(|round| round.rate));
            let peak = server.figure("status", "VmHWM") / f64::from(1 << 20);
            let limit = match (middle(|r| r.load_busy) > SATURATED, rate * cpu > SATURATED * 1e6) {
                (true, true) => "both",
                (true, false) => "load",
                (false, true) => "server",
                (false, false) => "neither",
            };
            let name = &server.name;
            println!(
                "| {name} | {rate:.0} | {low:.0} to {high:.0} | {p99:.2} | {cpu:.1} | {peak:.0} | {limit} |"
            );
            bars.push((name.clone(), 1e6 / cpu));
        }
        println!();
        self.races.push((title.into(), bars));
        Ok(Race(rounds))
    }

    /// Reads `count` objects, which Terrace must serve from its first tier and no proxy may fetch.
    fn hits(
        &mut self,
        title: &str,
        (count, size): (usize, usize),
        servers: &[&Server],
        origin: Option<&Origin>,
    ) -> Result<Race> {
        put_all(servers[0].endpoint(), 0..count, size)?;
        let verify = || {
            servers.iter().try_for_each(|server| {
                verify_all(server.endpoint(), 0..count, size)
                    .map_err(|cause| format!("{}: {cause}", server.name))
            })
        };
        verify()?;
        // Some caches take an object into memory only on a later read.
        verify()?;
        let fetches = origin.map(Origin::requests);
        let race =
            self.race(title, servers, |server, time| wrk(server, Load::Get(count, size), time))?;
        verify()?;
        let stats = servers[0].stats()?;
        if origin.map(Origin::requests) != fetches || stats["tiers"][0]["misses"] != 0 {
            return Err("not every request was a hit".into());
        }
        Ok(race)
    }

    fn check_lead(&mut self, race: &Race, rivals: std::ops::Range<usize>, whose: &str, aim: f64) {
        let lead = race.lead(rivals, |round| round.rate);
        self.check(lead >= aim, format_args!("{lead:.2} × the rate of {whose} ({aim})"));
    }

    /// Compares requests for each second of the server's own CPU, which a saturated load generator
    /// cannot hide.
    fn check_cpu_lead(&mut self, race: &Race, rivals: std::ops::Range<usize>, aim: f64) {
        let lead = race.lead(rivals, |round| 1.0 / round.cpu_micros);
        let what = format_args!("{lead:.2} × the best rival's requests a CPU second ({aim})");
        self.check(lead >= aim, what);
    }
}

/// `aims` are for the rate beside the three caches, and for CPU time beside every rival.
fn memory(
    bench: &mut Bench,
    title: &str,
    (count, size): (usize, usize),
    aims: [f64; 2],
) -> Result<Race> {
    let origin = Origin::start(size)?;
    let files = fastest::files(count, size)?;
    let [nginx, lighttpd, h2o] = fastest::static_servers(files.path(), true, None)?;
    let servers = [
        Server::terrace("Terrace", "")?,
        peers::nginx_proxy(origin.port, true)?,
        peers::traffic_server(origin.port)?,
        peers::varnish(origin.port)?,
        fastest::haproxy(origin.port, None)?,
        nginx,
        lighttpd,
        h2o,
    ];
    let race = bench.hits(title, (count, size), &servers.each_ref(), Some(&origin))?;
    bench.check_lead(&race, 1..4, "the best of the three caches", aims[0]);
    bench.check_cpu_lead(&race, 1..8, aims[1]);
    Ok(race)
}

pub fn memory_1k(bench: &mut Bench) -> Result {
    let race = memory(bench, "1 KiB memory hit", (1000, 1 << 10), [1.4, 1.0])?;
    let ratio = 1.0 / race.lead(1..4, |round| 1.0 / round.p99_ms);
    bench.check(ratio <= 1.0, format_args!("{ratio:.2} × the best p99 (1)"));
    Ok(())
}

pub fn memory_64k(bench: &mut Bench) -> Result {
    memory(bench, "64 KiB memory hit", (100, 64 << 10), [0.85, 0.95]).map(drop)
}

pub fn disk_4k(bench: &mut Bench) -> Result {
    let objects @ (count, size) = (100_000, 4 << 10);
    let origin = Origin::start(size)?;
    let files = fastest::files(count, size)?;
    // lighttpd keeps each file open for a while, and answers 403 once its descriptors run out.
    let [nginx, _, h2o] = fastest::static_servers(files.path(), false, None)?;
    let ours = Server::terrace("Terrace", DISK_ALONE)?;
    let servers = [ours, peers::nginx_proxy(origin.port, false)?, nginx, h2o];
    let race = bench.hits("4 KiB disk hit", objects, &servers.each_ref(), Some(&origin))?;
    bench.check_lead(&race, 1..2, "nginx", 1.4);
    bench.check_cpu_lead(&race, 1..4, 1.7);
    Ok(())
}

pub fn range_4k(bench: &mut Bench) -> Result {
    let (length, size) = (4 << 10, 16 << 20);
    let files = fastest::files(1, size)?;
    let [nginx, lighttpd, h2o] = fastest::static_servers(files.path(), true, None)?;
    let servers = [Server::terrace("Terrace", DISK_ALONE)?, nginx, lighttpd, h2o];
    put_all(servers[0].port, 0..1, size)?;
    let whole = body(0, size);
    let verify = |server: &Server| {
        let mut client = Client::new(server.port)?;
        for part in (0..size).step_by(length * 37).map(|start| start..start + length) {
            if client.get_part(&path(0), part.clone())? != whole[part] {
                return Err(format!("{} gave a wrong range", server.name).into());
            }
        }
        Result::Ok(())
    };
    let race = bench.race("4 KiB range on disk", &servers.each_ref(), |server, seconds| {
        let round = wrk(server, Load::Range(length, size), seconds)?;
        verify(server).map(|()| round)
    })?;
    bench.check_cpu_lead(&race, 1..4, 0.7);
    Ok(())
}

fn over_tls(bench: &mut Bench, title: &str, (count, size): (usize, usize)) -> Result {
    let certificate = Certificate::new()?;
    let tls = Some(&certificate);
    let origin = Origin::start(size)?;
    let files = fastest::files(count, size)?;
    let [nginx, lighttpd, h2o] = fastest::static_servers(files.path(), true, tls)?;
    let ours = Server::terrace_over(tls, "")?;
    let servers = [ours, fastest::haproxy(origin.port, tls)?, nginx, lighttpd, h2o];
    let race = bench.hits(title, (count, size), &servers.each_ref(), Some(&origin))?;
    bench.check_cpu_lead(&race, 1..5, 0.9);
    Ok(())
}

pub fn tls_1k(bench: &mut Bench) -> Result {
    over_tls(bench, "1 KiB over TLS", (1000, 1 << 10))
}

pub fn tls_1m(bench: &mut Bench) -> Result {
    over_tls(bench, "1 MiB over TLS", (100, 1 << 20))
}

pub fn put_4k(bench: &mut Bench) -> Result {
    const SIZE: usize = 4 << 10;
    let servers =
        [Server::terrace("Terrace", DISK_ALONE)?, peers::nginx_files("nginx WebDAV", false)?];
    let mut after = 0;
    let race = bench.race("4 KiB PUT to disk", &servers.each_ref(), |server, seconds| {
        after += 100_000_000;
        // No server pays for another's writes.
        rustix::fs::sync();
        let round = wrk(server, Load::Put(SIZE, after), seconds)?;
        // wrk makes its first request only to look at it.
        let (mut client, count) = (Client::new(server.port)?, round.rate as usize / 2);
        for id in (after + 2..after + count).step_by(97) {
            if client.get(&path(id))? != [b'x'; SIZE] {
                return Err(format!("{} stored wrong bytes", server.name).into());
            }
        }
        Ok(round)
    })?;
    bench.check_lead(&race, 1..2, "nginx", 1.8);
    bench.check_cpu_lead(&race, 1..2, 2.5);
    Ok(())
}

pub fn disk_1m(bench: &mut Bench) -> Result {
    let objects @ (count, size) = (100, 1 << 20);
    let files = fastest::files(count, size)?;
    let [nginx, lighttpd, h2o] = fastest::static_servers(files.path(), true, None)?;
    let servers = [Server::terrace("Terrace", DISK_ALONE)?, nginx, lighttpd, h2o];
    let race = bench.hits("1 MiB disk hit", objects, &servers.each_ref(), None)?;
    bench.check_lead(&race, 1..2, "nginx", 0.95);
    bench.check_cpu_lead(&race, 1..4, 0.9);
    Ok(())
}

pub fn memcached(bench: &mut Bench) -> Result {
    let (count, size, port) = (1000, 1 << 10, free_port()?);
    let config = format!("[cacheorbust]\nlisten = '127.0.0.1:{port}'\nserver_threads = 1\n");
    let (ours, theirs) = (Server::terrace("Terrace", &config)?, peers::memcached()?);
    put_all(ours.port, 0..count, size)?;
    let (mut client, mut talk) = (Client::new(theirs.port)?, Vec::new());
    for (key, body) in (0..count).map(|id| (key(id), body(id, size))) {
        client.send(&[format!("set {key} 0 0 {size}\r\n").as_bytes(), &body, b"\r\n"].concat())?;
        client.line()?;
        let reply =
            [format!("VALUE {key} 0 {size}\r\n").as_bytes(), &body, b"\r\nEND\r\n"].concat();
        talk.push((format!("get {key}\r\n").into_bytes(), reply));
    }
    let race = bench.race("1 KiB memcached hit", &[&ours, &theirs], |server, seconds| {
        exchange(server, if server.port == ours.port { port } else { server.port }, &talk, seconds)
    })?;
    bench.check_lead(&race, 1..2, "memcached", 0.9);
    Ok(())
}

/// Terrace and its Redis share a core. Terrace pipelines on one connection, and the client does not.
pub fn redis(bench: &mut Bench) -> Result {
    let (count, size, redis) = (1000, 1 << 10, peers::redis()?);
    let config = format!("[[provider]]\ntype = 'redis'\nurl = 'redis://127.0.0.1:{}'", redis.port);
    let ours = Server::terrace("Terrace over Redis", &config)?;
    put_all(ours.port, 0..count, size)?;
    verify_all(ours.port, 0..count, size)?;
    set_all(redis.port, 0..count, size)?;
    let reply = |id| [format!("${size}\r\n").into_bytes(), body(id, size), b"\r\n".into()].concat();
    let talk: Vec<_> =
        (0..count).map(|id| (format!("GET {}\r\n", key(id)).into(), reply(id))).collect();
    let race =
        bench.race("1 KiB Redis hit", &[&ours, &redis], |server, seconds| match server.port {
            port if port == redis.port => exchange(server, port, &talk, seconds),
            _ => wrk(server, Load::Get(count, size), seconds),
        })?;
    bench.races.pop();
    println!("{:.2} × the rate of Redis alone", race.lead(1..2, |round| round.rate));
    Ok(())
}

/// With so few keys the sample is all of them, and the scoring shares the server's one core.
pub fn shadows(bench: &mut Bench) -> Result {
    let config = "[[shadow]]\npolicy = 'cascade'\n[[shadow]]\npolicy = 'adaptive'\n";
    let servers = [Server::terrace("two shadows", config)?, Server::terrace("none", "")?];
    put_all(servers[1].port, 0..1000, 1 << 10)?;
    let race = bench.hits("1 KiB memory hit", (1000, 1 << 10), &servers.each_ref(), None)?;
    bench.races.pop();
    bench.check_lead(&race, 1..2, "a server without shadows", 0.95);
    Ok(())
}
