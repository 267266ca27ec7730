//! One state, made ready for routing.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_tiers::{Checksum, Key};
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::record::SavedState;
use super::state::State;
use crate::cluster::link::Identity;
use crate::cluster::peer::Peer;
use crate::cluster::ring::Ring;
use crate::engine::Error;

pub(in crate::cluster) struct View {
    pub state: State,
    /// Equal on two nodes that route alike.
    pub digest: u64,
    /// Every node of the state but this one.
    pub peers: BTreeMap<String, Arc<Peer>>,
    target: Owners,
    /// During a migration, the owners before it.
    source: Option<Owners>,
    /// While some nodes are covered, the owners if none were.
    home: Option<Owners>,
    /// Whether this node still holds keys that it has forfeited.
    pub must_sweep: bool,
    pub must_read_invalidations: bool,
    /// Whether this node is one of the state's participants.
    pub is_live: bool,
    pub since: Instant,
    /// Set once no node can have a hot copy from before this view.
    pub copies_forgotten: OnceCell<()>,
}

/// A ring, and its nodes. `None` is this node.
struct Owners {
    ring: Ring,
    nodes: Vec<Option<Arc<Peer>>>,
}

#[derive(Clone, Copy)]
pub(in crate::cluster) enum Owner<'a> {
    Me,
    Peer(&'a Arc<Peer>),
}

impl Owners {
    fn new(labels: Vec<&str>, peers: &BTreeMap<String, Arc<Peer>>) -> Self {
        let nodes = labels.iter().map(|&label| peers.get(label).cloned()).collect();
        Self { ring: Ring::new(labels), nodes }
    }

    fn of(&self, key: &Key) -> Option<Owner<'_>> {
        Some(self.nodes[self.ring.owner(key.as_bytes())?].as_ref().map_or(Owner::Me, Owner::Peer))
    }

    fn is_mine(&self, key: &Key) -> bool {
        matches!(self.of(key), Some(Owner::Me))
    }
}

impl View {
    /// Keeps the links of the view `before`.
    pub fn new(record: &SavedState, me: &Arc<Identity>, before: Option<&Self>) -> Self {
        let state = &record.state;
        let others = state.addresses().into_iter().filter(|&(label, _)| label != me.label);
        let peer = |(label, address): (&str, &str)| {
            let known = before.and_then(|before| before.peer_at(label, address));
            let was_live = before.is_some_and(|before| before.state.is_live(label));
            if let Some(peer) = known.as_ref().filter(|_| !was_live && state.is_live(label)) {
                peer.forgive();
            }
            (label.to_owned(), known.unwrap_or_else(|| Peer::new(label, address, me)))
        };
        let peers = others.map(peer).collect();
        let target = state.target();
        let routed = state.ring.live().chain([";"]).chain(target.live());
        let owners = |labels| Owners::new(labels, &peers);
        Self {
            target: owners(target.live().collect()),
            source: state.migration.as_ref().map(|_| owners(state.ring.live().collect())),
            home: (!target.down.is_empty()).then(|| owners(target.nodes.labels().collect())),
            must_sweep: record.must_sweep(&me.label),
            must_read_invalidations: record.must_read_invalidations(&me.label),
            is_live: state.is_live(&me.label),
            digest: Checksum::of(routed.collect::<Vec<_>>().join(",").as_bytes()),
            state: state.clone(),
            peers,
            since: Instant::now(),
            copies_forgotten: OnceCell::new(),
        }
    }

    pub fn epoch(&self) -> u64 {
        self.state.epoch
    }

    /// Whether this node holds nothing that may be stale.
    pub fn is_clean(&self) -> bool {
        !self.must_sweep && !self.must_read_invalidations
    }

    /// The other participants, in the order of their labels.
    pub fn live_peers(&self) -> Vec<Arc<Peer>> {
        self.peers.values().filter(|peer| self.state.is_live(&peer.label)).cloned().collect()
    }

    pub fn peer_at(&self, label: &str, address: &str) -> Option<Arc<Peer>> {
        self.peers.get(label).filter(|peer| peer.address == address).cloned()
    }

    pub fn owner(&self, key: &Key) -> Result<Owner<'_>, Error> {
        self.target.of(key).ok_or_else(|| match self.state.ring.nodes.is_empty() {
            true => Error::Unavailable("the ring is not known until etcd answers".into()),
            false => Error::Unavailable("every node of the ring is down".into()),
        })
    }

    pub fn owns(&self, key: &Key) -> bool {
        self.target.is_mine(key)
    }

    /// The other node that may still hold `key`.
    pub fn source(&self, key: &Key) -> Option<&Arc<Peer>> {
        match self.source.as_ref()?.of(key)? {
            Owner::Peer(peer) if !self.state.has_abandoned(&peer.label) => Some(peer),
            _ => None,
        }
    }

    /// Whether the migration takes `key` from this node.
    pub fn loses(&self, key: &Key) -> bool {
        self.source.as_ref().is_some_and(|source| source.is_mine(key)) && !self.owns(key)
    }

    /// The node that this one covers for by owning `key`.
    pub fn covered(&self, key: &Key) -> Option<&str> {
        match self.home.as_ref()?.of(key)? {
            Owner::Peer(peer) => Some(&peer.label),
            Owner::Me => None,
        }
    }

    /// Whether `key` is this node's when every node is up.
    pub fn is_home(&self, key: &Key) -> bool {
        self.home.as_ref().unwrap_or(&self.target).is_mine(key)
    }

    /// Whether the node `label` is taking its keys back from those that covered for it.
    pub fn is_returning(&self, label: &str) -> bool {
        self.state.ring.down.contains(label) && self.state.target().has_live(label)
    }

    /// The part of the keys that each node owns.
    pub fn shares(&self) -> BTreeMap<&str, f64> {
        self.state.target().live().zip(self.target.ring.shares()).collect()
    }

    pub fn log(&self) {
        let labels = |live: &mut dyn Iterator<Item = &str>| live.collect::<Vec<_>>().join(",");
        let epoch = self.epoch();
        let nodes = labels(&mut self.state.ring.live());
        match &self.state.migration {
            Some(running) => {
                tracing::info!(epoch, nodes, to = labels(&mut running.to.live()), "migrating")
            }
            None => tracing::info!(epoch, nodes, "the ring is set"),
        }
    }
}
