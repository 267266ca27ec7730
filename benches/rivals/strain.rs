//! Terrace alone, under the loads that show up a cache's weak points.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::fs::{Advice, fadvise};

use crate::client::{Client, put_all, verify_all};
use crate::load::{Load, wrk};
use crate::origin::path;
use crate::server::Server;
use crate::{Bench, Result, median, spread};

const MIB: f64 = (1 << 20) as f64;

pub fn idle(_: &mut Bench) -> Result {
    const CONNECTIONS: usize = 10_000;
    let server = Server::terrace("Terrace", "")?;
    put_all(server.port, 0..1, 1 << 10)?;
    let before = server.heap();
    let open = |_| Client::new(server.port).and_then(|mut c| c.get(&path(0)).map(|_| c));
    let mut clients = (0..CONNECTIONS).map(open).collect::<Result<Vec<_>>>()?;
    std::thread::sleep(Duration::from_secs(10));
    let each = (server.heap() - before) / CONNECTIONS as f64 / 1024.0;
    clients.iter_mut().try_for_each(|client| client.get(&path(0)).map(drop))?;
    println!(
        "\n{CONNECTIONS} connections were idle for 10 s and then served. Each took {each:.1} KiB."
    );
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Trickle {
    Warm,
    Cold,
    /// Cold reads of the same files by another process: what the device alone costs the machine.
    Elsewhere,
}

/// Memory hits, beside a steady trickle of disk reads.
pub fn cold(bench: &mut Bench) -> Result {
    const READERS: usize = 4;
    const PAUSE: Duration = Duration::from_millis(4);
    let (hot, all, size) = (1000, 21_000, 16 << 10);
    let config = "[[oracle.rule]]\nmin_size = '2KiB'\nverdicts = { ram = 'NO_SALE' }";
    let server = Server::terrace("Terrace", config)?;
    put_all(server.port, 0..hot, 1 << 10)?;
    put_all(server.port, hot..all, size)?;
    rustix::fs::sync();
    let mut segments = Vec::new();
    for entry in fs::read_dir(server.path("terrace-data/disk"))? {
        let file = File::open(entry?.path())?;
        let blocks = file.metadata()?.len() as usize / size;
        fadvise(&file, 0, None, Advice::Random)?;
        segments.extend((blocks > 0).then_some((file, blocks)));
    }
    let round = |kind: Trickle| {
        match kind {
            Trickle::Warm => verify_all(server.port, hot..all, size)?,
            _ => segments
                .iter()
                .try_for_each(|(file, _)| fadvise(file, 0, None, Advice::DontNeed))?,
        }
        let (done, before) = (AtomicBool::new(false), server.figure("io", "read_bytes"));
        let trickle = |reader: usize| {
            let (mut client, mut step) = (Client::new(server.port)?, reader);
            while !done.load(Relaxed) {
                if kind == Trickle::Elsewhere {
                    let (file, blocks) = &segments[step % segments.len()];
                    let block = step / segments.len() * 7919 % blocks;
                    file.read_exact_at(&mut vec![0; size], (block * size) as u64)?;
                    client.get(&path(0))?;
                } else {
                    client.get(&path(hot + step * 7919 % (all - hot)))?;
                }
                step += READERS;
                std::thread::sleep(PAUSE);
            }
            Result::Ok(())
        };
        std::thread::scope(|scope| {
            let readers: Vec<_> = (0..READERS).map(|n| scope.spawn(move || trickle(n))).collect();
            let round = wrk(&server, Load::Get(hot, 1 << 10), bench.options.seconds);
            done.store(true, Relaxed);
            readers.into_iter().try_for_each(|thread| thread.join().map_err(|_| "a panic")?)?;
            Result::Ok((round?.p99_ms, (server.figure("io", "read_bytes") - before) / MIB))
        })
    };
    let kinds = [Trickle::Warm, Trickle::Cold, Trickle::Elsewhere];
    let rounds = (0..bench.options.rounds).map(|_| kinds.into_iter().map(round).collect());
    let rounds = rounds.collect::<Result<Vec<Vec<_>>>>()?;
    let [warm, cold, elsewhere] = [0, 1, 2].map(|kind| median(rounds.iter().map(|r| r[kind].0)));
    println!(
        "\nThe p99 of memory hits is {warm:.2} ms beside warm disk reads, and {cold:.2} ms beside \
         cold ones, which fetched {:.0} MiB a round from the device. Beside another process's cold \
         reads it is {elsewhere:.2} ms.",
        median(rounds.iter().map(|r| r[1].1))
    );
    Ok(())
}

/// `cascade`, so that promotion, demotion and reclaiming all run at once.
pub fn mix(bench: &mut Bench) -> Result {
    let (ram, disk, size) = (64 << 20, 512 << 20, 4 << 10);
    let config = format!(
        "oracle.policy = 'cascade'\nprovider = [{{ type = 'memory', quality = 2, capacity = {ram} }},\
         {{ type = 'disk', quality = 1, capacity = {disk} }}]"
    );
    let (server, count) = (Server::terrace("Terrace", &config)?, 10 * ram / size);
    put_all(server.port, 0..count, size)?;
    let (first, wrote) = (server.stats()?, server.figure("io", "write_bytes"));
    let (done, started) = (AtomicBool::new(false), Instant::now());
    let watch = || {
        let mut peaks = [0.0f64; 2];
        while !done.load(Relaxed) {
            let files = fs::read_dir(server.path("terrace-data/disk"))?.flatten();
            let on_disk: u64 =
                files.filter_map(|file| Some(file.metadata().ok()?.blocks() * 512)).sum();
            let in_memory = server.stats()?["tiers"][0]["bytes"].as_f64().ok_or("no size")?;
            peaks = [peaks[0].max(in_memory), peaks[1].max(on_disk as f64)];
            std::thread::sleep(Duration::from_millis(250));
        }
        Result::Ok(peaks)
    };
    let (rates, [in_memory, on_disk]) = std::thread::scope(|scope| {
        let watcher = scope.spawn(watch);
        let rates = (0..12).map(|seed| Ok(wrk(&server, Load::Mix(count, size, seed), 10)?.rate));
        let rates = rates.collect::<Result<Vec<_>>>();
        done.store(true, Relaxed);
        Result::Ok((rates?, watcher.join().map_err(|_| "a panic")??))
    })?;
    let last = server.stats()?;
    let grown = |at: &str| {
        let of = |stats: &serde_json::Value| stats.pointer(at).and_then(|n| n.as_f64());
        of(&last).unwrap_or_default() - of(&first).unwrap_or_default()
    };
    let (wrote, (low, high)) = (server.figure("io", "write_bytes") - wrote, spread(rates.clone()));
    println!(
        "\nOver {:.0?} the mix ran at {:.0} a second, from {low:.0} to {high:.0} in ten-second windows: \
         {rates:.0?}.\nMemory evicted {} objects and the disk {}; {} hits were on disk. The process peaked at {:.0} MiB.\n\
         Files took {:.2} bytes for each byte PUT, and {:.2} for each byte sent to the disk tier.",
        started.elapsed(),
        median(rates.clone()),
        grown("/tiers/0/evictions"),
        grown("/tiers/1/evictions"),
        grown("/tiers/1/hits"),
        server.figure("status", "VmHWM") / MIB,
        wrote / (grown("/writes") * size as f64),
        wrote / grown("/tiers/1/written_bytes"),
    );
    let (in_memory, on_disk) = (in_memory / ram as f64, on_disk / disk as f64);
    let what = format_args!(
        "memory peaked at {in_memory:.3} of its budget and the disk at {on_disk:.3} (1)"
    );
    bench.check(in_memory <= 1.0 && on_disk <= 1.0, what);
    Ok(())
}
