//! Writing to a remote volume after the reply, until the write lands or a later change replaces it.
//!
//! The first attempt sends the body that is in hand. If that fails, or the volume is down or its
//! queue full, the write waits in the volume's [`Backlog`](super::Backlog), and a retry reads the
//! body back from a local tier. The backlog keeps the body itself only if no disk has it, or once
//! that copy is evicted.
//!
//! The backlog is in memory, but the journal has a pending invalidation for each of its writes. That
//! of a write is for the versions below the one just before its own, whereas a delete, or a write
//! that was not meant for the volume, has its own version there. So after a restart, a local copy
//! that is later than its key's pending invalidation is a write that has yet to be sent.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use terrace_oracle::{IdSet, Op};
use terrace_tiers::{
    Clock, Error, ErrorKind, Head, Key, Medium, Object, Result, Timestamp, Version, Want,
};

use super::backlog::{Added, KeptBody, QueuedWrite};
use super::queue::{costs, reserve};
use super::{CopyQueue, PendingCopy};
use crate::engine::fence::ReadGuard;
use crate::engine::stats::{Delivery, Reason};
use crate::engine::volume::VolumeHandle;
use crate::engine::{Core, Source};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A write that the store has refused waits longer, since that seldom passes quickly.
const LONGEST_PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(30);
/// A store that stays full for this long is taken to be full for good.
const PATIENCE_WHILE_FULL: Duration = Duration::from_secs(60);

/// What the journal is told to invalidate below, for a write of `version` that is yet to be sent.
/// No other write has the version between the two, short of a clash of both time and node id.
pub(in crate::engine) fn pending_mark(version: Version) -> Version {
    match version.node.checked_sub(1) {
        Some(node) => Version { node, ..version },
        None => Version { time: Timestamp(version.time.0.saturating_sub(1)), node: u32::MAX },
    }
}

impl CopyQueue {
    /// Takes on a write or demotion to a remote volume, and says whether there was room to.
    pub(super) fn write_behind(
        self: &Arc<Self>,
        copy: &Arc<PendingCopy>,
        volume: usize,
        reason: Reason,
    ) -> bool {
        let target = &self.volumes[volume];
        let cause = Some((copy.source, reason));
        let mut write = QueuedWrite::new(copy.state.key.clone(), copy.head.version, cause);
        write.size = copy.head.size;
        write.expires_at = copy.head.expires_at;
        // If the key is there already, all that is wanted of this copy is its body.
        let is_rescue = reason == Reason::Demote && target.backlog.contains(&write.key);
        let room = reserve(copy, target, reason).filter(|_| !is_rescue);
        let body = room.is_none().then(|| self.keep(&write, copy, target)).flatten();
        let is_lost = reason == Reason::Demote && room.is_none() && body.is_none();
        let added =
            if is_lost { Added::NoRoom } else { target.backlog.add(write, room.is_some(), body) };
        let Added::New { write, replaced } = added else {
            let is_known = matches!(added, Added::Known);
            self.count(
                copy.source,
                volume,
                reason,
                if is_known { Delivery::Superseded } else { Delivery::Dropped },
            );
            return is_known;
        };
        replaced.inspect(|replaced| self.count_write(replaced, target, Delivery::Superseded));
        // A change that came while the body was being spooled found nothing here to cancel.
        if copy.current_head().is_none() {
            self.finish(&write, target, Delivery::Superseded);
        } else if let Some(room) = room {
            let queue = Arc::clone(self);
            let copy = Arc::clone(copy);
            self.tasks.spawn(async move {
                queue.attempt(write, &copy, &queue.volumes[volume]).await;
                drop((copy, room));
            });
        }
        true
    }

    /// Forgets the writes of `key` that have not landed, since a later change replaces them.
    pub fn cancel_writes(&self, key: &Key) {
        for volume in self.volumes.iter().filter(|volume| volume.is_remote()) {
            if let Some(write) = volume.backlog.cancel(key) {
                self.count_write(&write, volume, Delivery::Superseded);
            }
        }
    }

    /// The volumes whose pending writes of an object would lose their body if `from` evicted it.
    pub(super) fn relying_on(&self, from: usize, key: &Key, head: &Head) -> IdSet {
        let relying = self.volumes.select(|it| it.is_remote() && it.backlog.lacks_body(key));
        let is_safe = relying.is_empty()
            || self
                .volumes
                .iter()
                .any(|it| it.id != from && self.lasts(it, head) && it.presence(key) == Some(true));
        if is_safe { IdSet::EMPTY } else { relying }
    }

    /// Whether a copy in `volume` outlasts the process, and stays until it is evicted.
    fn lasts(&self, volume: &VolumeHandle, head: &Head) -> bool {
        volume.profile.medium == Medium::Disk
            && !volume.info.read_only
            && volume.keep_until(head.version, head.expires_at, self.clock.now()).is_none()
    }

    /// The body for the backlog to keep, unless a disk has it or there is no room.
    fn keep(
        &self,
        write: &QueuedWrite,
        copy: &Arc<PendingCopy>,
        target: &VolumeHandle,
    ) -> Option<KeptBody> {
        let has_it = |volume: &VolumeHandle| {
            volume.presence(&write.key).unwrap_or(copy.source == Source::Volume(volume.id))
        };
        let is_leaving = matches!(write.cause, Some((_, Reason::Demote)));
        if !is_leaving && self.volumes.iter().any(|it| self.lasts(it, &copy.head) && has_it(it)) {
            return None;
        }
        let (in_memory, in_files) = costs(copy);
        let memory = target.backlog.bodies.try_take(in_memory)?;
        (in_files == 0 || target.queued_files.has_room()).then(|| KeptBody {
            _copy: Arc::clone(copy),
            _room: [memory, target.queued_files.take(in_files)],
        })
    }

    async fn attempt(&self, write: QueuedWrite, copy: &Arc<PendingCopy>, target: &VolumeHandle) {
        let before = copy.state.read_guard_now();
        let cause = match self.try_deliver(copy, target).await {
            // The breaker is open, so the store was not asked.
            Ok(Delivery::Dropped) => None,
            // The change that fenced it off may yet be refused and undone. If not, it cancels this.
            Ok(Delivery::Superseded) if copy.state.is_changing() || before.is_overtaken() => None,
            Ok(delivery) => return self.finish(&write, target, delivery),
            Err(cause) => Some(cause),
        };
        let body = self.keep(&write, copy, target);
        self.postpone(write, target, cause, body);
    }

    fn postpone(
        &self,
        mut write: QueuedWrite,
        target: &VolumeHandle,
        cause: Option<Error>,
        body: Option<KeptBody>,
    ) {
        let mut pause = FIRST_PAUSE;
        if let Some(cause) = cause {
            write.failures += 1;
            let is_full = cause.kind() == ErrorKind::Full;
            let can_never_land =
                matches!(cause.kind(), ErrorKind::TooLarge | ErrorKind::UnknownFormat);
            write.full_since = is_full.then(|| write.full_since.unwrap_or_else(Instant::now));
            let stays_full = write.full_since.is_some_and(|it| it.elapsed() >= PATIENCE_WHILE_FULL);
            if can_never_land || stays_full {
                return self.finish(&write, target, Delivery::Failed);
            }
            write.was_refused = is_full || cause.concerns_one_key();
            let longest =
                if write.was_refused { LONGEST_PAUSE_AFTER_REFUSAL } else { LONGEST_PAUSE };
            pause = longest.min(FIRST_PAUSE * (1 << (write.failures - 1).min(8)));
        }
        if !target.backlog.postpone(
            write.clone(),
            pause.mul_f64(rand::random_range(0.75..1.0)),
            body,
        ) {
            self.count_write(&write, target, Delivery::Superseded);
        }
    }

    /// A write that has not landed leaves its pending invalidation, which removes the old version.
    fn finish(&self, write: &QueuedWrite, target: &VolumeHandle, delivery: Delivery) {
        target.backlog.finish(write);
        self.count_write(write, target, delivery);
    }

    fn count_write(&self, write: &QueuedWrite, target: &VolumeHandle, delivery: Delivery) {
        if let Some((source, reason)) = write.cause {
            self.count(source, target.id, reason, delivery);
        }
    }
}

/// What a retry found to send.
enum Found {
    Body(Arc<PendingCopy>),
    /// Nothing yet: the object is moving between tiers, or the spool is busy.
    Later,
    Nothing(Delivery),
}

impl Core {
    /// Starts on the writes that are due for `volume`, in a few tasks.
    pub fn retry_writes(self: &Arc<Self>, volume: usize) {
        let target = &self.volumes[volume];
        while target.writes.is_closed()
            && target.backlog.has_due()
            && let Ok(permit) = Arc::clone(&target.backlog.retries).try_acquire_owned()
            && let Some(first) = target.backlog.take_due()
        {
            let core = Arc::clone(self);
            self.tasks.spawn(async move {
                let target = &core.volumes[volume];
                let mut next = Some(first);
                while let Some(write) = next {
                    core.retry(write, target).await;
                    let goes_on = target.writes.is_closed() && !target.is_retired();
                    next = goes_on.then(|| target.backlog.take_due()).flatten();
                }
                drop(permit);
            });
        }
    }

    /// Sends every pending write now, and again while its store answers and has not refused it. At
    /// a stop, those that will be found on disk after the restart get only one attempt.
    pub async fn finish_writes(self: &Arc<Self>, is_stopping: bool) {
        let finish = |id: usize| async move {
            let volume = &self.volumes[id];
            while volume.backlog.len() > 0 {
                if !volume.writes.is_closed() {
                    volume.probe().await;
                }
                if !volume.writes.is_closed() {
                    break;
                }
                volume.backlog.hurry();
                self.retry_writes(id);
                self.tasks.idle().await;
                if !volume.backlog.may_yet_succeed(is_stopping) {
                    break;
                }
                tokio::time::sleep(FIRST_PAUSE).await;
            }
            if is_stopping && volume.backlog.len() > 0 {
                let tier = &*volume.info.name;
                let writes = volume.backlog.len();
                tracing::warn!(
                    tier,
                    writes,
                    "writes are pending; those on a local disk are sent at the next start"
                );
            }
        };
        join_all(self.volumes.select(VolumeHandle::is_remote).iter().map(finish)).await;
    }

    async fn retry(&self, mut write: QueuedWrite, target: &VolumeHandle) {
        let place = write.is_large().then(|| target.backlog.large_retries.try_acquire());
        if matches!(place, Some(Err(_))) {
            if !target.backlog.postpone(write.clone(), FIRST_PAUSE, None) {
                self.copies.count_write(&write, target, Delivery::Superseded);
            }
            return;
        }
        let guard = self.fence.enter(&write.key).read_guard().await;
        // A change cancels the write while it holds the key's lock, so what is read under this guard
        // is the write's own object.
        let found = match target.backlog.has(&write) && self.copies.may_keep(&write.key) {
            true => self.find_body(&write, &guard, target).await,
            false => Ok(Found::Nothing(Delivery::Superseded)),
        };
        match found {
            Ok(Found::Body(copy)) => {
                write.cause.get_or_insert((copy.source, Reason::WriteBehind));
                write.size = copy.head.size;
                self.copies.attempt(write, &copy, target).await;
            }
            Ok(Found::Nothing(delivery)) => self.copies.finish(&write, target, delivery),
            Ok(Found::Later) | Err(_) => {
                // The volume is not at fault, so a drain does not wait for it.
                let cause =
                    Error::new(ErrorKind::Unavailable, "the body cannot be read now").of_one_key();
                self.copies.postpone(write, target, Some(cause), None);
            }
        }
    }

    async fn find_body(
        &self,
        write: &QueuedWrite,
        guard: &ReadGuard,
        target: &VolumeHandle,
    ) -> Result<Found> {
        let key = &write.key;
        let is_it = |head: &Head| match write.cause {
            _ if head.volatile => false,
            Some(_) => head.version >= write.version,
            // A later version has had its expiry changed since, so only the oracle can tell.
            None => {
                head.version == write.version.successor()
                    || head.version > write.version && self.wants(target, key, head)
            }
        };
        let has_ended = || {
            write.expires_at.is_some_and(|end| end <= self.clock.now())
                || self.volumes.iter().any(|it| it.purges.snapshot().hides(key, write.version))
        };
        let pending = || {
            let mut copies = guard.state.pending_copies().into_iter();
            copies.find(|copy| copy.current_head().is_some_and(|head| is_it(&head)))
        };
        if let Some(copy) = pending() {
            return Ok(Found::Body(copy));
        }
        let written = write.cause.map(|(source, _)| source);
        let holders = self.volumes.select(|it| {
            !it.info.read_only && (!it.is_remote() || written == Some(Source::Volume(it.id)))
        });
        let mut failure = None;
        for id in self.volumes.ranked(holders) {
            // A store that purges do not reach must still get the writes that were acknowledged.
            let mut holder = self.volumes[id].clone();
            holder.purges = holder.purges.on_behalf_of(&target.purges);
            let (head, body) = match holder.get_trusted(key, Want::Whole).await {
                Ok(Some(Object { head, body })) if is_it(&head) => (head, body),
                Err(error) if !error.concerns_one_key() => {
                    failure = Some(error);
                    continue;
                }
                _ => continue,
            };
            // Half of the spool is left to uploads.
            let used = self.spool.disk.used();
            if used > 0 && used.saturating_add(head.size) > self.spool.disk.limit() / 2 {
                return Ok(Found::Later);
            }
            match self.spool.take_in(body, head.size).await {
                Ok(body) if head.checksum.is_none_or(|sum| sum == body.checksum) => {
                    return Ok(Found::Body(PendingCopy::spooled(
                        guard,
                        Source::Volume(id),
                        head,
                        body,
                    )));
                }
                Err(error) if !error.concerns_one_key() => failure = Some(error),
                _ => {}
            }
        }
        match (pending(), failure) {
            (Some(copy), _) => Ok(Found::Body(copy)),
            (None, Some(error)) => Err(error),
            _ if guard.is_overtaken() => Ok(Found::Later),
            _ if has_ended() => Ok(Found::Nothing(Delivery::Superseded)),
            _ => Ok(Found::Nothing(Delivery::Dropped)),
        }
    }

    /// Whether the oracle would write the object to `target`.
    fn wants(&self, target: &VolumeHandle, key: &Key, head: &Head) -> bool {
        let request = self.volumes.request_for(Op::Write, key, head, IdSet::ALL, self.clock.now());
        target.takes(head.size)
            && self.plan_as_if_up(&request, key).write_targets().contains(target.id)
    }

    /// The remote volumes that a write, which went to `targets`, missed only by being down. A write
    /// that went to another volume in their place has missed none.
    pub fn missed_targets(&self, key: &Key, head: &Head, scope: IdSet, targets: IdSet) -> IdSet {
        let volumes = &self.volumes;
        let request = volumes.request_for(Op::Write, key, head, scope, self.clock.now());
        let wanted = self.plan_as_if_up(&request, key).write_targets();
        let tier_of = |id| volumes.topology.tier_of(id);
        let is_in = |set: IdSet, id| set.iter().any(|other| tier_of(other) == tier_of(id));
        let had_stand_in = targets.iter().any(|id| !is_in(wanted, id));
        wanted.filter(|id| {
            !had_stand_in
                && volumes[id].is_remote()
                && volumes[id].takes(head.size)
                && !is_in(targets, id)
        })
    }
}
