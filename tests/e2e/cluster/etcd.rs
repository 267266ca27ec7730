//! Members and state in a real etcd.

use std::time::Duration;

use serde_json::json;

use super::relay::Relay;
use super::{Cluster, KEYS, assert_reply, migration};
use crate::support::stores::{Etcd, Redis, free_port};
use crate::support::{Terrace, client, eventually};

const LEASE: Duration = Duration::from_secs(3);

/// Three nodes that find each other through `etcd` alone.
pub fn cluster(etcd: &Etcd, rest: &str) -> Cluster {
    let url = etcd.url();
    let lease = LEASE.as_secs();
    let mut cluster = Cluster::new(&format!("etcd = ['{url}']\netcd_lease = {lease}\n{rest}"));
    (1..=3).for_each(|node| cluster.start(node, &[], "", &[]));
    cluster.settle(&[1, 2, 3]);
    cluster
}

pub fn shared_tier(redis: &Redis) -> String {
    let url = redis.url();
    format!(
        "[[provider]]\nname = 'redis'\ntype = 'redis'\nquality = 0\nurl = '{url}'\ntimeout = 10"
    )
}

pub fn wait_until_covered(node: &Terrace, dead: usize) {
    eventually("the others cover for the node", || {
        node.json("/v1/stats")["cluster"]["nodes"][dead - 1]["role"] == "covered"
    });
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn three_nodes_grow_to_four_and_shrink_to_three() {
    let etcd = Etcd::start();
    migration::grow_and_shrink(cluster(&etcd, ""));
}

#[test]
#[ignore = "needs etcd and Redis; run tests/run"]
fn an_abort_loses_no_write_and_leaves_a_shared_tier_alone() {
    let etcd = Etcd::start();
    let redis = Redis::start("");
    migration::abort(cluster(&etcd, &shared_tier(&redis)));
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn killed_nodes_resume_even_after_their_leases_have_run_out() {
    let etcd = Etcd::start();
    let lease_runs_out =
        || eventually("the lease is gone", || etcd.count("terrace/ring/members/") == 3);
    migration::kill_midway(cluster(&etcd, ""), lease_runs_out);
}

#[test]
#[ignore = "needs etcd and Redis; run tests/run"]
fn a_dead_nodes_keys_come_from_the_shared_tier_and_it_returns_with_nothing_stale() {
    let etcd = Etcd::start();
    let redis = Redis::start("");
    let mut cluster = cluster(&etcd, &shared_tier(&redis));
    let [replaced, deleted, untouched, only_on_disk] = ["hello", "FOO", "gamma", "caf%C3%A9"];
    for signal in ["KILL", "STOP"] {
        [replaced, deleted, untouched].iter().for_each(|key| cluster[2].put(key, "old"));
        let on_disk = cluster[2].object("PUT", only_on_disk, &[("x-terrace-providers", "disk")]);
        assert_eq!(on_disk.body("old").send().unwrap().status(), 201);
        cluster[1].signal(signal);
        wait_until_covered(&cluster[2], 1);
        assert_eq!(cluster[2].get(untouched), Some(("redis".into(), "old".into())));
        cluster[3].put(replaced, "new");
        assert_eq!(cluster[2].object("DELETE", deleted, &[]).send().unwrap().status(), 204);

        if signal == "KILL" {
            cluster.node(1).stop(signal);
            cluster.node(1).restart();
        } else {
            cluster[1].signal("CONT");
        }
        for _ in ["at once", "when it has settled"] {
            assert_eq!(
                (cluster[1].read(replaced).unwrap(), cluster[1].read(deleted)),
                ("new".into(), None)
            );
            cluster.settle(&[1, 2, 3]);
        }
        assert_eq!(cluster[1].read(only_on_disk).unwrap(), "old");
        assert_eq!(
            (cluster.stored(2) + cluster.stored(3), etcd.count("terrace/changed/")),
            (0.0, 0)
        );
    }
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn a_majority_that_has_lost_etcd_stops_serving_before_it_is_covered() {
    let etcd = Etcd::start();
    let relay = Relay::to(etcd.port());
    let mut cluster = Cluster::new("");
    for (node, port) in [(1, relay.port), (2, relay.port), (3, etcd.port())] {
        cluster.rest = format!("etcd = ['http://127.0.0.1:{port}']\netcd_lease = 2\ntimeout = 1");
        cluster.start(node, &[], "", &[]);
    }
    cluster.settle(&[1, 2, 3]);
    cluster[3].put(KEYS[0], "old");
    let held = relay.hold();
    [1, 2].into_iter().for_each(|node| cluster[node].signal("STOP"));
    [1, 2].into_iter().for_each(|node| wait_until_covered(&cluster[3], node));
    cluster[3].put(KEYS[0], "new");

    // The two now reach each other, and nothing that could tell them what has happened.
    cluster[3].signal("STOP");
    [1, 2].into_iter().for_each(|node| cluster[node].signal("CONT"));
    assert_ne!(cluster[2].object("GET", KEYS[0], &[]).send().unwrap().status(), 200);
    assert_eq!(cluster[1].request("GET", "/readyz").send().unwrap().status(), 503);
    cluster[3].signal("CONT");
    drop(held);
    cluster.settle(&[1, 2, 3]);
    assert_ne!(cluster[1].read(KEYS[0]), Some("old".into()));
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn a_dead_node_is_covered_although_the_first_member_of_etcd_has_fallen_silent() {
    let etcd = Etcd::start();
    let first = Relay::to(etcd.port());
    let endpoints = format!("etcd = ['http://127.0.0.1:{}', '{}']", first.port, etcd.url());
    let mut cluster = Cluster::of_three(&format!("{endpoints}\netcd_lease = 6"));
    let _held = first.hold();
    cluster.node(1).stop("KILL");
    wait_until_covered(&cluster[2], 1);
    cluster[2].put(KEYS[0], "v");
}

#[test]
#[ignore = "needs etcd and openssl; run tests/run"]
fn a_node_shows_etcd_its_certificate_and_takes_up_a_renewed_one() {
    let [theirs, mine] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    for dir in [&theirs, &mine] {
        crate::tls::issue(dir.path(), "ec -pkeyopt ec_paramgen_curve:P-256");
    }
    let [server, client] = [&theirs, &mine].map(|dir| dir.path().display());
    let port = free_port();
    let _etcd = Etcd::start_with(&format!(
        "--listen-client-urls http://127.0.0.1:{{port}},https://127.0.0.1:{port} --client-cert-auth \
         --cert-file {server}/cert.pem --key-file {server}/key.pem --trusted-ca-file {server}/cert.pem"
    ));
    let mut cluster = Cluster::new(&format!(
        "etcd = ['https://127.0.0.1:{port}']\netcd_ca = '{server}/cert.pem'\n\
         etcd_cert = '{client}/cert.pem'\netcd_key = '{client}/key.pem'\ntimeout = '300ms'"
    ));
    cluster.start(1, &[], "", &[]);
    assert_eq!(cluster[1].metric("terrace_cluster_etcd_up", &[]), 0.0);
    for file in ["cert.pem", "key.pem"] {
        std::fs::copy(theirs.path().join(file), mine.path().join(file)).unwrap();
    }
    cluster.settle(&[1]);
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn nodes_serve_on_while_etcd_is_down() {
    let mut etcd = Etcd::start();
    let mut cluster = cluster(&etcd, "");
    etcd.stop();
    let serve = |cluster: &Cluster, value: &str| {
        for (node, key) in (1..).zip(KEYS) {
            cluster[node].put(key, value.to_owned());
            assert_eq!(cluster[node % 3 + 1].read(key).unwrap(), value);
        }
    };
    let stopped = std::time::Instant::now();
    eventually("every lease would have run out", || {
        serve(&cluster, &format!("{:?}", stopped.elapsed()));
        stopped.elapsed() > LEASE + LEASE / 2
    });
    assert_eq!(cluster[1].metric("terrace_cluster_etcd_up", &[]), 0.0);
    assert_reply(cluster.begin(1, &[1, 2]), 503, "etcd");
    cluster.node(3).stop("KILL");
    cluster.node(3).restart();
    serve(&cluster, "after a restart");

    etcd.restart();
    eventually("etcd is used again", || cluster.begin(1, &[1, 2]).status() == 200);
    cluster.settle(&[1, 2]);
    assert_eq!(cluster[1].read(KEYS[2]).unwrap(), "after a restart");
}

#[test]
#[ignore = "needs etcd; run tests/run"]
fn a_node_logs_in_to_etcd_and_may_return_at_another_address() {
    let etcd = Etcd::start_with("--bcrypt-cost 4");
    for (route, request) in [
        ("user/add", json!({ "name": "root", "password": "sesame" })),
        ("role/add", json!({ "name": "root" })),
        ("user/grant", json!({ "user": "root", "role": "root" })),
        ("enable", json!({})),
    ] {
        let call = client().post(format!("{}/v3/auth/{route}", etcd.url())).json(&request);
        assert_reply(call.send().unwrap(), 200, "");
    }
    let mut cluster = cluster(&etcd, "etcd_user = 'root'\netcd_password = 'sesame'");
    cluster[1].put(KEYS[1], "v");
    assert!(cluster.node(2).stop("TERM").success());
    wait_until_covered(&cluster[1], 2);
    // A change of password ends every token of the user, as their expiry does.
    let root = json!({ "name": "root", "password": "sesame" });
    let call = |route| client().post(format!("{}/v3/auth/{route}", etcd.url())).json(&root);
    let login: serde_json::Value = call("authenticate").send().unwrap().json().unwrap();
    let change = call("user/changepw").header("authorization", login["token"].as_str().unwrap());
    assert_reply(change.send().unwrap(), 200, "");
    (0..20).for_each(|number| cluster[1].put(&format!("key-{number}"), "v"));
    cluster.ports[1] = cluster.ports[3];
    std::fs::write(cluster[2].path("terrace.toml"), cluster.config(2, &[], "")).unwrap();
    cluster.node(2).restart();
    assert_eq!(cluster.settle(&[1, 2, 3])["nodes"]["peer2"], cluster.address(2));
    assert_eq!(cluster[3].read(KEYS[1]).unwrap(), "v");
    assert!(!cluster[1].log().contains("last ring"), "{}", cluster[1].log());
}
