//! Growing and shrinking under load. `etcd` runs the same scenarios with etcd.

use std::process::Command;

use super::load::{self, Load};
use super::{BLOCKER, Cluster, KEYS, assert_reply};
use crate::support::{BINARY, body, eventually};

/// With this, `peer4` cannot take [`BLOCKER`], so a migration runs until that is deleted.
const TOO_SMALL: &str = "max_object_size = '512KiB'";

#[track_caller]
fn assert_a_quarter_moved(report: &serde_json::Value) {
    let part = report["moved"].as_f64().unwrap() / load::KEYS;
    assert!((0.15..0.35).contains(&part), "{report}");
}

/// Begins to add `peer4`, and returns once some keys have moved and others have not.
fn grow_halfway(cluster: &mut Cluster) -> Load {
    cluster[1].put(BLOCKER, body(1, 1 << 20));
    let load = Load::start(cluster, &[1, 2, 3]);
    cluster.start(4, &[1, 2, 3, 4], TOO_SMALL, &[]);
    load.aim(cluster, &[1, 2, 3, 4], false);
    assert_reply(cluster.begin(2, &[1, 2, 3, 4]), 200, "running");
    eventually("some keys have moved", || cluster.migration(3)["moved"].as_u64() >= Some(20));
    load
}

pub fn grow_and_shrink(mut cluster: Cluster) {
    let load = Load::start(&cluster, &[1, 2, 3]);
    cluster.start(4, &[1, 2, 3, 4], "", &["--join"]);
    load.aim(&cluster, &[1, 2, 3, 4], false);
    assert_a_quarter_moved(&cluster.settle(&[1, 2, 3, 4]));
    for old in 1..=3 {
        assert_eq!(cluster[old].metric("terrace_copies_total", &[("reason", "migrate")]), 0.0);
    }
    load.wait_for(300);

    let nodes = [1, 3, 4].map(|node| format!("peer{node}={}", cluster.address(node)));
    let mut command = Command::new(BINARY);
    command.args(["migrate", "begin", "--json", "--server", &cluster[2].url("")]).args(nodes);
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_a_quarter_moved(&serde_json::from_slice(&output.stdout).unwrap());
    assert_eq!(cluster.stored(2), 0.0);
    load.aim(&cluster, &[1, 3, 4], false);
    assert!(cluster.node(2).stop("TERM").success());
    cluster.settle(&[1, 3, 4]);
    load.wait_for(300);
    load.finish();
}

pub fn abort(mut cluster: Cluster) {
    let load = grow_halfway(&mut cluster);
    assert_reply(cluster.begin(1, &[1, 2]), 409, "is already running");
    load.wait_for(300);
    let moving_from = || cluster[2].json(&format!("/v1/explain/{BLOCKER}"))["moving_from"].clone();
    assert!(moving_from().as_str().is_some_and(|node| node != "peer4"));
    assert_reply(cluster.step(4, "abort"), 200, "abort");
    assert_eq!(cluster.settle(&[1, 2, 3])["kind"], "abort");
    assert_eq!(cluster.stored(4), 0.0);
    assert!(moving_from().is_null());
    load.wait_for(300);
    load.finish();
    assert!(cluster[2].read(BLOCKER).unwrap() == body(1, 1 << 20));
}

/// `pause` runs while each victim is dead.
pub fn kill_midway(mut cluster: Cluster, pause: impl Fn()) {
    let load = grow_halfway(&mut cluster);
    load.aim(&cluster, &[1, 2, 3, 4], true);
    for victim in [4, 1] {
        cluster.node(victim).stop("KILL");
        load.wait_for(100);
        pause();
        cluster.node(victim).restart();
        assert_eq!(cluster.migration(victim)["state"], "running");
    }
    load.aim(&cluster, &[1, 2, 3, 4], false);
    eventually("the report names what holds it up", || {
        cluster.migration(2)["error"].as_str().is_some_and(|error| error.contains(BLOCKER))
    });
    assert_eq!(cluster[2].object("DELETE", BLOCKER, &[]).send().unwrap().status(), 204);
    cluster.settle(&[1, 2, 3, 4]);
    load.finish();
    assert_eq!(cluster[1].read(BLOCKER), None);
}

#[test]
fn three_nodes_grow_to_four_and_shrink_to_three() {
    grow_and_shrink(Cluster::of_three(""));
}

#[test]
fn an_abort_loses_no_write() {
    abort(Cluster::of_three(""));
}

#[test]
fn killed_nodes_resume() {
    kill_midway(Cluster::of_three(""), || {});
}

#[test]
fn an_object_moves_whole_and_a_volatile_one_expires() {
    let mut cluster = Cluster::of_three("");
    let headers = [("x-terrace-ttl", "1000"), ("x-terrace-meta", "m"), ("content-type", "a/b")];
    cluster[2].object("PUT", "FOO", &headers).body(body(1, 5 << 20)).send().unwrap();
    cluster[2].object("PUT", "gamma", &[("x-terrace-volatile", "1")]).body("v").send().unwrap();
    let head = |cluster: &Cluster| cluster[3].object("HEAD", "FOO", &[]).send().unwrap();
    let before = head(&cluster);
    cluster.start(4, &[1, 2, 3, 4], "", &[]);
    assert_eq!(
        cluster[4].read("gamma").unwrap(),
        "v",
        "a newcomer routes by the ring that it finds"
    );
    assert_reply(cluster.begin(4, &[1, 2, 3, 4]), 200, "");
    assert_eq!(cluster.settle(&[1, 2, 3, 4])["moved"], 1);
    let after = head(&cluster);
    for name in ["etag", "last-modified", "x-terrace-meta", "content-type"] {
        assert_eq!(after.headers()[name], before.headers()[name]);
    }
    assert!(after.headers().contains_key("x-terrace-ttl"));
    assert!(cluster[1].read("FOO").unwrap() == body(1, 5 << 20));
    assert_eq!((cluster[1].read("gamma"), cluster.stored(1)), (None, 0.0));

    // The configs still list three nodes.
    for node in 1..=4 {
        assert!(cluster.node(node).stop("TERM").success());
    }
    (1..=4).for_each(|node| cluster.node(node).restart());
    assert!(cluster[2].read("FOO").unwrap() == body(1, 5 << 20));
}

#[test]
fn ending_gives_up_a_dead_node_which_later_rejoins_without_its_old_keys() {
    let mut cluster = Cluster::of_three("");
    KEYS.iter().for_each(|key| cluster[1].put(key, "old"));
    cluster.node(1).stop("KILL");
    assert_reply(cluster.begin(3, &[1, 2]), 503, "peer1 cannot take keys");
    assert_reply(cluster.begin(3, &[2, 3]), 200, "peer1: it cannot be reached");
    assert_reply(cluster.step(3, "end"), 200, "idle");
    assert_reply(cluster.step(3, "end"), 409, "no migration is running");
    assert_eq!(KEYS.map(|key| cluster[2].read(key).is_some()), [false, true, true]);
    cluster[2].object("DELETE", KEYS[0], &[]).send().unwrap();

    cluster.node(1).restart();
    eventually("it may rejoin", || cluster.begin(1, &[1, 2, 3]).status() == 200);
    cluster.settle(&[1, 2, 3]);
    assert_eq!(KEYS.map(|key| cluster[1].read(key).is_some()), [false, true, true]);
}

#[test]
fn a_bad_node_list_is_refused_with_its_cause() {
    let mut cluster = Cluster::new("");
    cluster.start(1, &[1], "", &[]);
    for (list, cause) in [
        (r#"{"nodes": {"a": "127.0.0.1:1", "a": "127.0.0.1:2"}}"#, "twice"),
        (r#"{"nodes": {"a": "nowhere"}}"#, "host:port"),
        (r#"{"nodes": {}}"#, "empty"),
        ("peer1", "JSON"),
    ] {
        let request = cluster[1].request("POST", "/v1/admin/migration/begin");
        assert_reply(request.body(list).send().unwrap(), 400, cause);
    }
    for (config, cause) in [
        (cluster.config(2, &[1, 3], ""), "lacks `me`"),
        (cluster.config(1, &[1, 1], ""), "duplicate"),
        (cluster.config(1, &[1], "").replace("secret = ", "#"), "secret: is missing"),
    ] {
        std::fs::write(cluster[1].path("bad.toml"), config).unwrap();
        let mut check = Command::new(BINARY);
        let output =
            check.args(["check", "--config"]).arg(cluster[1].path("bad.toml")).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(cause), "{said}");
    }
}
