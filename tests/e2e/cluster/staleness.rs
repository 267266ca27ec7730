//! Faults that once let an older version be read.

use super::etcd::{cluster, shared_tier, wait_until_covered};
use super::relay::Relay;
use super::routing::heat;
use super::{Cluster, KEYS, assert_reply};
use crate::support::stores::{Etcd, Redis, free_port};
use crate::support::{Terrace, eventually};

/// Starts `node` with a list in which `other` is at `port`.
fn start_misled(cluster: &mut Cluster, node: usize, other: usize, port: u16) {
    let config = cluster.config(node, &[1, 2, 3], "");
    let config = config.replace(&cluster.address(other), &format!("127.0.0.1:{port}"));
    cluster.nodes.insert(node, Terrace::start_with(&config, &[]));
}

#[test]
fn a_change_that_its_sender_gave_up_on_is_never_made() {
    let mut cluster = Cluster::new("timeout = 1");
    let relay = Relay::to(cluster.ports[0]);
    [1, 3].into_iter().for_each(|node| cluster.start(node, &[1, 2, 3], "", &[]));
    start_misled(&mut cluster, 2, 1, relay.port);
    for method in ["PUT", "DELETE"] {
        let put = || cluster[2].object("PUT", KEYS[0], &[]).body("old").send().unwrap();
        eventually("the link is open", || put().status() == 201);
        let held = relay.hold();
        let refused = cluster[2].object(method, KEYS[0], &[]).body("late").send().unwrap();
        assert_reply(refused, 503, "no answer within");
        let links = relay.connections();
        cluster[1].put(KEYS[0], "new");
        drop(held);
        eventually("the owner has read all that was held", || {
            relay.connections().iter().filter(|open| links.contains(open)).count() < links.len()
        });
        cluster[1].admin("drain");
        assert_eq!(cluster[1].read(KEYS[0]).unwrap(), "new");
    }
}

#[test]
fn a_hot_copy_is_waited_for_although_its_holder_refuses_connections() {
    let mut cluster = Cluster::new("");
    [2, 3].into_iter().for_each(|node| cluster.start(node, &[1, 2, 3], "", &[]));
    start_misled(&mut cluster, 1, 2, free_port());
    cluster[1].put(KEYS[0], "old");
    heat(&cluster[2], KEYS[0], "old");
    cluster[1].put(KEYS[0], "new");
    assert_eq!(cluster[2].read(KEYS[0]).unwrap(), "new");
}

#[test]
fn newcomers_that_hear_only_each_other_serve_nothing_and_then_both_join() {
    let mut cluster = Cluster::new("timeout = '500ms'");
    (1..=2).for_each(|node| cluster.start(node, &[1, 2], "", &[]));
    cluster[1].put("FOO", "old");
    (1..=2).for_each(|node| cluster[node].signal("STOP"));
    (3..=4).for_each(|node| cluster.start(node, &[1, 2, 3, 4], "", &["--join"]));
    assert_eq!(cluster[4].object("PUT", "FOO", &[]).body("lost").send().unwrap().status(), 503);
    assert_eq!(cluster[4].request("GET", "/readyz").send().unwrap().status(), 503);
    (1..=2).for_each(|node| cluster[node].signal("CONT"));
    cluster.settle(&[1, 2, 3, 4]);
    assert_eq!(cluster[4].read("FOO").unwrap(), "old");
}

#[test]
#[ignore = "needs etcd and Redis; run tests/run"]
fn a_delete_that_a_shared_tier_missed_outlives_its_owner() {
    let etcd = Etcd::start();
    let mut redis = Redis::start("");
    let mut cluster = cluster(&etcd, &shared_tier(&redis));
    cluster[2].put(KEYS[0], "old");
    redis.stop();
    assert_eq!(cluster[2].object("DELETE", KEYS[0], &[]).send().unwrap().status(), 204);
    cluster.node(1).stop("KILL");
    redis.restart();
    wait_until_covered(&cluster[2], 1);
    assert_eq!(cluster[2].read(KEYS[0]), None);
    eventually("Redis has been told", || etcd.count("terrace/unconfirmed/") == 0);
    assert_eq!(cluster[3].read(KEYS[0]), None);
}

#[test]
#[ignore = "needs etcd and Redis; run tests/run"]
fn a_change_that_neither_a_shared_tier_nor_etcd_knows_of_is_refused() {
    let mut etcd = Etcd::start();
    let mut redis = Redis::start("");
    let cluster = cluster(&etcd, &shared_tier(&redis));
    redis.stop();
    etcd.stop();
    let put = cluster[2].object("PUT", KEYS[0], &[]).body("v").send().unwrap();
    assert_reply(put, 503, "cannot be recorded");
    assert_eq!(cluster[1].read(KEYS[0]), None);
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn a_delete_holds_when_etcd_comes_back_empty() {
    let mut etcd = Etcd::start();
    let mut cluster = cluster(&etcd, "");
    KEYS.iter().for_each(|key| cluster[1].put(key, "old"));
    cluster.node(1).stop("TERM");
    assert_eq!(cluster[2].object("DELETE", KEYS[0], &[]).send().unwrap().status(), 204);
    etcd.wipe();
    cluster.node(1).restart();
    cluster.settle(&[1, 2, 3]);
    assert_eq!(KEYS.map(|key| cluster[1].read(key).is_some()), [false, true, true]);
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn of_two_processes_with_one_label_only_the_one_behind_its_name_serves() {
    let etcd = Etcd::start();
    let mut cluster = Cluster::new(&format!("etcd = ['{}']\netcd_lease = 2", etcd.url()));
    let name = Relay::to(cluster.ports[0]);
    let config = |cluster: &Cluster| {
        format!("{}\naddress = '127.0.0.1:{}'", cluster.config(1, &[], ""), name.port)
    };
    cluster.nodes.insert(1, Terrace::start_with(&config(&cluster), &[]));
    cluster.start(2, &[], "", &[]);
    cluster.settle(&[1, 2]);
    cluster[2].put(KEYS[0], "old");
    let is_ready = |node: &Terrace| node.request("GET", "/readyz").send().unwrap().status() == 200;

    cluster.ports[0] = cluster.ports[3];
    let mut twin = Terrace::start_with(&config(&cluster), &[]);
    assert_reply(twin.request("GET", "/readyz").send().unwrap(), 503, "already has the label");
    name.point_at(cluster.ports[0]);
    eventually("the twin has taken over", || is_ready(&twin));
    assert!(!is_ready(&cluster[1]));
    twin.put(KEYS[0], "new");
    eventually("the others have turned to it", || {
        let reply = cluster[2].object("GET", KEYS[0], &[]).send().unwrap();
        reply.status() == 200 && {
            assert_eq!(reply.text().unwrap(), "new");
            true
        }
    });

    name.point_at(cluster[1].address.rsplit(':').next().unwrap().parse().unwrap());
    twin.stop("KILL");
    eventually("the first has the label again", || is_ready(&cluster[1]));
    assert_eq!(cluster[1].read(KEYS[0]), None);
}
