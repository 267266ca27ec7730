//! The invalidation journal: the keys whose old versions a provider may still hold.
//!
//! A change that a provider has not confirmed is noted here before it is acknowledged, and the
//! key is not read there until the note is settled.

mod codec;
mod files;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzz;
mod ledger;

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;
use terrace_tiers::{Durability, Key, Version};
use tokio::sync::oneshot;

use super::node::NodeFile;
use files::Files;
pub(super) use files::load;
use ledger::{Entry, Ledger};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Journal {
    /// One for each volume, then those of providers that have left the config and may return.
    books: Vec<Book>,
    limit: u64,
    batch: Mutex<Batch>,
    files: Mutex<Files>,
    /// How many files were found wanting at start-up.
    pub damaged_files: u64,
}

struct Book {
    provider: String,
    ledger: Mutex<Ledger>,
    /// Lets reads skip the lock.
    clean: AtomicBool,
    watchers: Mutex<Vec<Weak<Settled>>>,
}

/// The keys whose notes were settled since [`Journal::watch`].
type Settled = Mutex<HashSet<Key>>;

#[derive(Default)]
struct Batch {
    records: Vec<u8>,
    waiters: Vec<(Durability, oneshot::Sender<Result<(), String>>)>,
    writing: bool,
}

impl Journal {
    /// Loads the journal for `providers`: each one's name, and whether it is remote. If both
    /// files are damaged, nothing older than `now` is believed where notes may have been lost.
    pub fn open(
        dir: &Path,
        node: &Arc<NodeFile>,
        providers: &[(&str, bool)],
        limit: u64,
        now: Version,
    ) -> io::Result<Self> {
        let mut loaded = load(dir, (!node.was_damaged).then(|| node.saved().mark))?;
        for file in &loaded.damaged {
            tracing::warn!(file, "a journal file in data_dir is damaged or missing");
        }
        let (mut ledgers, mut books) = (std::mem::take(&mut loaded.ledgers), Vec::new());
        for &(name, remote) in providers {
            let known = ledgers.remove(name);
            let had_notes = loaded.owing.map(|owing| owing & files::bit(name) != 0);
            let distrust = loaded.is_lost() && had_notes.unwrap_or(remote || known.is_some());
            let mut ledger = known.unwrap_or_default();
            if distrust {
                tracing::warn!(tier = name, "the journal is lost; older objects here are ignored");
                ledger.apply(&Entry::Floor(now));
            }
            books.push((name.to_owned(), ledger));
        }
        let books = books.into_iter().chain(ledgers).map(|(provider, ledger)| Book {
            provider,
            clean: ledger.is_clean().into(),
            ledger: Mutex::new(ledger),
            watchers: Mutex::default(),
        });
        let files = Mutex::new(Files::new(dir, Arc::clone(node), &loaded));
        let damaged_files = loaded.damaged.len() as u64;
        let journal =
            Self { books: books.collect(), limit, batch: Mutex::default(), files, damaged_files };
        // An empty journal is written too, since a missing one could not be told from a lost one.
        if (damaged_files > 0 || node.saved().mark.written == 0)
            && let Err(error) = journal.write(&[], Durability::Power)
        {
            tracing::warn!("cannot write the journal in data_dir: {error}");
        }
        Ok(journal)
    }

    /// The lowest version of `key` to believe on `volume`, or `None` to believe none.
    pub fn trusted_from(&self, volume: usize, key: &Key) -> Option<Version> {
        let book = &self.books[volume];
        if book.clean.load(SeqCst) {
            Some(Version::UNKNOWN)
        } else {
            book.ledger.lock().trusted_from(key)
        }
    }

    pub fn trusts(&self, volume: usize, key: &Key, version: Version) -> bool {
        self.trusted_from(volume, key).is_some_and(|lowest| version >= lowest)
    }

    /// For a reader that cannot ask before it reads, since it does not yet know the keys.
    pub fn watch(&self, volume: usize) -> Arc<Settled> {
        let (settled, mut watchers) = (Arc::default(), self.books[volume].watchers.lock());
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.push(Arc::downgrade(&settled));
        settled
    }

    /// Notes that `volume` may hold `key` below `version`. It is durable after a flush.
    pub fn note(&self, volume: usize, key: &Key, version: Version) {
        let book = &self.books[volume];
        let mut ledger = book.ledger.lock();
        self.record(book, &mut ledger, Entry::Note(key.clone(), version));
        if let Some(floor) = ledger.collapse(self.limit) {
            tracing::warn!(
                tier = book.provider,
                "the journal is full; older objects here are ignored"
            );
            self.record(book, &mut ledger, floor);
        }
    }

    /// Records that `volume` holds nothing of `key` below `version`. True if a flush is needed.
    pub fn confirm(&self, volume: usize, key: &Key, version: Version) -> bool {
        let book = &self.books[volume];
        let mut ledger = book.ledger.lock();
        if ledger.is_in_doubt(key) {
            self.record(book, &mut ledger, Entry::Note(key.clone(), version));
            ledger.confirm_in_doubt(key, version);
        } else if ledger.owed(key).is_some() {
            for settled in book.watchers.lock().iter().filter_map(Weak::upgrade) {
                settled.lock().insert(key.clone());
            }
            self.record(book, &mut ledger, Entry::Settled(key.clone(), version));
        } else {
            return false;
        }
        true
    }

    /// Records that a write of `key` was given up on, and may land after a later change.
    pub fn doubt(&self, volume: usize, key: &Key) {
        self.books[volume].ledger.lock().doubt(key);
    }

    /// The version below which `volume` should now be asked to remove `key`.
    pub fn owed(&self, volume: usize, key: &Key) -> Option<Version> {
        let ledger = self.books[volume].ledger.lock();
        ledger.owed(key).filter(|_| ledger.is_due(key))
    }

    pub fn due(&self, volume: usize, limit: usize) -> Vec<Key> {
        self.books[volume].ledger.lock().due(limit)
    }

    pub fn len(&self, volume: usize) -> usize {
        self.books[volume].ledger.lock().len()
    }

    pub fn has_notes(&self) -> bool {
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

    fn record(&self, book: &Book, ledger: &mut Ledger, entry: Entry) {
        ledger.apply(&entry);
        book.clean.store(ledger.is_clean(), SeqCst);
        codec::encode(&book.provider, &entry, &mut self.batch.lock().records);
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
        let owing = self.unclean().fold(0, |bits, book| bits | files::bit(&book.provider));
        self.files.lock().write(records, owing, sync, || self.everything())
    }

    fn unclean(&self) -> impl Iterator<Item = &Book> {
        self.books.iter().filter(|book| !book.clean.load(SeqCst))
    }

    fn everything(&self) -> Vec<u8> {
        let mut records = Vec::new();
        for Book { provider, ledger, .. } in &self.books {
            ledger.lock().entries().for_each(|entry| codec::encode(provider, &entry, &mut records));
        }
        records
    }
}
