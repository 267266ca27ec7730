//! Which requests a read costs the origin, and what becomes of the blocks.

use std::sync::{Arc, Condvar, Mutex};

use super::web::{Reply, Web, tagged};
use super::{BLOCK, KIB, MIB, get, in_front_of, part};
use crate::support::{PATIENCE, Terrace, body, header, two_tiers};

fn span(first: usize, end: usize) -> String {
    format!("{}-{}", first * BLOCK, end * BLOCK - 1)
}

#[test]
fn a_range_costs_one_request_for_its_missing_blocks_and_then_none() {
    let data = body(1, 20 * BLOCK + 5);
    let web = Web::serving(tagged(&data, "1"));
    let server = in_front_of(&web, "");
    let read = |range: std::ops::Range<usize>| {
        assert!(part(&server, "o/a", range.clone()) == data[range]);
        let mut asked = web.take_ranges();
        asked.sort();
        asked
    };
    assert_eq!(read(4 * BLOCK + 1..4 * BLOCK + 9), [span(4, 5)]);
    assert_eq!(read(2 * BLOCK + 7..8 * BLOCK - 1), [span(2, 4), span(5, 8)]);
    assert_eq!(read(2 * BLOCK..8 * BLOCK), [""; 0]);

    let tail = get(&server, "o/a", &[("range", "bytes=-3")]);
    assert_eq!(header(&tail, "x-terrace-tier"), Some("origin"));
    assert_eq!(header(&tail, "etag"), Some("\"1\""));
    assert!(tail.bytes().unwrap() == data[data.len() - 3..]);
    assert_eq!(web.take_sent(), 6 * BLOCK + 5);
    assert!(server.read("o/a").unwrap() == data);
    assert_eq!(web.take_sent(), 14 * BLOCK);

    server.admin("drain");
    let origin = &server.json("/v1/explain/o/a")["origin"];
    assert_eq!((&origin["blocks"], &origin["blocks_held"]), (&21.into(), &21.into()));
    assert_eq!(server.metric("terrace_origin_fetched_bytes_total", &[]), data.len() as f64);
    assert!(server.metric("terrace_origin_served_bytes_total", &[]) > 1.5 * data.len() as f64);
}

#[test]
fn a_cold_read_of_any_shape_is_one_request() {
    let web = Web::start(|request| {
        let size = request.path.split(['/', '?']).nth(2).unwrap().parse().unwrap();
        tagged(&body(1, size), "1").fitted_to(request)
    });
    let server = in_front_of(&web, "");
    for size in [1, BLOCK, BLOCK + 1, 3 * BLOCK + 10] {
        let data = body(1, size);
        let ranges = [("0-", 0..size), ("-100", size.saturating_sub(100)..size), ("0-0", 0..1)];
        for (range, bytes) in ranges {
            for _ in 0..2 {
                let key = format!("o/{size}?{range}");
                let response = get(&server, &key, &[("range", &format!("bytes={range}"))]);
                assert_eq!(response.status(), 206);
                assert!(response.bytes().unwrap() == data[bytes.clone()], "{key}");
            }
            assert_eq!(web.take_asked().len(), 1, "{size} {range}");
            assert!(web.take_sent() < bytes.len() + BLOCK, "{size} {range}");
        }
    }
}

#[test]
fn a_head_an_empty_object_and_a_range_beyond_the_end_cost_no_bytes() {
    let data = body(1, 3 * BLOCK);
    let web = Web::serving(tagged(&data, "1"));
    let server = in_front_of(&web, "");
    for _ in 0..2 {
        let head = server.object("HEAD", "o/a", &[]).send().unwrap();
        assert_eq!(header(&head, "content-length"), Some(&*data.len().to_string()));
    }
    assert_eq!(get(&server, "o/a", &[("if-none-match", "\"1\"")]).status(), 304);
    assert_eq!(web.take_ranges(), ["HEAD"]);
    let beyond = get(&server, "o/b", &[("range", &format!("bytes={}-", 9 * BLOCK))]);
    assert_eq!(beyond.status(), 416);
    assert_eq!(header(&beyond, "content-range"), Some(&*format!("bytes */{}", data.len())));
    assert_eq!(web.take_sent(), 0);
    assert!(server.read("o/a").unwrap() == data);

    web.serve(tagged(&"small".into(), "2"));
    server.object("HEAD", "o/small", &[]).send().unwrap();
    assert_eq!(server.read("o/small").unwrap(), "small");
    web.serve(tagged(&"".into(), "3"));
    assert_eq!(server.read("o/empty").unwrap(), "");
}

#[test]
fn concurrent_readers_share_every_fetch() {
    let data = body(1, 12 * MIB);
    let web = Web::serving(tagged(&data, "1"));
    let server = in_front_of(&web, "block_size = '1MiB'");
    std::thread::scope(|threads| {
        for _ in 0..6 {
            threads.spawn(|| assert!(server.read("o/a").unwrap() == data));
        }
    });
    assert_eq!(web.take_sent(), data.len());
}

#[test]
fn a_long_read_keeps_several_requests_in_flight() {
    let data = body(1, 24 * MIB);
    let object = tagged(&data, "1");
    let arrivals = Arc::new((Mutex::new(0), Condvar::new()));
    // No request after the first is answered until four of them have arrived.
    let web = Web::start(move |request| {
        if request.header("if-match").is_some() {
            let (count, arrived) = &*arrivals;
            *count.lock().unwrap() += 1;
            arrived.notify_all();
            let waited = arrived.wait_timeout_while(count.lock().unwrap(), PATIENCE, |n| *n < 4);
            if waited.unwrap().1.timed_out() {
                return Reply::new(400, "alone");
            }
        }
        object.clone().fitted_to(request)
    });
    let server = in_front_of(&web, "block_size = '1MiB'");
    assert!(part(&server, "o/a", 0..data.len()) == data);
    assert_eq!(web.take_asked().len(), 12);
}

#[test]
fn adjacent_ranges_are_read_ahead_and_scattered_ones_are_not() {
    let web = Web::serving(tagged(&body(1, 16 * MIB), "1"));
    let server = in_front_of(&web, "block_size = '1MiB'");
    for at in [0, 2, 4, 6, 8] {
        part(&server, "o/scattered", at * MIB..(at + 1) * MIB);
    }
    server.admin("drain");
    assert_eq!(web.take_sent(), 5 * MIB);
    for at in 0..5 {
        part(&server, "o/adjacent", at * MIB..(at + 1) * MIB);
    }
    server.admin("drain");
    assert!((6 * MIB..=7 * MIB).contains(&web.take_sent()));
}

#[test]
fn an_object_larger_than_every_tier_is_served_and_its_hot_blocks_are_cached() {
    let data = body(1, 6 * MIB);
    let web = Web::serving(tagged(&data, "1"));
    let tiers = two_tiers("cascade", "1MiB", "2MiB");
    let server =
        Terrace::start(&format!("[http]\nmax_object_size = '8KiB'\n{tiers}{}", web.section("")));
    assert!(server.read("o/a").unwrap() == data);
    server.admin("drain");
    part(&server, "o/a", 100..200);
    web.take_sent();
    assert!(part(&server, "o/a", 300..400) == data[300..400]);
    assert_eq!(web.take_sent(), 0);
}

#[test]
fn blocks_are_hidden_outlast_a_crash_and_end_with_their_manifest() {
    let data = body(1, 5 * BLOCK);
    let web = Web::serving(tagged(&data, "1"));
    let mut server = in_front_of(&web, "");
    server.read("o/a");
    server.admin("drain");
    server.stop("KILL");
    server.restart();
    assert!(server.get("o/a") == Some(("disk".into(), data.clone())));
    assert_eq!(web.take_sent(), data.len());

    let listed = serde_json::json!([{ "key": "o/a", "path": "o%2Fa", "size": data.len() }]);
    assert_eq!(server.json("/v1/objects")["objects"], listed);
    let block = "o/a.terrace-block-1.0000000000000000.000000000000";
    for method in ["GET", "PUT", "DELETE"] {
        assert_eq!(server.object(method, block, &[]).send().unwrap().status(), 400);
    }

    // The origin keeps its validator, so only a new generation shows the new bytes.
    let changed = body(2, 5 * BLOCK);
    web.serve(tagged(&changed, "1"));
    server.admin("drain");
    assert_eq!(server.object("DELETE", "o/a", &[]).send().unwrap().status(), 204);
    server.admin("drain");
    assert_eq!(server.metric("terrace_tier_objects", &[]), 0.0);
    assert!(server.read("o/a").unwrap() == changed);
    server.put("o/a", "mine");
    assert_eq!(server.read("o/a").unwrap(), "mine");
}

#[test]
fn a_rule_for_a_prefix_places_its_blocks() {
    let data = body(1, 3 * BLOCK);
    let web = Web::serving(tagged(&data, "1"));
    let rule =
        "[[oracle.rule]]\nkey_regex = '\\.bin$'\nverdicts = { ram = 'NO_SALE', disk = 'RW' }\n";
    let tiers = two_tiers("rules", "8MiB", "64MiB");
    let server = Terrace::start(&format!("{tiers}{rule}{}", web.section("")));
    server.read("o/a.bin");
    server.admin("drain");
    let objects = |tier| server.metric("terrace_tier_objects", &[("tier", tier)]);
    assert_eq!((objects("ram"), objects("disk")), (0.0, 4.0));
}

#[test]
fn an_object_with_no_strong_validator_or_no_ranges_is_cached_whole() {
    let data = body(1, 300 * KIB);
    let plain = Reply::new(200, data.clone());
    let weak = plain.clone().with("etag", "W/\"1\"");
    let whole = tagged(&data, "1");
    let web = Web::start(move |request| match &*request.path {
        "/base/plain" => plain.clone().fitted_to(request),
        "/base/weak" => weak.clone().fitted_to(request),
        "/base/chunked" => whole.clone().with("transfer-encoding", "chunked"),
        _ => whole.clone(),
    });
    let server = in_front_of(&web, "");
    for (key, requests) in [("o/plain", 2), ("o/weak", 2), ("o/chunked", 1), ("o/no-ranges", 1)] {
        assert!(part(&server, key, BLOCK..BLOCK + 9) == data[BLOCK..BLOCK + 9], "{key}");
        assert!(server.read(key).unwrap() == data, "{key}");
        assert_eq!(web.take_asked().len(), requests, "{key}");
    }
}

#[test]
fn a_ring_fetches_each_block_once() {
    let data = body(1, 6 * BLOCK);
    let web = Web::serving(tagged(&data, "1").with("content-disposition", "inline"));
    let nodes =
        Terrace::cluster::<3>(&(two_tiers("inclusive", "8MiB", "64MiB") + &*web.section("")));
    for key in ["o/a", "o/b?x=1", "o/c"] {
        for node in &nodes {
            assert!(part(node, key, BLOCK - 1..BLOCK + 1) == data[BLOCK - 1..BLOCK + 1]);
            let whole = get(node, key, &[]);
            assert_eq!(header(&whole, "etag"), Some("\"1\""));
            assert_eq!(header(&whole, "content-disposition"), Some("inline"));
            assert!(whole.bytes().unwrap() == data);
        }
        assert_eq!(web.take_sent(), data.len());
    }
    let changed = body(2, 6 * BLOCK);
    web.serve(tagged(&changed, "2"));
    nodes[0].object("DELETE", "o/a", &[]).send().unwrap();
    assert!(nodes.iter().all(|node| node.read("o/a").unwrap() == changed));
}

#[test]
fn a_read_that_is_longer_than_memory_promotes_none_of_its_blocks() {
    let data = body(1, 64 * BLOCK);
    let web = Web::serving(tagged(&data, "1"));
    let server = Terrace::start(&(two_tiers("inclusive", "1MiB", "64MiB") + &*web.section("")));
    let promoted = |range: std::ops::Range<usize>| {
        assert!(part(&server, "o/a", range.clone()) == data[range]);
        server.admin("drain");
        server.metric("terrace_tier_written_bytes_total", &[("tier", "ram")])
    };
    let filled = promoted(0..data.len());
    assert!(filled > 0.0);
    assert_eq!(promoted(0..data.len()), filled);
    assert!(promoted(0..15 * BLOCK) + promoted(15 * BLOCK..30 * BLOCK) > 2.0 * filled);
}

#[test]
fn a_body_of_no_length_that_breaks_off_does_not_look_whole_to_http_1_0() {
    use std::io::{ErrorKind, Read, Write};
    let data = body(1, 4 * MIB);
    let chunked = Reply::new(200, data.clone()).with("transfer-encoding", "chunked");
    let web = Web::start(move |request| {
        let mut reply = chunked.clone();
        reply.cut_at = request.path.ends_with("cut").then_some(3 * MIB);
        reply
    });
    let server = in_front_of(&web, "");
    let fetch = |key| {
        let mut socket = std::net::TcpStream::connect(&server.address).unwrap();
        write!(socket, "GET /v1/objects/o/{key} HTTP/1.0\r\n\r\n").unwrap();
        let mut reply = Vec::new();
        socket.read_to_end(&mut reply).map(|_| reply).map_err(|error| error.kind())
    };
    assert!(fetch("whole").unwrap().ends_with(&data));
    match fetch("cut") {
        Ok(reply) => assert!(reply.starts_with(b"HTTP/1.0 502")),
        Err(kind) => assert_eq!(kind, ErrorKind::ConnectionReset),
    }
}

#[test]
fn blocks_on_disk_are_sent_from_their_files_in_order_around_a_missing_one() {
    const LARGE: usize = 512 * KIB;
    let data = body(1, 21 * LARGE + 5);
    let web = Web::serving(tagged(&data, "1"));
    let origin = web.section(&format!("block_size = {LARGE}"));
    let server =
        Terrace::start(&format!("[[provider]]\ntype = 'disk'\ncapacity = '256MiB'\n{origin}"));
    part(&server, "o/a", 0..12 * LARGE);
    part(&server, "o/a", 13 * LARGE..data.len());
    server.admin("drain");
    crate::support::eventually("blocks are sent unread", || {
        assert!(part(&server, "o/a", 7..12 * LARGE) == data[7..12 * LARGE]);
        server.metric("terrace_http_sendfile_bytes_total", &[]) > 10.0 * LARGE as f64
    });
    assert!(part(&server, "o/a", 7..data.len()) == data[7..]);
}
