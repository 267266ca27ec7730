//! Reads, as far as they go without waiting. [`flight`] has the rest.

mod current;
mod fill;
mod flight;
mod inspect;
mod list;
mod reread;
mod walk;

use std::sync::Arc;

use terrace_oracle::{Event, IdSet, Op};
use terrace_tiers::{Body, Head, Key, Object, Payload, Want};

use super::copy::PendingCopy;
use super::fence::ReadGuard;
use super::placement::request;
use super::{Core, Engine, Error, Get, Hit, Lookup, Source, Unreachable};
pub(super) use fill::too_large;
pub(super) use flight::Flight;
pub(super) use walk::Walk;
use walk::{Found, WalkStep};

/// How far a read got without a lock.
enum Unlocked {
    Done(Result<Lookup, Error>),
    /// The read goes on from here, behind the fence.
    Blocked(ReadGuard, Walk),
    /// Something else is happening to the key.
    Contended,
}

impl Engine {
    pub(crate) async fn get(&self, key: &Key, get: Get) -> Result<Lookup, Error> {
        let (core, blocked) = {
            let core = self.0.core.load();
            match core.read_unlocked(key, get) {
                Unlocked::Done(result) => return result,
                Unlocked::Blocked(guard, walk) => (Arc::clone(&core), Some((guard, walk))),
                Unlocked::Contended => (Arc::clone(&core), None),
            }
        };
        // Boxed, to keep the future of the common case small.
        match blocked {
            Some((guard, walk)) => Box::pin(core.read_in_flight(guard, walk)).await,
            None => Box::pin(core.read_fenced(key, get)).await,
        }
    }
}

impl Core {
    /// The hit path. With nothing in flight for the key, it leaves no trace in the fence.
    fn read_unlocked(self: &Arc<Self>, key: &Key, get: Get) -> Unlocked {
        let Some(idle) = self.fence.idle(key) else { return Unlocked::Contended };
        let mut walk = Walk::new(self, key, get);
        let enter = || self.fence.enter_since(key, idle);
        match walk.advance_now(self, key) {
            WalkStep::Found(found) => match self.serve_now(key, &walk, found, enter) {
                Some(hit) => Unlocked::Done(Ok(Lookup::Hit(hit))),
                None => Unlocked::Contended,
            },
            WalkStep::End if self.policy.origin_for(key).is_none() => {
                if self.fence.idle(key) != Some(idle) {
                    return Unlocked::Contended;
                }
                Unlocked::Done(self.miss(key, walk))
            }
            WalkStep::End | WalkStep::Blocked => {
                enter().map_or(Unlocked::Contended, |guard| Unlocked::Blocked(guard, walk))
            }
        }
    }

    async fn read_fenced(self: &Arc<Self>, key: &Key, get: Get) -> Result<Lookup, Error> {
        let guard = self.fence.enter(key).read_guard().await;
        let start = Walk::new(self, key, get);
        let mut walk = start.clone();
        let WalkStep::Found(found) = walk.advance_now(self, key) else {
            return self.read_in_flight(guard, walk).await;
        };
        match self.serve_now(key, &walk, found, || Some(guard.clone())) {
            Some(hit) => Ok(Lookup::Hit(hit)),
            None => self.read_in_flight(guard, start).await,
        }
    }

    /// Serves what was found and starts its copies. It gives up, having counted nothing, if
    /// `enter` does, or if a stream has to be shared with the copies.
    fn serve_now(
        self: &Arc<Self>,
        key: &Key,
        walk: &Walk,
        found: Found,
        enter: impl FnOnce() -> Option<ReadGuard>,
    ) -> Option<Hit> {
        let Found { source, object } = found;
        let mut targets = self.copy_targets(key, walk, source, &object.head);
        if !targets.is_empty() {
            let whole = match &object.body {
                Body::Bytes(bytes) if bytes.len() as u64 == object.head.size => Some(bytes),
                Body::Stream(_) if walk.get.want == Want::Whole => return None,
                _ => None,
            };
            let guard = enter()?;
            let claim = guard.state.claim(targets);
            targets = claim.targets;
            if let Some(bytes) = whole {
                let payload = Payload::Bytes(bytes.clone());
                let copy = PendingCopy::new(&guard, source, object.head.clone(), payload);
                self.copies.copy(copy, claim);
            } else {
                reread::copy_whole(self, guard, source, claim);
            }
        }
        Some(self.hit(key, walk, Found { source, object }, targets))
    }

    /// Asks the oracle again, now that the size is known, for the volumes that receive a copy.
    fn copy_targets(&self, key: &Key, walk: &Walk, source: Source, head: &Head) -> IdSet {
        if walk.get.want == Want::Head && source != Source::Origin {
            return IdSet::EMPTY;
        }
        let is_held = |id| source == Source::Volume(id) || walk.holders.contains(id);
        if walk.lacking.is_empty() && self.volumes.iter().all(|volume| is_held(volume.id)) {
            return IdSet::EMPTY;
        }
        let request = self.volumes.request_for(Op::Read, key, head, walk.get.scope, walk.now);
        self.plan(&request, key).copy_targets(walk.lacking).filter(|id| {
            source != Source::Volume(id)
                && self.volumes[id].takes(head.size)
                && !walk.failed.contains(id)
                && (walk.lacking.contains(id) || self.volumes[id].presence(key) != Some(true))
        })
    }

    /// Counts a hit, and tells the oracle of it unless only the head was read.
    fn hit(&self, key: &Key, walk: &Walk, found: Found, copied_to: IdSet) -> Hit {
        let Found { source, object: Object { head, body } } = found;
        walk.count(self, Some(source));
        if walk.get.want != Want::Head {
            let request = self.volumes.request_for(Op::Read, key, &head, walk.get.scope, walk.now);
            let event = match source {
                Source::Volume(volume) => Event::Hit { volume, copied_to },
                Source::Origin => Event::Miss,
            };
            self.policy.observe(&request, event);
        }
        let ttl = head.expires_at.map(|expiry| expiry.since(walk.now));
        Hit { head, body, source, size_known: true, ttl }
    }

    fn miss(&self, key: &Key, walk: Walk) -> Result<Lookup, Error> {
        walk.count(self, None);
        if walk.get.want != Want::Head {
            self.policy.observe(&request(Op::Read, key, walk.get.scope, walk.now), Event::Miss);
        }
        if self.policy.unreachable == Unreachable::Error && !walk.failures.is_empty() {
            return Err(Error::Unreachable(walk.failures));
        }
        Ok(Lookup::Miss(walk.failures))
    }
}
