//! Long mixed load, and stopping under load.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

use rand::Rng;

use super::workload::{self, Writer, number_of, value};
use super::{FILES, files, random, scaled, store};
use crate::support::{PATIENCE, Raw, Terrace, eventually, two_tiers};

const DISK_BYTES: u64 = 32 << 20;
const SAMPLES: u64 = 60;

/// One request. Keys keep changing, so that anything which is kept for each key shows.
fn request(server: &Terrace, random: &mut impl Rng, count: u64) {
    let key = format!("k{}", count / 8 + random.random_range(0..200));
    let object = |method, headers| server.object(method, &key, headers);
    let request = match random.random_range(0..100) {
        0..30 => {
            let size = match random.random_range(0..400) {
                0 => 5_000_000,
                1..20 => 300_000,
                _ => random.random_range(0..20_000),
            };
            let ttl = ["never", "2s"][random.random_range(0..2)];
            object("PUT", &[]).header("x-terrace-ttl", ttl).body(value(&key, count, size))
        }
        30..34 => object("DELETE", &[]),
        34..37 => object("PATCH", &[("x-terrace-ttl", "1m")]),
        37..42 => object("GET", &[("range", "bytes=0-0")]),
        42 => {
            server.request("GET", ["/metrics", "/v1/objects?limit=20"][random.random_range(0..2)])
        }
        43 | 44 => {
            let mut leaver = Raw::connect(server);
            leaver.head(
                ["PUT", "GET"][random.random_range(0..2)],
                &key,
                "Content-Length: 9000000\r\n",
            );
            return leaver.write([0; 30_000]);
        }
        _ => return server.read(&key).iter().for_each(|body| _ = number_of(&key, body)),
    };
    let reply = request.send().unwrap();
    assert!(reply.status().is_success() || reply.status() == 404, "{reply:?}");
    reply.bytes().unwrap();
}

#[test]
fn memory_descriptors_and_disk_use_stay_flat() {
    let server = Terrace::start(&two_tiers("cascade", "8MiB", &DISK_BYTES.to_string()));
    let (seconds, count, done) = (scaled(6, 900), AtomicU64::new(0), AtomicBool::new(false));
    let on_disk = |folder| {
        let files = files(server.path(folder), "");
        files.iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum::<u64>()
    };
    let samples: Vec<[u64; 3]> = scope(|threads| {
        for id in 0..3 {
            let (server, count, done, mut random) = (&server, &count, &done, random(id));
            threads.spawn(move || {
                while !done.load(SeqCst) {
                    request(server, &mut random, count.fetch_add(1, SeqCst));
                }
            });
        }
        let sample = |_| {
            sleep(Duration::from_millis(1000 * seconds / SAMPLES));
            let disk = on_disk("disk") + on_disk("terrace-data");
            [server.memory("VmRSS"), server.descriptors() as u64, disk]
        };
        let samples = (0..SAMPLES).map(sample).collect();
        done.store(true, SeqCst);
        samples
    });
    println!("{seconds} s, {count:?} requests");
    // The first third is for filling the tiers, which the short form may not even finish.
    let slack = [scaled(64 << 20, 8 << 20), scaled(150, 20), scaled(DISK_BYTES, 2 << 20)];
    for (column, name) in ["memory", "descriptors", "disk"].into_iter().enumerate() {
        let mean =
            |part: &[[u64; 3]]| part.iter().map(|row| row[column]).sum::<u64>() / part.len() as u64;
        let (middle, end) = (mean(&samples[20..40]), mean(&samples[40..]));
        println!("{name}: {middle} in the middle third, {end} in the last");
        assert!(end <= middle + slack[column], "{name} grows: {samples:?}");
    }
    server.admin("drain");
    assert!(on_disk("disk") <= DISK_BYTES);
    eventually("the spool is empty", || files(server.path("terrace-data/spool"), "").is_empty());
}

#[test]
fn sigterm_under_load_finishes_the_requests_in_flight() {
    let (mut server, mut writers) =
        (Terrace::start(&(store("256MiB") + FILES)), [1, 2].map(Writer::new));
    let large = value("large", 1, 32 << 20);
    server.put("large", large.clone());
    workload::until(&mut server, &mut writers, |server| {
        let download = server.object("GET", "large", &[]).send().unwrap();
        let mut upload = Raw::connect(server);
        upload.head("PUT", "late", "Expect: 100-continue\r\nContent-Length: 4\r\n");
        assert_eq!(upload.response().0, 100);
        eventually("there is load", || server.metric("terrace_writes_total", &[]) > 20.0);
        server.signal("TERM");
        eventually("it stops listening", || {
            TcpStream::connect_timeout(&server.address.parse().unwrap(), PATIENCE).is_err()
        });
        upload.write("late");
        assert_eq!(upload.response().0, 201);
        assert!(download.bytes().unwrap() == large);
        assert!(server.wait().success());
    });
    server.restart();
    assert_eq!(server.read("late").unwrap(), "late");
    writers.iter_mut().for_each(|writer| writer.check(&server, 0));
}
