//! Trying the tiers of one plan, and keeping what each said.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use terrace_oracle::{IdSet, Op, Plan, Verdict};
use terrace_tiers::{Clock, ErrorKind, Key, Object, Result, Timestamp, Want};

use super::fence::Pass;
use super::placement::request;
use super::tally::ReadResult;
use super::{Core, Failure, Get, Policy, ReadMode, Source, slot};

/// The hedge delay of a tier that has not been read yet.
const FIRST_HEDGE: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(super) struct Walk {
    pub get: Get,
    pub plan: Plan,
    pub now: Timestamp,
    /// How far into the plan's order it has got.
    position: usize,
    /// The volumes found to have no good copy.
    pub lacking: IdSet,
    /// The volumes that the oracle saw to have one.
    pub holders: IdSet,
    pub failed: IdSet,
    timed_out: IdSet,
    pub failures: Vec<Failure>,
}

pub(super) struct Found {
    pub source: Source,
    pub object: Object,
}

pub(super) enum Step {
    Found(Found),
    /// The next tier cannot answer without waiting.
    Blocked,
    End,
}

impl Walk {
    pub fn new(core: &Core, policy: &Policy, key: &Key, get: Get) -> Self {
        let (now, view) = (core.clock.now(), core.view(key));
        let plan = view.plan(policy, &request(Op::Read, key, get.scope, now));
        Self { holders: view.holders.get(), ..Self::along(plan, get, now) }
    }

    pub fn along(plan: Plan, get: Get, now: Timestamp) -> Self {
        let (lacking, holders, failed, timed_out) = Default::default();
        Self {
            get,
            plan,
            now,
            position: 0,
            lacking,
            holders,
            failed,
            timed_out,
            failures: Vec::new(),
        }
    }

    /// Goes as far as it can without waiting.
    pub fn advance_now(&mut self, core: &Core, key: &Key) -> Step {
        while let Some(volume) = self.next_volume(core, key) {
            let slot = &core.slots[volume];
            let started = Instant::now();
            let answer = (!slot.volume.read_only).then(|| slot.get_now(key, self.get.want));
            let result = match answer.flatten() {
                Some(result) => result,
                None if slot.volume.read_only || slot.reads.is_closed() => return Step::Blocked,
                None => Err(slot::down()),
            };
            if result.is_ok() {
                slot.read_times.record(started.elapsed());
            }
            self.position += 1;
            if let Some(found) = self.take_answer(core, key, volume, result) {
                return Step::Found(found);
            }
        }
        Step::End
    }

    /// Reads on through the writable tiers, or with `read_only` through the rest. Those may hold
    /// replaced versions, so they never race the others.
    pub async fn advance(
        &mut self,
        core: &Arc<Core>,
        pass: &Pass,
        mode: ReadMode,
        read_only: bool,
    ) -> Option<Found> {
        let key = &pass.state.key;
        let mut reads = FuturesUnordered::new();
        loop {
            let next = self.next_volume(core, key);
            let next = next.filter(|&volume| read_only || !core.slots[volume].volume.read_only);
            let patience = next.and_then(|volume| {
                self.position += 1;
                reads.push(core.read_volume(pass, volume, self.get.want));
                match mode {
                    ReadMode::Ordered => None,
                    ReadMode::Race => Some(Duration::ZERO),
                    ReadMode::Hedge => Some(core.slots[volume].p95().unwrap_or(FIRST_HEDGE)),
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
            let (volume, result) = answer?;
            if let Some(found) = self.take_answer(core, key, volume, result) {
                return Some(found);
            }
        }
    }

    /// The object, if it is waiting in a queue. It counts as being in the tier that it came from.
    pub fn find_queued(&self, core: &Core, pass: &Pass) -> Option<Found> {
        pass.state.parcels().into_iter().find_map(|parcel| {
            let head = pass.state.admit(&parcel.head, parcel.ticket)?;
            let in_scope = match parcel.source {
                Source::Volume(volume) => self.get.scope.contains(volume),
                Source::Origin => true,
            };
            let body = parcel.payload.read(self.get.want.resolve(head.size));
            (in_scope && !head.is_expired(core.clock.now()))
                .then_some(Found { source: parcel.source, object: Object { head, body } })
        })
    }

    /// Counts the verdicts, and what each tier said.
    pub fn count(&self, core: &Core, source: Option<Source>) {
        core.tally.count_verdicts(&self.plan);
        let count = |volume, result: ReadResult| {
            core.tally.tiers[core.topology.tier_of(volume)].reads[result as usize].add(1);
        };
        let others = |volume| source != Some(Source::Volume(volume));
        self.lacking.filter(others).iter().for_each(|volume| count(volume, ReadResult::Miss));
        for volume in self.failed.filter(others).iter() {
            let late = self.timed_out.contains(volume);
            count(volume, if late { ReadResult::Timeout } else { ReadResult::Error });
        }
        match source {
            Some(Source::Volume(volume)) => count(volume, ReadResult::Hit),
            Some(Source::Origin) | None => core.tally.misses.add(1),
        }
    }

    /// The next volume worth reading, passing over those known to have no good copy.
    fn next_volume(&mut self, core: &Core, key: &Key) -> Option<usize> {
        for tier in self.plan.order().skip(self.position) {
            let (verdict, volume) = (self.plan.verdict(tier), self.plan.volume(tier));
            if verdict != Verdict::NoSale {
                // Where the read itself would find out as quickly, the directory is not asked first.
                let slot = &core.slots[volume];
                let just_read =
                    verdict.reads() && (slot.is_own_memory || self.holders.contains(volume));
                if (!just_read && slot.provider.presence(key) == Some(false))
                    || core.journal.trusted_from(volume, key).is_none()
                {
                    self.lacking.insert(volume);
                } else if verdict.reads() {
                    return Some(volume);
                }
            }
            self.position += 1;
        }
        None
    }

    fn take_answer(
        &mut self,
        core: &Core,
        key: &Key,
        volume: usize,
        answer: Result<Option<Object>>,
    ) -> Option<Found> {
        match answer {
            Ok(Some(object))
                if !object.head.is_expired(self.now)
                    && core.journal.trusts(volume, key, object.head.version) =>
            {
                return Some(Found { source: Source::Volume(volume), object });
            }
            Err(cause) if cause.kind() != ErrorKind::Corrupt => {
                self.failed.insert(volume);
                if cause.kind() == ErrorKind::Timeout {
                    self.timed_out.insert(volume);
                }
                self.failures.push(core.slots[volume].failure(cause));
            }
            Ok(_) | Err(_) => self.lacking.insert(volume),
        }
        None
    }
}

impl Core {
    async fn read_volume(
        &self,
        pass: &Pass,
        volume: usize,
        want: Want,
    ) -> (usize, Result<Option<Object>>) {
        let (slot, started) = (&self.slots[volume], Instant::now());
        let result = slot.get(&pass.state.key, want).await;
        if let Ok(found) = &result {
            slot.read_times.record(started.elapsed());
            if let Some(object) = found.as_ref().filter(|_| slot.is_remote()) {
                self.clock.witness(object.head.version);
            }
        }
        (volume, result)
    }
}
