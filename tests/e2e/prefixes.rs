//! Purging and warming.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Command;

use crate::support::stores::{ObjectStore, free_port};
use crate::support::{BINARY, Terrace, body, client, eventually, two_tiers};

/// Runs a client command, and gives its exit status and all that it printed.
fn terrace(server: &Terrace, words: &str) -> (i32, String) {
    let mut command = Command::new(BINARY);
    command
        .args(words.split(' '))
        .env("TERRACE_SERVER", server.url(""))
        .current_dir(server.path(""));
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn purge(server: &Terrace, query: &str) -> u16 {
    server.request("DELETE", &format!("/v1/objects?{query}")).send().unwrap().status().as_u16()
}

fn keys(server: &Terrace) -> Vec<String> {
    let (_, listed) = terrace(server, "ls");
    let mut keys: Vec<_> =
        listed.lines().map(|line| line.split_once('\t').unwrap().1.into()).collect();
    keys.sort();
    keys
}

fn finishes_purging(server: &Terrace) {
    eventually("no purge is pending", || server.metric("terrace_purges_pending", &[]) == 0.0);
}

fn origin_at(origin: &Terrace) -> String {
    format!("[[origin]]\nkey_prefix = 'o/'\nurl = '{}'\nttl = '1h'\n", origin.url("/v1/objects/"))
}

#[test]
fn a_purge_survives_a_kill_and_frees_its_space() {
    let files = "[[provider]]\ntype = 'file'\npath = 'files'\n";
    let mut server = Terrace::start(&(two_tiers("inclusive", "8MiB", "64MiB") + files));
    (0..300).for_each(|n| server.put(&format!("img/{n}"), "old"));
    server.put("doc/a", "kept");
    assert_eq!(purge(&server, "prefix=img/"), 204);
    server.put("img/7", "new");
    assert_eq!(keys(&server), ["doc/a", "img/7"]);
    server.stop("KILL");
    server.restart();
    assert_eq!((server.read("img/1"), keys(&server).len()), (None, 2));
    let create = server.object("PUT", "img/8", &[("if-none-match", "*")]).body("new");
    assert_eq!(create.send().unwrap().status(), 201);
    finishes_purging(&server);
    assert_eq!(server.metric("terrace_tier_objects", &[("tier", "disk")]), 3.0);
    server.stop("KILL");
    server.restart();
    assert_eq!(keys(&server), ["doc/a", "img/7", "img/8"]);
    assert_eq!(server.read("img/7").unwrap(), "new");
}

#[test]
fn a_purge_drops_the_copies_of_sources_and_never_their_own_objects() {
    let origin = Terrace::standard();
    origin.put("k", "old");
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("raw")).unwrap();
    fs::write(dir.path().join("raw/r"), "old").unwrap();
    let raw = "[[provider]]\ntype = 'file'\nlayout = 'raw'\npath = 'raw'\n";
    let config = two_tiers("inclusive", "8MiB", "64MiB") + raw + origin_at(&origin).as_str();
    let server = Terrace::start_in(dir, &config);
    for key in ["o/k", "r"] {
        eventually("it is cached", || server.get(key).unwrap() == ("ram".into(), "old".into()));
    }
    origin.put("k", "new");
    fs::write(server.path("raw/r"), "new").unwrap();
    assert_eq!(purge(&server, "all=1"), 204);
    assert_eq!(server.read("r").unwrap(), "new");
    finishes_purging(&server);
    assert_eq!(fs::read(server.path("raw/r")).unwrap(), b"new");

    let server = Terrace::start(&origin_at(&origin));
    eventually("it is cached", || server.get("o/k").unwrap().0 == "ram");
    origin.put("k", "newer");
    assert_eq!(purge(&server, "prefix=o/"), 204);
    assert_eq!(server.get("o/k").unwrap(), ("origin".into(), "newer".into()));
}

#[test]
fn a_purge_keeps_to_the_token_and_to_the_rules_for_each_key() {
    const TOKENS: [&str; 3] =
        ["a-token-for-a-tenant", "a-token-that-only-reads", "a-token-for-everything"];
    let [tenant, reader, admin] = TOKENS;
    let mut server = Terrace::start(&format!(
        "[[access.token]]\nsecret = '{tenant}'\nallow = ['read', 'write']\nkey_prefix = 't/'\n\
         [[access.token]]\nsecret = '{reader}'\nallow = ['read']\n\
         [[access.token]]\nsecret = '{admin}'\nallow = ['read', 'write', 'admin']\n\
         [[access.rule]]\naction = 'deny'\nmethods = ['DELETE']\nkey_regex = '\\.lock$'\n\
         [[access.rule]]\naction = 'deny'\nmethods = ['DELETE']\nkey_prefix = 't/keep/'\n"
    ));
    for key in ["t/a", "t/a.lock", "t/keep/b", "u"] {
        server.object("PUT", key, &[]).bearer_auth(admin).body("v").send().unwrap();
    }
    for (words, token) in [("t", tenant), ("--all", tenant), ("t/", reader), ("t/keep/", admin)] {
        let (status, said) = terrace(&server, &format!("purge {words} --token {token}"));
        assert!(status == 1 && said.contains("403"), "{words}: {said}");
    }
    let (_, preview) = terrace(&server, &format!("purge t/ --dry-run --token {tenant}"));
    assert_eq!(preview, "1\tt/a\nterrace: 1 would be purged; nothing was removed\n");
    let count =
        |server: &Terrace| terrace(server, &format!("ls --token {admin}")).1.lines().count();
    assert_eq!(count(&server), 4);
    assert_eq!(terrace(&server, &format!("purge t/ --token {tenant}")), (0, String::new()));
    server.stop("KILL");
    server.restart();
    assert_eq!(count(&server), 3);
    assert_eq!(terrace(&server, &format!("purge --all --token {admin}")).0, 0);
    eventually("the purges are done", || !server.path("terrace-data/purges").exists());
    assert_eq!(count(&server), 2);
}

#[test]
fn a_slip_purges_nothing_and_a_wildcard_is_pointed_out() {
    let server = Terrace::standard();
    server.put("greeting", "v");
    for query in
        ["", "prefix=", "all=0", "prefix=g&dryrun=1", "prefix=g&dry_run", "prefix=g&dry_run="]
    {
        assert_eq!(purge(&server, query), 400, "{query}");
    }
    assert!(terrace(&server, "delete gr*").1.contains("terrace purge"));
    for words in ["purge gr*", "purge", "purge g --all"] {
        assert_eq!(terrace(&server, words).0, 2, "{words}");
    }
    assert_eq!(keys(&server), ["greeting"]);
}

#[test]
fn a_list_of_keys_is_warmed_with_one_request_each_and_then_skipped() {
    let origin = Terrace::standard();
    ["a", "b c"].iter().for_each(|key| origin.put(key, "12345"));
    let server =
        Terrace::start(&(two_tiers("inclusive", "8MiB", "64MiB") + origin_at(&origin).as_str()));
    fs::write(server.path("keys"), "\u{feff}o/a\r\n\r\no/b c\r\no/absent").unwrap();
    let warm = |words| terrace(&server, words);
    assert_eq!(
        warm("warm --keys keys --tier disk"),
        (0, "2 loaded (10 bytes), 0 skipped, 1 missing, 0 failed\n".into())
    );
    assert_eq!(origin.metric("terrace_reads_total", &[]), 3.0);
    server.admin("drain");
    assert!(warm("warm --keys keys").1.starts_with("0 loaded (0 bytes), 2 skipped"));
    assert_eq!(server.get("o/b c").unwrap().0, "disk");
    assert!(warm("warm --keys keys --tier dsk").1.contains("use one of ram, disk"));
    assert_eq!(warm("warm --keys absent").0, 2);
}

#[test]
fn a_prefix_of_a_provider_is_warmed_at_its_rate_and_can_be_cancelled() {
    let mut server = Terrace::start(&two_tiers("frequency", "8MiB", "64MiB"));
    (0..20).for_each(|n| server.put(&format!("p/{n}"), body(n, 300_000)));
    server.put("q", "v");
    server.stop("TERM");
    server.restart();
    let start =
        || server.request("POST", "/v1/admin/warm?prefix=p/&tier=ram&rate=1").send().unwrap();
    assert_eq!([start().status(), start().status()], [202, 409]);
    eventually("it has begun", || server.json("/v1/admin/warm")["loaded"] != 0);
    assert_eq!(terrace(&server, "warm --cancel").0, 0);
    let job = server.json("/v1/admin/warm");
    assert!(job["state"] == "failed" && job["loaded"].as_u64() < Some(20), "{job}");

    assert_eq!(terrace(&server, "warm p/ --from disk --tier ram").0, 0);
    assert_eq!(server.metric("terrace_tier_objects", &[("tier", "ram")]), 20.0);
    assert!(server.get("p/3").unwrap() == ("ram".into(), body(3, 300_000)));
}

#[test]
fn explain_does_not_say_no_for_a_tier_that_is_down() {
    let redis = format!("[[provider]]\ntype = 'redis'\nurl = 'redis://127.0.0.1:{}'", free_port());
    let server = Terrace::start(&(two_tiers("inclusive", "8MiB", "64MiB") + redis.as_str()));
    server.put("k", "v");
    let (_, said) = terrace(&server, "explain k --probe");
    assert!(said.contains("unknown\nredis is down"), "{said}");
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_bucket_is_warmed_with_one_request_for_each_small_object_and_purged_with_its_blocks() {
    let moto = ObjectStore::moto();
    let upload = |name: &str, bytes| {
        let put = client().put(format!("{}/cache/in/{name}", moto.url));
        put.header("x-amz-acl", "public-read")
            .body(bytes)
            .send()
            .unwrap()
            .error_for_status()
            .unwrap();
    };
    ["p/a", "p/b%20c+", "p/d/e", "q"].iter().for_each(|name| upload(name, body(1, 10)));
    let server = Terrace::start(&format!(
        "{}[[origin]]\nkey_prefix = 'o/'\nurl = 's3://cache/in/'\nendpoint = '{}'\nregion = 'us-east-1'\n\
         access_key_id = 'test'\nsecret_access_key = 'test'\nttl = '1h'\nblock_size = '64KiB'\n\
         mode = 'background'\n[[origin]]\nkey_prefix = 'web/'\nurl = '{}'",
        two_tiers("inclusive", "8MiB", "64MiB"),
        moto.url,
        moto.url,
    ));
    let warm = |words| terrace(&server, words).1;
    assert_eq!(warm("warm o/p/"), "3 loaded (30 bytes), 0 skipped, 0 missing, 0 failed\n");
    let requests = || server.metric("terrace_origin_requests_total", &[]);
    assert!((3.0..=5.0).contains(&requests()), "one each, a listing, and at most one hedge");
    assert_eq!(server.get("o/p/b%20c+").unwrap().0, "ram");
    upload("large", body(2, 1 << 20));
    assert!(warm("warm o/").starts_with("2 loaded (1048586 bytes), 3 skipped"));
    server.admin("drain");
    assert!(
        server
            .get("o/large")
            .is_some_and(|(tier, bytes)| tier == "ram" && bytes == body(2, 1 << 20))
    );
    assert!(warm("warm web/").contains("cannot be listed"));

    upload("large", body(3, 1 << 20));
    assert_eq!(purge(&server, "prefix=o/"), 204);
    finishes_purging(&server);
    assert_eq!(server.metric("terrace_tier_objects", &[]), 0.0);
    assert!(warm("warm o/large").starts_with("1 loaded"));
    server.admin("drain");
    assert!(server.read("o/large").unwrap() == body(3, 1 << 20));
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn an_s3_tier_is_warmed_from_and_purged() {
    let moto = ObjectStore::moto();
    let mut server = Terrace::start(&format!(
        "[[provider]]\ntype = 'memory'\nquality = 2\n{}",
        moto.provider("s3", 1)
    ));
    ["p/a", "p/hashed name", "q"].iter().for_each(|key| server.put(key, "v"));
    server.stop("TERM");
    server.restart();
    assert!(terrace(&server, "warm p/").1.starts_with("2 loaded"));
    assert_eq!(server.get("p/hashed name").unwrap().0, "memory");
    assert_eq!(purge(&server, "prefix=p/"), 204);
    finishes_purging(&server);
    assert_eq!(keys(&server), ["q"]);
}

#[test]
fn a_fetch_from_before_a_purge_is_neither_joined_nor_stored() {
    let origin = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let server = Terrace::start(&format!(
        "[[origin]]\nurl = 'http://{}/'\nttl = '1h'",
        origin.local_addr().unwrap()
    ));
    let next_request = || {
        let (socket, _) = origin.accept().unwrap();
        BufReader::new(&socket).lines().map(Result::unwrap).find(String::is_empty);
        socket
    };
    let reply = |mut socket: std::net::TcpStream, body| {
        write!(socket, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 3\r\n\r\n{body}")
            .unwrap();
    };
    std::thread::scope(|scope| {
        let before = scope.spawn(|| server.read("k"));
        let held = next_request();
        assert_eq!(purge(&server, "prefix=k"), 204);
        let after = scope.spawn(|| server.read("k"));
        reply(next_request(), "new");
        assert_eq!(after.join().unwrap().unwrap(), "new");
        finishes_purging(&server);
        reply(held, "old");
        before.join().unwrap();
    });
    server.admin("drain");
    assert_eq!(server.get("k").unwrap(), ("ram".into(), "new".into()));
}

#[test]
fn a_new_expiry_does_not_bring_a_purged_copy_back() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("raw")).unwrap();
    fs::write(dir.path().join("raw/r"), "old").unwrap();
    let tiers = "[[provider]]\ntype = 'memory'\nquality = 2\n\
                 [[provider]]\ntype = 'file'\nlayout = 'raw'\npath = 'raw'";
    let server = Terrace::start_in(dir, tiers);
    eventually("it is cached", || server.get("r").unwrap().0 == "memory");
    fs::write(server.path("raw/r"), "new").unwrap();
    assert_eq!(purge(&server, "prefix=r"), 204);
    server.object("PATCH", "r", &[("x-terrace-ttl", "1h")]).send().unwrap();
    assert_eq!(server.read("r").unwrap(), "new");
}

#[test]
fn a_layout_that_keeps_no_versions_refuses_a_purge() {
    let server = Terrace::start("[[provider]]\ntype = 'file'\nlayout = 'shardcache'\npath = 'f'");
    assert_eq!([purge(&server, "prefix=k"), purge(&server, "prefix=k&dry_run=1")], [409, 409]);
}
