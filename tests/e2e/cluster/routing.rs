//! Any node takes any request.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::{Cluster, KEYS, assert_reply};
use crate::support::{Terrace, body, eventually, header};

const FORWARDED: &str = "terrace_cluster_forwarded_total";
const HOT_HITS: &str = "terrace_cluster_hot_hits_total";

/// Reads `key` until that comes from a hot copy.
pub fn heat(node: &Terrace, key: &str, value: &str) {
    let before = node.metric(HOT_HITS, &[]);
    eventually("the key is hot", || {
        (0..3).for_each(|_| assert_eq!(node.read(key).unwrap(), value));
        node.metric(HOT_HITS, &[]) > before
    });
}

#[test]
fn every_route_works_through_another_node() {
    let cluster = Cluster::of_three("");
    for (owner, key) in (1..).zip(KEYS) {
        cluster[owner % 3 + 1].put(key, key);
        assert_eq!(cluster.stored(owner), 1.0);
    }
    let node = &cluster[1];
    let key = KEYS[1];
    let large = body(1, 9 << 20);
    let send = |method, headers: &[_]| node.object(method, key, headers).send().unwrap();
    node.put(key, reqwest::blocking::Body::new(std::io::Cursor::new(large.clone())));
    assert!(cluster[3].get(key) == Some(("disk".into(), large.clone())));
    assert!(send("GET", &[("range", "bytes=-5")]).bytes().unwrap() == large[large.len() - 5..]);
    assert_eq!(send("GET", &[("x-terrace-providers", "ram")]).status(), 404);
    assert_eq!(send("PUT", &[("if-none-match", "*")]).status(), 412);
    assert_eq!(send("PATCH", &[("x-terrace-ttl", "100")]).status(), 204);
    assert!(header(&send("HEAD", &[]), "x-terrace-ttl").is_some());
    assert!(node.json(&format!("/v1/explain/{key}"))["notes"].to_string().contains("peer2"));
    assert_reply(
        node.request("GET", &format!("/v1/url/{key}")).send().unwrap(),
        200,
        &node.address,
    );

    let mut listed = Vec::new();
    let mut cursor = Some(String::new());
    while let Some(from) = cursor {
        let page = node.json(&format!("/v1/objects?limit=1&cursor={from}"));
        listed.extend(page["objects"].as_array().unwrap().iter().map(|it| it["key"].clone()));
        cursor = page["cursor"].as_str().map(str::to_owned);
    }
    assert_eq!(listed, KEYS);

    let mut cut_short = TcpStream::connect(&node.address).unwrap();
    write!(
        cut_short,
        "PUT /v1/objects/{key} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 900000\r\n\r\n"
    )
    .unwrap();
    cut_short.write_all(&[0; 500_000]).unwrap();
    drop(cut_short);
    assert!(node.read(key).unwrap() == large);
    assert_eq!(send("DELETE", &[]).status(), 204);
    assert_eq!((cluster[3].read(key), cluster.stored(2)), (None, 0.0));
}

#[test]
fn concurrent_misses_on_all_nodes_make_one_origin_request() {
    let origin = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", origin.local_addr().unwrap());
    let cluster = Cluster::of_three(&format!("[[origin]]\nkey_prefix = ''\nurl = '{url}'"));
    let streaming = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        for client in 0..300 {
            let node = &cluster[client % 3 + 1];
            let streaming = &streaming;
            scope.spawn(move || {
                let response = node.object("GET", "page", &[]).send().unwrap();
                streaming.fetch_add(1, SeqCst);
                assert_eq!(header(&response, "x-terrace-tier"), Some("origin"));
                assert_eq!(response.text().unwrap(), "halves");
            });
        }
        let (mut fetch, _) = origin.accept().unwrap();
        BufReader::new(&fetch).lines().find(|line| line.as_ref().unwrap().is_empty());
        fetch.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nhal").unwrap();
        eventually("every client has missed", || streaming.load(SeqCst) == 300);
        fetch.write_all(b"ves").unwrap();
    });
    origin.set_nonblocking(true).unwrap();
    assert!(origin.accept().is_err(), "a second request reached the origin");
}

#[test]
fn every_change_takes_hot_copies_back_before_it_is_acknowledged() {
    let mut cluster = Cluster::of_three("hot_lease = '10m'");
    let key = KEYS[0];
    cluster[1].put(key, "1");
    heat(&cluster[2], key, "1");
    cluster[3].put(key, "2");
    heat(&cluster[2], key, "2");
    cluster[1].object("PATCH", key, &[("x-terrace-ttl", "900")]).send().unwrap();
    assert!(header(&cluster[2].object("GET", key, &[]).send().unwrap(), "x-terrace-ttl").is_some());
    heat(&cluster[2], key, "2");
    cluster[3].admin(&format!("evict/{key}"));
    assert_eq!(cluster[2].get(key).unwrap().0, "disk");
    heat(&cluster[2], key, "2");

    // A restarted owner has forgotten who holds copies.
    cluster.node(1).stop("KILL");
    cluster.node(1).restart();
    cluster[1].object("DELETE", key, &[]).send().unwrap();
    assert_eq!(cluster[2].read(key), None);

    // A holder that stops says so, and is not waited for.
    cluster[1].put(key, "3");
    heat(&cluster[2], key, "3");
    assert!(cluster.node(2).stop("TERM").success());
    cluster[1].put(key, "4");
}

#[test]
fn the_oracle_decides_on_hot_copies() {
    let rule = "[[oracle.rule]]\nkey_prefix = 'hello'\nverdicts = { ram = 'NO_SALE', disk = 'RW' }";
    let mut cluster = Cluster::new(rule);
    for node in 1..=3 {
        let config = cluster.config(node, &[1, 2, 3], "").replace("'inclusive'", "'rules'");
        cluster.nodes.insert(node, Terrace::start_with(&config, &[]));
    }
    KEYS.iter().for_each(|key| cluster[1].put(key, "v"));
    (0..20).for_each(|_| assert_eq!(cluster[2].read(KEYS[0]).unwrap(), "v"));
    assert_eq!(cluster[2].metric(HOT_HITS, &[]), 0.0);
    heat(&cluster[2], KEYS[2], "v");
}

#[test]
fn a_node_that_cannot_be_reached_stops_serving_its_copies() {
    let cluster = Cluster::of_three("hot_lease = '1s'");
    cluster[1].put(KEYS[0], "old");
    heat(&cluster[2], KEYS[0], "old");
    cluster[2].signal("STOP");
    cluster[1].put(KEYS[0], "new");
    // With the owner stopped too, only a stale copy could answer.
    cluster[1].signal("STOP");
    cluster[2].signal("CONT");
    let response = cluster[2].object("GET", KEYS[0], &[]).send().unwrap();
    assert_eq!(header(&response, "x-terrace-degraded"), Some("peer1"));
    assert_reply(response, 404, "no answer within");
    cluster[1].signal("CONT");
    eventually("the owner is back", || cluster[2].read(KEYS[0]).is_some_and(|it| it == "new"));
}

#[test]
fn a_dead_owner_is_a_clear_miss_or_error() {
    let mut cluster = Cluster::new("");
    cluster.start(1, &[1, 2, 3], "", &[]);
    cluster.start(3, &[1, 2, 3], "unreachable = 'error'", &[]);
    let send = |node: usize, method| cluster[node].object(method, KEYS[1], &[]).send().unwrap();
    let cause = format!("the node peer2 at {} cannot be reached", cluster.address(2));
    assert_reply(send(1, "GET"), 404, &cause);
    assert_reply(send(3, "GET"), 502, &cause);
    assert_reply(send(1, "PUT"), 503, &cause);
    cluster[1].put(KEYS[2], "the others still serve");
    assert_eq!(cluster[1].json("/v1/stats")["cluster"]["nodes"][1]["health"], "down");
    assert_eq!(cluster[1].metric("terrace_cluster_node_up", &[]), 1.0);
}

#[test]
fn a_read_whose_owner_is_down_may_go_to_the_origin_and_stores_nothing() {
    let origin = Terrace::standard();
    let url = origin.url("/v1/objects/");
    let mut cluster =
        Cluster::new(&format!("owner_down = 'origin'\n[[origin]]\nkey_prefix = ''\nurl = '{url}'"));
    cluster.start(1, &[1, 2, 3], "", &[]);
    for value in ["old", "new", "newer"] {
        origin.put(KEYS[1], value);
        assert_eq!(cluster[1].get(KEYS[1]), Some(("origin".into(), value.into())));
    }
    cluster[1].admin("drain");
    assert_eq!(cluster[1].metric("terrace_tier_objects", &[]), 0.0);
}

#[test]
fn nodes_that_disagree_forward_nothing_twice() {
    let mut cluster = Cluster::new("");
    cluster.start(1, &[1, 2], "", &[]);
    cluster.start(2, &[1, 2, 3], "", &[]);
    let put = |n: u32| cluster[1].object("PUT", &n.to_string(), &[]).send().unwrap();
    let refused = (0..100).map(put).find(|response| response.status() != 201).unwrap();
    assert_reply(refused, 503, "peer1 and peer2 disagree about the ring");
    assert_eq!(cluster[2].metric(FORWARDED, &[]), 0.0);
}

#[test]
fn a_link_needs_the_secret_and_a_client_its_token() {
    let token = "[[access.token]]\nsecret = 'a token for the tests'\nallow = ['read', 'write']";
    let mut cluster = Cluster::new(token);
    (1..=2).for_each(|node| cluster.start(node, &[1, 2, 3], "", &[]));
    let stranger = cluster.config(3, &[1, 2, 3], "").replace("a secret for tests", "a guess");
    cluster.nodes.insert(3, Terrace::start_with(&stranger, &[]));
    let token = [("authorization", "Bearer a token for the tests")];
    let put =
        |node: usize, token: &[_]| cluster[node].object("PUT", KEYS[1], token).send().unwrap();
    assert_eq!((put(1, &token).status().as_u16(), put(1, &[]).status().as_u16()), (201, 401));
    assert_reply(put(3, &token), 503, "different secrets");
    let abort = cluster[1].request("POST", "/v1/admin/migration/abort");
    assert_eq!(abort.header(token[0].0, token[0].1).send().unwrap().status(), 403);
}

#[test]
fn a_copy_from_a_shared_store_takes_only_the_nodes_own_keys() {
    let store = tempfile::tempdir().unwrap();
    let path = store.path().display();
    let cluster = Cluster::of_three(&format!(
        "shared = ['far']\n[[provider]]\nname = 'far'\ntype = 'file'\nquality = 0\npath = '{path}'"
    ));
    for key in KEYS {
        let put = cluster[1].object("PUT", key, &[("x-terrace-providers", "far")]);
        assert_eq!(put.body("v").send().unwrap().status(), 201);
    }
    let start = cluster[2].request("POST", "/v1/admin/copy?from=far&to=disk");
    assert_eq!(start.send().unwrap().status(), 202);
    eventually("it is done", || cluster[2].json("/v1/admin/copy")["state"] == "done");
    assert_eq!(cluster[2].json("/v1/admin/copy")["skipped"], 2);
    assert_eq!(cluster.stored(2), 1.0);
}
