//! The invalidation journal: the keys whose old versions a provider may still hold.
//!
//! A write or delete is acknowledged before a remote store has made it, and even while the store
//! is down. The store then still holds the old version, which a later read must not find. So before
//! the reply, the change is recorded here as a pending invalidation: "this volume may hold this key
//! below this version". The key is not read from that volume until the volume confirms the change.
//! The records are in files, so that this holds after a crash too.
//!
//! Pending invalidations take memory, up to a limit. Near it, writers wait for a store that
//! answers. If the store is down, they pass it and collapse into a floor: one version, below which
//! nothing that the store then held is believed.

mod audit;
mod codec;
mod files;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod invalidations;
mod log;
mod node;
mod registry;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_tiers::{Durability, Version};
use tokio::sync::oneshot;

pub(crate) use audit::audit;
use files::{JournalFiles, load};
use invalidations::{Invalidations, JournalEntry};
pub(super) use log::VolumeLog;
pub(super) use node::{NodeFile, SAVE_INTERVAL};
pub(super) use registry::{Admitted, StoreRegistry, StoreUse};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Journal {
    /// Those of stores that have left the config stay, since they may return.
    logs: Mutex<Vec<Arc<VolumeLog>>>,
    limit_bytes: u64,
    /// Set while a store misses changes, and the registry on disk does not say so.
    is_unsafe_to_change: AtomicBool,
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
    /// Loads the journal for `providers`: the name of each one's log, and whether it is remote. If both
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
        let logs = logs.into_iter().chain(by_provider).enumerate();
        let logs = logs.map(|(number, (name, invalidations))| {
            Arc::new(VolumeLog::new(number, name, invalidations, limit, Arc::clone(&batch)))
        });
        let logs = Mutex::new(logs.collect());
        let files = Mutex::new(JournalFiles::new(dir, Arc::clone(node), &loaded));
        let damaged_files = loaded.damaged.len() as u64;
        let journal = Self {
            logs,
            limit_bytes: limit,
            is_unsafe_to_change: false.into(),
            batch,
            files,
            damaged_files,
        };
        // An empty journal is written too, since a missing one could not be told from a lost one.
        if (damaged_files > 0 || node.saved().mark.written == 0)
            && let Err(error) = journal.write(&[], Durability::Power)
        {
            tracing::warn!("cannot write the journal in data_dir: {error}");
        }
        Ok(journal)
    }

    /// The log called `name`, which is made if there is none.
    pub fn log(&self, name: &str) -> Arc<VolumeLog> {
        let mut logs = self.logs.lock();
        if let Some(log) = logs.iter().find(|log| log.name() == name) {
            return Arc::clone(log);
        }
        let batch = Arc::clone(&self.batch);
        let empty = Invalidations::default();
        let log = Arc::new(VolumeLog::new(logs.len(), name.into(), empty, self.limit_bytes, batch));
        logs.push(Arc::clone(&log));
        log
    }

    /// Has changes refused for as long as `registry` cannot record that a store is left out.
    pub fn follow(&self, registry: &StoreRegistry) {
        self.is_unsafe_to_change.store(registry.has_unsaved_departure, Relaxed);
    }

    /// Why no change may be acknowledged now, if that is so.
    pub fn obstacle(&self) -> Option<String> {
        let cause = "cannot write stores.json in data_dir, to record that a store is left out";
        self.is_unsafe_to_change.load(Relaxed).then(|| cause.to_owned())
    }

    /// Hides in each store what the registry says to.
    pub fn apply<'a>(&self, stores: impl IntoIterator<Item = &'a Admitted>) {
        stores.into_iter().for_each(|store| self.log(&store.log).hide_below(store.hidden_below));
    }

    /// Gives the remote ones of `providers` what is pending in the logs that none of them has.
    /// With no registry to say, any of them may be that store under a new name.
    pub fn adopt_unclaimed(&self, providers: &[(&str, bool)]) {
        let mut unclaimed = self.unclean();
        unclaimed.retain(|log| providers.iter().all(|(name, _)| *name != log.name()));
        let entries: Vec<_> = unclaimed.iter().flat_map(|log| log.entries()).collect();
        for (name, _) in providers.iter().filter(|(_, remote)| *remote) {
            let log = self.log(name);
            for entry in &entries {
                if let JournalEntry::Pending(key, below) = entry {
                    log.invalidate_behind(key, *below);
                }
            }
        }
        if self.has_unwritten()
            && let Err(error) = self.rewrite()
        {
            tracing::warn!("cannot write the journal in data_dir: {error}");
        }
    }

    /// Writes both files afresh. It blocks.
    pub fn rewrite(&self) -> io::Result<()> {
        self.files.lock().close();
        self.write(&[], Durability::Power)
    }

    pub fn has_pending(&self) -> bool {
        !self.unclean().is_empty()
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
        let unconfirmed = self.unclean().iter().fold(0, |bits, log| bits | files::bit(log.name()));
        self.files.lock().write(records, unconfirmed, sync, || self.everything())
    }

    fn unclean(&self) -> Vec<Arc<VolumeLog>> {
        self.logs.lock().iter().filter(|log| log.has_entries()).cloned().collect()
    }

    fn everything(&self) -> Vec<u8> {
        let mut records = Vec::new();
        for log in self.unclean() {
            log.entries().iter().for_each(|entry| codec::encode(log.name(), entry, &mut records));
        }
        records
    }
}
