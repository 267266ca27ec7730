//! The thread that applies changes in the order they came, many to one write.

use parking_lot::MutexGuard;
use tokio::sync::{mpsc, oneshot};

use super::log::{Append, Log};
use super::record::RecordKind;
use super::room::Need;
use super::snapshot;
use super::store::DiskState;
use crate::{ErrorKind, Result};

/// The most changes that wait in the queue, and the most taken from it at once.
pub(super) const QUEUE_JOBS: usize = 512;

/// Hears whether the change was applied. Only a void rewrite is not.
type WriteReply = oneshot::Sender<Result<bool>>;

pub(super) enum WriteJob {
    Change(Append, WriteReply),
    /// Answers once all that came before it is applied.
    Barrier(WriteReply),
}

pub(super) fn run(store: &DiskState, mut queue: mpsc::Receiver<WriteJob>) {
    let mut jobs = Vec::new();
    let mut batch = WriteBatch::default();
    loop {
        jobs.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(QUEUE_JOBS));
        if jobs.is_empty() {
            if store.is_closed() {
                // A job that slips in meanwhile is dropped, which fails it, and is not left waiting.
                queue.close();
                while queue.blocking_recv().is_some() {}
                return;
            }
            std::thread::park();
            continue;
        }
        let mut log = store.log.lock();
        for job in jobs.drain(..) {
            match job {
                WriteJob::Change(change, reply) => batch.add(store, &mut log, change, reply),
                WriteJob::Barrier(reply) => {
                    batch.flush(store, &mut log);
                    batch.answers.push((reply, Ok(true)));
                }
            }
        }
        batch.flush(store, &mut log);
        drop(log);
        batch.answer();
    }
}

#[derive(Default)]
struct WriteBatch {
    changes: Vec<Append>,
    replies: Vec<WriteReply>,
    need: Need,
    answers: Vec<(WriteReply, Result<bool>)>,
    /// Changes that failed. Dropping one may take the log's lock.
    refused: Vec<Append>,
}

impl WriteBatch {
    fn add(
        &mut self,
        store: &DiskState,
        log: &mut MutexGuard<Log>,
        change: Append,
        reply: WriteReply,
    ) {
        let header = change.record.header;
        let deletes = header.kind == RecordKind::Tombstone;
        let adds = !deletes && change.rewrites.is_none();
        // A full tier still takes deletes, retimes and the record of a body that it has let in.
        let may_use_spare = !adds || change.staged.is_some();
        let spare_bytes = if may_use_spare { log.limits.segment_bytes } else { 0 };
        let need = || Need {
            bytes: header.record_bytes() as u64 + 2 * snapshot::ENTRY_BYTES,
            items: u64::from(adds && store.directory.get(header.hash).is_none()),
        };
        // Whether a key is new depends on the changes before it, so count it as new in a batch.
        let at_most = Need { items: u64::from(adds), ..need() };
        if change.rewrites.is_some() || !store.fits(log, self.need + at_most, spare_bytes) {
            self.flush(store, log);
            let mut outcome = Ok(());
            while outcome.is_ok() && !store.fits(log, need(), spare_bytes) {
                if deletes {
                    let erased = erase(store, log, &change);
                    return self.answers.push((reply, erased));
                }
                MutexGuard::unlocked(log, || self.answer());
                outcome = store.make_room(log, need(), spare_bytes);
            }
            let outcome = outcome.map(|()| !change.is_void(store));
            if !matches!(outcome, Ok(true)) {
                self.refused.push(change);
                return self.answers.push((reply, outcome));
            }
        }
        if adds && !change.record.is_hashed_with(store.folder.seed()) {
            self.refused.push(change);
            let lost = store.error(ErrorKind::Unavailable, "lost its folder during the write");
            return self.answers.push((reply, Err(lost)));
        }
        self.need = self.need + at_most;
        self.changes.push(change);
        self.replies.push(reply);
    }

    fn flush(&mut self, store: &DiskState, log: &mut Log) {
        while !self.changes.is_empty() {
            let (count, mut result) = log.commit(store, &mut self.changes);
            if result.is_ok() && self.changes[..count].iter().any(|c| c.record.header.synced) {
                result = sync(store, log);
            }
            for (change, reply) in self.changes.drain(..count).zip(self.replies.drain(..count)) {
                let outcome = match &result {
                    Ok(()) => Ok(true),
                    Err(_) if change.record.header.kind == RecordKind::Tombstone => {
                        erase(store, log, &change)
                    }
                    Err(error) => {
                        self.refused.push(change);
                        Err(error.clone())
                    }
                };
                self.answers.push((reply, outcome));
            }
        }
        self.need = Need::default();
    }

    fn answer(&mut self) {
        self.refused.clear();
        for (reply, outcome) in self.answers.drain(..) {
            let _ = reply.send(outcome);
        }
    }
}

/// Deletes where there is no room for a tombstone.
fn erase(store: &DiskState, log: &mut Log, tombstone: &Append) -> Result<bool> {
    log.erase(store, tombstone.record.header.hash)?;
    if tombstone.record.header.synced {
        sync(store, log)?;
    }
    Ok(true)
}

fn sync(store: &DiskState, log: &mut Log) -> Result<()> {
    log.sync(store).map_err(|error| store.folder.error("sync", error))
}
