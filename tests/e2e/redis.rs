//! The Redis tier, against real servers.

use std::process::Command;

use terrace::tiers::redis::{Redis as Tier, RedisOptions, Servers};
use terrace::tiers::testing::{Bench, key, put, read, version};
use terrace::tiers::{Durability, Provider, Removal, provider_contract};

use crate::support::stores::{ObjectStore, Redis, free_port};
use crate::support::{Terrace, body, eventually, header, signal};

const RAM: &str = "[[provider]]\nname = 'ram'\ntype = 'memory'\nquality = 9\n";

fn provider(keys: &str) -> String {
    format!("[[provider]]\nname = 'redis'\ntype = 'redis'\nquality = 5\n{keys}\n")
}

fn at(redis: &Redis) -> String {
    provider(&format!("url = '{}'", redis.url()))
}

fn is_up(server: &Terrace) -> bool {
    server.metric("terrace_tier_up", &[("tier", "redis")]) == 1.0
}

async fn check_contract(servers: Servers) {
    let open = async |bench: &Bench| {
        let mut options = RedisOptions::new(servers.clone());
        options.prefix = format!("{}:", rand::random::<u64>());
        (Tier::new(options, bench.context()).unwrap(), ())
    };
    provider_contract!(in_turn open);

    let ((tier, ()), name) = (open(&Bench::default()).await, key("late"));
    put(&tier, &name, 5, &body(5, 9)).await;
    put(&tier, &name, 4, &body(4, 9)).await;
    tier.delete(&name, Removal::Below(version(5)), Durability::Process).await.unwrap();
    assert_eq!(read(&tier, &name).await, Some(body(5, 9)), "a late change undid a newer write");
    tier.delete(&name, Removal::Below(version(7)), Durability::Process).await.unwrap();
    put(&tier, &name, 6, &body(6, 9)).await;
    assert_eq!(read(&tier, &name).await, None, "a late write undid a delete");
}

#[tokio::test]
#[ignore = "needs Redis; run tests/run"]
async fn a_server_with_a_password_and_a_cluster_pass_the_contract() {
    let redis = Redis::start("requirepass sesame");
    check_contract(Servers::Single(format!("redis://:sesame@127.0.0.1:{}/3", redis.port))).await;
    assert!(redis.cli("-a sesame info keyspace").contains("db3:"));
    let nodes = Redis::cluster();
    check_contract(Servers::Cluster(vec![nodes[0].url()])).await;
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn what_changed_while_redis_was_down_is_never_served_even_after_kill_9() {
    let mut redis = Redis::start("");
    let mut server = Terrace::start(&format!("{RAM}{}", at(&redis)));
    ["replaced", "deleted", "untouched"].into_iter().for_each(|key| server.put(key, "old"));
    server.admin("drain");
    redis.stop();
    server.put("replaced", "new");
    assert_eq!(server.object("DELETE", "deleted", &[]).send().unwrap().status(), 204);
    server.stop("KILL");
    redis.restart();
    server.restart();
    assert_eq!((server.read("replaced"), server.read("deleted")), (None, None));
    eventually("Redis is used", || server.get("untouched") == Some(("redis".into(), "old".into())));
    server.admin("drain");
    assert_eq!(server.metric("terrace_journal_notes", &[]), 0.0);
    assert_eq!((server.read("replaced"), server.read("deleted")), (None, None));
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn a_frozen_redis_is_left_alone_and_taken_back() {
    let redis = Redis::start("");
    let server = Terrace::start(&format!("{RAM}{}timeout = '500ms'", at(&redis)));
    ["hot", "cold"].into_iter().for_each(|key| server.put(key, "v"));
    server.admin("drain");
    server.admin("evict/cold?provider=ram");
    signal(&redis.daemon.0, "STOP");
    for _ in 0..20 {
        let miss = server.object("GET", "cold", &[]).send().unwrap();
        assert_eq!(
            (miss.status().as_u16(), header(&miss, "x-terrace-degraded")),
            (404, Some("redis"))
        );
        assert_eq!(server.get("hot").unwrap().0, "ram");
    }
    let timeouts = server.metric("terrace_tier_reads_total", &[("result", "timeout")]);
    assert!(timeouts <= 3.0 && !is_up(&server) && server.log().contains("no answer within 500ms"));
    signal(&redis.daemon.0, "CONT");
    eventually("Redis is used", || server.read("cold").is_some());
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn a_sentinel_failover_needs_no_restart() {
    let master = Redis::start("repl-diskless-sync-delay 0");
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", master.port));
    eventually("the replica follows", || {
        replica.cli("info replication").contains("link_status:up")
    });
    let sentinel = Redis::start(&format!(
        "sentinel monitor m 127.0.0.1 {} 1\nsentinel down-after-milliseconds m 1500",
        master.port
    ));
    eventually("the replica is known", || {
        sentinel.cli("sentinel replicas m").contains("master-link-status\nok")
    });
    let server = Terrace::start(&provider(&format!(
        "sentinel = {{ master = 'm', urls = ['{}'] }}",
        sentinel.url()
    )));
    server.put("before", "v");
    eventually("the write is replicated", || replica.cli("keys *o:before").contains("before"));
    drop(master);
    eventually("writes work", || {
        server.object("PUT", "after", &[]).body("v").send().unwrap().status() == 201
    });
    eventually("reads work", || server.read("before").is_some());
}

#[test]
#[ignore = "needs Redis and moto; run tests/run"]
fn two_processes_share_a_cluster_and_s3_while_slots_move() {
    let (nodes, s3) = (Redis::cluster(), ObjectStore::moto());
    let config = format!(
        "{RAM}{}{}",
        provider(&format!("cluster = ['{}']", nodes[0].url())),
        s3.provider("s3", 1)
    );
    let (one, two) = (Terrace::start(&config), Terrace::start(&config));
    (0..40).for_each(|n| one.put(&n.to_string(), body(n, 100)));
    one.admin("drain");
    let records = |node: &Redis| node.cli("keys *}o:*").lines().count();
    let (before, [from, to]) = (records(&nodes[0]), [0, 1].map(|n| nodes[n].cli("cluster myid")));
    let reshard =
        format!("--cluster-from {from} --cluster-to {to} --cluster-slots 2000 --cluster-yes");
    nodes[0].cli(&format!("--cluster reshard 127.0.0.1:{} {reshard}", nodes[0].port));
    assert!(records(&nodes[0]) < before);
    for n in 0..40 {
        assert_eq!(two.get(&n.to_string()), Some(("redis".into(), body(n, 100))));
        two.put(&n.to_string(), body(n + 100, 100));
    }
    two.admin("drain");
    for (n, tier) in (0..40).zip(["redis", "s3"].into_iter().cycle()) {
        let response =
            one.object("GET", &n.to_string(), &[("x-terrace-providers", tier)]).send().unwrap();
        assert_eq!(response.bytes().unwrap(), body(n + 100, 100));
    }
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn redis_evicts_to_its_budget_and_the_objects_are_demoted() {
    let redis = Redis::start("");
    let below = "[[provider]]\ntype = 'file'\nquality = 1\npath = 'files'\n";
    let server = Terrace::start(&format!(
        "oracle.policy = 'cascade'\n{}capacity = '2MiB'\n{below}",
        at(&redis)
    ));
    let object = |n| body(n, if n % 20 == 0 { 700_000 } else { 50_000 });
    (0..100).for_each(|n| server.put(&n.to_string(), object(n)));
    eventually("the budget holds", || {
        server.metric("terrace_tier_bytes", &[]) <= f64::from(2 << 20)
    });
    server.admin("drain");
    assert!(
        server.metric("terrace_copies_total", &[("reason", "demote"), ("result", "ok")]) > 50.0
    );
    (0..100).for_each(|n| assert!(server.read(&n.to_string()) == Some(object(n)), "{n}"));
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn a_small_hit_is_one_command_and_a_full_server_answers_507() {
    let redis = Redis::start("");
    let mut server = Terrace::start(&at(&redis));
    server.put("k", body(1, 1024));
    let reader = Terrace::start(&format!("{}read_only = true", at(&redis)));
    // The writer tidies its indexes in the background, which would be counted too.
    server.stop("KILL");
    redis.cli("client kill type normal");
    eventually("the reader is connected", || reader.read("k").is_some());
    redis.cli("config resetstat");
    (0..50).for_each(|_| assert_eq!(reader.read("k"), Some(body(1, 1024))));
    let stats = redis.cli("info commandstats");
    assert!(
        stats.contains("cmdstat_hmget:calls=50,") && !stats.contains("cmdstat_ping"),
        "{stats}"
    );
    server.restart();

    redis.cli("config set maxmemory 1");
    assert_eq!(server.object("PUT", "k", &[]).body("new").send().unwrap().status(), 507);
    assert_eq!(server.read("k"), Some(body(1, 1024)));
}

#[test]
#[ignore = "needs Redis and openssl; run tests/run"]
fn tls_checks_the_certificate_and_a_wrong_password_is_not_logged() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port());
    let request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
    assert!(
        Command::new("openssl")
            .args(request.split_whitespace())
            .current_dir(&dir)
            .output()
            .unwrap()
            .status
            .success()
    );
    let path = dir.path().display();
    let redis = Redis::start(&format!(
        "tls-port {port}\ntls-cert-file {path}/cert.pem\ntls-key-file {path}/key.pem\ntls-auth-clients no\nrequirepass sesame"
    ));

    let mut server =
        Terrace::start(&provider(&format!("url = 'rediss://:sesame@127.0.0.1:{port}'")));
    eventually("the certificate is refused", || {
        !is_up(&server) && server.log().contains("certificate")
    });
    assert_eq!(server.request("GET", "/readyz").send().unwrap().status(), 503);
    server.stop("KILL");
    std::fs::copy(dir.path().join("cert.pem"), server.path("trusted.pem")).unwrap();
    server.restart();
    server.put("k", "v");

    let stranger =
        Terrace::start(&provider(&format!("url = 'redis://:mistaken@127.0.0.1:{}'", redis.port)));
    let refusal = stranger.object("PUT", "k", &[]).body("v").send().unwrap();
    assert_eq!(refusal.status(), 503);
    eventually("the cause is logged", || stranger.log().contains("WRONGPASS"));
    assert!(!(refusal.text().unwrap() + stranger.log().as_str()).contains("mistaken"));
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn one_process_replaying_its_journal_does_not_undo_the_newer_write_of_another() {
    let redis = Redis::start("user one off >sesame ~* +@all");
    let locked_out = provider(&format!("url = 'redis://one:sesame@127.0.0.1:{}'", redis.port));
    let (one, two) = (Terrace::start(&format!("{RAM}{locked_out}")), Terrace::start(&at(&redis)));
    two.put("stale", "old");
    for key in ["stale", "rewritten"] {
        one.put(key, "one");
    }
    two.put("rewritten", "two");
    assert_eq!(one.metric("terrace_journal_notes", &[]), 2.0);
    redis.cli("acl setuser one on");
    eventually("the journal is replayed", || one.metric("terrace_journal_notes", &[]) == 0.0);
    assert_eq!(two.read("rewritten").unwrap(), "two");
    assert_ne!(two.read("stale"), Some("old".into()));
}
