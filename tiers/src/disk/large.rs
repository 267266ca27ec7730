//! Large bodies: each is a file of raw bytes, with a checksum per block in its record.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use futures::stream::{self, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::folder::FileName;
use super::io::{close, detach, read_at, read_cached};
use super::options::{PAGE_BYTES, allocated};
use super::read::{CheckedRecord, Flaw};
use super::readers::OpenBody;
use super::room::Need;
use super::store::DiskState;
use crate::{Body, Checksum, ErrorKind, Payload, PayloadFile, Result, Want};

/// The length of the blocks of a body of `size`. It is part of the format.
fn block_bytes(size: u64) -> u64 {
    if size <= 256 << 20 { 256 << 10 } else { 1 << 20 }
}

/// Admits large bodies in turn. Reserved space cannot be evicted, so together they may hold no
/// more than the largest one would.
#[derive(Clone)]
pub(super) struct StagingLimiter {
    pages: Arc<Semaphore>,
    total_pages: u32,
}

/// A body's share of the [`StagingLimiter`].
pub(super) struct StagingPermit {
    _pages: OwnedSemaphorePermit,
}

impl StagingLimiter {
    /// Each body that is being written takes a thread of the blocking pool.
    const MAX_BODIES: u32 = 16;

    pub fn new(largest_bytes: u64) -> Self {
        let total_pages = largest_bytes.div_ceil(PAGE_BYTES) as u32;
        Self { pages: Arc::new(Semaphore::new(total_pages as usize)), total_pages }
    }

    pub async fn acquire(&self, size: u64) -> StagingPermit {
        let pages = (size.div_ceil(PAGE_BYTES) as u32)
            .clamp(self.total_pages / Self::MAX_BODIES, self.total_pages);
        let pages = Arc::clone(&self.pages).acquire_many_owned(pages).await;
        StagingPermit { _pages: pages.expect("the semaphore is never closed") }
    }
}

/// A body in a temporary file, with space reserved for it. Dropping it gives both back.
pub(super) struct StagedBody {
    store: Option<Arc<DiskState>>,
    pub name: FileName,
    bytes: u64,
    permit: Option<StagingPermit>,
}

impl StagedBody {
    /// Writes or adopts `body`, and gives its block checksums too. It blocks.
    pub fn new(
        store: Arc<DiskState>,
        permit: StagingPermit,
        body: &Payload,
        size: u64,
        sync: bool,
    ) -> Result<(Self, Vec<u8>)> {
        let bytes = allocated(size);
        store.release_stalled_readers();
        let is_spooled =
            matches!(body, Payload::File(source) if store.folder.can_link(source.file()));
        let spooled_bytes = if is_spooled { bytes } else { 0 };
        let mut log = store.log.lock();
        log.filesystem.spooled_bytes += spooled_bytes;
        store.measure_room(&mut log);
        let room = store.make_room(&mut log, Need { bytes, items: 0 }, 0);
        log.filesystem.spooled_bytes -= spooled_bytes;
        room?;
        log.space.reserved_bytes += bytes;
        store.publish(&log);
        drop(log);
        let staged = Self {
            name: store.folder.temporary(),
            bytes,
            store: Some(store.clone()),
            permit: Some(permit),
        };
        match fill(&store, staged.name, body, size, sync) {
            Ok(checksums) => Ok((staged, checksums)),
            Err(error) => {
                let error = store.folder.error("store a large body", error);
                if error.kind() == ErrorKind::Full {
                    store.note_refusal(&mut store.log.lock());
                }
                Err(error)
            }
        }
    }

    /// Notes that the file has its final name, and gives the bytes that were reserved.
    pub fn keep(mut self) -> u64 {
        self.store = None;
        self.bytes
    }
}

impl Drop for StagedBody {
    fn drop(&mut self) {
        let Some(store) = self.store.take() else { return };
        let name = self.name;
        let bytes = self.bytes;
        let permit = self.permit.take();
        detach(move || {
            let _ = store.folder.remove(name);
            let mut log = store.log.lock();
            log.space.reserved_bytes -= bytes;
            store.publish(&log);
            drop(permit);
        });
    }
}

fn fill(
    store: &DiskState,
    name: FileName,
    body: &Payload,
    size: u64,
    sync: bool,
) -> io::Result<Vec<u8>> {
    store.folder.check_in_place()?;
    let (file, adopted) = match body {
        Payload::File(source) if adopt(store, name, source)? => {
            (store.folder.with_descriptor(|| source.file().try_clone())?, true)
        }
        _ => (store.folder.create(name)?, false),
    };
    let mut checksums = Vec::new();
    let mut buffer = Vec::new();
    for offset in (0..size).step_by(block_bytes(size) as usize) {
        let length = block_bytes(size).min(size - offset) as usize;
        let block = match body {
            Payload::Bytes(bytes) => &bytes[offset as usize..][..length],
            Payload::File(source) => {
                buffer.resize(length, 0);
                source.file().read_exact_at(&mut buffer, offset)?;
                &buffer
            }
        };
        checksums.put_u64_le(Checksum::of(block));
        if !adopted {
            (&file).write_all(block)?;
        }
    }
    if sync {
        file.sync_data()?;
    }
    Ok(checksums)
}

/// Hard-links `source`, and says whether that worked.
fn adopt(store: &DiskState, name: FileName, source: &PayloadFile) -> io::Result<bool> {
    let target = store.folder.path(name);
    if fs::hard_link(source.path(), &target).is_err() {
        return Ok(false);
    }
    let same = fs::symlink_metadata(&target)?.ino() == source.file().metadata()?.ino();
    if !same {
        store.folder.remove(name)?;
    }
    Ok(same)
}

/// A large body that is being read. It stays readable after its object is gone, within the bounds
/// of [`OpenBodies`](super::readers::OpenBodies).
pub(super) struct Blocks {
    store: Arc<DiskState>,
    /// It is replaced if its file was closed and has been opened again.
    open: Mutex<Arc<OpenBody>>,
    size: u64,
    checksums: Bytes,
}

impl Blocks {
    pub fn new(store: Arc<DiskState>, open: Arc<OpenBody>, checksums: Bytes) -> Self {
        Self { store, size: open.size, open: Mutex::new(open), checksums }
    }

    /// The bytes in `range`. Each block is read when it is asked for, and checked first.
    pub fn body(self, range: Range<u64>) -> Body {
        if range.is_empty() {
            return Body::Bytes(Bytes::new());
        }
        let next = |(blocks, range): (Arc<Self>, Range<u64>)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let start = range.start - range.start % block_bytes(blocks.size);
            let block = Arc::clone(&blocks).block(start).await?;
            let end = range.end.min(start + block.len() as u64);
            let chunk = block.slice((range.start - start) as usize..(end - start) as usize);
            Ok(Some((chunk, (blocks, end..range.end))))
        };
        Body::Stream(stream::try_unfold((Arc::new(self), range), next).boxed())
    }

    async fn block(self: Arc<Self>, start: u64) -> Result<Bytes> {
        let length = block_bytes(self.size).min(self.size - start) as usize;
        let file = self.open.lock().file();
        let cached = file.as_ref().and_then(|file| read_cached(file, start, length));
        file.into_iter().for_each(close);
        if let Some(block) = cached.filter(|block| self.is_intact(start, length, block)) {
            return Ok(block.into());
        }
        self.store
            .threads
            .clone()
            .run(move || {
                let block = read_at(&*self.file()?, start, length);
                let block = block.map_err(|error| self.store.folder.error("read", error))?;
                if self.is_intact(start, length, &block) {
                    return Ok(block.into());
                }
                let open = Arc::clone(&self.open.lock());
                self.store.discard(open.hash, open.address, Flaw::Damaged)?;
                Err(self.store.damage())
            })
            .await
    }

    /// The file, opened again if it was closed and the tier still has the same body. It blocks.
    fn file(&self) -> Result<Arc<File>> {
        let open = Arc::clone(&self.open.lock());
        if let Some(file) = open.file() {
            return Ok(file);
        }
        let found = self.store.find(open.hash, Want::Whole)?.filter(|found| {
            found.contents.head.size == self.size && found.contents.rest == self.checksums
        });
        let Some(CheckedRecord { address, body: Some(file), .. }) = found else {
            let cause = "gave up a body that it no longer holds, since its reader had stalled";
            return Err(self.store.error(ErrorKind::Unavailable, cause));
        };
        *self.open.lock() = self.store.open_body(open.hash, address, self.size, Arc::clone(&file));
        Ok(file)
    }

    fn is_intact(&self, start: u64, length: usize, block: &[u8]) -> bool {
        let stored = self.checksums.chunks(8).nth((start / block_bytes(self.size)) as usize);
        block.len() == length && stored == Some(&Checksum::of(block).to_le_bytes())
    }
}
