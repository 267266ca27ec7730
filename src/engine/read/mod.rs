//! Reads, as far as they go without waiting. [`flight`] has the rest of the tiers, and [`through`]
//! the origins.

mod current;
mod fill;
mod flight;
mod inspect;
mod list;
pub(super) mod parts;
mod reread;
pub(super) mod through;
mod walk;

use std::sync::Arc;

use terrace_oracle::{Event, IdSet, Op};
use terrace_tiers::{Body, Head, Key, Object, Payload, Timestamp, Want};

use super::copy::PendingCopy;
use super::fence::ReadGuard;
use super::placement::request;
use super::{Core, Engine, Error, Get, Hit, Lookup, Source, Unreachable};
use crate::origin::{self, Entry, EntryKind};
pub(super) use flight::Flight;
pub(super) use walk::Walk;
use walk::{Found, WalkStep};

/// What reads share for the whole run.
#[derive(Default)]
pub(super) struct ReadState {
    ranges_read: reread::RangesRead,
    through: through::InFlight,
}

/// What the tiers had for a read. Its copies have been started, and nothing has been counted.
struct Search {
    walk: Walk,
    found: Option<Found>,
    copied_to: IdSet,
}

/// How far a search got without a lock.
enum Unlocked {
    Done(Search),
    /// The search goes on from here, behind the fence.
    Blocked(ReadGuard, Walk),
    /// Something else is happening to the key.
    Contended,
}

impl Search {
    fn uncopied(walk: Walk, found: Option<Found>) -> Self {
        Self { walk, found, copied_to: IdSet::EMPTY }
    }

    fn head(&self) -> Option<&Head> {
        self.found.as_ref().map(|found| &found.object.head)
    }
}

impl Engine {
    pub(crate) async fn get(&self, key: &Key, get: Get) -> Result<Lookup, Error> {
        // Boxed, to keep the future of the common case small.
        let waiting = {
            let core = self.0.core.load();
            match core.search_unlocked(key, get) {
                Unlocked::Done(search) if !core.needs_origin(key, &search) => {
                    return core.conclude(key, search);
                }
                start => Box::pin(self.get_waiting(Arc::clone(&core), key, get, start)),
            }
        };
        waiting.await
    }

    async fn get_waiting(
        &self,
        core: Arc<Core>,
        key: &Key,
        get: Get,
        start: Unlocked,
    ) -> Result<Lookup, Error> {
        let Some(origin) = core.policy.origin_for(key) else {
            let search = core.search_from(key, get, start).await?;
            return core.conclude(key, search);
        };
        let search = if let Unlocked::Done(search) = start { Some(search) } else { None };
        Box::pin(through::Read::new(self, &core, origin, key, get).run(search)).await
    }
}

impl Core {
    /// The hit path. With nothing in flight for the key, it leaves no trace in the fence.
    fn search_unlocked(self: &Arc<Self>, key: &Key, get: Get) -> Unlocked {
        let Some(idle) = self.fence.idle(key) else { return Unlocked::Contended };
        let mut walk = Walk::new(self, key, get);
        let enter = || self.fence.enter_since(key, idle);
        match walk.advance_now(self, key) {
            WalkStep::Found(found) => match self.start_copies(key, &walk, &found, enter) {
                Some(copied_to) => Unlocked::Done(Search { walk, found: Some(found), copied_to }),
                None => Unlocked::Contended,
            },
            WalkStep::End if self.fence.idle(key) == Some(idle) => {
                Unlocked::Done(Search::uncopied(walk, None))
            }
            WalkStep::End => Unlocked::Contended,
            WalkStep::Blocked => {
                enter().map_or(Unlocked::Contended, |guard| Unlocked::Blocked(guard, walk))
            }
        }
    }

    /// Looks for `key` in the tiers, and nowhere else.
    async fn search(self: &Arc<Self>, key: &Key, get: Get) -> Result<Search, Error> {
        self.search_from(key, get, self.search_unlocked(key, get)).await
    }

    async fn search_from(
        self: &Arc<Self>,
        key: &Key,
        get: Get,
        start: Unlocked,
    ) -> Result<Search, Error> {
        match start {
            Unlocked::Done(search) => Ok(search),
            Unlocked::Blocked(guard, walk) => self.search_in_flight(guard, walk).await,
            Unlocked::Contended => {
                let guard = self.fence.enter(key).read_guard().await;
                self.search_fenced(guard, get).await
            }
        }
    }

    async fn search_fenced(self: &Arc<Self>, guard: ReadGuard, get: Get) -> Result<Search, Error> {
        let key = &guard.state.key;
        let mut walk = Walk::new(self, key, get);
        let WalkStep::Found(found) = walk.advance_now(self, key) else {
            return self.search_in_flight(guard, walk).await;
        };
        let copied_to = self.start_copies(key, &walk, &found, || Some(guard.clone()));
        Ok(Search { walk, found: Some(found), copied_to: copied_to.unwrap_or(IdSet::EMPTY) })
    }

    /// Starts the copies of what was found, and says where to. It gives up if `enter` does.
    ///
    /// A body that is not in memory is read a second time for them, so that the client's own read
    /// depends on nothing that they do.
    fn start_copies(
        self: &Arc<Self>,
        key: &Key,
        walk: &Walk,
        found: &Found,
        enter: impl FnOnce() -> Option<ReadGuard>,
    ) -> Option<IdSet> {
        let Found { source, object: Object { head, body } } = found;
        let targets = self.copy_targets(key, walk, *source, head);
        if targets.is_empty() || !self.reads.ranges_read.earn_copy(key, walk.get.want, head.size) {
            return Some(IdSet::EMPTY);
        }
        let guard = enter()?;
        let claim = guard.state.claim(targets);
        let claimed = claim.targets;
        match body {
            Body::Bytes(bytes) if bytes.len() as u64 == head.size => {
                let payload = Payload::Bytes(bytes.clone());
                self.copies.copy(PendingCopy::new(&guard, *source, head.clone(), payload), claim);
            }
            _ => reread::copy_whole(self, guard, *source, claim),
        }
        Some(claimed)
    }

    /// Asks the oracle again, now that the size is known, for the volumes that receive a copy.
    fn copy_targets(&self, key: &Key, walk: &Walk, source: Source, head: &Head) -> IdSet {
        let is_held = |id| source == Source::Volume(id) || walk.holders.contains(id);
        if walk.get.want == Want::Head
            || walk.lacking.is_empty() && self.volumes.iter().all(|volume| is_held(volume.id))
        {
            return IdSet::EMPTY;
        }
        let request = self.volumes.request_for(Op::Read, key, head, walk.get.scope, walk.now);
        let plan = self.plan(&request, key);
        let targets = match Entry::of(head) {
            // It is about to be replaced, or stored again.
            Some(entry) if !entry.is_fresh(walk.now) => IdSet::EMPTY,
            Some(Entry { kind: EntryKind::Blocks(_), .. }) => {
                self.manifest_targets(&plan, walk.lacking)
            }
            _ => plan.copy_targets(walk.lacking),
        };
        targets.filter(|id| {
            source != Source::Volume(id)
                && self.volumes[id].takes(head.size)
                && !walk.failed.contains(id)
                && (walk.lacking.contains(id) || self.volumes[id].presence(key) != Some(true))
        })
    }

    /// The reply to a read that no origin has a part in.
    fn conclude(&self, key: &Key, search: Search) -> Result<Lookup, Error> {
        let Search { walk, found, copied_to } = search;
        let Some(found) = found else { return self.miss(key, walk) };
        if !origin::is_entry(&found.object.head) {
            self.count_hit(key, &walk, &found, copied_to);
            let parts = self.parts_of(key, &found, walk.get.want);
            return Ok(Lookup::Hit(Hit { parts, ..hit(found, walk.now) }));
        }
        match Entry::of(&found.object.head) {
            Some(entry) if entry.kind == EntryKind::Whole && entry.is_fresh(walk.now) => {
                self.count_hit(key, &walk, &found, copied_to);
                let parts = self.parts_of(key, &found, walk.get.want);
                Ok(Lookup::Hit(
                    self.with_origin_parts(self.entry_hit(&entry, found, walk.now), parts),
                ))
            }
            // Its origin has left the config.
            _ => self.miss(key, walk),
        }
    }

    /// Counts a hit, and tells the oracle of it unless only the head was read.
    fn count_hit(&self, key: &Key, walk: &Walk, found: &Found, copied_to: IdSet) {
        walk.count(self, Some(found.source));
        // An oracle knows no volume that a reload added after it was built.
        let is_known = !matches!(found.source, Source::Volume(id) if self.volumes[id].is_retired());
        if walk.get.want != Want::Head && is_known {
            // A disk would otherwise take the objects that memory serves for unread.
            let others = self.volumes.iter().filter(|it| found.source != Source::Volume(it.id));
            others.for_each(|volume| volume.provider.touch(key));
            let head = &found.object.head;
            let request = self.volumes.request_for(Op::Read, key, head, walk.get.scope, walk.now);
            let event = match found.source {
                Source::Volume(volume) => Event::Hit { volume, copied_to },
                Source::Origin => Event::Miss,
            };
            self.policy.observe(&request, event);
        }
    }

    fn count_miss(&self, key: &Key, walk: &Walk) {
        walk.count(self, None);
        if walk.get.want != Want::Head {
            self.policy.observe(&request(Op::Read, key, walk.get.scope, walk.now), Event::Miss);
        }
    }

    fn miss(&self, key: &Key, walk: Walk) -> Result<Lookup, Error> {
        self.count_miss(key, &walk);
        self.absent(walk)
    }

    fn absent(&self, walk: Walk) -> Result<Lookup, Error> {
        if let Some(failure) = walk.overload() {
            return Err(Error::Unavailable(failure.to_string()));
        }
        if self.policy.unreachable == Unreachable::Error && !walk.failures.is_empty() {
            return Err(Error::Unreachable(walk.failures));
        }
        Ok(Lookup::Miss(walk.failures))
    }
}

fn hit(found: Found, now: Timestamp) -> Hit {
    let Found { source, object: Object { head, body } } = found;
    let ttl = head.expires_at.map(|expiry| expiry.since(now));
    Hit { head, body, parts: None, source, size_known: true, ttl }
}
