//! Servers that register with, and fetch from, one another.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;

use super::*;
use crate::support::stores::free_port;
use crate::support::{PATIENCE, body, eventually, header};

fn member(servers: &[&str]) -> Terrace {
    tilld(
        json!({ "providers": [file("own"), { "type": "till", "name": "cluster", "servers": servers }] }),
    )
}

fn peer_count(server: &Terrace) -> usize {
    server.json("/api/v1/stats")["servers"].as_object().unwrap().len()
}

/// Memory over a `peer` tier that takes writes, listening on `port`.
fn writer(port: u16, servers: &[u16], rest: &str) -> Terrace {
    let servers = Value::from_iter(servers.iter().map(|port| format!("127.0.0.1:{port}")));
    let config = format!(
        "[[provider]]\nname = 'ram'\ntype = 'memory'\nquality = 2\n\
         [[provider]]\nname = 'peers'\ntype = 'peer'\nquality = 1\ntimeout = '1h'\nservers = {servers}\n{rest}"
    );
    let launch = format!("exec \"$1\" --port {port} --config terrace.toml");
    Terrace::start_after(&launch, tempfile::tempdir().unwrap(), &config)
}

#[test]
fn three_servers_find_an_object_that_only_one_holds() {
    let first = member(&[]);
    let [second, mut third] = [(); 2].map(|()| member(&[&first.address]));
    eventually("all have met", || [&first, &second, &third].map(peer_count) == [2; 3]);
    let headers = [("x-till-lifespan", "300"), SYNC, ("x-till-metadata", "m")];
    assert_eq!(post(&third, "k", &headers, "body"), 201);
    assert!(!first.path("own/files/k").exists() && !second.path("own/files/k").exists());
    for server in [&second, &first] {
        let response = send(server, "GET", "k", &[], "");
        assert_eq!(header(&response, "x-till-metadata"), Some("m"));
        assert_eq!(response.text().unwrap(), "body");
        server.admin("drain");
        assert_eq!(ttl_in(server, "own", "k"), Some(300), "a copy keeps the expiry");
    }

    // A miss asks each of the others once, and goes no further.
    let reads = || {
        [&first, &second, &third]
            .map(|server| server.metric("terrace_reads_total", &[("result", "miss")]))
    };
    let before = reads();
    assert_eq!(get(&first, "absent", &[]).0, 404);
    assert_eq!(reads(), before.map(|count| count + 1.0));

    assert_eq!(
        [post(&third, "theirs", &[MINUTE], "old"), post(&first, "theirs", &headers, "new")],
        [202, 200]
    );
    assert_eq!(
        (get(&first, "theirs", &[]).1, ttl_in(&first, "own", "theirs")),
        ("old".into(), Some(300))
    );
    assert_eq!(post(&first, "nowhere", &[MINUTE, ("x-till-providers", "till")], "v"), 502);
    third.put("any%20key%2F..", "v");
    assert_eq!(second.get("any%20key%2F.."), Some(("cluster".into(), "v".into())));

    third.stop("KILL");
    assert_eq!(get(&first, "absent", &[]).0, 404);
    eventually("the dead server is forgotten", || peer_count(&first) == 1);
}

#[test]
fn request_types_name_where_a_peer_looks() {
    let holder = tilld(json!({ "providers": [file("shared"), file("private")] }));
    for name in ["shared", "private"] {
        assert_eq!(post(&holder, name, &[MINUTE, ("x-till-providers", name)], "v"), 202);
    }
    let peers = json!({ "type": "till", "name": "t", "servers": [holder.address], "request_types": ["shared"] });
    let asker = tilld(json!({ "providers": [peers] }));
    assert_eq!(["shared", "private"].map(|key| get(&asker, key, &[]).0), [200, 404]);
}

/// Answers as Till does, and reports each request's head in lower case. It answers handshakes
/// while its end of `alive` is open.
fn old_till(alive: mpsc::Receiver<()>) -> (String, mpsc::Receiver<String>) {
    let (listener, (report, requests)) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let address = listener.local_addr().unwrap().to_string();
    let server = json!({ "Identifier": "old-till", "Address": address, "Lifespan": 1 }).to_string();
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let lines = BufReader::new(&socket).lines().map_while(Result::ok);
            let head = lines
                .take_while(|line| !line.is_empty())
                .collect::<Vec<_>>()
                .join("\n")
                .to_lowercase();
            let (status, body) = match alive.try_recv() {
                Err(mpsc::TryRecvError::Disconnected) => return,
                _ if head.starts_with("post /api/v1/server/") => (200, &*server),
                _ if head.starts_with("get /api/v1/object/k ") => (200, "from till"),
                _ => (404, ""),
            };
            let headers = format!(
                "Connection: close\r\nX-Till-Metadata: m\r\nContent-Length: {}",
                body.len()
            );
            let _ = write!(socket, "HTTP/1.1 {status} Status\r\n{headers}\r\n\r\n{body}");
            let _ = report.send(head);
        }
    });
    (address, requests)
}

#[test]
fn a_server_is_registered_when_it_answers_and_forgotten_when_it_stops() {
    let (server, (keep, alive)) = (member(&[]), mpsc::channel());
    let (address, requests) = old_till(alive);
    let greet = |lifespan| {
        let headers = [("x-till-address", &*address), ("x-till-lifespan", lifespan)];
        let response = send(&server, "POST", "server/old-till", &headers, "");
        (response.status().as_u16(), response.json::<Value>().unwrap())
    };
    assert_eq!(
        greet("0"),
        (400, json!("X-Till-Lifespan must be a positive integer or 'default'."))
    );
    let (status, own) = greet("1");
    assert_eq!(
        (status, &own["Address"], &own["Lifespan"]),
        (200, &json!(server.address), &json!(60))
    );
    // The second is the one sent when its lifespan is up.
    for _ in 0..2 {
        let head = requests.recv_timeout(PATIENCE).unwrap();
        assert!(
            head.starts_with(&format!(
                "post /api/v1/server/{} ",
                own["Identifier"].as_str().unwrap()
            )),
            "{head}"
        );
        assert!(head.contains(&format!("x-till-address: {}", server.address)), "{head}");
    }
    assert_eq!(server.json("/api/v1/stats")["servers"]["old-till"]["Address"], address);
    let part = server.object("GET", "k", &[("range", "bytes=5-7")]).send().unwrap();
    assert_eq!(header(&part, "x-terrace-meta"), Some("m"));
    assert_eq!(
        (part.text().unwrap(), get(&server, "k", &[]).1),
        ("til".into(), "from till".into())
    );
    drop(keep);
    eventually("it is forgotten", || server.metric("terrace_till_peers", &[]) == 0.0);
}

#[test]
fn writes_are_spread_over_the_peers_by_key_with_a_token() {
    let guarded = "[[access.token]]\nsecret = 'sesame'\nallow = ['read', 'write']\n[[provider]]\ntype = 'memory'";
    let stores = [(); 2].map(|()| Terrace::start(guarded));
    let ports =
        stores.each_ref().map(|store| store.address.rsplit(':').next().unwrap().parse().unwrap());
    let front = writer(0, &ports, "[till]\ntoken = 'sesame'");
    let holders = |key: &str| {
        let head = |store: &Terrace| {
            store.object("HEAD", key, &[("authorization", "Bearer sesame")]).send().unwrap()
        };
        stores.each_ref().map(|store| usize::from(head(store).status() == 200))
    };
    let (keys, large) = (Vec::from_iter((0..40).map(|n| format!("a%2F{n}"))), body(1, 5 << 20));
    keys.iter().for_each(|key| front.put(key, key.clone()));
    let headers = [("x-terrace-meta", "m"), ("x-terrace-ttl", "300"), ("x-terrace-sync", "all")];
    assert_eq!(
        front.object("PUT", "k", &headers).body(large.clone()).send().unwrap().status(),
        201
    );
    front.admin("drain");
    let held: Vec<_> = keys.iter().map(|key| holders(key)).collect();
    assert!(
        held.iter().all(|[a, b]| a + b == 1) && held.contains(&[0, 1]) && held.contains(&[1, 0]),
        "{held:?}"
    );

    let found = front.object("GET", "k", &[("x-terrace-providers", "peers")]).send().unwrap();
    assert!(header(&found, "x-terrace-meta") == Some("m") && found.bytes().unwrap() == large);
    assert_eq!(ttl_in(&front, "peers", "k"), Some(300));
    assert_eq!(
        front.object("PATCH", "k", &[("x-terrace-ttl", "600")]).send().unwrap().status(),
        204
    );
    assert_eq!(ttl_in(&front, "peers", "k"), Some(600));
    assert_eq!(
        front.object("DELETE", "k", &[("x-terrace-sync", "all")]).send().unwrap().status(),
        204
    );
    assert_eq!(holders("k"), [0, 0]);

    let [dead, _alive] = stores;
    drop(dead);
    let (lost, kept): (Vec<_>, Vec<_>) = keys.iter().zip(held).partition(|(_, it)| *it == [1, 0]);
    for (keys, status) in [(lost, 404), (kept, 200)] {
        for (key, _) in keys {
            let read = front.object("GET", key, &[("x-terrace-providers", "peers")]);
            assert_eq!(read.send().unwrap().status(), status);
        }
    }
    assert!(!front.log().contains("answers again"), "one dead peer opened the breaker");
}

#[test]
fn peers_in_a_cycle_neither_loop_nor_deadlock() {
    // Each list has the server itself in it too.
    let ports = [free_port(), free_port()];
    let servers = ports.map(|port| writer(port, &ports, ""));
    eventually("both are up", || {
        servers.iter().all(|server| server.metric("terrace_tier_up", &[]) == 2.0)
    });
    servers[0].put("k", "v");
    servers.iter().for_each(|server| server.admin("drain"));
    assert_eq!(servers.each_ref().map(|server| server.get("k").unwrap().0), ["ram", "ram"]);
    assert_eq!(servers.each_ref().map(|server| server.json("/v1/stats")["writes"].clone()), [1, 1]);
    assert_eq!(servers[1].object("DELETE", "k", &[]).send().unwrap().status(), 204);
    servers.iter().rev().for_each(|server| server.admin("drain"));
    assert_eq!(servers.each_ref().map(|server| server.read("k")), [None, None]);

    // With a deadline of an hour, a deadlock would outlast the client.
    let barrier = &std::sync::Barrier::new(2);
    std::thread::scope(|scope| {
        for server in &servers {
            scope.spawn(move || {
                for method in ["PUT", "PATCH", "PUT", "DELETE"].repeat(3) {
                    let request = server.object(
                        method,
                        "k",
                        &[("x-terrace-sync", "all"), ("x-terrace-ttl", "60")],
                    );
                    barrier.wait();
                    let status = request.send().map(|response| response.status().as_u16());
                    assert!(matches!(status, Ok(201 | 204 | 404 | 503)), "{method}: {status:?}");
                }
            });
        }
    });
}

#[test]
fn a_request_that_till_passes_back_is_not_sent_round_again() {
    let till = TcpListener::bind("127.0.0.1:0").unwrap();
    // The whitelist keeps the two reads from being shared before they reach the provider.
    let server = &tilld(json!({ "get_timeout_in_milliseconds": 2000, "providers": [
        { "type": "file", "name": "unused", "path": "unused", "whitelist": [] },
        { "type": "till", "name": "t", "servers": [till.local_addr().unwrap().to_string()] },
    ] }));
    let (asked, done) = (&AtomicUsize::new(0), &AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for mut socket in till.incoming().flatten().take_while(|_| !done.load(SeqCst)) {
                scope.spawn(move || {
                    let mut head = BufReader::new(&socket)
                        .lines()
                        .map_while(Result::ok)
                        .take_while(|line| !line.is_empty());
                    let is_read =
                        head.next().is_some_and(|line| line.starts_with("GET /api/v1/object/k "));
                    head.for_each(drop);
                    if is_read && asked.fetch_add(1, SeqCst) < 5 {
                        get(server, "k", &[]);
                    }
                    let _ = socket.write_all(
                        b"HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n",
                    );
                });
            }
        });
        get(server, "k", &[]);
        done.store(true, SeqCst);
        let _ = std::net::TcpStream::connect(till.local_addr().unwrap());
    });
    assert_eq!(asked.load(SeqCst), 1);
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn a_peer_is_registered_and_read_over_tls() {
    let [theirs, ours] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let client = crate::tls::issue(theirs.path(), "rsa:2048");
    std::fs::copy(theirs.path().join("cert.pem"), ours.path().join("trusted.pem")).unwrap();
    let holder = Terrace::start_in(theirs, crate::tls::CONFIG);
    let url = format!("https://{}", holder.address);
    assert_eq!(client.put(format!("{url}/v1/objects/k")).body("v").send().unwrap().status(), 201);
    let asker =
        tilld_in(ours, json!({ "providers": [{ "type": "till", "name": "t", "servers": [url] }] }));
    eventually("they have met", || {
        asker.json("/api/v1/stats")["servers"].to_string().contains(&url)
    });
    assert_eq!(get(&asker, "k", &[]), (200, "v".into()));
}
