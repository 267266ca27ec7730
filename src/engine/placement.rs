//! Asking the oracle.

use std::cell::Cell;
use std::time::Duration;

use terrace_oracle::{IdSet, Op, Plan, Request, Topology, View};
use terrace_tiers::{Head, Key, Medium, Timestamp};

use super::{Core, Policy};

/// What the engine knows of the volumes, for one key.
pub(super) struct KeyView<'a> {
    pub core: &'a Core,
    pub key: &'a Key,
    /// While the key changes, a directory may still list a version that is about to go.
    pub changing: bool,
    /// The volumes that it has said have the key.
    pub holders: Cell<IdSet>,
}

impl View for KeyView<'_> {
    fn topology(&self) -> &Topology {
        &self.core.topology
    }

    fn presence(&self, volume: usize) -> Option<bool> {
        let listed = self.core.slots[volume].provider.presence(self.key)?;
        let is_held =
            listed && !self.changing && self.core.journal.trusted_from(volume, self.key).is_some();
        if is_held {
            self.holders.update(|holders| holders.iter().chain([volume]).collect());
        }
        Some(is_held)
    }

    fn is_healthy(&self, volume: usize) -> bool {
        self.core.slots[volume].is_up()
    }

    fn fill(&self, volume: usize) -> Option<f64> {
        Some(self.core.slots[volume].fill.load()).filter(|fill| !fill.is_nan())
    }

    fn latency(&self, volume: usize) -> Option<Duration> {
        self.core.slots[volume].latency()
    }
}

/// A request for an object of which nothing is known yet.
pub(super) fn request(op: Op, key: &Key, scope: IdSet, now: Timestamp) -> Request<'_> {
    let mut request = Request::new(op, key.as_bytes(), key.stable_hash(), now.since(Timestamp(0)));
    request.volumes = scope;
    request
}

impl Core {
    pub(super) fn view<'a>(&'a self, key: &'a Key) -> KeyView<'a> {
        KeyView { core: self, key, changing: false, holders: Cell::default() }
    }

    /// A request for the object that `head` describes.
    pub(super) fn request_for<'a>(
        &self,
        op: Op,
        key: &'a Key,
        head: &Head,
        scope: IdSet,
        now: Timestamp,
    ) -> Request<'a> {
        let mut request = request(op, key, self.scope_for(head.volatile, scope), now);
        request.size = Some(head.size);
        request.ttl = head.expires_at.map(|expiry| expiry.since(now));
        request
    }

    pub(super) fn scope_for(&self, volatile: bool, scope: IdSet) -> IdSet {
        if !volatile {
            return scope;
        }
        scope.intersection(self.volumes(|slot| slot.profile.medium == Medium::Memory))
    }

    pub(super) fn plan(&self, policy: &Policy, request: &Request, key: &Key) -> Plan {
        self.view(key).plan(policy, request)
    }
}

impl KeyView<'_> {
    pub fn plan(&self, policy: &Policy, request: &Request) -> Plan {
        let mut plan = policy.oracle.plan(request, self);
        plan.confine(&self.core.topology, request.volumes);
        plan
    }
}
