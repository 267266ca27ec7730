//! The copy queue. Each copy is a task, and each volume's budget bounds those that wait for it.

use std::sync::{Arc, OnceLock};

use terrace_oracle::IdSet;
use terrace_tiers::{Clock, Durability, Head, Key, Payload, Result};

use super::PendingCopy;
use crate::engine::budget::Lease;
use crate::engine::clock::SteadyClock;
use crate::engine::fence::{CopyClaim, WriteLock};
use crate::engine::stats::{Delivery, Reason};
use crate::engine::tasks::Tasks;
use crate::engine::volume::{VolumeHandle, Volumes};
use crate::engine::{Ownership, Source};
use crate::origin::{self, block};

/// What a queued object costs beside its key and body.
const QUEUE_OVERHEAD_BYTES: u64 = 2048;
/// What a body in a file counts as, which bounds the descriptors that a queue holds open.
const FILE_COST_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub(in crate::engine) struct CopyQueue {
    pub(super) volumes: Arc<Volumes>,
    pub(super) tasks: Tasks,
    pub(super) clock: Arc<SteadyClock>,
    /// Set in a cluster.
    owns: Arc<OnceLock<Box<dyn Ownership>>>,
}

impl CopyQueue {
    pub fn new(volumes: Arc<Volumes>, tasks: Tasks, clock: Arc<SteadyClock>) -> Self {
        Self { volumes, tasks, clock, owns: Arc::default() }
    }

    /// The same queue, for the volumes of a changed config.
    pub fn with_volumes(&self, volumes: Arc<Volumes>) -> Self {
        Self { volumes, ..self.clone() }
    }

    /// From now on, a key that `owns` refuses is copied nowhere.
    pub fn keep_only(&self, owns: Box<dyn Ownership>) {
        self.owns.get_or_init(|| owns);
    }

    /// Nothing would invalidate a copy of another node's key.
    pub fn may_keep(&self, key: &Key) -> bool {
        self.ask_ownership(key, |it, key| it.owns(key))
    }

    /// Fails if other nodes use `target`, and one of them may have taken over this node's keys.
    pub fn require_certainty(&self, target: &VolumeHandle) -> Result<()> {
        let node = self.owns.get().filter(|it| it.shares(target.id, target.is_remote()));
        if node.is_none_or(|node| node.is_certain()) {
            return Ok(());
        }
        let cause = "this node is not sure that it still owns the key";
        Err(terrace_tiers::Error::new(terrace_tiers::ErrorKind::Unavailable, cause).of_one_key())
    }

    /// A block belongs with its object.
    fn ask_ownership(&self, key: &Key, ask: impl Fn(&dyn Ownership, &Key) -> bool) -> bool {
        self.owns.get().is_none_or(|it| match block::object_of(key.as_bytes()) {
            Some(object) => Key::new(object.to_vec()).is_ok_and(|object| ask(&**it, &object)),
            None => ask(&**it, key),
        })
    }

    /// Sends what a read found to the volumes that it claimed.
    pub fn copy(self: &Arc<Self>, copy: Arc<PendingCopy>, claim: CopyClaim) {
        if !self.may_keep(&copy.state.key) {
            return self.count_undelivered(copy.source, claim.targets, Delivery::Superseded);
        }
        let claim = Arc::new(claim);
        for volume in claim.targets.iter() {
            let reason = self.reason(copy.source, volume);
            match self.deliver_now(&copy, &self.volumes[volume]) {
                Some(delivery) => self.count(copy.source, volume, reason, delivery),
                None => _ = self.send(&copy, volume, reason, Arc::clone(&claim)),
            }
        }
    }

    /// Room for a copy whose body has yet to be read from `volume`.
    pub fn reserve_read(&self, volume: usize) -> Option<Lease> {
        self.volumes[volume].queue.try_take(FILE_COST_BYTES)
    }

    /// Queues `copy` for `volume`, holding `keep` until it is done, and says whether it did.
    ///
    /// A demotion to a healthy local tier is never dropped: writers wait for room instead.
    pub fn send(
        self: &Arc<Self>,
        copy: &Arc<PendingCopy>,
        volume: usize,
        reason: Reason,
        keep: impl Send + 'static,
    ) -> bool {
        if self.volumes[volume].is_remote()
            && matches!(reason, Reason::WriteBehind | Reason::Demote)
        {
            return self.write_behind(copy, volume, reason);
        }
        let Some(room) = reserve(copy, &self.volumes[volume], reason) else {
            self.count(copy.source, volume, reason, Delivery::Dropped);
            return false;
        };
        let queue = Arc::clone(self);
        let copy = Arc::clone(copy);
        self.tasks.spawn(async move {
            let delivery = queue.deliver(&copy, &queue.volumes[volume]).await;
            queue.count(copy.source, volume, reason, delivery);
            drop((copy, room, keep));
        });
        true
    }

    /// Waits until the queues of the local ones of `volumes` have room.
    pub async fn local_room(&self, volumes: IdSet) {
        for volume in self.volumes.iter() {
            if volumes.contains(volume.id) && !volume.is_remote() {
                volume.queue.room().await;
            }
        }
    }

    /// Storing in memory is quicker than starting a task to do it.
    fn deliver_now(&self, copy: &PendingCopy, target: &VolumeHandle) -> Option<Delivery> {
        // What it evicts must have somewhere to wait.
        if !self.volumes.iter().all(|volume| volume.is_remote() || volume.queue.has_room()) {
            return Some(Delivery::Dropped);
        }
        let lock = copy.state.try_write_lock(target.lock_scope())?;
        let Some(head) = self.admit(copy, target, &lock) else { return Some(Delivery::Superseded) };
        let result = target.store_now(&lock, &head, &copy.payload)?;
        Some(result.map_or(Delivery::Failed, |()| delivered(copy, target, &head)))
    }

    pub async fn deliver(&self, copy: &PendingCopy, target: &VolumeHandle) -> Delivery {
        self.try_deliver(copy, target).await.unwrap_or(Delivery::Failed)
    }

    /// All waiting for a place comes before the call, and so outside its deadline.
    pub(super) async fn try_deliver(
        &self,
        copy: &PendingCopy,
        target: &VolumeHandle,
    ) -> Result<Delivery> {
        let _upload = if target.is_remote() {
            target.backlog.upload_permit(copy.head.size).await
        } else {
            None
        };
        let _call = target.background_calls.acquire().await;
        let lock = copy.state.write_lock(target.lock_scope()).await;
        let Some(head) = self.admit(copy, target, &lock) else { return Ok(Delivery::Superseded) };
        // Once another node may own the key, a write to a shared volume could undo its delete.
        let is_mine = |it: &dyn Ownership, key: &Key| {
            !it.shares(target.id, target.is_remote()) || it.has(key)
        };
        if !self.ask_ownership(&copy.state.key, is_mine) {
            return Ok(Delivery::Superseded);
        }
        self.require_certainty(target)?;
        if !target.writes.is_closed() {
            return Ok(Delivery::Dropped);
        }
        target.store(&lock, &head, &copy.payload, Durability::Process).await?;
        Ok(delivered(copy, target, &head))
    }

    /// The head to store, unless the copy is out of date. This is where a stale copy is stopped,
    /// and the answer is good only while the lock is held.
    fn admit(&self, copy: &PendingCopy, target: &VolumeHandle, _: &WriteLock) -> Option<Head> {
        let now = self.clock.now();
        let floor = target.log.floor();
        let mut head = copy.current_head()?;
        if target.is_foreign {
            head = origin::as_plain_object(&copy.state.key, head)?;
        }
        let head = self.volumes.head_of_copy(head, copy.source, target, floor, now)?;
        let is_purged =
            target.purges.reaches(head.version) && copy.state.is_purged(copy.head.version);
        (!head.is_expired(now) && !is_purged).then_some(head)
    }

    fn reason(&self, source: Source, volume: usize) -> Reason {
        let tier_of = |volume| self.volumes.topology.tier_of(volume);
        match source {
            Source::Volume(from) if tier_of(volume) < tier_of(from) => Reason::Promote,
            _ => Reason::Copy,
        }
    }

    pub fn count_undelivered(&self, source: Source, targets: IdSet, how: Delivery) {
        for volume in targets.iter() {
            self.count(source, volume, self.reason(source, volume), how);
        }
    }

    pub fn count(&self, source: Source, volume: usize, why: Reason, how: Delivery) {
        self.volumes[volume].counters.received(source, why).count(how);
    }
}

/// The memory and the spool space that a waiting copy takes.
pub(super) fn costs(copy: &PendingCopy) -> (u64, u64) {
    let (in_memory, in_files) = match copy.payload {
        Payload::Bytes(_) => (copy.head.size, 0),
        Payload::File(_) => (FILE_COST_BYTES, copy.head.size),
    };
    let beside = copy.state.key.as_bytes().len() + copy.head.encoded_len();
    (in_memory + beside as u64 + QUEUE_OVERHEAD_BYTES, in_files)
}

pub(super) fn reserve(
    copy: &PendingCopy,
    target: &VolumeHandle,
    reason: Reason,
) -> Option<[Lease; 2]> {
    let (cost, in_files) = costs(copy);
    let has_room = target.queue.has_room() && (in_files == 0 || target.queued_files.has_room());
    (target.writes.is_closed() && (has_room || reason == Reason::Demote && !target.is_remote()))
        .then(|| [target.queue.take(cost), target.queued_files.take(in_files)])
}

fn delivered(copy: &PendingCopy, target: &VolumeHandle, head: &Head) -> Delivery {
    target.confirm(&copy.state.key, head.version);
    copy.state.moved();
    Delivery::Ok
}
