//! What the cluster tells operators. The JSON forms are part of the HTTP API.

use serde::{Deserialize, Serialize};

use super::peer::Health;
use super::state::{Kind, Progress};
use super::view::View;
use super::{Cluster, Nodes};
use crate::metrics::{Collect, Counter, Scrape};

#[derive(Default)]
pub(super) struct Tally {
    pub forwarded: Counter,
    pub unanswered: Counter,
    pub hot_hits: Counter,
    pub invalidations: Counter,
    pub lease_waits: Counter,
}

/// The cluster, as one node sees it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ClusterStats {
    pub me: String,
    pub membership: String,
    pub epoch: u64,
    pub nodes: Vec<NodeStats>,
    pub forwarded: u64,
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
    pub kind: Option<Kind>,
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
        let view = self.view.load_full();
        if view.state.migration.is_some() {
            let participants = view.state.participants();
            let peers = participants.iter().filter_map(|&label| view.peers.get(label).cloned());
            self.survey(peers.collect()).await;
        }
        self.known_migration(&self.view.load())
    }

    /// From what each node last said.
    fn known_migration(&self, view: &View) -> MigrationReport {
        let state = &view.state;
        let mut report = MigrationReport {
            state: MigrationState::Idle,
            epoch: state.epoch,
            kind: state.last.map(|(kind, _)| kind),
            nodes: state.ring.nodes.clone(),
            to: None,
            progress: state.last.map(|(_, progress)| progress).unwrap_or_default(),
            waiting_for: Vec::new(),
            error: None,
        };
        let Some(running) = &state.migration else { return report };
        (report.state, report.kind) = (MigrationState::Running, Some(running.kind));
        (report.to, report.progress) = (Some(running.to.nodes.clone()), Progress::default());
        for label in state.participants() {
            let peer = view.peers.get(label);
            let handover = peer.map_or(&self.handover, |peer| &peer.handover).lock().clone();
            let handover = Some(handover).filter(|it| it.epoch == state.epoch).unwrap_or_default();
            let (sum, Progress { total, moved, bytes }) = (&mut report.progress, handover.progress);
            sum.total =
                sum.total.saturating_add(if handover.done { moved } else { total.max(moved) });
            (sum.moved, sum.bytes) =
                (sum.moved.saturating_add(moved), sum.bytes.saturating_add(bytes));
            let is_down = peer.is_some_and(|peer| peer.health() == Health::Down);
            if is_down || !handover.done {
                report.waiting_for.push(label.to_owned());
            }
            let error = if is_down { Some("it cannot be reached".into()) } else { handover.error };
            report.error = report.error.or(error.map(|error| format!("{label}: {error}")));
        }
        report
    }

    pub(crate) fn stats(&self) -> ClusterStats {
        let view = self.view.load();
        let (state, shares) = (&view.state, view.shares());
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
            me: self.me.label.clone(),
            membership: if self.etcd.is_some() { "etcd" } else { "static" }.to_owned(),
            epoch: state.epoch,
            nodes: state.addresses().into_iter().map(node).collect(),
            forwarded: self.tally.forwarded.get(),
            hot_hits: self.tally.hot_hits.get(),
            hot_bytes: self.hot.bytes(),
            migration: self.known_migration(&view),
        }
    }
}

impl Collect for Cluster {
    fn collect(&self, scrape: &mut Scrape) {
        let (view, tally) = (self.view.load(), &self.tally);
        for (result, count) in [("ok", &tally.forwarded), ("failed", &tally.unanswered)] {
            let help = "Requests sent to a key's owner.";
            scrape.counter(
                "terrace_cluster_forwarded_total",
                help,
                &[("result", result)],
                count.get(),
            );
        }
        for (name, help, count) in [
            ("terrace_cluster_hot_hits_total", "Reads served from a hot copy.", &tally.hot_hits),
            (
                "terrace_cluster_invalidations_total",
                "Hot copies that this node took back from others.",
                &tally.invalidations,
            ),
            (
                "terrace_cluster_lease_waits_total",
                "Times that a change waited out the lease of a node that did not answer.",
                &tally.lease_waits,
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
            let (help, up) =
                ("1 if the node answers with the same ring.", peer.health() == Health::Up);
            scrape.gauge("terrace_cluster_node_up", help, &[("node", node)], up.into());
        }
        if self.etcd.is_some() {
            let up = self.status().reaches_etcd.into();
            scrape.gauge("terrace_cluster_etcd_up", "1 while this node reaches etcd.", &[], up);
        }
    }
}
