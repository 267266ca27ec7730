//! Clusters of real processes on loopback.

mod churn;
mod etcd;
mod faults;
mod front_ends;
mod healing;
mod kubernetes;
mod load;
mod migration;
mod prefixes;
mod relay;
mod routing;
mod staleness;

use std::collections::BTreeMap;

use reqwest::blocking::Response;
use serde_json::{Value, json};

use crate::support::stores::free_port;
use crate::support::{Terrace, eventually, two_tiers};

/// Keys of `peer1`, `peer2` and `peer3` in a ring of the three. In one of four, `FOO` is `peer4`'s.
const KEYS: [&str; 3] = ["hello", "k3", "a"];
const BLOCKER: &str = "FOO";

/// The nodes `peer1` to `peer4`, by their numbers.
struct Cluster {
    ports: [u16; 4],
    nodes: BTreeMap<usize, Terrace>,
    /// More lines for `[cluster]`, and whatever follows it.
    rest: String,
}

impl Cluster {
    /// Three nodes with a static list, and memory over disk.
    fn of_three(rest: &str) -> Self {
        let mut cluster = Self::new(rest);
        (1..=3).for_each(|node| cluster.start(node, &[1, 2, 3], "", &[]));
        cluster
    }

    fn new(rest: &str) -> Self {
        Self { ports: [(); 4].map(|()| free_port()), nodes: BTreeMap::new(), rest: rest.into() }
    }

    fn address(&self, node: usize) -> String {
        format!("127.0.0.1:{}", self.ports[node - 1])
    }

    /// `http` is more lines for `[http]`.
    fn config(&self, me: usize, list: &[usize], http: &str) -> String {
        let list: Vec<_> =
            list.iter().map(|&n| format!("peer{n} = '{}'", self.address(n))).collect();
        format!(
            "{}[http]\nlisten = '{}'\nworkers = 1\n{http}\n\
             [cluster]\nme = 'peer{me}'\nsecret = 'a secret for tests'\nnodes = {{ {} }}\n{}",
            two_tiers("inclusive", "16MiB", "256MiB"),
            self.address(me),
            list.join(", "),
            self.rest,
        )
    }

    fn start(&mut self, me: usize, list: &[usize], http: &str, flags: &[&str]) {
        self.nodes.insert(me, Terrace::start_with(&self.config(me, list, http), flags));
    }

    fn node(&mut self, node: usize) -> &mut Terrace {
        self.nodes.get_mut(&node).unwrap()
    }

    fn begin(&self, at: usize, list: &[usize]) -> Response {
        let nodes: BTreeMap<_, _> =
            list.iter().map(|&n| (format!("peer{n}"), self.address(n))).collect();
        let request = self[at].request("POST", "/v1/admin/migration/begin");
        request.json(&json!({ "nodes": nodes })).send().unwrap()
    }

    fn step(&self, at: usize, step: &str) -> Response {
        self[at].request("POST", &format!("/v1/admin/migration/{step}")).send().unwrap()
    }

    fn migration(&self, at: usize) -> Value {
        self[at].json("/v1/admin/migration")
    }

    /// Waits until `list` is the ring, with no migration and no node covered.
    fn settle(&self, list: &[usize]) -> Value {
        let expected: Vec<_> = list.iter().map(|n| json!([format!("peer{n}"), "member"])).collect();
        for &node in list {
            eventually("the ring has settled", || {
                let stats = self[node].json("/v1/stats");
                let nodes = stats["cluster"]["nodes"].as_array().unwrap().iter();
                let roles: Vec<_> =
                    nodes.map(|node| json!([node["label"], node["role"]])).collect();
                roles == expected && stats["cluster"]["migration"]["state"] == "idle"
            });
        }
        self.migration(list[0])
    }

    /// The objects on a node's own disk.
    fn stored(&self, node: usize) -> f64 {
        self[node].metric("terrace_tier_objects", &[("tier", "disk")])
    }
}

impl std::ops::Index<usize> for Cluster {
    type Output = Terrace;

    fn index(&self, node: usize) -> &Terrace {
        &self.nodes[&node]
    }
}

#[track_caller]
fn assert_reply(response: Response, status: u16, says: &str) {
    let found = response.status().as_u16();
    let text = response.text().unwrap();
    assert!(found == status && text.contains(says), "{found} {text}");
}
