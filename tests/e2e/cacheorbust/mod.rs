//! Terrace in place of CacheOrBust.

mod command;
pub mod rig;

use crate::support::{Terrace, body, eventually, header};
use rig::{Memcached, Site, server};

const END: &str = "END\r\n";

fn value(key: &str, body: &str) -> String {
    format!("VALUE {key} 0 {}\r\n{body}\r\nEND\r\n", body.len())
}

fn ttl(server: &Terrace, key: &str) -> u64 {
    let response = server.object("HEAD", key, &[]).send().unwrap();
    header(&response, "x-terrace-ttl").unwrap().parse::<u64>().unwrap().next_multiple_of(100)
}

#[test]
fn each_form_of_get_misses_and_then_hits() {
    let site = Site::start();
    let (server, port) = server(&format!(
        "url_prefix = '{}'\nstrip_prefix = 'cob:'\nlog_keys = true",
        site.url("/p/")
    ));
    let (mut client, long) = (Memcached::connect(port), format!("/{}", "u".repeat(16_000)));
    assert_eq!(client.stat("hit_rate"), "0.0");
    let gets = [
        ("get cob:one".to_owned(), value("one", "/p/one")),
        (format!("get two {}", site.url(&long)), value("two", &long)),
        (
            format!("get\tthree  http://u:p@{}/é?q#f 9999999s", site.address),
            value("three", "/%C3%A9?q"),
        ),
        (format!("get four {}", site.url("/empty")), value("four", "")),
    ];
    for (count, (get, hit)) in (1..).zip(&gets) {
        assert_eq!(client.ask(get), END);
        client.wait_for("fetch", count);
        assert_eq!(&client.ask(get), hit);
    }
    assert_eq!(client.ask("get one unused unused"), value("one", "/p/one"));
    assert_eq!([ttl(&server, "one"), ttl(&server, "three")], [3600, 10_000_000]);
    let requests = site.requests.lock().unwrap().clone();
    assert_eq!(requests[2], (format!("GET /%C3%A9?q HTTP/1.1\nHost: {}", site.address), 2));
    assert!(server.log().contains("COB key request: cob:one"));

    let stats = client.ask("stats ignored");
    let names: Vec<_> = stats.lines().filter_map(|line| line.split(' ').nth(1)).collect();
    let expected = "pid uptime time version pointer_size curr_connections threads curr_items bytes flush hit miss \
                    hit_rate enqueue queue_size fetch fetch_failed";
    assert_eq!(names.join(" "), expected);
    let figures =
        ["curr_connections", "threads", "curr_items", "hit", "miss", "hit_rate", "enqueue"];
    assert_eq!(figures.map(|name| client.stat(name)), ["1", "2", "4", "5", "4", "0.555556", "4"]);
    assert_eq!(server.metric("terrace_cacheorbust_gets_total", &[("result", "hit")]), 5.0);
}

#[test]
fn wrong_commands_get_errors_and_the_framing_holds() {
    let (server, port) = server("strip_prefix = 'cob:'");
    server.put("k", "v");
    let (mut client, long_key) = (Memcached::connect(port), format!("get {}", "k".repeat(4097)));
    let exchanges = [
        ("", "ERROR\r\n"),
        ("GET k", "ERROR\r\n"),
        ("gets k", "ERROR\r\n"),
        ("set k 0 0 1", "ERROR\r\n"),
        ("get", "CLIENT_ERROR missing key\r\n"),
        ("get a b c d", "CLIENT_ERROR extra data after TTL\r\n"),
        ("get absent", "CLIENT_ERROR missing URL\r\n"),
        ("get absent url soon", "CLIENT_ERROR bad TTL\r\n"),
        ("get cob:", "CLIENT_ERROR bad key\r\n"),
        (&long_key, "CLIENT_ERROR bad key\r\n"),
        ("flush_all soon", "CLIENT_ERROR bad command line format\r\n"),
        ("version", concat!("VERSION 1.6.0-Terrace/", env!("CARGO_PKG_VERSION"), "\r\n")),
        ("get k", &value("k", "v")),
    ];
    let pipeline: String = exchanges.iter().map(|(line, _)| format!("{line}\r\n")).collect();
    for packet_bytes in [pipeline.len(), 3] {
        pipeline.as_bytes().chunks(packet_bytes).for_each(|packet| client.write(packet));
        exchanges.iter().for_each(|(_, reply)| assert_eq!(client.reply(), reply.as_bytes()));
    }
    let before = server.memory("VmHWM");
    (0..64).for_each(|_| client.write(vec![b'x'; 1 << 20]));
    assert_eq!(client.ask(" get k"), "CLIENT_ERROR line too long\r\n");
    assert!(server.memory("VmHWM") - before < 8 << 20);
    client.write("get k\nquit\r\n");
    assert_eq!([client.reply(), client.reply()], [value("k", "v").into_bytes(), Vec::new()]);
    assert_eq!(Memcached::connect(port).ask("POST / HTTP/1.1"), "");
}

#[test]
fn many_misses_make_one_fetch_from_a_bounded_queue() {
    let site = Site::start();
    let (_server, port) =
        server(&(site.allowed() + "fetchers = 1\nmax_queued = 2\nkeepalive = true"));
    let (mut client, closed) = (Memcached::connect(port), site.gate.write().unwrap());
    let get = |key: &str| format!("get {key} {}", site.url("/page"));
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_eq!(Memcached::connect(port).ask(&get("a")), END));
        }
    });
    eventually("the fetch has begun", || site.count() == 1);
    assert_eq!([client.ask("get a"), client.ask(&get("b")), client.ask(&get("c"))], [END; 3]);
    assert_eq!(client.ask(&get("d")), "SERVER_ERROR could not set sentinel\r\n");
    assert_eq!(
        ["enqueue", "queue_size", "curr_items"].map(|name| client.stat(name)),
        ["3", "2", "3"]
    );
    drop(closed);
    client.wait_for("fetch", 3);
    assert_eq!((client.ask("get a"), site.count()), (value("a", "/page"), 3));
    assert!(
        site.requests.lock().unwrap()[1..].iter().any(|(_, connection)| *connection == 0),
        "none was kept alive"
    );
}

#[test]
fn a_failed_fetch_caches_nothing_and_can_be_tried_again() {
    let site = Site::start();
    let (_server, port) = server(&(site.allowed() + "[http]\nmax_object_size = 1000"));
    let mut client = Memcached::connect(port);
    let paths = ["/missing", "/moved", "/cut-short", "/cut-chunked", "/huge", "/stalled"];
    let urls: Vec<_> =
        paths.map(|path| site.url(path)).into_iter().chain(["no-url".into()]).collect();
    for (n, url) in urls.iter().enumerate() {
        assert_eq!(client.ask(&format!("get k{n} {url}")), END);
    }
    client.wait_for("fetch_failed", urls.len());
    assert_eq!(site.count(), paths.len(), "a redirect was followed");
    for (n, ttl) in [(0, "0"), (1, "-5")] {
        assert_eq!(client.ask(&format!("get k{n} {} {ttl}", site.url("/brief"))), END);
    }
    client.wait_for("fetch", 2);
    for n in 0..urls.len() {
        assert_eq!(client.ask(&format!("get k{n} {}", site.url("/good"))), END);
    }
    client.wait_for("fetch", 2 + urls.len());
    assert_eq!(client.ask("get k2"), value("k2", "/good"));
}

#[test]
fn a_url_that_allow_refuses_is_never_connected_to() {
    let (site, other) = (Site::start(), Site::start());
    let by_name = |site: &Site| site.url("/a").replace("127.0.0.1", "localhost");
    let (_default, port) = server("");
    let mut client = Memcached::connect(port);
    assert_eq!(
        [site.url("/a"), by_name(&site)].map(|url| client.ask(&format!("get {url} {url}"))),
        [END; 2]
    );
    client.wait_for("fetch_failed", 2);

    let (_listed, port) = server(&site.allowed());
    let mut client = Memcached::connect(port);
    assert_eq!(
        [by_name(&site), by_name(&other)].map(|url| client.ask(&format!("get {url} {url}"))),
        [END; 2]
    );
    ["fetch", "fetch_failed"].into_iter().for_each(|name| client.wait_for(name, 1));
    assert_eq!([site.count(), other.count()], [1, 0]);
}

#[test]
fn flush_all_clears_only_what_was_fetched_and_discards_running_fetches() {
    let site = Site::start();
    let (server, port) = server(&format!("url_prefix = '{}'", site.url("/")));
    let mut client = Memcached::connect(port);
    assert_eq!([client.ask("get fetched"), client.ask("get replaced")], [END; 2]);
    client.wait_for("fetch", 2);
    ["stored", "replaced"].into_iter().for_each(|key| server.put(key, "v"));
    let closed = site.gate.write().unwrap();
    assert_eq!(client.ask("get running"), END);
    eventually("the fetch has begun", || site.count() == 3);
    assert_eq!(client.ask("flush_all"), "OK\r\n");
    assert_eq!(client.ask(&format!("get running {}", site.url("/again"))), END);
    drop(closed);
    client.wait_for("fetch", 3);
    assert_eq!(client.ask("get running"), value("running", "/again"));
    assert_eq!(
        ["fetched", "stored", "replaced"].map(|key| server.read(key).is_some()),
        [false, true, true]
    );

    assert_eq!(client.ask("flush_all 3600 noreply\r\nget running"), value("running", "/again"));
    assert_eq!(client.ask("flush_all 1"), "OK\r\n");
    eventually("the delay is over", || server.read("running").is_none());
    assert_eq!([client.stat("flush"), client.stat("fetch_failed")], ["3", "0"]);
}

#[test]
fn an_object_stored_through_one_front_end_is_read_through_the_others() {
    let (origin, large) = (Terrace::standard(), body(1, 5 << 20));
    origin.put("page", large.clone());
    let (server, port) = server(&format!("allow = ['{}']", origin.address));
    let mut client = Memcached::connect(port);
    server.put("native", large.clone());
    let post = server.request("POST", "/api/v1/object/till").header("x-till-lifespan", "60");
    assert_eq!(post.body(large.clone()).send().unwrap().status(), 202);
    assert_eq!(client.ask(&format!("get fetched {}", origin.url("/v1/objects/page"))), END);
    client.wait_for("fetch", 1);
    for key in ["native", "till", "fetched"] {
        assert!(server.read(key).unwrap() == large);
        assert!(
            server.request("GET", &format!("/api/v1/{key}")).send().unwrap().bytes().unwrap()
                == large
        );
        client.write(format!("get {key}\r\n"));
        let line = format!("VALUE {key} 0 {}\r\n", large.len());
        assert!(client.reply() == [line.as_bytes(), &large, b"\r\nEND\r\n"].concat());
    }
}

#[test]
fn tokens_close_this_front_end_unless_it_is_named_and_rules_still_apply() {
    let (site, token) = (Site::start(), "[[access.token]]\nsecret = 'sesame'\nallow = ['read']\n");
    let (_closed, port) = server(token);
    for line in ["get k", "stats", "flush_all"] {
        assert!(
            Memcached::connect(port)
                .ask(line)
                .starts_with("CLIENT_ERROR this server needs a token")
        );
    }
    let rules = "[[access.rule]]\naction = 'deny'\nkey_regex = '^private'\n\
                 [[access.rule]]\naction = 'deny'\nmethods = ['PUT', 'POST']\n";
    let (_named, port) =
        server(&format!("{}[access]\ntokenless = ['cacheorbust']\n{token}{rules}", site.allowed()));
    let mut client = Memcached::connect(port);
    for line in ["get private", "flush_all"] {
        assert!(client.ask(line).starts_with("CLIENT_ERROR access rule"), "{line}");
    }
    assert_eq!(
        (client.ask(&format!("get k {}", site.url("/a"))), client.stat("enqueue")),
        (END.into(), "0".into())
    );
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn https_is_fetched_only_from_a_server_whose_certificate_is_trusted() {
    let [theirs, ours] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    crate::tls::issue(theirs.path(), "rsa:2048");
    std::fs::copy(theirs.path().join("cert.pem"), ours.path().join("trusted.pem")).unwrap();
    let site = Terrace::start_in(theirs, crate::tls::CONFIG);
    let prefix = format!("url_prefix = 'https://{}/'", site.address);
    let port = crate::support::stores::free_port();
    let _trusting = Terrace::start_in(ours, &format!("[cacheorbust]\nport = {port}\n{prefix}"));
    let (_wary, other_port) = server(&prefix);
    for (port, outcome, reply) in
        [(port, "fetch", &*value("healthz", "ok\n")), (other_port, "fetch_failed", END)]
    {
        let mut client = Memcached::connect(port);
        assert_eq!(client.ask("get healthz"), END);
        client.wait_for(outcome, 1);
        assert_eq!(client.ask("get healthz"), reply);
    }
}

#[test]
#[ignore = "needs memcstat; run tests/run"]
fn libmemcached_reads_the_version_and_the_stats() {
    let address = format!("127.0.0.1:{}", crate::support::stores::free_port());
    let _server = crate::support::Terrace::start(&format!("[cacheorbust]\nlisten = '{address}'"));
    let mut memcstat = std::process::Command::new("memcstat");
    let stats = crate::support::programs::succeed(memcstat.arg(format!("--servers={address}")));
    assert!(stats.contains("curr_connections: 1"), "{stats}");
}
