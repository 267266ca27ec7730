//! Putting what an origin sent into the tiers.

use std::sync::Arc;

use bytes::Bytes;
use crossbeam::atomic::AtomicCell;
use terrace_oracle::{Event, IdSet, Op, Plan, Verdict};
use terrace_tiers::{Checksum, Clock, Head, Key, Object, Payload, Version, Want};

use super::Read;
use super::sweep::{manifest_in, sweep};
use crate::engine::copy::PendingCopy;
use crate::engine::fence::{Generation, KeyState, ReadGuard};
use crate::engine::placement::request;
use crate::engine::stats::Delivery;
use crate::engine::{Core, Source};
use crate::origin::{Description, Entry, EntryKind, Manifest};

/// The head of an entry whose body has `size` bytes.
pub(super) fn head(
    description: &Description,
    kind: EntryKind,
    version: Version,
    size: u64,
) -> Head {
    let entry = Entry { kind, stored_at: version.time, ..description.entry };
    let mut head = Head::new(version, size, None);
    head.expires_at = entry.expiry();
    head.labels = entry.added_to(description.labels.clone());
    head
}

impl Core {
    /// The volumes that the oracle gives an object that none of them has.
    pub(super) fn origin_targets(&self, key: &Key, head: &Head, scope: IdSet) -> IdSet {
        let request = self.volumes.request_for(Op::Read, key, head, scope, self.clock.now());
        let plan = self.plan(&request, key);
        let targets = match manifest_in(head) {
            Some(_) => self.manifest_targets(&plan, IdSet::ALL),
            None => plan.copy_targets(IdSet::ALL),
        };
        targets.filter(|id| self.volumes[id].takes(head.size))
    }

    /// A manifest takes a few hundred bytes, and losing it loses every block. So besides what the
    /// oracle says, it goes to each local tier that the read may use.
    pub(in crate::engine::read) fn manifest_targets(&self, plan: &Plan, lacking: IdSet) -> IdSet {
        let used = plan.order().filter(|&tier| plan.verdict(tier) != Verdict::NoSale);
        let local = used.map(|tier| plan.volume(tier)).filter(|&id| !self.volumes[id].is_remote());
        local.chain(plan.copy_targets(lacking).iter()).collect()
    }

    /// Sends an origin's object to the tiers, and tells the oracle where it goes.
    pub(super) fn store_fetched(
        &self,
        guard: &ReadGuard,
        head: Head,
        payload: Payload,
        scope: IdSet,
    ) {
        let key = &guard.state.key;
        let targets = self.origin_targets(key, &head, scope);
        let request = self.volumes.request_for(Op::Write, key, &head, scope, self.clock.now());
        let stored = Event::Stored { volumes: targets };
        match Entry::of(&head) {
            // Shadows and the access log follow the bytes that clients read.
            Some(entry) if entry.kind != EntryKind::Whole => {
                self.policy.oracle.observe(&request, stored)
            }
            _ => self.policy.observe(&request, stored),
        }
        let copy = PendingCopy::new(guard, Source::Origin, head, payload);
        self.copies.copy(copy, guard.state.claim(targets));
    }
}

/// Stores the entry of one fetch, unless a client changes the key while the origin is asked.
pub(super) struct Writer {
    read: Read,
    guard: ReadGuard,
    /// The fetch's own record of the guard's generation.
    generation: Arc<AtomicCell<Generation>>,
    /// If an older entry may be stored: the version that removes it, and its manifest.
    old: Option<(Version, Option<Manifest>)>,
    /// See [`Read::is_provisional`].
    is_provisional: bool,
    pub version: Version,
}

impl Writer {
    /// Call it before the origin is asked. `old` is the entry that the tiers have.
    pub async fn new(
        read: &Read,
        guard: ReadGuard,
        old: Option<&Head>,
        is_provisional: bool,
        generation: Arc<AtomicCell<Generation>>,
    ) -> Self {
        // Drawn under the key lock, so that a write which overlaps the fetch has a higher version.
        let lock = guard.state.lock().await;
        let removal = read.core.clock.next_version();
        let version = read.core.clock.next_version();
        drop(lock);
        // The volumes that the read did not look in may have a stale entry.
        let may_be_stored = old.is_some() || read.get.scope != IdSet::ALL;
        let old = may_be_stored.then(|| (removal, old.and_then(manifest_in)));
        Self { read: read.clone(), guard, generation, old, is_provisional, version }
    }

    pub fn state(&self) -> &Arc<KeyState> {
        &self.guard.state
    }

    pub fn note_stored(&self) {
        self.guard.state.moved();
    }

    /// Removes the older entry from every tier, as a delete does, and stores `new` in its place.
    pub async fn replace(&mut self, new: Option<(Head, Payload)>) {
        let state = Arc::clone(&self.guard.state);
        let lock = state.lock().await;
        if state.generation() != self.guard.generation {
            return;
        }
        if let Some((removal, manifest)) = self.old.take() {
            self.read.engine.remove_entry(&lock, removal, self.is_provisional).await;
            self.guard = lock.read_guard();
            self.generation.store(self.guard.generation);
            let kept = new.as_ref().and_then(|(head, _)| manifest_in(head));
            if let Some(manifest) = manifest.filter(|&manifest| Some(manifest) != kept) {
                sweep(&self.read.core, &self.read.key, manifest);
            }
        }
        // Still under the lock, so that no reader finds the key empty in between.
        if let Some((head, payload)) = new {
            self.store(head, payload);
        }
    }

    /// Stores an entry once [`replace`](Self::replace) has made way for it.
    pub fn store(&self, mut head: Head, payload: Payload) {
        head.volatile = self.is_provisional;
        if self.guard.state.generation() == self.guard.generation {
            self.read.core.store_fetched(&self.guard, head, payload, self.read.get.scope);
        }
    }

    /// Replaces the entry with one that has no body, if that may be stored, and gives its head.
    pub async fn store_bodiless(&mut self, description: &Description, kind: EntryKind) -> Head {
        let head = head(description, kind, self.version, 0);
        let new = description.is_storable.then(|| (head.clone(), Payload::Bytes(Bytes::new())));
        self.replace(new).await;
        head
    }

    /// Stores the body of the entry at `old` under a new head. Failing that, the entry stays stale.
    pub async fn store_again(&mut self, old: Version, mut head: Head) {
        if head.size == 0 {
            head.checksum = Some(Checksum::of(&[]));
            return self.replace(Some((head, Payload::Bytes(Bytes::new())))).await;
        }
        let core = Arc::clone(&self.read.core);
        let get = crate::engine::Get { want: Want::Whole, ..self.read.get };
        let found = core.search(&self.read.key, get).await.ok().and_then(|search| search.found);
        let Some(Object { body, .. }) =
            found.map(|it| it.object).filter(|it| it.head.version == old)
        else {
            return;
        };
        if let Some(spooler) = core.spool.reserve(Some(head.size)).await
            && let Ok(body) = spooler.take_in(body, head.size).await
        {
            head.checksum = Some(body.checksum);
            self.replace(Some((head, body.payload))).await;
        }
    }

    /// Counts the copies that an object would have had, if there had been room for it.
    pub fn count_dropped(&self) {
        let Read { core, key, get, .. } = &self.read;
        let plan = core.plan(&request(Op::Read, key, get.scope, core.clock.now()), key);
        core.copies.count_undelivered(
            Source::Origin,
            plan.copy_targets(IdSet::ALL),
            Delivery::Dropped,
        );
    }
}
