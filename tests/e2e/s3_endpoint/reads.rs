//! What is served from the cache, for how long, and what never is.

use std::fs;

use super::relay::Relay;
use super::{Call, Endpoint, direct};
use crate::support::stores::ObjectStore;
use crate::support::{body, eventually};

#[test]
#[ignore = "needs moto; run tests/run"]
fn fresh_hits_need_no_upstream_and_the_rest_fail_with_a_code_that_sdks_retry() {
    let store = ObjectStore::moto();
    let relay = Relay::before(&store);
    let endpoint = Endpoint::start(&relay.url, store.keys, "ttl = '1h'\nblock_size = '64KiB'");
    let s3 = &endpoint.client;
    let key = "a b+c//é?%2F";
    let data = body(1, 300_000);
    direct(&store).put(key, &data);
    let etag = endpoint.warm(key).headers["etag"].clone();

    for uncached in [
        Call::new("GET", "/cache/k?versionId=null"),
        Call::new("GET", "/cache/k?partNumber=1"),
        Call::new("GET", "/cache/k?unheard-of=1"),
        Call::object("GET", "k")
            .header("x-amz-server-side-encryption-customer-algorithm", "AES256"),
        Call::object("GET", "k").header("x-amz-expected-bucket-owner", "123456789012"),
        Call::object("GET", "k").header("range", "bytes=0-0,2-2"),
    ] {
        s3.put("k", "value");
        endpoint.warm("k");
        let before = relay.requests();
        assert!(!s3.send(uncached.clone()).is_hit(), "{uncached:?}");
        assert_eq!(relay.requests(), before + 1, "{uncached:?}");
    }

    relay.go_down();
    let get = |name, value: &str| s3.send(Call::object("GET", key).header(name, value));
    assert!(s3.get(key).body == data);
    assert!(get("range", "bytes=65000-140000").body == data[65_000..=140_000]);
    assert_eq!(get("if-none-match", &etag).status, 304);
    assert_eq!(get("if-match", "\"other\"").outcome(), "PreconditionFailed");
    assert_eq!(get("range", "bytes=300000-").outcome(), "InvalidRange");
    assert_eq!(s3.send(Call::object("HEAD", key)).headers["content-length"], "300000");
    for call in
        [Call::object("GET", "cold"), Call::new("GET", "/cache"), Call::object("PUT", "new")]
    {
        let reply = s3.send(call);
        assert_eq!((reply.status, &*reply.outcome()), (503, "ServiceUnavailable"));
    }

    let server = &endpoint.server;
    let failed_listings = [("operation", "ListObjects"), ("result", "failed")];
    assert_eq!(server.metric("terrace_s3_requests_total", &failed_listings), 1.0);
    let spared_bytes = 2 * 300_000 + 75_001 + 6 * "value".len();
    let stats = server.json("/v1/stats");
    assert_eq!(
        (&stats["s3"]["spared_requests"], &stats["s3"]["spared_bytes"]),
        (&13.into(), &spared_bytes.into())
    );
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_change_behind_its_back_shows_after_ttl_and_a_stale_copy_outlasts_the_upstream_if_allowed() {
    let store = ObjectStore::moto();
    let relay = Relay::before(&store);
    let strict = Endpoint::start(&relay.url, store.keys, "ttl = '300ms'");
    let lenient = Endpoint::start(&relay.url, store.keys, "ttl = '300ms'\nstale_if_error = '1h'");
    // The body stays the same, and so does the ETag. The object's own lifetime is for browsers.
    for colour in ["red", "blue"] {
        let put = Call::object("PUT", "k").header("cache-control", "max-age=86400").body("value");
        direct(&store).send(put.header("x-amz-meta-colour", colour));
        for endpoint in [&strict, &lenient] {
            eventually("the metadata shows", || {
                endpoint.client.get("k").headers["x-amz-meta-colour"] == colour
            });
            endpoint.drain();
        }
    }
    relay.go_down();
    eventually("the strict copy is stale", || strict.client.get("k").status == 503);
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert_eq!(lenient.client.get("k").outcome(), "value");
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn other_front_ends_read_and_drop_its_objects_but_store_none() {
    let store = ObjectStore::moto();
    let endpoint = Endpoint::before(&store, "ttl = '1h'");
    let server = &endpoint.server;
    let upstream = direct(&store);
    upstream.put("k", "old");
    upstream.send(Call::new("PUT", "/other"));
    upstream.send(Call::new("PUT", "/other/k").body("hidden"));
    assert_eq!(server.read("s3/cache/k").unwrap(), "old");
    for beyond in ["s3/other/k", "s3/cache/", "s3%2Fcache%2F..%2Fother%2Fk"] {
        assert_eq!(server.read(beyond), None, "{beyond}");
    }
    let rebound = server.object("GET", "s3/cache/k", &[("host", "rebound.test")]);
    assert_eq!(rebound.send().unwrap().status(), 403);
    for method in ["PUT", "PATCH"] {
        let planted = server.object(method, "s3/cache/k", &[("x-terrace-ttl", "never")]);
        assert_eq!(planted.send().unwrap().status(), 409);
    }

    endpoint.warm("k");
    upstream.put("k", "new");
    assert_eq!(endpoint.client.get("k").outcome(), "old");
    assert_eq!(server.object("DELETE", "s3/cache/k", &[]).send().unwrap().status(), 204);
    assert_eq!(endpoint.client.get("k").outcome(), "new");

    endpoint.warm("k");
    upstream.put("k", "listed");
    let listed = upstream.get("k").headers["etag"].clone();
    let pinned = endpoint.client.send(Call::object("GET", "k").header("if-match", listed));
    assert_eq!([pinned.outcome(), endpoint.client.get("k").outcome()], ["listed"; 2]);

    // A reload applies `buckets`. It leaves `key_prefix`, and the section's removal, to a restart.
    let path = server.path("terrace.toml");
    let config = fs::read_to_string(&path).unwrap();
    let widened = config.replace("['cache']", "['cache', 'oth*']\nkey_prefix = 'moved/'");
    for text in [&widened, config.split("[s3]").next().unwrap()] {
        fs::write(&path, text).unwrap();
        let notices = server.request("POST", "/v1/admin/reload").send().unwrap().text().unwrap();
        assert!(notices.contains("needs a restart") && !notices.contains("s3.ttl"), "{notices}");
        assert_eq!(endpoint.client.send(Call::new("GET", "/other/k")).outcome(), "hidden");
        assert_eq!(server.read("s3/other/k").unwrap(), "hidden");
    }
}
