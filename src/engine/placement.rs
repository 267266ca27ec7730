//! Asking the oracle.

use std::cell::Cell;
use std::time::Duration;

use terrace_oracle::{IdSet, Op, Plan, Request, Topology, View};
use terrace_tiers::{Head, Key, Timestamp};

use super::volume::Volumes;
use super::{Core, Policy};
use crate::origin::{self, block};

/// What the engine knows of the volumes, for one key.
pub(super) struct KeyView<'a> {
    volumes: &'a Volumes,
    key: &'a Key,
    /// While the key changes, a directory may still list a version that is about to go.
    pub changing: bool,
    /// Whether to say that every remote volume is healthy.
    as_if_up: bool,
    /// The volumes that it has said have the key.
    pub holders: Cell<IdSet>,
}

impl View for KeyView<'_> {
    fn topology(&self) -> &Topology {
        &self.volumes.topology
    }

    fn presence(&self, volume: usize) -> Option<bool> {
        let is_held = self.volumes[volume].presence(self.key)? && !self.changing;
        if is_held {
            self.holders.update(|holders| holders.iter().chain([volume]).collect());
        }
        Some(is_held)
    }

    fn is_healthy(&self, volume: usize) -> bool {
        self.volumes[volume].is_up() || self.as_if_up && self.volumes[volume].is_remote()
    }

    fn fill(&self, volume: usize) -> Option<f64> {
        self.volumes[volume].load.fill()
    }

    fn latency(&self, volume: usize) -> Option<Duration> {
        self.volumes[volume].load.latency()
    }
}

impl KeyView<'_> {
    pub fn plan(&self, policy: &Policy, request: &Request) -> Plan {
        let mut plan = policy.oracle.plan(request, self);
        plan.confine(&self.volumes.topology, request.volumes);
        plan
    }
}

/// A request for an object of which nothing is known yet.
pub(super) fn request(op: Op, key: &Key, scope: IdSet, now: Timestamp) -> Request<'_> {
    // Rules see a block under its object's key, and its own hash has it placed alone.
    let name = block::object_of(key.as_bytes()).unwrap_or(key.as_bytes());
    let mut request = Request::new(op, name, key.stable_hash(), now.since(Timestamp(0)));
    request.volumes = scope;
    request
}

impl Volumes {
    pub fn view<'a>(&'a self, key: &'a Key) -> KeyView<'a> {
        KeyView { volumes: self, key, changing: false, as_if_up: false, holders: Cell::default() }
    }

    /// A request for the object that `head` describes.
    pub fn request_for<'a>(
        &self,
        op: Op,
        key: &'a Key,
        head: &Head,
        scope: IdSet,
        now: Timestamp,
    ) -> Request<'a> {
        let mut request = request(op, key, self.scope_for(head.volatile, scope), now);
        if self.iter().any(|volume| volume.is_foreign) && !origin::can_be_plain(key, head) {
            request.volumes = request.volumes.intersection(self.select(|it| !it.is_foreign));
        }
        request.size = Some(head.size);
        request.ttl = head.expires_at.map(|expiry| expiry.since(now));
        request
    }

    pub fn scope_for(&self, volatile: bool, scope: IdSet) -> IdSet {
        if volatile { scope.intersection(self.in_memory()) } else { scope }
    }
}

impl Core {
    /// The plan that there would be if no remote volume were down.
    pub fn plan_as_if_up(&self, request: &Request, key: &Key) -> Plan {
        KeyView { as_if_up: true, ..self.volumes.view(key) }.plan(&self.policy, request)
    }

    pub fn plan(&self, request: &Request, key: &Key) -> Plan {
        self.volumes.view(key).plan(&self.policy, request)
    }
}
