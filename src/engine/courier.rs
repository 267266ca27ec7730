//! Carrying objects to tiers, off the client's path.

use std::sync::Arc;

use terrace_oracle::IdSet;
use terrace_tiers::{Body, Clock, Durability, Head, Key, Object, Payload, Result, Want};

use super::budget::Lease;
use super::fence::{Inbound, KeyState, Pass, Ticket};
use super::spool::Spooled;
use super::tally::{Delivery, Reason};
use super::{Core, Source};

/// What a queued object costs beside its key and body.
const QUEUE_OVERHEAD_BYTES: u64 = 2048;
/// What a body in a file counts as, which bounds the descriptors that a queue holds open.
const FILE_COST_BYTES: u64 = 256 << 10;

/// An object on its way to some tiers. Readers can have it until the last of them has.
pub(super) struct Parcel {
    state: Arc<KeyState>,
    pub ticket: Ticket,
    pub source: Source,
    pub head: Head,
    pub payload: Payload,
}

impl Parcel {
    pub fn new(pass: &Pass, source: Source, mut head: Head, payload: Payload) -> Arc<Self> {
        if let (None, Payload::Bytes(bytes)) = (head.checksum, &payload) {
            head.checksum = Some(terrace_tiers::Checksum::of(bytes));
        }
        let state = Arc::clone(&pass.state);
        let parcel = Arc::new(Self { state, ticket: pass.ticket, source, head, payload });
        pass.state.add_parcel(&parcel);
        parcel
    }

    pub fn spooled(pass: &Pass, source: Source, mut head: Head, body: Spooled) -> Arc<Self> {
        head.checksum = Some(body.checksum);
        Self::new(pass, source, head, body.payload)
    }
}

impl Core {
    /// Nothing would invalidate a copy of another node's key.
    pub(super) fn may_keep(&self, key: &Key) -> bool {
        self.owns.get().is_none_or(|owns| owns(key))
    }

    /// Sends what a read found to the volumes that it claimed.
    pub(super) fn copy(self: &Arc<Self>, parcel: Arc<Parcel>, inbound: Inbound) {
        if !self.may_keep(&parcel.state.key) {
            return self.count_undelivered(parcel.source, inbound.targets, Delivery::Superseded);
        }
        let inbound = Arc::new(inbound);
        for volume in inbound.targets.iter() {
            let reason = self.copy_reason(parcel.source, volume);
            match self.deliver_now(&parcel, volume) {
                Some(delivery) => self.count_delivery(parcel.source, volume, reason, delivery),
                None => _ = self.send(&parcel, volume, reason, Arc::clone(&inbound)),
            }
        }
    }

    /// Copies an object of which the client read only a part.
    pub(super) fn copy_afresh(self: &Arc<Self>, pass: Pass, source: Source, inbound: Inbound) {
        let (Source::Volume(volume), false) = (source, inbound.targets.is_empty()) else { return };
        let Some(place) = self.slots[volume].queue.try_take(FILE_COST_BYTES) else {
            return self.count_undelivered(source, inbound.targets, Delivery::Dropped);
        };
        let core = Arc::clone(self);
        self.spawn(async move {
            let (key, _place) = (&pass.state.key, place);
            let Ok(Some(Object { head, body })) = core.slots[volume].get(key, Want::Whole).await
            else {
                return core.count_undelivered(source, inbound.targets, Delivery::Dropped);
            };
            if !core.has_spool_for(head.size) || !core.journal.trusts(volume, key, head.version) {
                return core.count_undelivered(source, inbound.targets, Delivery::Dropped);
            }
            let chunks = core.watch_for_damage(key, source, head.version, body.into_stream());
            match core.spool.take_in(Body::Stream(chunks), head.size).await {
                Ok(body) => core.copy(Parcel::spooled(&pass, source, head, body), inbound),
                Err(_) => core.count_undelivered(source, inbound.targets, Delivery::Failed),
            }
        });
    }

    /// Copies leave half of the spool to uploads.
    pub(super) fn has_spool_for(&self, size: u64) -> bool {
        self.spool.disk.used().saturating_add(size) <= self.spool.disk.limit() / 2
    }

    /// Queues `parcel` for `volume`, holding `keep` until it is done, and says whether it did.
    ///
    /// A demotion to a healthy local tier is never dropped: writers wait for room instead.
    pub(super) fn send(
        self: &Arc<Self>,
        parcel: &Arc<Parcel>,
        volume: usize,
        reason: Reason,
        keep: impl Send + 'static,
    ) -> bool {
        let Some(place) = self.reserve(parcel, volume, reason) else {
            self.count_delivery(parcel.source, volume, reason, Delivery::Dropped);
            return false;
        };
        let (core, parcel) = (Arc::clone(self), Arc::clone(parcel));
        self.spawn(async move {
            let delivery = core.deliver(&parcel, volume).await;
            core.count_delivery(parcel.source, volume, reason, delivery);
            drop((parcel, place, keep));
        });
        true
    }

    fn reserve(&self, parcel: &Parcel, volume: usize, reason: Reason) -> Option<[Lease; 2]> {
        let slot = &self.slots[volume];
        let (in_memory, in_files) = match parcel.payload {
            Payload::Bytes(_) => (parcel.head.size, 0),
            Payload::File(_) => (FILE_COST_BYTES, parcel.head.size),
        };
        let beside = parcel.state.key.as_bytes().len() + parcel.head.encoded_len();
        let cost = in_memory + beside as u64 + QUEUE_OVERHEAD_BYTES;
        let has_room = slot.queue.has_room() && (in_files == 0 || slot.queued_files.has_room());
        (slot.writes.is_closed() && (has_room || reason == Reason::Demote && !slot.is_remote()))
            .then(|| [slot.queue.take(cost), slot.queued_files.take(in_files)])
    }

    /// Storing in memory is quicker than starting a task to do it.
    fn deliver_now(&self, parcel: &Parcel, volume: usize) -> Option<Delivery> {
        let (slot, key) = (&self.slots[volume], &parcel.state.key);
        // What it evicts must have somewhere to wait.
        if !self.slots.iter().all(|slot| slot.is_remote() || slot.queue.has_room()) {
            return Some(Delivery::Dropped);
        }
        let _lane = parcel.state.lanes[slot.lane].try_lock().ok()?;
        let Some(head) = self.admit_to(parcel, volume) else { return Some(Delivery::Superseded) };
        let result = slot.put_now(key, &head, &parcel.payload)?;
        Some(self.delivered(parcel, volume, &head, result))
    }

    pub(super) async fn deliver(&self, parcel: &Parcel, volume: usize) -> Delivery {
        let (slot, key) = (&self.slots[volume], &parcel.state.key);
        let _call = slot.background_calls.acquire().await;
        let _lane = parcel.state.lanes[slot.lane].lock().await;
        let Some(head) = self.admit_to(parcel, volume) else { return Delivery::Superseded };
        if !slot.writes.is_closed() {
            return Delivery::Dropped;
        }
        let result = self.store(volume, key, &head, &parcel.payload, Durability::Process).await;
        self.delivered(parcel, volume, &head, result)
    }

    /// The head to store, unless the parcel is out of date. The caller holds the lane.
    fn admit_to(&self, parcel: &Parcel, volume: usize) -> Option<Head> {
        let now = self.clock.now();
        let head =
            self.slots[volume].own_head(parcel.state.admit(&parcel.head, parcel.ticket)?, now);
        (!head.is_expired(now)).then_some(head)
    }

    fn delivered(
        &self,
        parcel: &Parcel,
        volume: usize,
        head: &Head,
        result: Result<()>,
    ) -> Delivery {
        if result.is_err() {
            return Delivery::Failed;
        }
        self.journal.confirm(volume, &parcel.state.key, head.version);
        parcel.state.moved();
        Delivery::Ok
    }

    fn copy_reason(&self, source: Source, volume: usize) -> Reason {
        let tier_of = |volume| self.topology.tier_of(volume);
        match source {
            Source::Volume(from) if tier_of(volume) < tier_of(from) => Reason::Promote,
            _ => Reason::Copy,
        }
    }

    pub(super) fn count_undelivered(&self, source: Source, targets: IdSet, how: Delivery) {
        for volume in targets.iter() {
            self.count_delivery(source, volume, self.copy_reason(source, volume), how);
        }
    }

    pub(super) fn count_delivery(&self, source: Source, volume: usize, why: Reason, how: Delivery) {
        let from = match source {
            Source::Volume(from) => self.topology.tier_of(from),
            Source::Origin => self.topology.tiers().len(),
        };
        self.tally.tiers[self.topology.tier_of(volume)].received[from][why as usize].count(how);
    }
}
