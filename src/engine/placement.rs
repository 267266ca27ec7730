//! Asking the oracle.

use std::cell::Cell;
use std::time::Duration;

use terrace_oracle::{IdSet, Op, Plan, Request, Topology, Verdict, View};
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
    /// An evicted object is better written twice than left to a copy that may be hidden.
    pub demoting: bool,
    /// The volumes that it has said have the key.
    pub holders: Cell<IdSet>,
}

impl View for KeyView<'_> {
    fn topology(&self) -> &Topology {
        &self.volumes.topology
    }

    fn presence(&self, volume: usize) -> Option<bool> {
        let handle = &self.volumes[volume];
        let Some(is_listed) = handle.presence(self.key) else {
            return self.demoting.then(|| handle.provider.presence(self.key))?.and(Some(false));
        };
        let is_held = is_listed && !self.changing;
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
        KeyView {
            volumes: self,
            key,
            changing: false,
            as_if_up: false,
            demoting: false,
            holders: Cell::default(),
        }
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

    /// The volumes of a write, without those that cannot take it while a sibling can.
    pub fn preferring_healthy(&self, request: &Request) -> IdSet {
        let can_take = |id: usize| self[id].takes(request.size.unwrap_or(0)) && self[id].is_up();
        let mut open = request.volumes;
        for id in self.with_siblings.iter().filter(|&id| !can_take(id)) {
            if self.siblings(id).intersection(request.volumes).iter().any(can_take) {
                open.remove(id);
            }
        }
        open
    }

    /// Whether a writable sibling of `id` within `scope` is known to have the key.
    pub fn sibling_holds(&self, id: usize, key: &Key, scope: IdSet) -> bool {
        let holds = |id: usize| !self[id].info.read_only && self[id].presence(key) == Some(true);
        self.siblings(id).intersection(scope).iter().any(holds)
    }
}

impl Core {
    /// The plan that there would be if no remote volume were down.
    pub fn plan_as_if_up(&self, request: &Request, key: &Key) -> Plan {
        KeyView { as_if_up: true, ..self.volumes.view(key) }.plan(&self.policy, request)
    }

    /// Where a write or a copy goes. A tier needs only one copy, in any of its volumes.
    pub fn plan(&self, request: &Request, key: &Key) -> Plan {
        let view = self.volumes.view(key);
        let mut plan = view.plan(&self.policy, request);
        if self.volumes.with_siblings.is_empty() {
            return plan;
        }
        if request.op == Op::Read {
            for tier in plan.order() {
                let volume = plan.volume(tier);
                if self.volumes.sibling_holds(volume, key, request.volumes) {
                    plan.set(tier, Verdict::NoSale, volume);
                }
            }
            return plan;
        }
        let mut narrowed = *request;
        narrowed.volumes = self.volumes.preferring_healthy(request);
        if narrowed.volumes == request.volumes {
            return plan;
        }
        let mut better = view.plan(&self.policy, &narrowed);
        // Where a rule allows no sibling, the write must still be seen to miss its volume.
        for tier in plan.order() {
            let volume = plan.volume(tier);
            if !better.verdict(tier).writes() && !narrowed.volumes.contains(volume) {
                better.set(tier, plan.verdict(tier), volume);
            }
        }
        better
    }

    /// The volume that takes a write in place of `failed`, which `request` no longer allows.
    pub fn sibling_for(&self, failed: usize, request: &Request, key: &Key) -> Option<usize> {
        let siblings = Some(self.volumes.siblings(failed)).filter(|ids| !ids.is_empty())?;
        let chosen = self.plan(request, key).write_targets().intersection(siblings);
        let size = request.size.unwrap_or(0);
        chosen.iter().find(|&id| self.volumes[id].takes(size) && self.volumes[id].is_up())
    }
}
