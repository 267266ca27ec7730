//! The same random calls, sent directly and through Terrace.
//!
//! A read goes to one bucket both ways. A write goes to `cache` through Terrace, and directly to
//! `twin`, so that the two buckets must stay alike.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use terrace::tiers::s3::sigv4::encode_path;

use super::bodies::{CRC32, crc32};
use super::call::batch_delete;
use super::{Call, Client, Endpoint, Reply, direct, full_token, scaled, seed};
use crate::support::body;
use crate::support::stores::ObjectStore;

const KEYS: [&str; 4] = ["plain", "a b+c/é", "50%?#=~", "dir/"];
const SIZES: [usize; 6] = [0, 1, 4096, 4097, 9000, 20_000];
/// Those of one connection or exchange.
const PASSING: [&str; 11] = [
    "connection",
    "date",
    "server",
    "transfer-encoding",
    "x-amz-id-2",
    "x-amz-request-id",
    "x-amzn-requestid",
    "x-openstack-request-id",
    "x-terrace-tier",
    "x-trans-id",
    // moto and Swift leave it out of some replies in which S3 has it.
    "accept-ranges",
];

/// What a client could tell of a reply. An error's words, and a 304's other headers, are the
/// service's own.
fn seen(reply: &Reply) -> (u16, BTreeMap<&String, &String>, String) {
    let is_compared = |name: &str| reply.status < 300 && !PASSING.contains(&name);
    let headers = reply.headers.iter().filter(|(name, _)| is_compared(name));
    (reply.status, headers.collect(), reply.outcome())
}

fn random_read(random: &mut SmallRng, upstream: &Client) -> Call {
    let key = KEYS.choose(random).unwrap();
    let query = [
        "",
        "",
        "",
        "?x-id=GetObject",
        "?response-content-type=text%2Fcsv&response-content-disposition=attachment%3B%20a",
        "?response-cache-control=no-store",
    ];
    let method = *["GET", "GET", "HEAD"].choose(random).unwrap();
    // S3 applies overrides to a HEAD too, and moto does not.
    let query = if method == "GET" { *query.choose(random).unwrap() } else { "" };
    let target = format!("/cache/{}{query}", encode_path(key.as_bytes()));
    let mut call = Call::new(method, &target);
    if random.random() {
        call = call.header("x-amz-checksum-mode", "ENABLED");
    }
    let current = |name: &str| {
        let mut headers = upstream.send(Call::object("HEAD", key)).headers;
        headers.remove(name).unwrap_or("Sat, 01 Jan 2000 00:00:00 GMT".into())
    };
    let [a, b] = [(); 2].map(|()| *SIZES.choose(random).unwrap());
    match random.random_range(0..12) {
        0 => call.header("range", format!("bytes={a}-{b}")),
        1 => call.header("range", format!("bytes={a}-")),
        2 => call.header("range", format!("bytes=-{a}")),
        3 => call.header("range", format!("bytes={}-{}", a.min(b), a.max(b))),
        4 => call.header(["if-match", "if-none-match"].choose(random).unwrap(), current("etag")),
        5 => call.header(["if-match", "if-none-match"].choose(random).unwrap(), "\"other\""),
        6 | 7 => {
            let date = if random.random() { current("last-modified") } else { current("none") };
            call.header(["if-modified-since", "if-unmodified-since"].choose(random).unwrap(), date)
        }
        8 => Call::new("GET", "/cache?list-type=2&delimiter=%2F&prefix=&encoding-type=url"),
        _ => call,
    }
}

fn random_write(random: &mut SmallRng, s3: &Client, bucket: &str) -> Call {
    let path = |key: &str| format!("/{bucket}/{}", encode_path(key.as_bytes()));
    let [key, other] = [(); 2].map(|()| *KEYS.choose(random).unwrap());
    let data = body(random.random(), *SIZES.choose(random).unwrap());
    let put = Call::new("PUT", &path(key));
    match random.random_range(0..9) {
        0 => Call::new("DELETE", &path(key)),
        1 => batch_delete(bucket, &[key, "absent"]),
        2 => put.header("x-amz-copy-source", path(other)),
        3 => s3.upload_part(&path(key), [&data[..], b"."].concat()),
        4 => put.header("if-none-match", "*").body(data),
        5 => put
            .header("x-amz-sdk-checksum-algorithm", "CRC32")
            .header(CRC32, crc32(&data))
            .body(data),
        _ => put
            .header("x-amz-meta-colour", format!("red|{}%  ,", random.random::<u8>()))
            .header("content-type", "image/png")
            .header("content-encoding", "br")
            .header("cache-control", "private, max-age=0")
            .body(data),
    }
}

fn replies_are_alike(store: &ObjectStore) {
    let keys = format!("ttl = '1h'\nmissing_ttl = '1h'\nblock_size = '4KiB'\n{}", full_token());
    let endpoint = Endpoint::before(store, &keys);
    let s3 = &endpoint.client;
    let upstream = &direct(store);
    upstream.send(Call::new("PUT", "/twin"));
    let mut random = SmallRng::seed_from_u64(seed());
    let mut hits = 0;
    for step in 0..scaled(150, 3000) {
        if step < 6 || random.random_ratio(1, 6) {
            let expected = upstream.send(random_write(&mut random.clone(), upstream, "twin"));
            let call = random_write(&mut random, s3, "cache");
            let reply = s3.send(call.clone());
            let said = |it: &Reply| {
                (it.status, it.headers.get("etag").cloned(), it.element("Code"), it.element("ETag"))
            };
            assert_eq!(said(&reply), said(&expected), "step {step}: {}", call.head(""));
        } else {
            let call = random_read(&mut random, upstream);
            let reply = s3.send(call.clone());
            let expected = upstream.send(call.clone());
            let is_alike = seen(&reply) == seen(&expected)
                && (reply.status >= 300 || reply.body == expected.body);
            assert!(is_alike, "step {step}: {call:?}\n{reply:?}\n{expected:?}");
            hits += usize::from(reply.is_hit());
        }
    }
    for key in KEYS.map(|key| encode_path(key.as_bytes())) {
        let [ours, twin] = ["cache", "twin"].map(|bucket| {
            let mut reply = upstream.send(Call::new("GET", &format!("/{bucket}/{key}")));
            reply.headers.remove("last-modified");
            reply
        });
        assert!(seen(&ours) == seen(&twin), "{ours:?}\n{twin:?}");
    }
    println!("{hits} hits");
    assert!(hits > 20, "only {hits} of the replies were the cache's own");
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn motos_replies_cannot_be_told_from_terraces() {
    replies_are_alike(&ObjectStore::moto());
}

#[test]
#[ignore = "needs Swift; run tests/run"]
fn swifts_replies_cannot_be_told_from_terraces() {
    replies_are_alike(&ObjectStore::swift());
}
