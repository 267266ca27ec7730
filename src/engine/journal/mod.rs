//! The invalidation journal: the keys whose old versions a provider may still hold.
//!
//! A write or delete is acknowledged before a remote store has made it, and even while the store
//! is down. The store then still holds the old version, which a later read must not find. So before
//! the reply, the change is recorded here as a pending invalidation: "this volume may hold this key
//! below this version". The key is not read from that volume until the volume confirms the change.
//! The records are in files, so that this holds after a crash too.
//!
//! Pending invalidations take memory, up to a limit. Past it they collapse into a floor: one
//! version, below which nothing in the volume is believed.

mod audit;
mod codec;
mod files;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod invalidations;
mod log;
mod node;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_tiers::{Durability, Version};
use tokio::sync::oneshot;

pub(crate) use audit::audit;
use files::{JournalFiles, load};
use invalidations::JournalEntry;
pub(super) use log::VolumeLog;
pub(super) use node::{NodeFile, SAVE_INTERVAL};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Journal {
    /// One for each volume, then those of providers that have left the config and may return.
    logs: Vec<Arc<VolumeLog>>,
    batch: Arc<Mutex<Batch>>,
    files: Mutex<JournalFiles>,
    /// How many files were found wanting at start-up.
    pub damaged_files: u64,
}

#[derive(Default)]
struct Batch {
    records: Vec<u8>,
    waiters: Vec<(Durability, oneshot::Sender<Result<(), String>>)>,
    writing: bool,
}

impl Journal {
    /// Loads the journal for `providers`: each one's name, and whether it is remote. If both
    /// files are damaged, nothing older than `now` is believed where records may have been lost.
    pub fn open(
        dir: &Path,
        node: &Arc<NodeFile>,
        providers: &[(&str, bool)],
        limit: u64,
        now: Version,
    ) -> io::Result<Self> {
        let mut loaded = match node.has_data_dir() {
            true => load(dir, (!node.was_damaged).then(|| node.saved().mark))?,
            false => files::LoadedJournal::default(),
        };
        for file in &loaded.damaged {
            tracing::warn!(file, "a journal file in data_dir is damaged or missing");
        }
        let mut by_provider = std::mem::take(&mut loaded.by_provider);
        let mut logs = Vec::new();
        for &(name, remote) in providers {
            let known = by_provider.remove(name);
            let had_pending =
                loaded.unconfirmed.map(|unconfirmed| unconfirmed & files::bit(name) != 0);
            let distrust = loaded.is_lost() && had_pending.unwrap_or(remote || known.is_some());
            let mut invalidations = known.unwrap_or_default();
            if distrust {
                tracing::warn!(tier = name, "the journal is lost; older objects here are ignored");
                invalidations.apply(&JournalEntry::Floor(now));
            }
            logs.push((name.to_owned(), invalidations));
        }
        let batch = Arc::<Mutex<Batch>>::default();
        let logs = logs.into_iter().chain(by_provider).map(|(provider, invalidations)| {
            Arc::new(VolumeLog::new(provider, invalidations, limit, Arc::clone(&batch)))
        });
        let logs = logs.collect();
        let files = Mutex::new(JournalFiles::new(dir, Arc::clone(node), &loaded));
        let damaged_files = loaded.damaged.len() as u64;
        let journal = Self { logs, batch, files, damaged_files };
        // An empty journal is written too, since a missing one could not be told from a lost one.
        if (damaged_files > 0 || node.saved().mark.written == 0)
            && let Err(error) = journal.write(&[], Durability::Power)
        {
            tracing::warn!("cannot write the journal in data_dir: {error}");
        }
        Ok(journal)
    }

    /// The log of the provider that came at `place` when the journal was opened.
    pub fn log(&self, place: usize) -> Arc<VolumeLog> {
        Arc::clone(&self.logs[place])
    }

    pub fn has_pending(&self) -> bool {
        self.unclean().next().is_some()
    }

    pub fn has_unwritten(&self) -> bool {
        !self.batch.lock().records.is_empty()
    }

    /// Waits until everything recorded so far is in the files. Concurrent callers share a write.
    pub async fn flush(self: &Arc<Self>, sync: Durability) -> Result<(), String> {
        let (done, written) = oneshot::channel();
        let start_writing = {
            let mut batch = self.batch.lock();
            batch.waiters.retain(|(_, waiter)| !waiter.is_closed());
            batch.waiters.push((sync, done));
            !std::mem::replace(&mut batch.writing, true)
        };
        if start_writing {
            let journal = Arc::clone(self);
            tokio::task::spawn_blocking(move || journal.write_batches());
        }
        let result = tokio::time::timeout(FLUSH_TIMEOUT, written).await.ok().and_then(Result::ok);
        let result = result.unwrap_or_else(|| Err(format!("no answer within {FLUSH_TIMEOUT:?}")));
        result.map_err(|cause| format!("cannot write the journal in data_dir: {cause}"))
    }

    fn write_batches(&self) {
        loop {
            let Batch { records, waiters, .. } = {
                let mut batch = self.batch.lock();
                if batch.waiters.is_empty() {
                    batch.writing = false;
                    return;
                }
                std::mem::replace(&mut *batch, Batch { writing: true, ..Batch::default() })
            };
            let must_sync = waiters.iter().any(|(sync, _)| *sync == Durability::Power);
            let sync = if must_sync { Durability::Power } else { Durability::Process };
            let result = self.write(&records, sync);
            for (_, waiter) in waiters {
                let _ = waiter.send(result.as_ref().map_err(io::Error::to_string).copied());
            }
        }
    }

    fn write(&self, records: &[u8], sync: Durability) -> io::Result<()> {
        let unconfirmed = self.unclean().fold(0, |bits, log| bits | files::bit(&log.provider));
        self.files.lock().write(records, unconfirmed, sync, || self.everything())
    }

    fn unclean(&self) -> impl Iterator<Item = &Arc<VolumeLog>> {
        self.logs.iter().filter(|log| !log.clean.load(SeqCst))
    }

    fn everything(&self) -> Vec<u8> {
        let mut records = Vec::new();
        for log in &self.logs {
            for entry in log.invalidations.lock().entries() {
                codec::encode(&log.provider, &entry, &mut records);
            }
        }
        records
    }
}
