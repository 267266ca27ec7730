//! Reads, as far as they go without waiting. [`super::flight`] has the rest.

use std::sync::Arc;

use terrace_oracle::{Event, IdSet, Op, View};
use terrace_tiers::{Body, Head, Key, Object, Payload, Want};

use super::courier::Parcel;
use super::fence::Pass;
use super::placement::request;
use super::walk::{Found, Step, Walk};
use super::{Core, Engine, Error, Get, Hit, Lookup, Policy, Source, Unreachable};

enum Quick {
    Done(Result<Lookup, Error>),
    /// The read goes on from here, behind the fence.
    Blocked(Pass, Walk),
    /// Something else is happening to the key.
    Crowded,
}

impl Engine {
    pub(crate) async fn get(&self, key: &Key, get: Get) -> Result<Lookup, Error> {
        match self.0.read_quietly(key, get) {
            Quick::Done(result) => result,
            // Boxed, to keep the future of the common case small.
            Quick::Blocked(pass, walk) => Box::pin(self.0.fly(pass, walk)).await,
            Quick::Crowded => Box::pin(self.0.read_fenced(key, get)).await,
        }
    }
}

impl Core {
    /// The hit path. With nothing in flight for the key, it leaves no trace in the fence.
    fn read_quietly(self: &Arc<Self>, key: &Key, get: Get) -> Quick {
        let Some(quiet) = self.fence.quiet(key) else { return Quick::Crowded };
        let policy = self.policy.load();
        let mut walk = Walk::new(self, &policy, key, get);
        let enter = || self.fence.enter_since(key, quiet);
        match walk.advance_now(self, key) {
            Step::Found(found) => match self.serve_now(&policy, key, &walk, found, enter) {
                Some(hit) => Quick::Done(Ok(Lookup::Hit(hit))),
                None => Quick::Crowded,
            },
            Step::End if policy.origin_for(key).is_none() => {
                if self.fence.quiet(key) != Some(quiet) {
                    return Quick::Crowded;
                }
                Quick::Done(self.miss(&policy, key, walk))
            }
            Step::End | Step::Blocked => {
                enter().map_or(Quick::Crowded, |pass| Quick::Blocked(pass, walk))
            }
        }
    }

    async fn read_fenced(self: &Arc<Self>, key: &Key, get: Get) -> Result<Lookup, Error> {
        let pass = self.fence.enter(key).pass().await;
        let policy = self.policy.load_full();
        let start = Walk::new(self, &policy, key, get);
        let mut walk = start.clone();
        let Step::Found(found) = walk.advance_now(self, key) else {
            return self.fly(pass, walk).await;
        };
        match self.serve_now(&policy, key, &walk, found, || Some(pass.clone())) {
            Some(hit) => Ok(Lookup::Hit(hit)),
            None => self.fly(pass, start).await,
        }
    }

    /// Serves what was found and starts its copies. It gives up, having counted nothing, if
    /// `enter` does, or if a stream has to be shared with the copies.
    pub(super) fn serve_now(
        self: &Arc<Self>,
        policy: &Policy,
        key: &Key,
        walk: &Walk,
        found: Found,
        enter: impl FnOnce() -> Option<Pass>,
    ) -> Option<Hit> {
        let Found { source, object } = found;
        let mut targets = self.copy_targets(policy, key, walk, source, &object.head);
        if !targets.is_empty() {
            let whole = match &object.body {
                Body::Bytes(bytes) if bytes.len() as u64 == object.head.size => Some(bytes),
                Body::Stream(_) if walk.get.want == Want::Whole => return None,
                _ => None,
            };
            let pass = enter()?;
            let inbound = pass.state.claim(targets);
            targets = inbound.targets;
            if let Some(bytes) = whole {
                let (head, payload) = (object.head.clone(), Payload::Bytes(bytes.clone()));
                self.copy(Parcel::new(&pass, source, head, payload), inbound);
            } else {
                self.copy_afresh(pass, source, inbound);
            }
        }
        Some(self.hit(policy, key, walk, Found { source, object }, targets))
    }

    /// Asks the oracle again, now that the size is known, for the volumes that receive a copy.
    pub(super) fn copy_targets(
        &self,
        policy: &Policy,
        key: &Key,
        walk: &Walk,
        source: Source,
        head: &Head,
    ) -> IdSet {
        if walk.get.want == Want::Head && source != Source::Origin {
            return IdSet::EMPTY;
        }
        let is_held = |volume| source == Source::Volume(volume) || walk.holders.contains(volume);
        if walk.lacking.is_empty() && (0..self.slots.len()).all(is_held) {
            return IdSet::EMPTY;
        }
        let request = self.request_for(Op::Read, key, head, walk.get.scope, walk.now);
        self.plan(policy, &request, key).copy_targets(walk.lacking).filter(|volume| {
            source != Source::Volume(volume)
                && self.slots[volume].takes(head.size)
                && !walk.failed.contains(volume)
                && (walk.lacking.contains(volume) || self.view(key).presence(volume) != Some(true))
        })
    }

    /// Counts a hit, and tells the oracle of it unless only the head was read.
    pub(super) fn hit(
        &self,
        policy: &Policy,
        key: &Key,
        walk: &Walk,
        found: Found,
        copied_to: IdSet,
    ) -> Hit {
        let Found { source, object: Object { head, body } } = found;
        walk.count(self, Some(source));
        if walk.get.want != Want::Head {
            let request = self.request_for(Op::Read, key, &head, walk.get.scope, walk.now);
            let event = match source {
                Source::Volume(volume) => Event::Hit { volume, copied_to },
                Source::Origin => Event::Miss,
            };
            policy.observe(&request, event);
        }
        let ttl = head.expires_at.map(|expiry| expiry.since(walk.now));
        Hit { head, body, source, size_known: true, ttl }
    }

    pub(super) fn miss(&self, policy: &Policy, key: &Key, walk: Walk) -> Result<Lookup, Error> {
        walk.count(self, None);
        if walk.get.want != Want::Head {
            policy.observe(&request(Op::Read, key, walk.get.scope, walk.now), Event::Miss);
        }
        if policy.unreachable == Unreachable::Error && !walk.failures.is_empty() {
            return Err(Error::Unreachable(walk.failures));
        }
        Ok(Lookup::Miss(walk.failures))
    }
}
