//! Loading one object into the tiers ahead of its readers.
//!
//! A read's own copies are dropped when a queue is full. These are waited for instead, so a job
//! runs at the pace of the tiers, and what it counts as loaded is there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use terrace_oracle::{IdSet, Op, Verdict};
use terrace_tiers::{Clock, Head, Key, Object, Want};

use super::copy::PendingCopy;
use super::stats::{Delivery, Reason};
use super::volume::within;
use super::{Core, Engine, Error, Get, Lookup, Source};
use crate::origin::{Origin, block};

/// How long, and how often, a job looks for the copies of a fetched object to have landed.
const COPY_TIMEOUT: Duration = Duration::from_secs(30);
const COPY_POLL: Duration = Duration::from_millis(1);

/// What came of warming one key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Warmed {
    /// So many bytes were read in.
    Loaded(u64),
    /// It was there already, or is changing.
    Skipped,
    Missing,
}

impl Engine {
    /// Brings `key` into the tier named `tier`, or else into the local tiers that the oracle picks.
    pub(crate) async fn warm(&self, key: &Key, tier: Option<&str>) -> Result<Warmed, Error> {
        let core = self.core();
        let wanted = self.warmed_volumes(tier)?;
        let mut is_held = false;
        for id in wanted.iter() {
            is_held = is_held || core.volumes[id].holds(key).await == Some(true);
        }
        let stored = match is_held {
            true => Warmed::Skipped,
            false => core.load_stored(key, wanted, tier.is_some()).await?,
        };
        if core.policy.origin_for(key).is_some()
            && (stored == Warmed::Missing || core.lacks_origin_bytes(key, wanted).await)
        {
            return self
                .load_from_origin(key, if tier.is_some() { wanted } else { IdSet::ALL })
                .await;
        }
        Ok(stored)
    }

    /// The volumes in which a key counts as warm.
    pub(crate) fn warmed_volumes(&self, tier: Option<&str>) -> Result<IdSet, Error> {
        let volumes = &self.core().volumes;
        let writable = volumes.writable();
        let Some(name) = tier else {
            let local = writable.filter(|id| !volumes[id].is_remote());
            return Ok(if local.is_empty() { writable } else { local });
        };
        let tiers = volumes.topology.tiers();
        let Some(tier) = tiers.iter().find(|tier| tier.name == name) else {
            let names: Vec<_> = tiers.iter().map(|tier| tier.name.as_str()).collect();
            let names = names.join(", ");
            return Err(Error::Invalid(format!("no tier is named {name:?}; use one of {names}")));
        };
        let named = tier.volumes.intersection(writable);
        if named.is_empty() { Err(Error::ReadOnly(name.to_owned())) } else { Ok(named) }
    }

    async fn load_from_origin(&self, key: &Key, scope: IdSet) -> Result<Warmed, Error> {
        let core = self.core();
        core.copies.local_room(scope).await;
        let hit = match self.get_waiting_for_origin(key, Get { want: Want::Whole, scope }).await? {
            Lookup::Hit(hit) => hit,
            Lookup::Miss(failures) if failures.is_empty() => return Ok(Warmed::Missing),
            Lookup::Miss(failures) => return Err(Error::Unreachable(failures)),
        };
        let mut chunks = hit.body.into_stream();
        let mut bytes = 0;
        while let Some(chunk) =
            chunks.try_next().await.map_err(|cause| Error::Unavailable(cause.to_string()))?
        {
            bytes += chunk.len() as u64;
            core.copies.local_room(scope).await;
        }
        // The fetch stores the object under the key's lock, through the copy queue.
        let state = core.fence.enter(key);
        drop(state.lock().await);
        let started = Instant::now();
        while !state.pending_copies().is_empty() && started.elapsed() < COPY_TIMEOUT {
            tokio::time::sleep(COPY_POLL).await;
        }
        Ok(Warmed::Loaded(bytes))
    }

    /// The origins that serve some key under `prefix`.
    pub(crate) fn origins_under(&self, prefix: &[u8]) -> Vec<Arc<Origin>> {
        let core = self.core();
        let within = core.policy.origins.iter().filter(|origin| {
            origin.key_prefix.len() > prefix.len() && origin.key_prefix.starts_with(prefix)
        });
        self.origin_for(prefix).into_iter().chain(within.cloned()).collect()
    }

    /// The one remote store that a job reads, if it has but one: of those in `from`, or else of
    /// those that are not being filled.
    pub(crate) fn lone_source(&self, from: Option<IdSet>, filled: IdSet) -> Option<usize> {
        let volumes = &self.core().volumes;
        let sources =
            volumes.select(|it| from.map_or(!filled.contains(it.id), |from| from.contains(it.id)));
        sources.iter().next().filter(|&id| sources.iter().count() == 1 && volumes[id].is_remote())
    }

    /// One page of the keys that a volume may have, at no request for each, and the next cursor.
    pub(crate) async fn keys_in(
        &self,
        volume: usize,
        prefix: &[u8],
        cursor: Option<&[u8]>,
        limit: usize,
    ) -> Result<(Vec<Key>, Option<Vec<u8>>), Error> {
        let volume = &self.core().volumes[volume];
        let page = within(volume.timeout, volume.provider.list_keys(prefix, cursor, limit)).await;
        let (mut keys, cursor) =
            page.map_err(|cause| Error::Unreachable(vec![volume.failure(cause)]))?;
        keys.retain(|key| block::object_of(key.as_bytes()).is_none());
        Ok((keys, cursor))
    }

    /// Runs a job until it ends, or until the engine stops.
    pub(crate) fn spawn_job(&self, job: impl Future<Output = ()> + Send + 'static) {
        self.spawn_background(job);
    }
}

impl Core {
    /// Copies the object from the best volume that has it, which costs that store one request.
    async fn load_stored(
        self: &Arc<Self>,
        key: &Key,
        wanted: IdSet,
        is_named: bool,
    ) -> Result<Warmed, Error> {
        let guard = self.fence.enter(key).read_guard().await;
        let mut order: Vec<_> =
            self.volumes.ranked(IdSet::ALL).filter(|&id| !wanted.contains(id)).collect();
        order.sort_by_key(|&id| self.volumes[id].info.read_only);
        for source in order.into_iter().map(|id| &self.volumes[id]) {
            if source.presence(key) == Some(false) {
                continue;
            }
            let failed = |cause| Error::Unreachable(vec![source.failure(cause)]);
            let found = source.get_trusted(key, Want::Whole).await.map_err(failed)?;
            let Some(Object { head, body }) = found else { continue };
            // A read-only store may have a replaced version, whose successor is between tiers.
            let is_moving = guard.is_overtaken() || !guard.state.pending_copies().is_empty();
            if head.volatile || is_moving || !self.copies.may_keep(key) {
                return Ok(Warmed::Skipped);
            }
            let targets = self.warm_targets(key, &head, wanted, is_named);
            if targets.is_empty() {
                let cause = "no such tier takes it, for its size or by the policy's rules";
                return Err(Error::NoRoom(cause.into()));
            }
            self.copies.local_room(IdSet::ALL).await;
            let size = head.size;
            let body = self.spool.take_in(body, size).await.map_err(failed)?;
            let copy = PendingCopy::spooled(&guard, Source::Volume(source.id), head, body);
            let mut warmed = Warmed::Skipped;
            for target in targets.iter().map(|id| &self.volumes[id]) {
                let delivery = self.copies.deliver(&copy, target).await;
                self.copies.count(copy.source, target.id, Reason::Copy, delivery);
                match delivery {
                    Delivery::Ok => warmed = Warmed::Loaded(size),
                    Delivery::Superseded => {}
                    Delivery::Failed | Delivery::Dropped => {
                        let name = &target.info.name;
                        return Err(Error::Unavailable(format!(
                            "{name} refused it; the log says why"
                        )));
                    }
                }
            }
            return Ok(warmed);
        }
        let is_moving = guard.is_overtaken() || !guard.state.pending_copies().is_empty();
        Ok(if is_moving { Warmed::Skipped } else { Warmed::Missing })
    }

    /// A tier that is named gets the object if a read would look there. Otherwise it goes where a
    /// read would copy it or, for a policy that waits for more reads, where a write would go.
    fn warm_targets(&self, key: &Key, head: &Head, wanted: IdSet, is_named: bool) -> IdSet {
        let usable = wanted.filter(|id| self.volumes[id].takes(head.size));
        let plan = |op| {
            self.plan(&self.volumes.request_for(op, key, head, IdSet::ALL, self.clock.now()), key)
        };
        let read = plan(Op::Read);
        if is_named {
            let tried = read.order().filter(|&tier| read.verdict(tier) != Verdict::NoSale);
            return tried.map(|tier| read.volume(tier)).filter(|&id| usable.contains(id)).collect();
        }
        let copied = read.copy_targets(wanted).intersection(usable);
        if copied.is_empty() {
            plan(Op::Write).write_targets().intersection(usable)
        } else {
            copied
        }
    }
}
