//! A ring serves, and migrates, while its nodes are upgraded one at a time.

use std::collections::BTreeMap;

use serde_json::json;

use super::samples::{Keeps, Samples, listing};
use super::{start_old_on_its_port, upgrade};
use crate::support::stores::{Etcd, free_port};
use crate::support::{Terrace, body, eventually, two_tiers};

/// Enough keys that every node owns some.
const SPREAD: u64 = 16;
const FETCHED_BYTES: usize = 3 << 20;

struct Ring {
    addresses: [String; 4],
    /// By number, which is also the index of the address.
    nodes: BTreeMap<usize, Terrace>,
    /// More lines for `[cluster]`.
    membership: String,
    origin: Terrace,
    /// How often [`Self::exercise`] has run, so that each run writes other bodies.
    round: u64,
}

impl Ring {
    /// Three nodes of the release.
    fn start(membership: String) -> Self {
        let addresses = [(); 4].map(|()| format!("127.0.0.1:{}", free_port()));
        let origin = Terrace::standard();
        let mut ring = Self { addresses, nodes: BTreeMap::new(), membership, origin, round: 0 };
        for number in 0..3 {
            ring.nodes.insert(number, start_old_on_its_port(&ring.config(number, 3)));
        }
        ring.wait_for(&[0, 1, 2]);
        ring
    }

    /// The config of node `me`, which lists the first `count` nodes.
    fn config(&self, me: usize, count: usize) -> String {
        let list = (0..count).map(|n| format!("nodes.n{n} = '{}'\n", self.addresses[n]));
        format!(
            "{}[http]\nlisten = '{}'\nworkers = 1\n\
             [[origin]]\nkey_prefix = 'o/'\nurl = '{}'\nttl = '1h'\n\
             [cluster]\nme = 'n{me}'\nsecret = 'a secret for tests'\ntimeout = 20\n{}{}",
            two_tiers("inclusive", "16MiB", "256MiB"),
            self.addresses[me],
            self.origin.url("/v1/objects/"),
            list.collect::<String>(),
            self.membership,
        )
    }

    /// Waits until each of `members` sees them all, and only them, as healthy members.
    fn wait_for(&self, members: &[usize]) {
        let expected: Vec<_> =
            members.iter().map(|n| json!([format!("n{n}"), "member", "up"])).collect();
        eventually("the ring is whole and idle", || {
            members.iter().all(|number| {
                let cluster = &self.nodes[number].json("/v1/stats")["cluster"];
                let nodes = cluster["nodes"].as_array().unwrap().iter();
                let seen = nodes.map(|node| json!([node["label"], node["role"], node["health"]]));
                seen.eq(expected.iter().cloned()) && cluster["migration"]["state"] == "idle"
            })
        });
    }

    fn upgrade(&mut self, number: usize, signal: &str) {
        let node = self.nodes.get_mut(&number).unwrap();
        node.stop(signal);
        upgrade(node);
        self.wait_for(&self.nodes.keys().copied().collect::<Vec<_>>());
    }

    fn migrate(&mut self, through: usize, members: &[usize]) {
        let nodes: BTreeMap<_, _> =
            members.iter().map(|&n| (format!("n{n}"), &self.addresses[n])).collect();
        let begin = self.nodes[&through].request("POST", "/v1/admin/migration/begin");
        let response = begin.json(&json!({ "nodes": nodes })).send().unwrap();
        assert_eq!(response.status(), 200, "{}", response.text().unwrap());
        self.wait_for(members);
        self.nodes.retain(|number, _| members.contains(number));
    }

    /// Sends every kind of request through every node, for keys of every node.
    fn exercise(&mut self, samples: &mut Samples) {
        self.round += 1;
        let nodes: Vec<_> = self.nodes.values().collect();
        let described = samples.check(nodes[0]);
        let listed = listing(nodes[0]);
        for node in &nodes[1..] {
            samples.check_against(node, &described);
            assert_eq!(listing(node), listed);
        }
        for number in 0..SPREAD {
            let key = format!("spread-{number}");
            let writer = nodes[(number + self.round) as usize % nodes.len()];
            let value = body(self.round * SPREAD + number, 2000);
            samples.put(writer, &key, &[("x-terrace-meta", "m")], value.clone());
            for node in &nodes {
                // The later reads make hot copies, which the next change must take back.
                (0..3).for_each(|_| assert!(node.read(&key) == Some(value.clone()), "{key}"));
                assert_requests_cross_the_link(node, &key);
            }
            samples.delete(writer, &key);
            nodes.iter().for_each(|node| assert_eq!(node.read(&key), None, "{key}"));
            samples.put(writer, &key, &[], value);
        }
        for (number, node) in (0..).zip(&nodes) {
            let key = format!("{}-{number}", self.round);
            let page = body(number, FETCHED_BYTES);
            self.origin.put(&key, page.clone());
            let key = format!("o/{key}");
            let part = node.object("GET", &key, &[("range", "bytes=2000000-")]).send().unwrap();
            assert!(part.bytes().unwrap() == page[2_000_000..], "{key}");
            nodes.iter().for_each(|node| assert!(node.read(&key) == Some(page.clone()), "{key}"));
            samples.delete(node, &key);
            self.origin.object("DELETE", &key[2..], &[]).send().unwrap();
        }
    }
}

fn assert_requests_cross_the_link(node: &Terrace, key: &str) {
    for (method, header, status) in [
        ("HEAD", ("x-terrace-providers", "disk"), 200),
        ("GET", ("if-none-match", "*"), 304),
        ("GET", ("range", "bytes=9000-"), 416),
        ("PUT", ("if-none-match", "*"), 412),
        ("DELETE", ("if-match", "\"0\""), 412),
    ] {
        let response = node.object(method, key, &[header]).send().unwrap();
        assert_eq!(response.status(), status, "{method} {key} with {header:?}");
    }
    let renewal = node.object("PATCH", key, &[("x-terrace-ttl", "9h")]).send().unwrap();
    assert_eq!(renewal.status(), 204, "{key}");
    assert_eq!(node.json(&format!("/v1/explain/{key}?probe=1"))["policy"], "inclusive");
    assert_eq!(node.request("GET", &format!("/v1/url/{key}")).send().unwrap().status(), 200);
    assert_eq!(node.request("GET", &format!("/api/v1/object/{key}")).send().unwrap().status(), 200);
    // Reads after the renewal make the key hot again.
    (0..3).for_each(|_| assert!(node.read(key).is_some(), "{key}"));
}

fn roll(membership: String) {
    let mut ring = Ring::start(membership);
    let mut samples = Samples::write(&ring.nodes[&0], Keeps::Everything, (5 << 20) + 3);
    samples.change(&ring.nodes[&1]);
    (0..SPREAD).for_each(|n| samples.put(&ring.nodes[&2], &format!("spread-{n}"), &[], body(n, 9)));

    ring.upgrade(1, "TERM");
    ring.exercise(&mut samples);

    // Keys move from old nodes to a new one, and then from a new node to old ones.
    ring.nodes.insert(3, Terrace::start_with(&ring.config(3, 4), &[]));
    ring.migrate(0, &[0, 1, 2, 3]);
    samples.check(&ring.nodes[&3]);
    // The first node by label takes each step, so now a new node does.
    ring.upgrade(0, "KILL");
    ring.migrate(3, &[0, 2, 3]);
    ring.exercise(&mut samples);

    ring.upgrade(2, "TERM");
    ring.nodes.values().for_each(|node| _ = samples.check(node));
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn with_a_static_list() {
    roll(String::new());
}

#[test]
#[ignore = "needs the release and etcd; run tests/upgrade"]
fn with_etcd() {
    let etcd = Etcd::start();
    roll(format!("etcd = ['{}']\netcd_lease = 10", etcd.url()));
}
