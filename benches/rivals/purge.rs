//! What a purge costs: the time of its reply, and the rate of hits while many are pending.

use std::time::Instant;

use crate::client::{Client, put_all};
use crate::load::{Load, wrk};
use crate::origin::key;
use crate::server::{Server, free_port};
use crate::{Bench, Result, median};

const HOT_KEYS: usize = 10_000;
const MEMORY: &str = "[[provider]]\ntype = 'memory'\nquality = 2\ncapacity = '1GiB'\n";

/// Gives the seconds until the reply.
fn purge(server: &Server, prefix: &str) -> Result<f64> {
    let mut client = Client::new(server.port)?;
    let started = Instant::now();
    let request = format!("DELETE /v1/objects?prefix={prefix} HTTP/1.1\r\nHost: localhost\r\n\r\n");
    client.send(request.as_bytes())?;
    match client.line()? {
        status if status.contains("204") => Ok(started.elapsed().as_secs_f64()),
        status => Err(status.into()),
    }
}

pub fn reply_time(bench: &mut Bench) -> Result {
    let mut seconds = Vec::new();
    for count in [1000, 1_000_000] {
        let server = Server::terrace("Terrace", MEMORY)?;
        put_all(server.port, 0..count, 100)?;
        let times = (0..bench.options.rounds).map(|_| purge(&server, &key(0)[..1]));
        seconds.push(median(times.collect::<Result<Vec<_>>>()?));
        println!(
            "a purge of {count} keys is answered in {:.1} ms",
            seconds[seconds.len() - 1] * 1e3
        );
    }
    let ratio = seconds[1] / seconds[0];
    bench
        .check(ratio <= 2.0, format_args!("a million keys take {ratio:.2} × the time of 1000 (2)"));
    Ok(())
}

/// A store that is down keeps the purges pending. They are newer than the objects, and their
/// prefixes lie among the keys, so every hit has to search them.
pub fn hits(bench: &mut Bench) -> Result {
    let config = format!(
        "[[oracle.rule]]\nverdicts.redis = 'NO_SALE'\n{MEMORY}\
         [[provider]]\ntype = 'redis'\nurl = 'redis://127.0.0.1:{}'\n",
        free_port()?
    );
    let servers = [Server::terrace("None", &config)?, Server::terrace("Pending", &config)?];
    for server in &servers {
        put_all(server.port, 0..HOT_KEYS, 1 << 10)?;
    }
    for id in (0..HOT_KEYS).step_by(HOT_KEYS / 100) {
        purge(&servers[1], &format!("{}-other", key(id)))?;
    }
    let mut ratios = Vec::new();
    for _ in 0..bench.options.rounds {
        let round = |server| wrk(server, Load::Get(HOT_KEYS, 1 << 10), bench.options.seconds);
        ratios.push(round(&servers[0])?.cpu_micros / round(&servers[1])?.cpu_micros);
    }
    let ratio = median(ratios);
    let what =
        format!("with 100 purges pending, {ratio:.3} × the hits for each second of CPU (0.95)");
    bench.check(ratio >= 0.95, format_args!("{what}"));
    Ok(())
}
