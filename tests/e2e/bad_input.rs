//! Requests that must be refused, clearly and with nothing lost.

use crate::support::{Raw, Terrace, body, header, two_tiers};

#[test]
fn each_mistake_is_named_and_the_connection_and_object_are_kept() {
    let server = Terrace::start(&format!(
        "http.max_object_size = 100000\n{}",
        two_tiers("inclusive", "8MiB", "64MiB")
    ));
    let mut raw = Raw::connect(&server);
    assert_eq!(raw.call("PUT", "k", "", "old").0, 201);
    let (long_key, long_meta) =
        ("k".repeat(4097), format!("X-Terrace-Meta: {}\r\n", "m".repeat(4097)));
    for (method, key, headers, status, cause) in [
        ("PUT", "k", "X-Terrace-TTL: soon\r\n", 400, "X-Terrace-TTL"),
        ("PUT", "k", "X-Terrace-TTL: -1\r\n", 400, "X-Terrace-TTL"),
        ("PUT", "k", "X-Terrace-TTL: 0\r\n", 400, "X-Terrace-TTL"),
        ("PUT", "k", "X-Terrace-TTL: NaN\r\n", 400, "X-Terrace-TTL"),
        ("PUT", "k", &long_meta, 400, "X-Terrace-Meta is 4097 bytes"),
        ("PUT", "k", "X-Terrace-Meta: é\r\n", 400, "printable ASCII"),
        ("PUT", "k", "X-Terrace-Sync: some\r\n", 400, "X-Terrace-Sync"),
        ("PUT", "k", "X-Terrace-Providers: rom\r\n", 400, "ram, disk"),
        ("PUT", "k", "Content-Range: bytes 0-1/9\r\n", 400, "whole object"),
        ("PUT", &long_key, "", 400, "4096"),
        ("PUT", "", "", 400, "1 to 4096"),
        ("PUT", "100%", "", 400, "%25"),
        ("PATCH", "k", "", 400, "X-Terrace-TTL"),
        ("POST", "k", "", 405, "PUT"),
        ("GET", "absent", "", 404, "no tier"),
    ] {
        let (got, problem) = raw.call(method, key, headers, &"x".repeat(90_000));
        assert!(got == status && problem.contains(cause), "{method} {headers}: {problem}");
    }
    let (status, problem) = raw.call("PUT", "k", "", &"x".repeat(100_001));
    assert!(status == 413 && problem.contains("100000"), "{problem}");
    assert_eq!(raw.call("GET", "k", "", ""), (200, "old".into()));

    let chunked = reqwest::blocking::Body::new(std::io::Cursor::new(body(1, 100_001)));
    assert_eq!(server.object("PUT", "k", &[]).body(chunked).send().unwrap().status(), 413);
    for query in ["limit=0", "limit=x", "cursor=!", "cursor=_w"] {
        let response = server.request("GET", &format!("/v1/objects?{query}")).send().unwrap();
        assert_eq!(
            (response.status().as_u16(), header(&response, "content-type")),
            (400, Some("application/problem+json"))
        );
    }
}

#[test]
fn an_upload_cut_short_stores_nothing_and_leaves_the_old_version() {
    let server = Terrace::standard();
    server.put("k", "old");
    for (headers, sent) in [
        ("Content-Length: 10\r\n", "new".into()),
        ("Content-Length: 9000000\r\n", "x".repeat(6_000_000)),
        ("Transfer-Encoding: chunked\r\n", "3\r\nnew\r\n".into()),
        ("Transfer-Encoding: chunked\r\n", "3\r\nnew\r\nnot a size\r\n".into()),
    ] {
        let mut raw = Raw::connect(&server);
        raw.head("PUT", "k", headers);
        raw.write(sent);
        raw.hang_up();
        server.admin("drain");
        assert_eq!(server.read("k").unwrap(), "old", "{headers}");
    }
    assert_eq!(server.metric("terrace_writes_total", &[]), 1.0);
}

#[test]
fn a_full_store_answers_507_and_keeps_what_it_has() {
    let server = Terrace::start(
        "[[provider]]\nname = 'ram'\ntype = 'memory'\ncapacity = 80000\neviction = 'none'",
    );
    let put = |n: u64| {
        server.object("PUT", &n.to_string(), &[]).body(body(n, 9000)).send().unwrap().status()
    };
    assert_eq!((0..9).map(put).collect::<Vec<_>>(), [201, 201, 201, 201, 201, 201, 201, 201, 507]);
    (0..8).for_each(|n| assert_eq!(server.read(&n.to_string()), Some(body(n, 9000))));
}
