//! The disk tier: a log of segment files under a compact in-memory directory.
//!
//! `docs/internals/disk-format.md` describes the files. Readers use the directory and nothing else that is
//! shared. Three threads change the files under one lock: the writer, the reclaimer, and the one
//! that takes snapshots.

mod abandoned;
mod blocks;
mod directory;
mod expiry;
mod folder;
#[cfg(any(test, feature = "testing"))]
mod fuzz;
mod io;
mod large;
mod list;
mod log;
mod model;
mod options;
mod read;
mod readers;
mod recent;
mod reclaim;
mod record;
mod recover;
mod resident;
mod retention;
mod room;
mod scan;
mod snapshot;
mod space;
mod store;
#[cfg(test)]
mod tests;
mod upkeep;
mod verified;
mod verify;
mod victim;
mod writer;

use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::Thread;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use self::folder::DiskFolder;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub use self::fuzz::DISK_FOLDER;
use self::large::{StagedBody, StagingLimiter};
use self::log::Append;
pub(crate) use self::model::DiskModel;
use self::options::DiskLimits;
pub use self::options::DiskOptions;
use self::record::{Record, RecordKind};
use self::space::Footprint;
use self::store::DiskState;
#[doc(hidden)]
pub use self::verify::{Damage, Report, verify};
use self::writer::WriteJob;
use crate::{
    Context, Durability, ErrorKind, FileBody, Head, Key, Medium, Object, Page, Payload, Profile,
    Provider, Removal, Resize, Result, Retime, Usage, Want,
};

/// A [`Provider`] that keeps objects in a folder of its own.
///
/// Dropping it without [`close`](Provider::close) loses nothing, but the next start is slower.
pub struct Disk {
    store: Arc<DiskState>,
    queue: mpsc::Sender<WriteJob>,
    /// The thread that takes from the queue, which sleeps until it is woken.
    writer: Option<Thread>,
    staging: Mutex<StagingLimiter>,
}

impl Disk {
    /// Locks the folder and recovers what it holds. It blocks.
    pub fn open(options: DiskOptions, context: Context) -> Result<Self> {
        let limits = DiskLimits::new(options.capacity, options.max_items, options.evict)?;
        let (folder, names) = DiskFolder::open(&options)?;
        let store = DiskState::new(context, limits, options.objective, folder);
        recover::recover(&store, &names).map_err(|error| store.folder.error("start", error))?;
        let (queue, jobs) = mpsc::channel(writer::QUEUE_JOBS);
        let staging = Mutex::new(StagingLimiter::new(limits.body_bytes));
        let mut disk = Self { store: Arc::new(store), queue, writer: None, staging };
        if !options.read_only {
            disk.writer = Some(disk.spawn("disk-writer", |store| writer::run(store, jobs))?);
            disk.spawn("disk-reclaim", reclaim::run)?;
            disk.spawn("disk-snapshot", |store| snapshot::run(store))?;
        }
        Ok(disk)
    }

    fn spawn(
        &self,
        name: &str,
        run: impl FnOnce(&Arc<DiskState>) + Send + 'static,
    ) -> Result<Thread> {
        let store = Arc::clone(&self.store);
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || run(&store));
        thread
            .map(|thread| thread.thread().clone())
            .map_err(|error| self.store.folder.error("start a thread", error))
    }

    async fn submit(
        &self,
        job: impl FnOnce(oneshot::Sender<Result<bool>>) -> WriteJob,
    ) -> Result<bool> {
        self.store.check_writable()?;
        let stopped = || self.store.error(ErrorKind::Unavailable, "has stopped writing");
        let (reply, outcome) = oneshot::channel();
        self.queue.send(job(reply)).await.map_err(|_| stopped())?;
        // The worker's other requests queue theirs first, so that one write call takes them all.
        let wake = Wake(self.writer.as_ref());
        tokio::task::yield_now().await;
        drop(wake);
        outcome.await.map_err(|_| stopped())?
    }

    async fn apply(&self, mut change: Append, sync: Durability) -> Result<bool> {
        change.record.header.synced |= sync == Durability::Power;
        self.submit(|reply| WriteJob::Change(change, reply)).await
    }

    /// Applies a change that makes its key present, so that it seems so if the caller gives up.
    async fn apply_watched(&self, change: Append, sync: Durability) -> Result<bool> {
        let queued = Arc::new(());
        let _watch = self.store.abandoned.watch(change.record.header.hash, &queued);
        self.apply(Append { _queued: Some(queued), ..change }, sync).await
    }

    async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(Arc<DiskState>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = Arc::clone(&self.store);
        self.store.threads.run(move || work(store)).await
    }

    /// Does the slow part of a put. It changes no object, so it is safe to abandon.
    async fn prepare(
        &self,
        key: &Key,
        head: &Head,
        body: &Payload,
        sync: Durability,
    ) -> Result<Append> {
        let size = head.size;
        let hash = self.store.hash(key);
        let change = |kind, rest: &[u8]| {
            Append::new(Record::object(kind, hash, key, head, rest), Footprint::of(head, kind))
        };
        match body {
            Payload::Bytes(bytes) if bytes.len() as u64 != size => {
                Err(self.store.error(ErrorKind::Corrupt, "was given a body of the wrong length"))
            }
            _ if size > self.store.limits().inline_bytes => {
                let body = body.clone();
                let sync = sync == Durability::Power;
                let staging = self.staging.lock().clone();
                let permit = staging.acquire(size).await;
                let stage = move |store| StagedBody::new(store, permit, &body, size, sync);
                let (staged, checksums) = self.with_store(stage).await?;
                Ok(Append { staged: Some(staged), ..change(RecordKind::Large, &checksums) })
            }
            Payload::Bytes(bytes) => Ok(change(RecordKind::Inline, bytes)),
            Payload::File(source) => {
                let source = Arc::clone(source);
                let read = move |store: Arc<DiskState>| {
                    let mut bytes = vec![0; size as usize];
                    let read = source.file().read_exact_at(&mut bytes, 0);
                    read.map(|()| bytes).map_err(|error| store.folder.error("read a body", error))
                };
                Ok(change(RecordKind::Inline, &self.with_store(read).await?))
            }
        }
    }
}

/// Wakes the writer when it is dropped, even if its change was abandoned.
struct Wake<'a>(Option<&'a Thread>);

impl Drop for Wake<'_> {
    fn drop(&mut self) {
        self.0.into_iter().for_each(Thread::unpark);
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.store.close();
        drop(Wake(self.writer.as_ref()));
    }
}

#[async_trait]
impl Provider for Disk {
    fn profile(&self) -> Profile {
        let limits = self.store.limits();
        Profile {
            capacity: Some(limits.capacity),
            max_object_size: limits.body_bytes,
            fences_late_writes: true,
            ..Profile::new(Medium::Disk)
        }
    }

    fn usage(&self) -> Usage {
        let counters = &self.store.counters;
        Usage {
            bytes: Some(counters.bytes.load(Relaxed)),
            objects: Some(counters.objects.load(Relaxed)),
            evictions: counters.evictions.load(Relaxed),
            corrupt: counters.corrupt.load(Relaxed),
            expired: counters.expired.load(Relaxed),
            rewritten_bytes: counters.rewritten_bytes.load(Relaxed),
            ..Usage::default()
        }
    }

    fn presence(&self, key: &Key) -> Option<bool> {
        let hash = self.store.hash(key);
        // In this order, a put that lands meanwhile is seen by one check or the next.
        let held = self.store.abandoned.contains(hash)
            || self.store.directory.get_live(hash, &*self.store.context.clock, None).is_some();
        Some(held || self.store.has_pending_marks.load(SeqCst))
    }

    fn is_surely_listed(&self, key: &Key) -> bool {
        let store = &self.store;
        store.directory.get_live(store.hash(key), &*store.context.clock, None).is_some()
    }

    async fn get(&self, key: &Key, want: Want) -> Result<Option<Object>> {
        if let Some(found) = self.store.get_now(key, want) {
            return Ok(found);
        }
        let key = key.clone();
        self.with_store(move |store| store.get(&key, want)).await
    }

    fn get_now(&self, key: &Key, want: Want) -> Option<Result<Option<Object>>> {
        self.store.get_now(key, want).map(Ok)
    }

    async fn put(&self, key: &Key, head: &Head, body: &Payload, sync: Durability) -> Result<()> {
        self.store.check_writable()?;
        self.store.start();
        let DiskLimits { body_bytes: limit, evict, .. } = self.store.limits();
        if head.size > limit {
            let cause = format!("takes bodies of up to {limit} bytes, not {}", head.size);
            return Err(self.store.error(ErrorKind::TooLarge, &cause));
        }
        let put =
            async || self.apply_watched(self.prepare(key, head, body, sync).await?, sync).await;
        match put().await {
            // The filesystem was full. The tier has now measured it again, and evicts to fit.
            Err(error) if error.kind() == ErrorKind::Full && evict => {
                Box::pin(put()).await.map(drop)
            }
            result => result.map(drop),
        }
    }

    async fn delete(&self, key: &Key, _removal: Removal, sync: Durability) -> Result<()> {
        let tombstone = Record::tombstone(self.store.hash(key));
        self.apply(Append::new(tombstone, Footprint::default()), sync).await.map(drop)
    }

    async fn retime(&self, key: &Key, change: Retime, sync: Durability) -> Result<bool> {
        let hash = self.store.hash(key);
        // It goes round again only if the record moved or was replaced after it was read.
        loop {
            self.submit(WriteJob::Barrier).await?;
            let found = self.with_store(move |store| store.find(hash, Want::Whole)).await?;
            let Some(mut found) = found else { return Ok(false) };
            let contents = &mut found.contents;
            if !self.store.is_live_copy(key, contents) || !change.apply(&mut contents.head) {
                return Ok(false);
            }
            let kind = found.header.kind;
            let mut record = Record::object(kind, hash, key, &contents.head, &contents.rest);
            record.header.synced = found.header.synced;
            let rewrite = Append {
                rewrites: Some(found.address),
                ..Append::new(record, Footprint::of(&contents.head, kind))
            };
            drop(found);
            if self.apply_watched(rewrite, sync).await? {
                return Ok(true);
            }
        }
    }

    async fn list(&self, prefix: &[u8], cursor: Option<&[u8]>, limit: usize) -> Result<Page> {
        let Ok(first) = cursor.map_or(Ok([0; 8]), <[u8; 8]>::try_from) else {
            return Ok(Page::default());
        };
        let prefix = prefix.to_vec();
        self.with_store(move |store| store.list(&prefix, u64::from_be_bytes(first), limit)).await
    }

    async fn ping(&self) -> Result<()> {
        self.with_store(|store| {
            let mut log = store.log.lock();
            store.check_open()?;
            if store.folder.read_only {
                return Ok(());
            }
            let probe = store.folder.temporary();
            let written = store.folder.create(probe).and_then(|mut file| file.write_all(b"ping"));
            let result = written.and(store.folder.remove(probe)).and(log.repair(&store));
            result.map_err(|error| store.folder.error("write", error))
        })
        .await
    }

    fn start(&self) {
        self.store.start();
    }

    async fn resize(&self, new: Resize) -> Result<bool> {
        let old = self.store.limits();
        let limits =
            DiskLimits::new(new.capacity.unwrap_or(old.capacity), new.max_items, old.evict)?;
        self.with_store(move |store| {
            store.resize(limits);
            Ok(())
        })
        .await?;
        *self.staging.lock() = StagingLimiter::new(limits.body_bytes);
        Ok(true)
    }

    fn store_id(&self) -> Option<String> {
        self.store.folder.id()
    }

    fn file_now(&self, key: &Key, range: Range<u64>) -> Option<(Head, Arc<dyn FileBody>)> {
        self.store.file_now(key, range)
    }

    fn touch(&self, key: &Key) {
        let store = &self.store;
        store.directory.get_live(store.hash(key), &*store.context.clock, Some(&store.read_counts));
    }

    async fn close(&self) -> Result<()> {
        let writable = self.submit(WriteJob::Barrier).await.is_ok();
        self.with_store(move |store| {
            let saved = if writable { snapshot::save_and_close(&store) } else { Ok(()) };
            store.close();
            saved
        })
        .await
    }
}
