//! The origin's object changes while its blocks are fetched, evicted and deleted, and the server
//! is killed. No reply may mix versions, or be older than a change followed by a delete.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::KIB;
use super::web::{Reply, Request, Web, tagged};
use crate::support::{Terrace, header, two_tiers};

const CLIENTS: u64 = 4;
const KEYS: usize = 2;

/// Every eight bytes name their version and place. Some versions fit one block, and some take more
/// than one request.
fn content(version: u64) -> Bytes {
    let size =
        [3 * KIB, 200 * KIB, 200 * KIB, 200 * KIB, 700 * KIB, 700 * KIB][version as usize % 6];
    let words = (0..size as u64 / 8).flat_map(|word| (version << 32 | word).to_le_bytes());
    words.collect::<Vec<_>>().into()
}

#[derive(Default)]
struct Object {
    version: AtomicU64,
    /// The version that the origin had before the latest delete that was acknowledged.
    deleted_at: AtomicU64,
}

fn answer(objects: &[Object; KEYS], request: &Request, calls: u64) -> Reply {
    let version =
        objects[request.path["/base/".len()..].parse::<usize>().unwrap()].version.load(SeqCst);
    let lifetime = if version % 4 == 3 { "no-cache" } else { "max-age=600" };
    let object = tagged(&content(version), &version.to_string()).with("cache-control", lifetime);
    match calls % 23 {
        0 => Reply::new(503, ""),
        7 => Reply { cut_at: Some(5000), ..object.fitted_to(request) },
        11 | 12 => object.cut_to(request),
        _ => object.fitted_to(request),
    }
}

/// Reads a range, checks whatever arrives, and says whether all of it did.
fn read(server: &Terrace, key: &str, object: &Object, rng: &mut SmallRng) -> Option<bool> {
    let oldest = object.deleted_at.load(SeqCst);
    let first = rng.random_range(0..200 * KIB);
    let range = match rng.random_range(0..4) {
        0 => "0-".to_owned(),
        1 => format!("-{}", first + 1),
        _ => format!("{first}-{}", first + rng.random_range(0..60 * KIB)),
    };
    let mut response =
        server.object("GET", key, &[("range", &format!("bytes={range}"))]).send().ok()?;
    if matches!(response.status().as_u16(), 416 | 502) {
        return Some(false);
    }
    assert_eq!(response.status(), 206);
    let version: u64 = header(&response, "etag").unwrap().trim_matches('"').parse().unwrap();
    assert!(version >= oldest, "{key}: version {version} came after a delete at {oldest}");
    let sent = header(&response, "content-range").unwrap()["bytes ".len()..].split(['-', '/']);
    let sent: Vec<usize> = sent.map(|number| number.parse().unwrap()).collect();
    let whole = content(version);
    assert_eq!(sent[2], whole.len());
    let mut received = Vec::new();
    let is_complete = response.read_to_end(&mut received).is_ok();
    let expected = &whole[sent[0]..=sent[1]];
    assert!(expected.starts_with(&received), "{key}: {range} is not of version {version}");
    assert!(!is_complete || received.len() == expected.len());
    Some(is_complete)
}

/// One client's step. It gives `None` once the server is dead, else whether it read a range whole.
fn step(server: &Terrace, objects: &[Object; KEYS], rng: &mut SmallRng) -> Option<bool> {
    let index = rng.random_range(0..KEYS);
    let object = &objects[index];
    let key = format!("o/{index}");
    match rng.random_range(0..20) {
        0 | 1 => _ = object.version.fetch_add(1, SeqCst),
        2 => {
            let version = object.version.load(SeqCst);
            assert_eq!(server.object("DELETE", &key, &[]).send().ok()?.status(), 204);
            object.deleted_at.fetch_max(version, SeqCst);
        }
        3 => _ = server.request("POST", &format!("/v1/admin/evict/{key}")).send().ok()?,
        _ => return read(server, &key, object, rng),
    }
    Some(false)
}

#[test]
fn no_reply_mixes_versions_or_outlives_a_delete() {
    let seed = std::env::var("TERRACE_SEED").map_or(1, |seed| seed.parse::<u64>().unwrap());
    let rounds = if std::env::var_os("TERRACE_LONG").is_some() { 200 } else { 4 };
    let objects = Arc::<[Object; KEYS]>::default();
    let served = Arc::clone(&objects);
    let calls = AtomicU64::new(1);
    let web = Web::start(move |request| answer(&served, request, calls.fetch_add(1, SeqCst)));
    let policy = ["inclusive", "cascade", "adaptive"][seed as usize % 3];
    let tiers = two_tiers(policy, "256KiB", "1MiB");
    let mut server = Terrace::start(&(tiers + &*web.section("block_size = '16KiB'")));
    let reads = AtomicU64::new(0);
    for round in 0..rounds {
        let steps = AtomicU64::new(0);
        let last = SmallRng::seed_from_u64(seed ^ round << 32).random_range(60..200);
        std::thread::scope(|threads| {
            for client in 0..CLIENTS {
                let mut rng = SmallRng::seed_from_u64((seed << 32) + round * CLIENTS + client);
                let (server, objects, steps, reads) = (&server, &objects, &steps, &reads);
                threads.spawn(move || {
                    while let Some(is_read) = step(server, objects, &mut rng) {
                        reads.fetch_add(is_read.into(), SeqCst);
                        if steps.fetch_add(1, SeqCst) == last {
                            server.signal("KILL");
                        }
                    }
                });
            }
        });
        assert!(steps.into_inner() > last, "the server died by itself");
        server.wait();
        server.restart();
    }
    let reads = reads.into_inner();
    println!("{rounds} rounds, {reads} ranges read to their end");
    assert!(reads > 20 * rounds, "only {reads} ranges were read to their end");
}
