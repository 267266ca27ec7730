//! Reading through to an origin.

mod bad_origins;
mod blocks;
mod copies;
mod freshness;
mod model;
mod parquet;
mod requests;
mod stores;
mod web;

use bytes::Bytes;
use reqwest::blocking::Response;

use crate::support::{Terrace, body, header, two_tiers};
use web::Web;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// The tests' block size, which keeps their objects small.
const BLOCK: usize = 64 * KIB;

/// Memory over disk in front of `web`, under the prefix `o/`. `keys` are the origin's own.
fn in_front_of(web: &Web, keys: &str) -> Terrace {
    Terrace::start(&(two_tiers("inclusive", "8MiB", "256MiB") + &*web.section(keys)))
}

fn get(server: &Terrace, key: &str, headers: &[(&str, &str)]) -> Response {
    server.object("GET", key, headers).send().unwrap()
}

/// The bytes `range` of `key`, which must come as a 206.
#[track_caller]
fn part(server: &Terrace, key: &str, range: std::ops::Range<usize>) -> Bytes {
    let response =
        get(server, key, &[("range", &format!("bytes={}-{}", range.start, range.end - 1))]);
    assert_eq!(response.status(), 206, "{}", response.text().unwrap());
    response.bytes().unwrap()
}

#[test]
fn a_miss_is_fetched_once_into_every_tier_and_stays_under_the_prefix() {
    let (origin, large) = (Terrace::standard(), body(1, 6 << 20));
    origin.put("images/a", large.clone());
    origin.put("secret", "v");
    let section = format!(
        "[[origin]]\nkey_prefix = 'img/'\nurl = '{}'\nttl = '1h'",
        origin.url("/v1/objects/images/")
    );
    let server = Terrace::start(&(two_tiers("inclusive", "64MiB", "64MiB") + section.as_str()));
    assert!(server.get("img/a") == Some(("origin".into(), large.clone())));
    server.admin("drain");
    for tier in ["ram", "disk"] {
        let response =
            server.object("GET", "img/a", &[("x-terrace-providers", tier)]).send().unwrap();
        assert!(
            header(&response, "x-terrace-tier") == Some(tier)
                && header(&response, "x-terrace-ttl").is_some()
        );
        assert!(response.bytes().unwrap() == large);
    }
    assert_eq!((server.read("img/..%2Fsecret"), server.read("img/absent")), (None, None));
    assert_eq!(origin.metric("terrace_reads_total", &[]), 2.0);
}
