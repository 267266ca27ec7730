//! S3 and Swift.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace::tiers::blob::Blobs;
use terrace::tiers::provider_contract;
use terrace::tiers::testing::Bench;

use super::proxy::{Proxy, Request};
use super::{IdleCloses, REFUSED, SEED, every_acknowledged_write_lands};
use crate::blob_stores::{s3_at, swift_at};
use crate::support::stores::ObjectStore;
use crate::support::{PATIENCE, Terrace, body, client, eventually, header};

const SYNC: &[(&str, &str)] = &[("x-terrace-sync", "all")];

/// Throttles, loses replies and gives short pages, and for S3 empty ones. No request meets two
/// faults in a row. It refuses one key until the flag is cleared.
fn unreliable(store: &ObjectStore) -> (Proxy, Arc<AtomicBool>) {
    let is_refusing = Arc::new(AtomicBool::new(true));
    let refuses = Arc::clone(&is_refusing);
    let state = Mutex::new((SmallRng::seed_from_u64(SEED), HashSet::new()));
    let proxy = Proxy::http(&store.url, move |request| {
        if request.target.ends_with(REFUSED) && refuses.load(SeqCst) {
            return request.refuse(403, "AccessDenied");
        }
        let draw = {
            let (random, just_failed) = &mut *state.lock().unwrap();
            let name = format!("{} {}", request.method, request.target);
            let is_spared = just_failed.remove(&name) || request.target.contains("/auth/");
            let draw = random.random_range(if is_spared { 2..100 } else { 0..100 });
            just_failed.extend((draw < 2).then_some(name));
            draw
        };
        // The token of an empty page stands for the token that led to it.
        let token = request.take_parameter("continuation-token").unwrap_or_default();
        if draw > 75 && token.is_empty() && request.target.contains("list-type") {
            let more = "<IsTruncated>true</IsTruncated><NextContinuationToken>start</NextContinuationToken>";
            return request.reply(200, &format!("<ListBucketResult>{more}</ListBucketResult>"));
        } else if !matches!(&*token, "" | "start") {
            request.target += &format!("&continuation-token={token}");
        }
        for name in ["max-keys", "limit"] {
            if let Some(limit) = request.take_parameter(name) {
                request.target +=
                    &format!("&{name}={}", limit.parse::<u32>().unwrap().min(draw + 1));
            }
        }
        match draw {
            0 => request.refuse(503, "SlowDown"),
            1 => request.forward()[..0].into(),
            _ => request.forward(),
        }
    });
    (proxy, is_refusing)
}

fn check(store: &ObjectStore, provider: &str, open: fn(&ObjectStore, &str, &Bench) -> Blobs) {
    let (proxy, is_refusing) = unreliable(store);
    let url = proxy.within(&store.url);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        provider_contract!(in_turn async |bench: &Bench| (IdleCloses::new(open(store, &url, bench), &proxy), ()));
    });
    every_acknowledged_write_lands(provider, &proxy, || is_refusing.store(false, SeqCst));
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn s3_keeps_the_contract_and_every_write_through_faults() {
    let store = ObjectStore::moto();
    check(&store, &store.provider("far", 0), s3_at);
}

#[test]
#[ignore = "needs Swift; run tests/run"]
fn swift_keeps_the_contract_and_every_write_through_faults_and_leaves_no_segments() {
    let store = ObjectStore::swift();
    let provider = format!(
        "[[provider]]\ntype = 'swift'\nquality = 0\nauth_url = '{}/auth/v1.0'\nuser = 'test:tester'\n\
         key = 'testing'\ncontainer = 'cache'\ntimeout = 60\n",
        store.url
    );
    check(&store, &provider, swift_at);

    // The second segment is refused once the first is stored. The listing is forbidden too.
    let first = Arc::new((Mutex::new(None::<Request>), Condvar::new()));
    let seen = Arc::clone(&first);
    let proxy = Proxy::http(&store.url, move |request| {
        let is_segment = request.method == "PUT" && request.target.contains("/segments/");
        if is_segment && request.target.ends_with("/1") {
            drop(
                seen.1
                    .wait_timeout_while(seen.0.lock().unwrap(), PATIENCE, |first| first.is_none()),
            );
            return request.reply(403, "");
        } else if request.target.contains("format=json") {
            return request.reply(403, "");
        }
        let reply = request.forward();
        if is_segment {
            assert!(reply.starts_with(b"HTTP/1.1 201"));
            *seen.0.lock().unwrap() = Some(request.as_head());
            seen.1.notify_all();
        }
        reply
    });
    let server = Terrace::start(&proxy.within(&provider));
    assert_eq!(
        server.object("PUT", "large", &[]).body(body(1, 17 << 20)).send().unwrap().status(),
        503
    );
    let segment = first.0.lock().unwrap().take().unwrap();
    eventually("the segment is removed", || segment.forward().starts_with(b"HTTP/1.1 404"));
    server.put("small", "v");
}

/// A server whose only provider is the bucket behind `answer`, and the requests that it makes
/// beside its probe.
fn behind(
    store: &ObjectStore,
    keys: &str,
    answer: impl Fn(&mut Request) -> Vec<u8> + Send + Sync + 'static,
) -> (Terrace, impl Fn() -> Vec<String>) {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = Arc::clone(&seen);
    let proxy = Proxy::http(&store.url, move |request| {
        let line = format!("{} {}", request.method, request.header("range"));
        record.lock().unwrap().extend((!request.target.ends_with("probe")).then_some(line));
        answer(request)
    });
    let server = Terrace::start(&proxy.within(&(store.provider("s3", 1) + keys)));
    (server, move || std::mem::take(&mut *seen.lock().unwrap()))
}

fn status(server: &Terrace, method: &str, key: &str, headers: &[(&str, &str)]) -> u16 {
    server.object(method, key, headers).send().unwrap().status().as_u16()
}

fn plant(store: &ObjectStore, key: &str, body: impl Into<reqwest::blocking::Body>) {
    let request = client().put(format!("{}/cache/{key}", store.url)).body(body);
    request.header("x-amz-acl", "public-read").send().unwrap().error_for_status().unwrap();
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn s3_services_that_differ_from_aws_are_understood() {
    let store = ObjectStore::moto();
    let (server, _) = behind(&store, "", |request| {
        let tag = request.header("if-match").to_owned();
        if tag.contains('"') {
            return request.refuse(412, "PreconditionFailed");
        }
        request.remove_header("if-match");
        if request.target.ends_with("/packed")
            && request.method != "PUT"
            && request.header("accept-encoding") != "gzip"
        {
            let reply = request.forward();
            let unpacked = "HTTP/1.1 200 -\r\ntransfer-encoding: chunked\r\n\r\n";
            let rest = if request.method == "GET" { "1\r\nx\r\n0\r\n\r\n" } else { "" };
            return if reply.starts_with(b"HTTP/1.1 200") {
                format!("{unpacked}{rest}").into()
            } else {
                reply
            };
        }
        request.remove_header("range");
        request.forward()
    });
    for value in ["one", "two", "three"] {
        server.put("k", value);
        assert_eq!(server.read("k").unwrap(), value);
    }
    server.put("packed", "as stored");
    assert_eq!(server.read("packed").unwrap(), "as stored");
    assert_eq!(status(&server, "DELETE", "packed", SYNC), 204);
    assert_eq!(server.read("packed"), None);

    let large = body(1, 9 << 20);
    server.put("video/SlowDown.mp4", large.clone());
    let part = server.object("GET", "video/SlowDown.mp4", &[("range", "bytes=8388600-8388699")]);
    assert_eq!(part.send().unwrap().bytes().unwrap(), large.slice(8_388_600..8_388_700));
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn s3_refusals_fail_only_what_they_concern() {
    let store = ObjectStore::moto();
    ["cold", "warm", "logs//x"].into_iter().for_each(|key| plant(&store, key, "v"));
    let (server, _) = behind(&store, "layout = 'raw'\nsweep_interval = 1", |request| {
        match (&*request.method, request.target.trim_start_matches("/cache/")) {
            ("GET", "cold") => request.refuse(403, "InvalidObjectState"),
            ("DELETE", "warm") => request.refuse(403, "AccessDenied"),
            _ => request.forward(),
        }
    });
    assert!(server.log().contains("overwrites or deletes other programs' objects"));
    for _ in 0..5 {
        let miss = server.object("GET", "cold", &[]).send().unwrap();
        assert_eq!(header(&miss, "x-terrace-degraded"), Some("s3"));
    }
    assert_eq!(server.read("warm").unwrap(), "v");
    assert!(!server.log().contains("answers again"), "the breaker opened");
    assert_eq!(status(&server, "DELETE", "warm", SYNC), 503);
    assert_eq!(status(&server, "PUT", "zz", &[("x-terrace-ttl", "1")]), 201);
    let listing = || client().get(format!("{}/cache", store.url)).send().unwrap().text().unwrap();
    eventually("the sweep gets past the foreign name", || !listing().contains("<Key>zz<"));

    let (server, _) = behind(&store, "layout = 'raw'", |request| match request.forward() {
        reply if reply.starts_with(b"HTTP/1.1 404") || request.target.contains("list-type") => {
            request.refuse(403, "AccessDenied")
        }
        reply => reply,
    });
    let miss = server.object("GET", "new", &[]).send().unwrap();
    assert_eq!((miss.status().as_u16(), header(&miss, "x-terrace-degraded")), (404, None));
    server.put("new", "without ListBucket");
    assert_eq!(server.read("new").unwrap(), "without ListBucket");
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_raw_range_or_page_is_one_request_and_parts_go_side_by_side() {
    let store = ObjectStore::moto();
    (0..5).for_each(|n| plant(&store, &format!("data/{n}"), body(n, 100_000)));
    let (server, requests) =
        behind(&store, "layout = 'raw'\nread_only = true", |request| request.forward());
    let footer = server.object("GET", "data/1", &[("range", "bytes=-8")]).send().unwrap();
    assert_eq!(footer.bytes().unwrap(), body(1, 100_000).slice(99_992..));
    assert_eq!(requests(), ["GET bytes=-8"]);
    assert_eq!(server.json("/v1/objects")["objects"].as_array().unwrap().len(), 5);
    assert_eq!(requests(), ["GET ", "GET "], "one page of plain names, and one of hashed ones");

    let arrived = (Mutex::new(0), Condvar::new());
    let (server, _) = behind(&store, "", move |request| {
        if request.target.contains("partNumber") {
            *arrived.0.lock().unwrap() += 1;
            arrived.1.notify_all();
            let waited =
                arrived.1.wait_timeout_while(arrived.0.lock().unwrap(), PATIENCE, |n| *n < 2);
            if waited.unwrap().1.timed_out() {
                return request.refuse(400, "OnePartAtATime");
            }
        }
        request.forward()
    });
    server.put("large", body(1, 9 << 20));
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn the_provider_assumes_a_profiles_role_and_keeps_to_its_own_endpoint() {
    let store = ObjectStore::moto();
    let proxy = Proxy::http(&store.url, |request| match request.header("x-amz-security-token") {
        "" => request.refuse(403, "InvalidAccessKeyId"),
        _ => request.forward(),
    });
    let elsewhere = Proxy::http(&store.url, |request| request.refuse(404, "NoSuchBucket"));
    let dir = tempfile::tempdir().unwrap();
    let profiles = "[profile base]\naws_access_key_id = test\naws_secret_access_key = test\n\
                    [profile cache]\nrole_arn = arn:aws:iam::123456789012:role/cache\nsource_profile = base";
    std::fs::write(dir.path().join("profiles"), profiles).unwrap();
    let variables = format!(
        "export AWS_CONFIG_FILE=profiles AWS_SHARED_CREDENTIALS_FILE=/dev/null AWS_EC2_METADATA_DISABLED=true \
         AWS_ENDPOINT_URL_STS={} AWS_ENDPOINT_URL_S3=http://{}",
        store.url, elsewhere.address
    );
    let config = format!(
        "[[provider]]\ntype = 's3'\nbucket = 'cache'\nprofile = 'cache'\ntimeout = 60\nendpoint = 'http://{}'",
        proxy.address
    );
    let server = Terrace::start_after(&variables, dir, &config);
    server.put("k", "v");
    assert_eq!(server.read("k").unwrap(), "v");
}
