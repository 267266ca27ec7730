//! No read returns an object that a write has replaced, whatever races or fails.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::scope;

use super::call::batch_delete;
use super::relay::Relay;
use super::{Call, Client, Endpoint, ID, SECRET, config, direct};
use crate::support::stores::{ObjectStore, free_port};
use crate::support::{Terrace, eventually};

fn rig() -> (ObjectStore, Relay, Endpoint) {
    let store = ObjectStore::moto();
    let relay = Relay::before(&store);
    let endpoint = Endpoint::start(&relay.url, store.keys, "ttl = '1h'\nmissing_ttl = '1h'");
    (store, relay, endpoint)
}

/// Reads `key` so that it would be cached, if it may be.
#[track_caller]
fn assert_reads(endpoint: &Endpoint, key: &str, expected: &str) {
    for _ in 0..2 {
        assert_eq!(endpoint.client.get(key).outcome(), expected);
        endpoint.drain();
    }
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn every_kind_of_write_is_seen_at_once_and_a_racing_read_cannot_undo_one() {
    let (store, relay, endpoint) = rig();
    let s3 = &endpoint.client;
    s3.put("source", "copied");
    s3.put("a source", "spaced");
    assert_reads(&endpoint, "k", "NoSuchKey");
    for (write, expected) in [
        (Call::object("PUT", "k").body("put"), "put"),
        (s3.upload_part("/cache/k", "parts"), "parts"),
        (Call::object("PUT", "k").header("x-amz-copy-source", "cache/a+source"), "spaced"),
        (Call::object("DELETE", "k"), "NoSuchKey"),
        (Call::object("PUT", "k").header("x-amz-copy-source", "/cache/source"), "copied"),
        (batch_delete("cache", &["other", "&#107;"]), "NoSuchKey"),
        (
            Call::new("PUT", "/k?x-amz-copy-source=cache/source").header("host", "cache.localhost"),
            "copied",
        ),
    ] {
        assert!(s3.send(write).status < 300);
        assert_reads(&endpoint, "k", expected);
    }
    let tags = "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>";
    s3.send(Call::new("PUT", "/cache/k?tagging").body(tags));
    assert_eq!(s3.get("k").headers["x-amz-tagging-count"], "1");

    // An upstream that tidies paths would change `k`.
    endpoint.warm("k");
    s3.put("./k", "tidied");
    assert!(!s3.get("k").is_hit());

    direct(&store).put("raced", "old");
    let trap = relay.trap("GET /cache/raced");
    scope(|threads| {
        let reader = threads.spawn(|| s3.get("raced"));
        let read = trap.wait();
        let old = read.deliver();
        s3.put("raced", "new");
        assert_eq!(s3.get("raced").outcome(), "new");
        read.reply(old);
        assert_eq!(reader.join().unwrap().status, 200);
    });
    assert_reads(&endpoint, "raced", "new");
    endpoint.warm("raced");
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_write_whose_outcome_is_unknown_may_land_at_any_time() {
    let (_store, relay, mut endpoint) = rig();
    let s3 = endpoint.client.clone();
    let gateway_timeout =
        "HTTP/1.1 504 Gateway Timeout\r\ncontent-length: 0\r\nconnection: close\r\n\r\n";
    for key in ["hung up", "504", "killed"] {
        s3.put(key, "old");
        endpoint.warm(key);
        let trap = relay.trap("PUT");
        let write = scope(|threads| {
            let writer = threads.spawn(|| s3.try_send(Call::object("PUT", key).body("late")));
            let write = trap.wait();
            assert_reads(&endpoint, key, "old");
            match key {
                "hung up" => write.hang_up(),
                "504" => write.reply(gateway_timeout),
                _ => drop(endpoint.server.stop("KILL")),
            }
            assert!(!writer.join().unwrap().is_ok_and(|reply| reply.status < 500));
            write
        });
        if key == "killed" {
            endpoint.server.restart();
        }
        assert_reads(&endpoint, key, "old");
        // The client's next try ends nothing but its own record.
        s3.put(key, "retried");
        assert_reads(&endpoint, key, "retried");
        write.deliver();
        assert_reads(&endpoint, key, "late");
    }
    s3.put("other", "cached as ever");
    let trap = relay.trap("PUT");
    scope(|threads| {
        let writer = threads.spawn(|| s3.send(Call::object("PUT", "other")));
        trap.wait().reply("HTTP/1.1 503 Slow Down\r\n\r\n<Error><Code>SlowDown</Code></Error>");
        assert_eq!(writer.join().unwrap().outcome(), "SlowDown");
    });
    endpoint.warm("other");
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_slow_copy_keeps_its_client_waiting_and_ends_properly_if_the_client_leaves() {
    let (_store, relay, endpoint) = rig();
    let s3 = &endpoint.client;
    s3.put("source", "new");
    let copy = s3.sign(Call::object("PUT", "k").header("x-amz-copy-source", "cache/source")).call;
    for stays in [true, false] {
        s3.put("k", "old");
        endpoint.warm("k");
        let trap = relay.trap("PUT");
        let mut socket = TcpStream::connect(&s3.address).unwrap();
        socket.write_all(copy.head(&s3.address).as_bytes()).unwrap();
        let write = trap.wait();
        write.reply("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n<?xml version='1.0'?>  ");
        let mut socket = stays.then_some(socket);
        if let Some(socket) = &mut socket {
            let mut status = [0; 12];
            socket.read_exact(&mut status).unwrap();
            assert_eq!(&status, b"HTTP/1.1 200");
        }
        assert_reads(&endpoint, "k", "old");
        write.deliver();
        write.reply("<CopyObjectResult/>");
        write.hang_up();
        if let Some(socket) = &mut socket {
            let mut rest = String::new();
            socket.read_to_string(&mut rest).unwrap();
            assert!(rest.ends_with("<CopyObjectResult/>\r\n0\r\n\r\n"), "{rest}");
        }
        assert_reads(&endpoint, "k", "new");
        eventually("the object is cached again", || s3.get("k").is_hit());
    }
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_write_through_one_node_is_seen_on_all_even_if_that_node_dies() {
    let store = ObjectStore::moto();
    let relay = Relay::before(&store);
    let addresses = [(); 3].map(|()| format!("'127.0.0.1:{}'", free_port()));
    let [a, b, c] = &addresses;
    let mut nodes = [0, 1, 2].map(|n| {
        let port = free_port();
        let config = format!(
            "{}[http]\nlisten = {}\n[cluster]\nme = 'n{n}'\nsecret = 'a secret for tests'\n\
             nodes = {{ n0 = {a}, n1 = {b}, n2 = {c} }}\nhot_lease = '1s'",
            config(port, &relay.url, store.keys, "ttl = '1h'"),
            addresses[n],
        );
        let client = Client::new(&format!("127.0.0.1:{port}"), (ID, SECRET));
        Endpoint { server: Terrace::start_with(&config, &[]), client }
    });
    let assert_all_read = |nodes: &[Endpoint], key: &str, expected: &str| {
        // Three reads make a hot copy.
        for node in nodes.iter().flat_map(|node| [node; 3]) {
            assert_eq!(node.client.get(key).outcome(), expected, "{key}");
        }
    };
    let keys = ["a", "b", "c", "d", "e", "f"];
    for (round, node) in nodes.iter().enumerate() {
        for key in keys {
            node.client.put(key, round.to_string());
            assert_all_read(&nodes, key, &round.to_string());
        }
    }
    assert!(nodes[1].client.get("a").is_hit());

    let writer = nodes[0].client.clone();
    let writes = scope(|threads| {
        let writes = keys.map(|key| {
            let trap = relay.trap("PUT");
            let writer = &writer;
            threads.spawn(move || writer.try_send(Call::object("PUT", key).body("late")).is_err());
            trap.wait()
        });
        nodes[0].server.stop("KILL");
        writes
    });
    // The dead node's own keys are read from the upstream.
    keys.iter().for_each(|key| assert_all_read(&nodes[1..], key, "2"));
    nodes[0].server.restart();
    for (key, write) in keys.iter().zip(writes) {
        assert_all_read(&nodes, key, "2");
        write.deliver();
        assert_all_read(&nodes, key, "late");
    }
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn an_owner_that_has_no_endpoint_yet_hides_no_object() {
    let store = ObjectStore::moto();
    let [a, b, port] = [(); 3].map(|()| free_port());
    let node = |me: &str, own: u16, rest: &str| {
        let config = format!(
            "{rest}[http]\nlisten = '127.0.0.1:{own}'\n[cluster]\nme = '{me}'\n\
             secret = 'a secret for tests'\nnodes = {{ a = '127.0.0.1:{a}', b = '127.0.0.1:{b}' }}"
        );
        Terrace::start_with(&config, &[])
    };
    let _nodes = [node("a", a, ""), node("b", b, &config(port, &store.url, store.keys, ""))];
    let s3 = Client::new(&format!("127.0.0.1:{port}"), (ID, SECRET));
    for key in (0..12).map(|n| n.to_string()) {
        s3.put(&key, "there");
        assert_eq!(s3.get(&key).outcome(), "there");
    }
}
