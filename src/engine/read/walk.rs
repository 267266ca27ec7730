//! Trying the tiers of one plan, and keeping what each said.

use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use terrace_oracle::{IdSet, Op, Plan, Verdict};
use terrace_tiers::{Clock, ErrorKind, Key, Object, Result, Timestamp, Want};

use crate::engine::fence::ReadGuard;
use crate::engine::placement::request;
use crate::engine::safeguard::Safeguard;
use crate::engine::stats::ReadResult;
use crate::engine::volume::VolumeHandle;
use crate::engine::{Core, Failure, Get, ReadMode, Source, volume};

/// The hedge delay of a tier that has not been read yet.
const FIRST_HEDGE: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(in crate::engine) struct Walk {
    pub get: Get,
    pub plan: Plan,
    pub now: Timestamp,
    /// How far into the plan's order it has got.
    position: usize,
    /// The volumes that it may try beside the plan's, and those of them that it has yet to.
    ///
    /// A key is not always in the volume that its hash picks. It stays where it was when a volume
    /// is added, resized or renamed, and it goes to a sibling of a volume that fails.
    extra_scope: IdSet,
    extra: IdSet,
    /// The volumes found to have no good copy.
    pub lacking: IdSet,
    /// The volumes that the oracle saw to have one.
    pub holders: IdSet,
    pub failed: IdSet,
    timed_out: IdSet,
    pub failures: Vec<Failure>,
}

pub(in crate::engine) struct Found {
    pub source: Source,
    pub object: Object,
}

pub(in crate::engine) enum WalkStep {
    Found(Found),
    /// The next tier cannot answer without waiting.
    Blocked,
    End,
}

impl Walk {
    pub fn new(core: &Core, key: &Key, get: Get) -> Self {
        let now = core.clock.now();
        let view = core.volumes.view(key);
        let plan = view.plan(&core.policy, &request(Op::Read, key, get.scope, now));
        Self {
            holders: view.holders.get(),
            extra_scope: get.scope,
            extra: core.volumes.leaving.intersection(get.scope),
            ..Self::along(plan, get, now)
        }
    }

    pub fn along(plan: Plan, get: Get, now: Timestamp) -> Self {
        Self {
            get,
            plan,
            now,
            position: 0,
            extra_scope: IdSet::EMPTY,
            extra: IdSet::EMPTY,
            lacking: IdSet::EMPTY,
            holders: IdSet::EMPTY,
            failed: IdSet::EMPTY,
            timed_out: IdSet::EMPTY,
            failures: Vec::new(),
        }
    }

    /// Goes as far as it can without waiting.
    pub fn advance_now(&mut self, core: &Core, key: &Key) -> WalkStep {
        while let Some(volume) = self.next_volume(core, key) {
            let handle = &core.volumes[volume];
            let started = Instant::now();
            let answer =
                (!handle.info.read_only).then(|| handle.get_trusted_now(key, self.get.want));
            let result = match answer.flatten() {
                Some(result) => result,
                None if handle.info.read_only || handle.reads.is_closed() => {
                    return WalkStep::Blocked;
                }
                None => Err(volume::down()),
            };
            if result.is_ok() {
                handle.counters.read_times.record(started.elapsed());
            }
            self.step_past(core, volume);
            if let Some(found) = self.take_answer(core, volume, result) {
                return WalkStep::Found(found);
            }
        }
        if core.volumes.newer().is_some() { WalkStep::Blocked } else { WalkStep::End }
    }

    /// Reads on through the writable tiers, or with `read_only` through the rest. Those may hold
    /// replaced versions, so they never race the others.
    pub async fn advance(
        &mut self,
        core: &Core,
        guard: &ReadGuard,
        mode: ReadMode,
        read_only: bool,
    ) -> Option<Found> {
        let key = &guard.state.key;
        let mut reads = FuturesUnordered::new();
        loop {
            let next = self.next_volume(core, key);
            let next = next.filter(|&volume| read_only || !core.volumes[volume].info.read_only);
            let patience = next.and_then(|volume| {
                self.step_past(core, volume);
                reads.push(read_volume(core, &core.volumes[volume], key, self.get.want));
                match mode {
                    ReadMode::Ordered => None,
                    ReadMode::Race => Some(Duration::ZERO),
                    ReadMode::Hedge => Some(core.volumes[volume].load.p95().unwrap_or(FIRST_HEDGE)),
                }
            });
            let answer = match patience {
                Some(Duration::ZERO) => continue,
                Some(patience) => match tokio::time::timeout(patience, reads.next()).await {
                    Ok(answer) => answer,
                    Err(_) => continue,
                },
                None => reads.next().await,
            };
            let Some((volume, result)) = answer else {
                return Box::pin(self.try_added_volumes(core, key, read_only)).await;
            };
            if let Some(found) = self.take_answer(core, volume, result) {
                return Some(found);
            }
        }
    }

    /// After a reload, the key may be in a volume that `core` does not have.
    async fn try_added_volumes(
        &mut self,
        core: &Core,
        key: &Key,
        read_only: bool,
    ) -> Option<Found> {
        let newer = core.volumes.newer()?;
        let added =
            newer.select(|it| it.info.read_only == read_only && core.volumes[it.id].is_retired());
        for id in added.intersection(self.extra_scope).iter() {
            match read_volume(core, &newer[id], key, self.get.want).await.1 {
                Ok(Some(object)) if !object.head.is_expired(self.now) => {
                    return Some(Found { source: Source::Volume(id), object });
                }
                Err(cause) if cause.kind() != ErrorKind::Corrupt => {
                    self.failures.push(newer[id].failure(cause));
                }
                Ok(_) | Err(_) => {}
            }
        }
        None
    }

    /// The object, if it is waiting in a queue. It counts as being in the tier that it came from.
    pub fn find_queued(&self, core: &Core, guard: &ReadGuard) -> Option<Found> {
        guard.state.pending_copies().into_iter().find_map(|copy| {
            let head =
                copy.current_head().filter(|head| !core.is_purged(&guard.state, head.version))?;
            let in_scope = match copy.source {
                Source::Volume(volume) => self.get.scope.contains(volume),
                Source::Origin => true,
            };
            let body = copy.payload.read(self.get.want.resolve(head.size));
            (in_scope && !head.is_expired(core.clock.now()))
                .then_some(Found { source: copy.source, object: Object { head, body } })
        })
    }

    /// Counts the verdicts, and what each tier said.
    pub fn count(&self, core: &Core, source: Option<Source>) {
        core.volumes.count_verdicts(&self.plan);
        let count = |id: usize, result| core.volumes[id].counters.reads(result).add(1);
        let others = |volume| match source {
            Some(Source::Volume(id)) => id != volume && !core.volumes.siblings(id).contains(volume),
            Some(Source::Origin) | None => true,
        };
        self.lacking.filter(others).iter().for_each(|volume| count(volume, ReadResult::Miss));
        for volume in self.failed.filter(others).iter() {
            let late = self.timed_out.contains(volume);
            count(volume, if late { ReadResult::Timeout } else { ReadResult::Error });
        }
        match source {
            Some(Source::Volume(volume)) => count(volume, ReadResult::Hit),
            Some(Source::Origin) | None => core.counters.misses.add(1),
        }
    }

    /// The next volume worth reading, passing over those known to have no good copy.
    fn next_volume(&mut self, core: &Core, key: &Key) -> Option<usize> {
        loop {
            if let Some(volume) = self.next_extra(core, key, false) {
                return Some(volume);
            }
            let Some(tier) = self.plan.order().nth(self.position) else {
                return self.next_extra(core, key, true);
            };
            let verdict = self.plan.verdict(tier);
            let volume = self.plan.volume(tier);
            if verdict == Verdict::NoSale {
                self.position += 1;
                continue;
            }
            // Where the read itself would find out as quickly, the directory is not asked first.
            let handle = &core.volumes[volume];
            let just_read =
                verdict.reads() && (handle.is_own_memory || self.holders.contains(volume));
            if (!just_read && handle.provider.presence(key) == Some(false))
                || !handle.log.may_trust(key)
            {
                self.lacking.insert(volume);
                self.step_past(core, volume);
            } else if verdict.reads() {
                return Some(volume);
            } else {
                self.position += 1;
            }
        }
    }

    fn next_extra(&mut self, core: &Core, key: &Key, read_only: bool) -> Option<usize> {
        for id in self.extra.iter().filter(|&id| core.volumes[id].info.read_only == read_only) {
            if core.volumes[id].presence(key) != Some(false) {
                return Some(id);
            }
            self.extra.remove(id);
        }
        None
    }

    /// Moves on from `volume`, to its siblings if it was the plan's choice.
    fn step_past(&mut self, core: &Core, volume: usize) {
        if self.extra.contains(volume) {
            return self.extra.remove(volume);
        }
        self.position += 1;
        if Safeguard::Siblings.is_on() {
            let siblings = core.volumes.siblings(volume).intersection(self.extra_scope);
            self.extra = self.extra.union(siblings);
        }
    }

    /// A failure for want of descriptors, which says nothing of whether the key is there.
    pub fn overload(&self) -> Option<&Failure> {
        self.failures.iter().find(|failure| failure.cause.kind() == ErrorKind::Overloaded)
    }

    fn take_answer(
        &mut self,
        core: &Core,
        volume: usize,
        answer: Result<Option<Object>>,
    ) -> Option<Found> {
        match answer {
            Ok(Some(object)) if !object.head.is_expired(self.now) => {
                if core.volumes.with_siblings.contains(volume)
                    && !core.volumes[volume].info.read_only
                {
                    // The tier has its copy, so no sibling needs one.
                    let siblings = core.volumes.siblings(volume);
                    self.lacking = self.lacking.filter(|id| !siblings.contains(id));
                }
                return Some(Found { source: Source::Volume(volume), object });
            }
            Err(cause) if cause.kind() != ErrorKind::Corrupt => {
                self.failed.insert(volume);
                if cause.kind() == ErrorKind::Timeout {
                    self.timed_out.insert(volume);
                }
                self.failures.push(core.volumes[volume].failure(cause));
            }
            Ok(_) | Err(_) => {
                if self.plan.volume(core.volumes.topology.tier_of(volume)) == volume {
                    self.lacking.insert(volume);
                }
            }
        }
        None
    }
}

async fn read_volume(
    core: &Core,
    volume: &VolumeHandle,
    key: &Key,
    want: Want,
) -> (usize, Result<Option<Object>>) {
    let started = Instant::now();
    let result = volume.get_trusted(key, want).await;
    if let Ok(found) = &result {
        volume.counters.read_times.record(started.elapsed());
        if let Some(object) = found.as_ref().filter(|_| volume.is_remote()) {
            core.clock.witness(object.head.version);
        }
    }
    (volume.id, result)
}
