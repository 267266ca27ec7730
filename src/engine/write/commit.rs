//! Making a put or a delete true in every tier before it is acknowledged.

use std::sync::Arc;

use futures::future::join_all;
use terrace_oracle::{Event, IdSet, Op, Request};
use terrace_tiers::{
    Clock, Durability, ErrorKind, Head, Key, Payload, Removal, Result, Version, Want,
};

use crate::engine::copy::{PendingCopy, pending_mark};
use crate::engine::fence::{KeyLock, KeyState, LockScope, WriteLock};
use crate::engine::placement::request;
use crate::engine::spool::Spooled;
use crate::engine::stats::Reason;
use crate::engine::volume::{self, VolumeHandle};
use crate::engine::{Change, Core, Engine, Error, Failure, Put, Source};

/// One change of one key, from the moment that the fence knows of it.
pub(super) struct Commit<'a> {
    pub core: Arc<Core>,
    state: &'a Arc<KeyState>,
    local: &'a WriteLock<'a>,
    pub sync: Durability,
    /// Whether the journal must be flushed before the reply.
    journalled: bool,
    pub failures: Vec<Failure>,
    excluded: IdSet,
}

/// A new version, and the volumes that should have it.
struct Placed {
    head: Head,
    payload: Payload,
    targets: IdSet,
    /// Remote volumes that are down, and get it when they are back.
    missed: IdSet,
}

pub(super) async fn put(
    engine: &Engine,
    state: &Arc<KeyState>,
    put: Put,
    body: Spooled,
) -> Result<Head, Error> {
    let key = &state.key;
    let lock = state.lock().await;
    let core = engine.core();
    let condition = &put.change.condition;
    let needs_old = condition.if_match.is_some() || condition.if_unmodified_since.is_some();
    let checked_at = needs_old.then(|| core.purges.checkpoint(&core.clock));
    core.check_condition(&lock, &put.change).await?;
    let local = state.write_lock(LockScope::Local).await;
    let now = core.clock.now();
    let version = core.clock.next_version();
    // The new version would carry what it was made from past a purge that has come since the check.
    if checked_at.is_some_and(|checked_at| core.purges.hides_exactly(key, checked_at)) {
        return Err(Error::ConditionFailed);
    }
    let changing = lock.begin_change(version);
    let mut commit = Commit::new(engine, &lock, &local, &put.change);
    let core = Arc::clone(&commit.core);
    let volumes = &core.volumes;

    let mut head = Head::new(version, body.size, Some(body.checksum));
    head.expires_at = core.policy.expiry(put.ttl, now);
    head.volatile = put.volatile;
    head.labels = put.labels;
    let mut request = volumes.request_for(Op::Write, key, &head, put.change.scope, now);
    let mut placed =
        Placed { head, payload: body.payload.clone(), targets: IdSet::EMPTY, missed: IdSet::EMPTY };

    // One volume goes first, alone, so that a refusal leaves the old version as it was.
    let mut possibly_written = IdSet::EMPTY;
    let mut passed_over = Vec::new();
    let first_written = loop {
        let plan = core.plan(&request, key);
        volumes.count_verdicts(&plan);
        placed.targets = commit.usable(plan.write_targets(), body.size, &mut request.volumes);
        let doomed = put.change.sync && !put.change.best_effort && !commit.failures.is_empty();
        let nearby = placed.targets.filter(|volume| !volumes[volume].is_remote());
        let first = volumes.ranked(nearby).last().or(volumes.ranked(placed.targets).next());
        let Some(first) = first.filter(|_| !doomed) else { break None };
        let cause = match commit.replace(first, Some(&placed), version).await {
            Ok(journalled) => {
                commit.journalled |= journalled;
                break Some(first);
            }
            Err(cause) => cause,
        };
        let kind = cause.kind();
        let remote = volumes[first].is_remote();
        let may_have_landed = match kind {
            ErrorKind::Timeout => true,
            // A store that has answered with a refusal can be asked what it now holds.
            ErrorKind::Unavailable if remote => {
                !cause.concerns_one_key() || Box::pin(may_hold(&volumes[first], key, version)).await
            }
            _ => !remote && Box::pin(may_hold(&volumes[first], key, version)).await,
        };
        if may_have_landed {
            possibly_written.insert(first);
        }
        request.volumes.remove(first);
        if core.sibling_for(first, &request, key).is_some() {
            passed_over.push(volumes[first].failure(cause));
            continue;
        }
        commit.failures.push(volumes[first].failure(cause));
        if !remote && kind != ErrorKind::TooLarge && !put.change.best_effort {
            break None;
        }
    };
    let Some(first_written) = first_written else {
        passed_over.append(&mut commit.failures);
        let refusal = refusal(passed_over);
        match volumes.ranked(possibly_written).last() {
            // That volume has the old version or the new. No other may disagree with it.
            Some(kept) => {
                commit.excluded.insert(kept);
                commit.spread(None, version.successor()).await;
                commit.finish().await?;
            }
            None => changing.undo(),
        }
        return Err(refusal);
    };
    let mut missed = std::mem::take(&mut commit.failures);
    if !missed.is_empty() || volumes.iter().any(|volume| volume.is_remote() && !volume.is_up()) {
        placed.missed = core.missed_targets(key, &placed.head, put.change.scope, placed.targets);
    }
    commit.excluded.insert(first_written);
    commit.spread(Some((&placed, Source::Volume(first_written))), version).await;
    if !commit.failures.is_empty() {
        Box::pin(commit.retry_on_siblings(&mut placed, &mut request)).await;
    }
    if put.change.best_effort {
        missed.append(&mut commit.failures);
    }
    commit.finish().await?;
    core.counters.writes.add(1);
    core.policy.observe(&request, Event::Stored { volumes: placed.targets });
    if put.change.best_effort && !missed.is_empty() {
        return Err(Error::Partial(missed));
    }
    Ok(placed.head)
}

pub(super) async fn delete(
    engine: &Engine,
    state: &Arc<KeyState>,
    change: Change,
) -> Result<(), Error> {
    let lock = state.lock().await;
    let core = engine.core();
    core.check_condition(&lock, &change).await?;
    let local = state.write_lock(LockScope::Local).await;
    let version = core.clock.next_version();
    let _changing = lock.begin_change(version);
    let mut commit = Commit::new(engine, &lock, &local, &change);
    commit.spread(None, version).await;
    commit.finish().await?;
    core.counters.deletes.add(1);
    let request = request(Op::Write, &state.key, change.scope, core.clock.now());
    core.policy.observe(&request, Event::Deleted);
    Ok(())
}

impl Engine {
    /// Removes an origin's outdated entry as a delete at `version` would, but uncounted. A volatile
    /// one is removed from memory alone.
    pub(in crate::engine) async fn remove_entry(
        &self,
        lock: &KeyLock<'_>,
        version: Version,
        is_volatile: bool,
    ) {
        let local = lock.state.write_lock(LockScope::Local).await;
        let _changing = lock.begin_change(version);
        // Other programs' stores hold no entries, and what they have under the key may be theirs.
        let core = self.core();
        let holders = core.volumes.scope_for(is_volatile, core.volumes.select(|it| !it.is_foreign));
        let excluded = IdSet::ALL.filter(|id| !holders.contains(id));
        let mut commit = Commit::new(self, lock, &local, &Change { excluded, ..Change::default() });
        commit.spread(None, version).await;
        // A read must not fail for this. If the journal is not written, a crash can bring back an
        // entry that is stale or that its origin refuses, and that is then removed again.
        let _ = commit.finish().await;
    }
}

/// Whether a write that failed may have taken effect in `volume` all the same.
async fn may_hold(volume: &VolumeHandle, key: &Key, version: Version) -> bool {
    volume.provider.presence(key) != Some(false)
        && match volume.get(key, Want::Head).await {
            Ok(stored) => stored.is_some_and(|stored| stored.head.version == version),
            Err(_) => true,
        }
}

/// Stores the new version in `volume` or, with none, removes what is below `below`. It says
/// whether the journal needs a flush.
async fn replace(
    volume: &VolumeHandle,
    lock: &WriteLock<'_>,
    new: Option<(Head, Payload)>,
    below: Version,
    sync: Durability,
) -> Result<bool> {
    match new {
        Some((head, payload)) => volume.store(lock, &head, &payload, sync).await?,
        None => volume.remove(lock, Removal::Below(below), sync).await?,
    }
    Ok(volume.confirm(lock.key, below))
}

impl<'a> Commit<'a> {
    /// Call it after the change has begun in the fence. No copy of the old version can then reach
    /// a volume that a reload adds later, so the volumes of this moment are all that matter.
    pub fn new(
        engine: &Engine,
        lock: &KeyLock<'a>,
        local: &'a WriteLock<'a>,
        change: &Change,
    ) -> Self {
        Self {
            core: engine.core(),
            state: lock.state,
            local,
            sync: if change.sync { Durability::Power } else { Durability::Process },
            journalled: false,
            failures: Vec::new(),
            excluded: change.excluded,
        }
    }

    /// The volumes that the change has yet to reach.
    pub fn reach(&self) -> IdSet {
        self.core.volumes.writable().filter(|id| !self.excluded.contains(id))
    }

    /// Those of the `chosen` that can take `size` bytes now. The unhealthy ones leave `open`.
    fn usable(&mut self, chosen: IdSet, size: u64, open: &mut IdSet) -> IdSet {
        chosen.filter(|id| {
            let volume = &self.core.volumes[id];
            if volume.takes(size) && !volume.writes.is_closed() {
                self.failures.push(volume.failure(volume::down()));
                open.remove(id);
            }
            volume.takes(size) && open.contains(id)
        })
    }

    async fn replace(&self, id: usize, placed: Option<&Placed>, below: Version) -> Result<bool> {
        let volume = &self.core.volumes[id];
        let new = placed.filter(|placed| placed.targets.contains(id)).map(|placed| {
            (volume.own_head(placed.head.clone(), self.core.clock.now()), placed.payload.clone())
        });
        if new.is_some() {
            self.core.copies.require_certainty(volume)?;
        }
        let sync = self.sync;
        if !volume.is_remote() {
            return replace(volume, self.local, new, below, sync).await;
        }
        let volumes = Arc::clone(&self.core.volumes);
        let state = Arc::clone(self.state);
        let replaced = self.core.tasks.spawn(async move {
            let lock = state.write_lock(volumes[id].lock_scope()).await;
            replace(&volumes[id], &lock, new, below, sync).await
        });
        replaced.await.map_err(std::io::Error::from)?
    }

    /// Brings the remaining volumes into line. The targets of `new`, which comes with the volume
    /// that already has it, get the new version, and the others lose what they have below `below`.
    /// What is not confirmed now goes into the journal.
    async fn spread(&mut self, new: Option<(&Placed, Source)>, below: Version) {
        let core = Arc::clone(&self.core);
        let placed = new.map(|(placed, _)| placed);
        let is_target = |id| placed.is_some_and(|placed| placed.targets.contains(id));
        let is_missed = |id| placed.is_some_and(|placed| placed.missed.contains(id));
        core.copies.cancel_writes(&self.state.key);
        let rest = self.reach();
        let must_confirm =
            |id| !core.volumes[id].is_remote() || self.sync == Durability::Power && !is_missed(id);
        let needed = rest.filter(must_confirm);
        // A store that answers but is far behind slows its writers, so that its log never fills.
        let is_behind =
            |id| core.volumes[id].writes.is_closed() && core.volumes[id].log.is_crowded();
        let waited = rest.filter(|id| needed.contains(id) || is_behind(id) && !is_missed(id));
        let mut behind = rest.filter(|id| !waited.contains(id));
        let mark = |id| if is_target(id) || is_missed(id) { pending_mark(below) } else { below };
        for id in behind.iter() {
            let volume = &core.volumes[id];
            match volume.writes.is_closed() {
                true => volume.log.invalidate_behind(&self.state.key, mark(id)),
                false => volume.log.invalidate(&self.state.key, mark(id)),
            }
            self.journalled = true;
        }

        let results = join_all(waited.iter().map(|id| self.replace(id, placed, below))).await;
        for (id, result) in waited.iter().zip(results) {
            match result {
                Ok(journalled) => self.journalled |= journalled,
                Err(_) if !needed.contains(id) => {
                    self.invalidate_later(id, mark(id));
                    behind.insert(id);
                }
                Err(cause) => {
                    self.invalidate_later(id, below);
                    core.copies.invalidate_soon(self.state, id);
                    let is_synced_delete = placed.is_none() && self.sync == Durability::Power;
                    if (is_target(id) || is_synced_delete) && cause.kind() != ErrorKind::TooLarge {
                        self.failures.push(core.volumes[id].failure(cause));
                    }
                }
            }
        }

        let mut copy = None;
        for id in behind.iter() {
            let queued =
                new.filter(|_| is_target(id) || is_missed(id)).is_some_and(|(placed, source)| {
                    let copy = copy.get_or_insert_with(|| {
                        let guard = self.state.read_guard_now();
                        PendingCopy::new(
                            &guard,
                            source,
                            placed.head.clone(),
                            detached(&placed.payload),
                        )
                    });
                    core.copies.send(copy, id, Reason::WriteBehind, ())
                });
            if !queued && core.volumes[id].log.pending(&self.state.key).is_some() {
                core.copies.invalidate_soon(self.state, id);
            }
        }
    }

    /// Gives the new version to a sibling of each target that failed, and forgets that failure.
    async fn retry_on_siblings(&mut self, placed: &mut Placed, request: &mut Request<'_>) {
        for failure in std::mem::take(&mut self.failures) {
            let failed = self.core.volumes.topology.volume_named(&failure.provider);
            failed.iter().for_each(|&id| request.volumes.remove(id));
            let sibling = failed.and_then(|id| self.core.sibling_for(id, request, &self.state.key));
            if let Some(sibling) = sibling {
                placed.targets.insert(sibling);
                let version = placed.head.version;
                if let Ok(journalled) = self.replace(sibling, Some(&*placed), version).await {
                    self.journalled |= journalled;
                    continue;
                }
            }
            self.failures.push(failure);
        }
    }

    /// Records in the journal that `volume` may still hold the key below `below`.
    pub fn invalidate_later(&mut self, volume: usize, below: Version) {
        self.core.volumes[volume].log.invalidate(&self.state.key, below);
        self.journalled = true;
    }

    pub async fn finish(self) -> Result<(), Error> {
        if let Some(obstacle) = self.core.journal.obstacle() {
            return Err(Error::Unavailable(obstacle));
        }
        if self.journalled {
            self.core.journal.flush(self.sync).await.map_err(Error::Unavailable)?;
        }
        if self.failures.is_empty() { Ok(()) } else { Err(refusal(self.failures)) }
    }
}

/// A small upload is a slice of its connection's buffer, which a queue must not keep alive.
fn detached(payload: &Payload) -> Payload {
    match payload {
        Payload::Bytes(bytes) if bytes.len() < 256 << 10 => Payload::Bytes(bytes.to_vec().into()),
        other => other.clone(),
    }
}

fn refusal(failures: Vec<Failure>) -> Error {
    let first_of = |kind| failures.iter().find(|failure| failure.cause.kind() == kind);
    if let Some(full) = first_of(ErrorKind::Full) {
        Error::NoRoom(full.to_string())
    } else if let (Some(unfit), 1) = (first_of(ErrorKind::TooLarge), failures.len()) {
        Error::Invalid(unfit.to_string())
    } else {
        Error::NotStored(failures)
    }
}
