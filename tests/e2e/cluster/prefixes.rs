//! Purging and warming a whole cluster.

use reqwest::blocking::Response;

use super::{Cluster, KEYS, assert_reply};
use crate::support::{Terrace, eventually};

fn purge(node: &Terrace, query: &str) -> Response {
    node.request("DELETE", &format!("/v1/objects?{query}")).send().unwrap()
}

fn pending(node: &Terrace) -> f64 {
    node.metric("terrace_purges_pending", &[])
}

#[test]
fn a_purge_reaches_every_owner_and_every_hot_copy() {
    let cluster = Cluster::of_three("hot_after = 1\nhot_lease = '1m'");
    for key in KEYS {
        cluster[1].put(key, "old");
        (1..=3).for_each(|node| {
            (0..3).for_each(|_| assert_eq!(cluster[node].read(key).unwrap(), "old"))
        });
    }
    assert!((1..=3).all(|node| cluster[node].json("/v1/stats")["cluster"]["hot_hits"] != 0));
    assert_eq!(purge(&cluster[2], "all=1").status(), 204);
    for key in KEYS {
        (1..=3).for_each(|node| assert_eq!(cluster[node].read(key), None, "{key} at {node}"));
        cluster[3].put(key, "new");
    }
    eventually("every node has finished", || (1..=3).all(|node| pending(&cluster[node]) == 0.0));
    KEYS.iter().for_each(|key| assert_eq!(cluster[1].read(key).unwrap(), "new"));
}

#[test]
fn a_node_that_was_down_learns_of_a_purge_before_it_serves_even_from_a_third() {
    let mut cluster = Cluster::of_three("");
    KEYS.iter().for_each(|key| cluster[1].put(key, "old"));
    cluster.node(3).stop("KILL");
    assert_eq!(purge(&cluster[1], "prefix=a").status(), 204);
    cluster.node(1).stop("KILL");
    cluster.node(2).stop("KILL");
    cluster.node(2).restart();
    cluster.node(3).restart();
    assert_eq!((cluster.node(3).read("a"), cluster[3].read("k3").is_some()), (None, true));
    cluster[3].put("a", "new");
    cluster.node(1).restart();
    eventually("every node has finished", || (1..=3).all(|node| pending(&cluster[node]) == 0.0));
    assert_eq!(cluster[1].read("a").unwrap(), "new");
}

#[test]
fn a_silent_node_fails_the_reply_and_is_purged_once_it_answers() {
    let cluster = Cluster::of_three("timeout = '2s'");
    cluster[1].put("a", "old");
    cluster[3].signal("STOP");
    assert_reply(purge(&cluster[1], "prefix=a"), 503, "peer3");
    cluster[3].signal("CONT");
    eventually("every node has finished", || (1..=3).all(|node| pending(&cluster[node]) == 0.0));
    assert_eq!((cluster[3].read("a"), cluster.stored(3)), (None, 0.0));
}

#[test]
fn each_key_is_warmed_on_its_owner() {
    let origin = Terrace::standard();
    KEYS.iter().for_each(|key| origin.put(key, "v"));
    let cluster = Cluster::of_three(&format!(
        "[[origin]]\nurl = '{}'\nttl = '1h'",
        origin.url("/v1/objects/")
    ));
    let start = cluster[1].request("POST", "/v1/admin/warm").body(KEYS.join("\n"));
    assert_eq!(start.send().unwrap().status(), 202);
    eventually("the job has ended", || cluster[1].json("/v1/admin/warm")["state"] != "running");
    assert_eq!(cluster[1].json("/v1/admin/warm")["loaded"], 3);
    eventually("each node has its own key", || (1..=3).all(|node| cluster.stored(node) == 1.0));
}
