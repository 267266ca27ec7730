//! The object routes.

use std::collections::BTreeSet;

use serde_json::json;

use crate::support::{Raw, Terrace, body, eventually, header};

#[test]
fn an_object_round_trips_with_its_headers_from_every_tier() {
    let server = Terrace::standard();
    let meta = "m".repeat(4096);
    let stored =
        [("x-terrace-meta", &*meta), ("content-type", "text/x-c"), ("content-encoding", "gzip")];
    let put = server
        .object("PUT", "a/b.c", &stored)
        .header("x-terrace-ttl", "1h")
        .body("hello")
        .send()
        .unwrap();
    assert_eq!(put.status(), 201);
    for (method, tier) in [("GET", "ram"), ("HEAD", "ram"), ("GET", "disk"), ("HEAD", "disk")] {
        let response =
            server.object(method, "a/b.c", &[("x-terrace-providers", tier)]).send().unwrap();
        let expected = [
            ("x-terrace-tier", tier),
            ("content-length", "5"),
            ("etag", header(&put, "etag").unwrap()),
        ];
        for (name, value) in stored.into_iter().chain(expected) {
            assert_eq!(header(&response, name), Some(value), "{method} from {tier}");
        }
        assert!(
            (3500..=3600)
                .contains(&header(&response, "x-terrace-ttl").unwrap().parse::<u32>().unwrap())
        );
        assert_eq!(response.text().unwrap(), if method == "GET" { "hello" } else { "" });
    }
    for _ in 0..2 {
        assert_eq!(server.object("DELETE", "a/b.c", &[]).send().unwrap().status(), 204);
        assert_eq!(server.read("a/b.c"), None);
    }
}

#[test]
fn awkward_keys_and_empty_bodies_round_trip_and_stay_distinct() {
    let mut server = Terrace::standard();
    let (long, long_binary) = ("k".repeat(4096), "%FF".repeat(4096));
    let keys = [
        "b",
        "a/../b",
        "a//b",
        "a/b",
        "a%252Fb",
        "%2F",
        "%00",
        "+",
        "%20",
        "%FF%FE",
        "..",
        ".",
        "../../x",
        &long,
        &long_binary,
    ];
    let mut raw = Raw::connect(&server);
    for (n, key) in keys.iter().enumerate() {
        assert_eq!(raw.call("PUT", key, "", &"x".repeat(n)).0, 201, "{key}");
    }
    server.stop("KILL");
    server.restart();
    let mut raw = Raw::connect(&server);
    for (n, key) in keys.iter().enumerate() {
        assert_eq!(raw.call("GET", key, "", ""), (200, "x".repeat(n)), "{key}");
    }
    let listing = server.json("/v1/objects");
    assert_eq!(listing["objects"].as_array().unwrap().len(), keys.len());
    for object in listing["objects"].as_array().unwrap() {
        assert_eq!(
            raw.call("GET", object["path"].as_str().unwrap(), "", "").1.len(),
            object["size"]
        );
    }
}

#[test]
fn ranges_follow_the_rfc_in_every_tier() {
    let server = Terrace::standard();
    for (tier, size) in [("ram", 1000), ("disk", 1000), ("disk", 3_000_000)] {
        let whole = body(1, size);
        server.put("k", whole.clone());
        let get = |range| {
            server
                .object("GET", "k", &[("x-terrace-providers", tier), ("range", range)])
                .send()
                .unwrap()
        };
        for (range, part) in [
            ("bytes=0-0", 0..1),
            ("bytes=10-", 10..size),
            ("bytes=-7", size - 7..size),
            ("bytes=5-99999999999999999999", 5..size),
        ] {
            let (response, expected) =
                (get(range), format!("bytes {}-{}/{size}", part.start, part.end - 1));
            assert_eq!(
                (response.status().as_u16(), header(&response, "content-range")),
                (206, Some(&*expected))
            );
            assert!(response.bytes().unwrap() == whole.slice(part));
        }
        for range in ["bytes=3000000-", "bytes=-0"] {
            let (response, expected) = (get(range), format!("bytes */{size}"));
            assert_eq!(
                (response.status().as_u16(), header(&response, "content-range")),
                (416, Some(&*expected))
            );
        }
        for ignored in ["bytes=5-1", "lines=1-2", "bytes=0-1,5-6", "bytes=x"] {
            let response = get(ignored);
            assert!(response.status() == 200 && response.bytes().unwrap() == whole, "{ignored}");
        }
    }
}

#[test]
fn conditions_follow_the_rfc() {
    let server = Terrace::standard();
    let status = |method, headers: &[(&str, &str)]| {
        server.object(method, "k", headers).body("one").send().unwrap().status()
    };
    assert_eq!(status("PUT", &[("if-match", "*")]), 412);
    assert_eq!(status("PUT", &[("if-none-match", "*")]), 201);
    let stored = server.object("HEAD", "k", &[]).send().unwrap();
    let (etag, date) =
        (header(&stored, "etag").unwrap(), header(&stored, "last-modified").unwrap());
    let (weak, other, past) =
        (&*format!("\"x\", W/{etag}"), "\"0123456789abcdef\"", "Thu, 01 Jan 2015 00:00:00 GMT");
    for (method, headers, expected) in [
        ("GET", &[("if-none-match", weak)][..], 304),
        ("GET", &[("if-none-match", other), ("if-modified-since", date)], 200),
        ("GET", &[("if-modified-since", date)], 304),
        ("GET", &[("if-modified-since", past)], 200),
        ("GET", &[("if-match", weak)], 412),
        ("GET", &[("if-match", etag), ("if-unmodified-since", past)], 200),
        ("GET", &[("if-unmodified-since", past)], 412),
        ("GET", &[("range", "bytes=1-"), ("if-range", etag)], 206),
        ("GET", &[("range", "bytes=1-"), ("if-range", other)], 200),
        ("PUT", &[("if-none-match", "*")], 412),
        ("PUT", &[("if-match", other)], 412),
        ("PUT", &[("if-match", etag)], 201),
        ("DELETE", &[("if-match", other)], 412),
        ("DELETE", &[("if-match", etag)], 204),
    ] {
        assert_eq!(status(method, headers), expected, "{method} {headers:?}");
    }
}

#[test]
fn patch_changes_the_expiry_of_every_copy() {
    let mut server = Terrace::standard();
    let patch = |server: &Terrace, ttl| {
        server.object("PATCH", "k", &[("x-terrace-ttl", ttl)]).send().unwrap().status()
    };
    let hours_left = |server: &Terrace, tier| {
        let response = server.object("HEAD", "k", &[("x-terrace-providers", tier)]).send().unwrap();
        assert_eq!(response.status(), 200);
        header(&response, "x-terrace-ttl").map(|ttl| ttl.parse::<u32>().unwrap().div_ceil(3600))
    };
    assert_eq!(patch(&server, "5"), 404);
    server.put("k", "v");
    for (ttl, expected) in [("7200", Some(2)), ("never", None), ("5h", Some(5))] {
        assert_eq!(patch(&server, ttl), 204);
        assert_eq!([hours_left(&server, "ram"), hours_left(&server, "disk")], [expected; 2]);
    }
    server.stop("KILL");
    server.restart();
    assert_eq!(hours_left(&server, "disk"), Some(5));
    assert_eq!(patch(&server, "1ms"), 204);
    eventually("it has expired", || server.read("k").is_none());
}

#[test]
fn a_chunked_upload_after_100_continue_is_stored() {
    let server = Terrace::standard();
    let mut raw = Raw::connect(&server);
    raw.head("PUT", "k", "Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n");
    assert_eq!(raw.response().0, 100);
    raw.write("3\r\nabc\r\n2\r\nde\r\n0\r\n\r\n");
    assert_eq!(raw.response().0, 201);
    assert_eq!(raw.call("GET", "k", "", ""), (200, "abcde".into()));
}

#[test]
fn a_listing_pages_through_all_tiers_and_gives_each_key_once() {
    let server = Terrace::standard();
    for n in 0..60 {
        let providers = ["ram", "disk", "ram,disk"][n % 3];
        let put =
            server.object("PUT", &format!("p{}/{n}", n % 2), &[("x-terrace-providers", providers)]);
        assert_eq!(put.body("v").send().unwrap().status(), 201);
    }
    let (mut keys, mut cursor) = (BTreeSet::new(), Some(String::new()));
    while let Some(from) = cursor {
        let page = server.json(&format!("/v1/objects?prefix=p1%2F&limit=7&cursor={from}"));
        let objects = page["objects"].as_array().unwrap();
        assert!(
            objects.len() <= 7
                && objects.iter().all(|o| keys.insert(o["key"].as_str().unwrap().to_owned()))
        );
        cursor = page["cursor"].as_str().map(String::from);
    }
    assert_eq!(keys, (1..60).step_by(2).map(|n| format!("p1/{n}")).collect());
}

#[test]
fn explain_stats_and_health_describe_the_cache() {
    let server = Terrace::standard();
    server.put("k", "v");
    server.admin("evict/k?provider=ram");
    let plan = server.json("/v1/explain/k?probe=1");
    assert_eq!((&plan["policy"], &plan["order"]), (&json!("inclusive"), &json!(["ram", "disk"])));
    let ram = json!({ "name": "ram", "quality": 2, "provider": "ram", "verdict": "RW", "present": false });
    assert_eq!((&plan["tiers"][0], &plan["tiers"][1]["present"]), (&ram, &json!(true)));
    assert_eq!(server.json("/v1/stats")["hit_ratio"], json!(null));
    assert!(server.read("k").is_some() && server.read("absent").is_none());
    assert_eq!(server.json("/v1/stats")["hit_ratio"], 0.5);
    for path in ["/healthz", "/readyz"] {
        assert_eq!(server.request("GET", path).send().unwrap().status(), 200);
    }
    let text = server.request("GET", "/metrics").send().unwrap().text().unwrap();
    let tier =
        "reads_total bytes objects capacity_bytes up evictions_total corrupt_total read_seconds";
    let others = ["oracle_verdicts_total", "copies_total", "http_requests_total"].map(String::from);
    for name in tier.split(' ').map(|name| format!("tier_{name}")).chain(others) {
        assert!(text.contains(&format!("# HELP terrace_{name} ")), "{name}");
    }
}
