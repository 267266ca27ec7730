//! Reading through the tiers to an origin.
//!
//! Under an object's key the tiers hold an [`Entry`]: the whole object, or the manifest of its
//! blocks. A read finds that first, and [`fetch`] gets it if it is missing or stale. Then [`reader`]
//! streams the blocks, and [`blocks`] loads those that are not at hand. This file decides which of
//! those a read needs.
//! docs/internals/read-through.md has the reasoning.

mod ask;
mod block_file;
mod blocks;
mod explain;
mod fetch;
mod reader;
mod serve;
mod standing;
mod store;
mod sweep;

use std::sync::Arc;

use terrace_oracle::IdSet;
use terrace_tiers::{Clock, Head, Key, Want};

use super::Search;
use super::walk::Walk;
use crate::engine::fence::ReadGuard;
use crate::engine::{Core, Engine, Error, Get, Lookup, Source, Unreachable};
use crate::origin::{self, Entry, EntryKind, Fault, FaultKind, Mode, Origin};
use fetch::{Joined, Outcome};
use standing::Standing;

/// How often a read starts again because the object changed, before it goes past the cache.
const ATTEMPTS: usize = 5;

/// What is in flight to the origins.
#[derive(Default)]
pub(super) struct InFlight {
    fetches: fetch::Fetches,
    blocks: blocks::Blocks,
    sequences: reader::Sequences,
    readers: sweep::Readers,
}

/// One read of a key that has an origin.
#[derive(Clone)]
pub(super) struct Read {
    engine: Engine,
    core: Arc<Core>,
    origin: Arc<Origin>,
    key: Key,
    get: Get,
    mode: Mode,
}

/// A read's reply, or `None` if it has to start again.
type Attempt = Result<Option<Lookup>, Error>;

impl Core {
    /// Whether the read has more to do than serve what the tiers had, or miss.
    #[inline]
    pub(super) fn needs_origin(&self, key: &Key, search: &Search) -> bool {
        self.policy.origin_for(key).is_some_and(|origin| {
            let standing = Standing::of(self, search, origin);
            !matches!(
                standing,
                Standing::Stored | Standing::Fresh(Entry { kind: EntryKind::Whole, .. })
            )
        })
    }
}

impl Engine {
    /// Reads `key` from its origin, if it has one, and neither looks in the tiers nor stores.
    pub(crate) async fn read_origin(&self, key: &Key, want: Want) -> Option<Result<Lookup, Error>> {
        let core = self.core();
        let get = Get { want, ..Get::default() };
        let read = Read::new(self, &core, core.policy.origin_for(key)?, key, get);
        core.counters.misses.add(1);
        Some(read.pass_through().await)
    }

    /// A read that waits for the key's origin, even if clients do not.
    pub(in crate::engine) async fn get_waiting_for_origin(
        &self,
        key: &Key,
        get: Get,
    ) -> Result<Lookup, Error> {
        let core = self.core();
        let Some(origin) = core.policy.origin_for(key) else { return self.get(key, get).await };
        Box::pin(Read { mode: Mode::Wait, ..Read::new(self, &core, origin, key, get) }.run(None))
            .await
    }

    /// The origin that serves `key`, if any does.
    pub(crate) fn origin_for(&self, key: &[u8]) -> Option<Arc<Origin>> {
        origin::find(&self.0.core.load().policy.origins, key).cloned()
    }
}

impl Read {
    pub fn new(
        engine: &Engine,
        core: &Arc<Core>,
        origin: &Arc<Origin>,
        key: &Key,
        get: Get,
    ) -> Self {
        let core = Arc::clone(core);
        Self {
            engine: engine.clone(),
            core,
            origin: Arc::clone(origin),
            key: key.clone(),
            get,
            mode: origin.mode,
        }
    }

    /// `unlocked` is what the tiers had, if they could say so at once.
    pub async fn run(self, unlocked: Option<Search>) -> Result<Lookup, Error> {
        if let Some(search) = unlocked
            && let Standing::Fresh(entry) = Standing::of(&self.core, &search, &self.origin)
            && let Some(lookup) = self.serve(entry, search).await?
        {
            return Ok(lookup);
        }
        for _ in 0..ATTEMPTS {
            if let Some(lookup) = Box::pin(self.attempt()).await? {
                return Ok(lookup);
            }
        }
        self.pass_through().await
    }

    async fn attempt(&self) -> Attempt {
        let core = &self.core;
        let guard = core.fence.enter(&self.key).read_guard().await;
        // Behind the fence, so that a write which is recorded after this voids the fetch.
        if self.origin.is_transparent && core.pending_writes.contains(&self.key, core.clock.now()) {
            core.counters.misses.add(1);
            return self.pass_through().await.map(Some);
        }
        let search = core.search_fenced(guard.clone(), self.get).await?;
        let standing = Standing::of(&self.core, &search, &self.origin);
        let stale = match standing {
            Standing::Stored => return core.conclude(&self.key, search).map(Some),
            Standing::Fresh(entry) => return self.serve(entry, search).await,
            Standing::Stale(entry) => Some(entry),
            Standing::Provisional => {
                self.withdraw(&guard, search.head().cloned()).await;
                return Ok(None);
            }
            Standing::Useless | Standing::Absent => None,
        };
        if self.is_provisional(&search) {
            if core.policy.unreachable == Unreachable::Error && !search.walk.failures.is_empty() {
                return core.miss(&self.key, search.walk).map(Some);
            } else if core.volumes.in_memory().is_empty() && self.origin.mode == Mode::Wait {
                core.count_miss(&self.key, &search.walk);
                return self.pass_through().await.map(Some);
            }
        }
        let now = search.walk.now;
        if !self.may_fetch(&guard).await {
            return core.miss(&self.key, search.walk).map(Some);
        }
        if let Some(entry) = stale
            && !entry.is_fresh(now)
            && now < entry.freshness.while_revalidating_until
        {
            self.revalidate_behind(&guard, &search);
            core.counters.origin.stale.add(1);
            return self.serve(entry, search).await;
        }
        if self.mode == Mode::Background {
            self.fill_behind(guard, &search);
            return core.miss(&self.key, search.walk).map(Some);
        }
        self.wait_for_origin(guard, search, stale).await
    }

    /// Whether a tier that did not answer may hold an object that a client stored. The origin's is
    /// then kept as volatile, so that it overwrites nothing, and only until every tier is up.
    fn is_provisional(&self, search: &Search) -> bool {
        let has_failed = !search.walk.failed.intersection(self.core.volumes.writable()).is_empty();
        search.head().map_or(has_failed, |head| head.volatile)
    }

    /// Removes a provisional entry, unless the key has changed since `guard`.
    async fn withdraw(&self, guard: &ReadGuard, head: Option<Head>) {
        let lock = guard.state.lock().await;
        if let Some(head) = head.filter(|_| guard.state.generation() == guard.generation) {
            self.engine.remove_entry(&lock, self.core.clock.next_version(), true).await;
            if let Some(manifest) = sweep::manifest_in(&head) {
                sweep::sweep(&self.core, &self.key, manifest);
            }
        }
    }

    /// A read that is kept to some volumes must not put the origin's copy over what the others
    /// hold. A HEAD of that kind only asks what is there.
    async fn may_fetch(&self, guard: &ReadGuard) -> bool {
        match self.get {
            Get { scope, .. } if scope == IdSet::ALL => true,
            Get { want: Want::Head, .. } => false,
            _ => {
                let lock = guard.state.lock().await;
                let stored = self.core.stored_head(&lock, IdSet::EMPTY).await;
                let is_bodiless = |entry: Entry| matches!(entry.kind, EntryKind::Headers(_));
                stored
                    .is_ok_and(|head| head.is_none_or(|it| Entry::of(&it).is_some_and(is_bodiless)))
            }
        }
    }

    async fn wait_for_origin(
        &self,
        guard: ReadGuard,
        search: Search,
        stale: Option<Entry>,
    ) -> Attempt {
        let core = &self.core;
        let Some(fetch) = self.join_fetch(&guard, &search) else {
            return Ok(None);
        };
        // The oracle must hear of the miss before it hears that the object is stored.
        if stale.is_none() {
            core.count_miss(&self.key, &search.walk);
        }
        let joined = fetch.start(guard).await;
        if let Some(entry) = stale {
            match &joined {
                Joined::Shared(Outcome::Confirmed(version, head)) => {
                    let mut search = search;
                    let ours = search.found.as_mut().map(|found| &mut found.object.head);
                    let ours = ours.filter(|ours| ours.version == *version);
                    let Some((ours, entry)) = ours.zip(Entry::of(head)) else { return Ok(None) };
                    *ours = head.clone();
                    return self.serve(entry, search).await;
                }
                Joined::Shared(Outcome::Failed(fault)) if self.may_stand_in(&entry, fault) => {
                    core.counters.origin.stale.add(1);
                    return self.serve(entry, search).await;
                }
                _ => core.count_miss(&self.key, &search.walk),
            }
        }
        self.take(joined, search.walk).await
    }

    fn may_stand_in(&self, entry: &Entry, fault: &Fault) -> bool {
        let now = self.core.clock.now();
        entry.is_fresh(now)
            || fault.kind == FaultKind::Outage && now < entry.freshness.on_error_until
    }

    /// This read's share of what the origin said.
    async fn take(&self, joined: Joined, walk: Walk) -> Attempt {
        let outcome = match joined {
            Joined::Own(hit) => return Ok(Some(Lookup::Hit(hit))),
            Joined::Shared(outcome) => outcome,
        };
        match outcome {
            Outcome::Missing => self.core.absent(walk).map(Some),
            Outcome::Failed(fault) => Err(self.error(fault)),
            Outcome::Unshared => self.pass_through().await.map(Some),
            Outcome::Confirmed(..) => Ok(None),
            Outcome::Headers(head, size) => Ok(self.bodiless(head, size).map(Lookup::Hit)),
            Outcome::Filling(head, fill) => self.follow(head, &fill).await,
            Outcome::Blocks(head, first) => self.serve_blocks(head, Source::Origin, first).await,
        }
    }
}
