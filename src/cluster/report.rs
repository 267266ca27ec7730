//! What the cluster tells operators. The JSON forms are part of the HTTP API.

use serde::{Deserialize, Serialize};

use super::membership::state::{MigrationKind, Progress};
use super::peer::Health;
use super::{Cluster, Nodes};
use crate::metrics::{Collect, Counter, Scrape};

/// What became of the requests for other nodes' keys.
#[derive(Default)]
pub(super) struct ClusterCounters {
    pub forwarded: Counter,
    pub forwarded_reads: Counter,
    pub unanswered: Counter,
    pub hot_hits: Counter,
}

/// The cluster, as one node sees it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ClusterStats {
    pub me: String,
    pub membership: String,
    pub epoch: u64,
    pub nodes: Vec<NodeStats>,
    pub forwarded: u64,
    /// Those that read a body. Only Shardcache's counters show it.
    #[serde(skip)]
    pub forwarded_reads: u64,
    pub hot_hits: u64,
    pub hot_bytes: u64,
    pub migration: MigrationReport,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NodeStats {
    pub label: String,
    pub address: String,
    pub health: Health,
    pub role: String,
    /// The part of all keys that it owns.
    pub share: f64,
}

/// The running migration, or the last one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct MigrationReport {
    pub state: MigrationState,
    pub epoch: u64,
    pub kind: Option<MigrationKind>,
    pub nodes: Nodes,
    pub to: Option<Nodes>,
    #[serde(flatten)]
    pub progress: Progress,
    pub waiting_for: Vec<String>,
    pub error: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MigrationState {
    Idle,
    Running,
}

impl Cluster {
    /// Asks every node that a running migration waits for.
    pub(crate) async fn migration(&self) -> MigrationReport {
        self.coordinator.migration().await
    }

    pub(crate) fn stats(&self) -> ClusterStats {
        let view = self.membership.peek();
        let state = &view.state;
        let shares = view.shares();
        let node = |(label, address): (&str, &str)| NodeStats {
            label: label.to_owned(),
            address: address.to_owned(),
            health: view.peers.get(label).map_or(Health::Up, |peer| peer.health()),
            role: match (state.ring.live().any(|l| l == label), shares.contains_key(label)) {
                (true, true) => "member",
                (true, false) => "leaving",
                (false, true) => "joining",
                (false, false) => "covered",
            }
            .to_owned(),
            share: shares.get(label).copied().unwrap_or_default(),
        };
        ClusterStats {
            me: self.membership.me.label.clone(),
            membership: if self.coordinator.consensus.is_some() { "etcd" } else { "static" }
                .to_owned(),
            epoch: state.epoch,
            nodes: state.addresses().into_iter().map(node).collect(),
            forwarded: self.counters.forwarded.get(),
            forwarded_reads: self.counters.forwarded_reads.get(),
            hot_hits: self.counters.hot_hits.get(),
            hot_bytes: self.hot.bytes(),
            migration: self.coordinator.known_migration(&view),
        }
    }
}

impl Collect for Cluster {
    fn collect(&self, scrape: &mut Scrape) {
        let view = self.membership.peek();
        let counters = &self.counters;
        for (result, count) in [("ok", &counters.forwarded), ("failed", &counters.unanswered)] {
            let help = "Requests sent to a key's owner.";
            scrape.counter(
                "terrace_cluster_forwarded_total",
                help,
                &[("result", result)],
                count.get(),
            );
        }
        for (name, help, count) in [
            ("terrace_cluster_hot_hits_total", "Reads served from a hot copy.", &counters.hot_hits),
            (
                "terrace_cluster_invalidations_total",
                "Hot copies that this node took back from others.",
                &self.leases.recalls,
            ),
            (
                "terrace_cluster_lease_waits_total",
                "Times that a change waited out the lease of a node that did not answer.",
                &self.leases.waits,
            ),
        ] {
            scrape.counter(name, help, &[], count.get());
        }
        let migrating = f64::from(view.state.migration.is_some());
        for (name, help, value) in [
            ("terrace_cluster_hot_bytes", "Memory that hot copies take.", self.hot.bytes() as f64),
            ("terrace_cluster_epoch", "The number of the cluster's state.", view.epoch() as f64),
            ("terrace_cluster_migrating", "1 while a migration runs.", migrating),
        ] {
            scrape.gauge(name, help, &[], value);
        }
        for (node, peer) in &view.peers {
            let help = "1 if the node answers with the same ring.";
            let up = peer.health() == Health::Up;
            scrape.gauge("terrace_cluster_node_up", help, &[("node", node)], up.into());
        }
        let covered = view.state.target().down.len() as f64;
        scrape.gauge(
            "terrace_cluster_covered_nodes",
            "Nodes that the others cover for.",
            &[],
            covered,
        );
        if self.coordinator.consensus.is_some() {
            let up = self.coordinator.status().reaches_etcd.into();
            scrape.gauge("terrace_cluster_etcd_up", "1 while this node reaches etcd.", &[], up);
        }
    }
}
