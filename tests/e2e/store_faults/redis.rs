//! Redis.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant};

use terrace::tiers::compat::RedisStrings;
use terrace::tiers::redis::{Redis as Tier, RedisOptions, Servers};
use terrace::tiers::testing::Bench;
use terrace::tiers::{Layout, provider_contract};

use super::proxy::Proxy;
use super::{IdleCloses, REFUSED, every_acknowledged_write_lands};
use crate::support::stores::{Daemon, Redis};
use crate::support::{Terrace, body, eventually, signal};

fn provider(redis: &Redis) -> String {
    format!("[[provider]]\ntype = 'redis'\nquality = 0\nurl = '{}'\n", redis.url())
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn redis_keeps_the_contract_and_every_write_through_faults() {
    let redis = Redis::start("");
    let proxy = Proxy::tcp(&format!("127.0.0.1:{}", redis.port));
    let servers = Servers::Single(proxy.within(&redis.url()));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let own = async |bench: &Bench| {
            redis.cli("flushall");
            let tier = Tier::new(RedisOptions::new(servers.clone()), bench.context()).unwrap();
            (IdleCloses::new(tier, &proxy), ())
        };
        provider_contract!(in_turn own);
        let tills = async |bench: &Bench| {
            redis.cli("flushall");
            let tier = RedisStrings::new(&servers, Layout::Till, bench.context()).unwrap();
            (IdleCloses::new(tier, &proxy), ())
        };
        provider_contract!(in_turn tills);
    });
    let group = terrace::tiers::testing::key(REFUSED).stable_hash() >> 56;
    let record = format!("terrace:{{{group:02x}}}o:{REFUSED}");
    redis.cli(&format!("set {record} of-the-wrong-type"));
    every_acknowledged_write_lands(&provider(&redis), &proxy, || {
        drop(redis.cli(&format!("del {record}")))
    });
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn scripts_declare_their_keys_an_idle_server_gets_few_and_a_lost_chunk_is_a_miss() {
    let redis = Redis::start("");
    let server = Terrace::start(&provider(&redis));
    let calls = || {
        let stats = redis.cli("info commandstats");
        let counts = stats.lines().filter_map(|line| line.strip_prefix("cmdstat_evalsha:calls="));
        counts.map(|rest| rest.split(',').next().unwrap().parse::<u64>().unwrap()).sum::<u64>()
    };
    eventually("the groups are counted and tidying has begun", || {
        redis.cli("info commandstats").contains("cmdstat_zscan")
    });
    let started = Instant::now();
    let before = calls();
    std::thread::sleep(Duration::from_millis(1500));
    assert!(calls() - before <= started.elapsed().as_secs() + 2);

    let mut monitor = Command::new("redis-cli");
    monitor.args(["-p", &redis.port.to_string(), "monitor"]);
    let _monitor =
        Daemon(monitor.stdout(File::create(server.path("monitor")).unwrap()).spawn().unwrap());
    let log = || fs::read_to_string(server.path("monitor")).unwrap();
    eventually("the monitor runs", || log().contains("OK"));
    for key in ["replaced", "replaced", "deleted", "torn"] {
        server.put(key, vec![b'x'; 600_000]);
    }
    for (method, key) in [("PATCH", "replaced"), ("DELETE", "deleted")] {
        assert_eq!(
            server.object(method, key, &[("x-terrace-ttl", "60")]).send().unwrap().status(),
            204
        );
    }
    let record = redis.cli("keys *o:torn");
    let chunks = redis.cli(&format!("hget {record} c"));
    assert_eq!(
        redis.cli(&format!("del {}", record.replace("o:torn", &format!("c:{}:1", &chunks[..32])))),
        "1"
    );
    assert_eq!(server.object("HEAD", "torn", &[]).send().unwrap().status(), 404);
    assert_eq!(server.read("torn"), None);

    redis.cli("echo the-end");
    eventually("the monitor has it all", || log().contains("the-end"));
    let log = log();
    let mut script = "";
    let mut chunks_touched = 0;
    for line in log.split("the-end").next().unwrap().lines() {
        match line.split_once(" lua] ") {
            Some((_, command)) => {
                let key = command.split(' ').nth(1).unwrap();
                chunks_touched += usize::from(key.contains("}c:"));
                assert!(script.contains(key), "{command} touches a key that was not declared");
            }
            None => script = line,
        }
    }
    assert!(chunks_touched > 0);
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn a_cluster_serves_from_the_shards_that_are_up() {
    let nodes = Redis::cluster();
    for node in &nodes {
        node.cli("config set cluster-require-full-coverage no");
    }
    let urls = nodes.each_ref().map(Redis::url);
    let server =
        Terrace::start(&format!("[[provider]]\ntype = 'redis'\ntimeout = 6\ncluster = {urls:?}"));
    (0..30).for_each(|n| server.put(&format!("k{n}"), body(n, 10)));
    let keys_of = |node: &Redis| {
        let records = node.cli("keys *}o:*");
        records.lines().map(|name| name.split("}o:").nth(1).unwrap().to_owned()).collect::<Vec<_>>()
    };
    let [lost, frozen, live] = nodes.each_ref().map(keys_of);
    let serves = |keys: &[String]| keys.iter().all(|key| server.read(key).is_some());

    signal(&nodes[1].daemon.0, "STOP");
    assert!(frozen.iter().all(|key| server.read(key).is_none()));
    assert!(serves(&lost) && serves(&live));
    signal(&nodes[1].daemon.0, "CONT");
    eventually("the shard is taken back", || serves(&frozen));

    signal(&nodes[0].daemon.0, "KILL");
    assert!(lost.iter().all(|key| server.read(key).is_none()));
    assert!(serves(&frozen) && serves(&live));
    nodes[2].cli("script flush");
    server.put(&live[0], "new");
    assert!(!server.log().contains("answers again"), "the breaker opened");
}
