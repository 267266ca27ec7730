//! What a hit costs when one node of a cluster forwards it to another.

use crate::client::{put_all, verify_all};
use crate::load::{Load, wrk_with};
use crate::server::{Server, free_port};
use crate::{Bench, Result, median, spread};

const SIZE: usize = 1 << 10;

pub fn forwarded(bench: &mut Bench) -> Result {
    let alone = Server::terrace("a lone node", "")?;
    put_all(alone.port, 0..1, SIZE)?;
    let (entry, owner) = match pair(["a", "b"])? {
        Some(nodes) => nodes,
        None => pair(["b", "a"])?.ok_or("neither node forwards the key")?,
    };
    println!(
        "\n| 1 KiB memory hit | CPU, µs | Forwarded, on both nodes | Median ratio, and range |"
    );
    println!("|---|---|---|---|");
    let mut under_load = 0.0;
    for connections in [1, 64] {
        let (load, seconds) = (Load::Get(1, SIZE), bench.options.seconds);
        let cpu = |servers: &[&Server]| {
            Result::Ok(wrk_with(servers, connections, load, seconds)?.cpu_micros)
        };
        let rounds =
            (0..bench.options.rounds).map(|_| Ok((cpu(&[&alone])?, cpu(&[&entry, &owner])?)));
        let (local, forwarded): (Vec<_>, Vec<_>) = rounds.collect::<Result<_>>()?;
        let ratios = || forwarded.iter().zip(&local).map(|(forwarded, local)| forwarded / local);
        let (ratio, (low, high)) = (median(ratios()), spread(ratios()));
        let (local, forwarded) = (median(local), median(forwarded));
        println!(
            "| {connections} connections | {local:.0} | {forwarded:.0} | {ratio:.2} ({low:.2} to {high:.2}) |"
        );
        under_load = ratio;
    }
    bench.check(under_load <= 3.0, format_args!("{under_load:.2} × the CPU time, under load (3)"));
    Ok(())
}

/// Two nodes, if the second owns the key. Each has a core, so that neither's requests pile up
/// while the other runs.
fn pair([first, second]: [&str; 2]) -> Result<Option<(Server, Server)>> {
    let (one, two) = (free_port()?, free_port()?);
    let node = |me, core, port| {
        let config = format!(
            "[cluster]\nme = '{me}'\nsecret = 'bench'\nhot_capacity = 0\n\
             nodes = {{ {first} = '127.0.0.1:{one}', {second} = '127.0.0.1:{two}' }}"
        );
        Server::terrace_at(me, core, port, &config)
    };
    let (entry, owner) = (node(first, "0", one)?, node(second, "1", two)?);
    put_all(entry.port, 0..1, SIZE)?;
    verify_all(entry.port, 0..1, SIZE)?;
    Ok((owner.stats()?["tiers"][0]["hits"] == 1).then_some((entry, owner)))
}
