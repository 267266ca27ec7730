//! With etcd, the ring repairs itself.

use std::fs;

use super::etcd::{cluster, shared_tier, wait_until_covered};
use super::load::Load;
use super::relay::Relay;
use super::{BLOCKER, Cluster, KEYS, assert_reply};
use crate::support::stores::{Etcd, Redis};
use crate::support::{Terrace, body, eventually};

fn readiness(node: &Terrace) -> reqwest::blocking::Response {
    node.request("GET", "/readyz").send().unwrap()
}

#[test]
#[ignore = "needs etcd and Redis; run tests/run"]
fn a_rolling_restart_fails_no_request() {
    let etcd = Etcd::start();
    let redis = Redis::start("");
    let mut cluster = cluster(&etcd, &shared_tier(&redis));
    let load = Load::start(&cluster, &[1, 2, 3]);
    for (node, others) in [(1, [2, 3]), (2, [1, 3]), (3, [1, 2])] {
        load.aim(&cluster, &others, false);
        assert!(cluster.node(node).stop("TERM").success());
        load.wait_for(100);
        cluster.node(node).restart();
        // The next one stops as soon as this one is ready, though its keys may still be coming back.
        eventually("it is ready", || readiness(&cluster[node]).status() == 200);
    }
    load.aim(&cluster, &[1, 2, 3], false);
    cluster.settle(&[1, 2, 3]);
    load.finish();
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn a_node_joins_at_a_dead_ones_address_which_is_forgotten_and_comes_back_empty() {
    let etcd = Etcd::start();
    let mut cluster = cluster(&etcd, "forget_after = 3");
    cluster[1].put(KEYS[1], "old");
    cluster.node(2).stop("TERM");
    cluster.ports.swap(1, 3);
    cluster.start(4, &[], "", &[]);
    cluster.settle(&[1, 3, 4]);
    assert_eq!(cluster[4].object("DELETE", KEYS[1], &[]).send().unwrap().status(), 204);

    fs::write(cluster[2].path("terrace.toml"), cluster.config(2, &[], "")).unwrap();
    cluster.node(2).restart();
    cluster.settle(&[1, 2, 3, 4]);
    assert_eq!(cluster[2].read(KEYS[1]), None);
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn nodes_come_back_at_each_others_addresses_without_the_last_to_stop() {
    let etcd = Etcd::start();
    let mut cluster = cluster(&etcd, "");
    KEYS.iter().for_each(|key| cluster[1].put(key, "v"));
    (1..=3).for_each(|node| assert!(cluster.node(node).stop("TERM").success()));
    cluster.ports.swap(0, 1);
    for node in 1..=2 {
        fs::write(cluster[node].path("terrace.toml"), cluster.config(node, &[], "")).unwrap();
        cluster.node(node).restart();
    }
    (1..=2)
        .for_each(|node| eventually("it is ready", || readiness(&cluster[node]).status() == 200));
    cluster.node(3).restart();
    cluster.settle(&[1, 2, 3]);
    assert_eq!(KEYS.map(|key| cluster[3].read(key).is_some()), [true; 3]);
}

#[test]
#[ignore = "needs etcd and Redis; run tests/run"]
fn a_joiner_that_dies_takes_no_keys_with_it() {
    let etcd = Etcd::start();
    let redis = Redis::start("");
    let mut cluster = cluster(&etcd, &shared_tier(&redis));
    let keys = || (0..40).map(|number| format!("key-{number}"));
    keys().for_each(|key| cluster[1].put(&key, "v"));
    cluster[1].put(BLOCKER, body(1, 1 << 20));
    cluster.start(4, &[], "max_object_size = '512KiB'", &[]);
    eventually("some keys have moved", || cluster.migration(1)["moved"].as_u64() > Some(0));
    cluster.node(4).stop("KILL");
    wait_until_covered(&cluster[1], 4);
    eventually("the migration has ended", || cluster.migration(1)["state"] == "idle");
    assert!(keys().chain([BLOCKER.into()]).all(|key| cluster[1].read(&key).is_some()));
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn a_node_that_its_peers_cannot_reach_is_covered_and_unready_until_they_can() {
    let etcd = Etcd::start();
    let mut cluster =
        Cluster::new(&format!("etcd = ['{}']\netcd_lease = 2\ntimeout = 1", etcd.url()));
    let relay = Relay::to(cluster.ports[2]);
    (1..=2).for_each(|node| cluster.start(node, &[], "", &[]));
    let config = format!("{}\naddress = '127.0.0.1:{}'", cluster.config(3, &[], ""), relay.port);
    let held = relay.hold();
    cluster.nodes.insert(3, Terrace::start_with(&config, &[]));
    assert_reply(readiness(&cluster[3]), 503, "has not joined the ring");
    drop(held);
    cluster.settle(&[1, 2, 3]);

    let held = relay.hold();
    wait_until_covered(&cluster[1], 3);
    cluster[1].put(KEYS[2], "v");
    assert_eq!(readiness(&cluster[3]).status(), 503);
    assert_eq!(cluster[1].metric("terrace_cluster_covered_nodes", &[]), 1.0);
    drop(held);
    cluster.settle(&[1, 2, 3]);
    assert_eq!(cluster[3].read(KEYS[2]).unwrap(), "v");
}
