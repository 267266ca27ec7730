//! Large bodies: each is a file of raw bytes, with a checksum per block in its record.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use futures::stream::{self, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::folder::FileName;
use super::io::{detach, read_at, read_cached};
use super::options::{PAGE_BYTES, allocated};
use super::read::Flaw;
use super::record::Address;
use super::store::{DiskState, Need};
use crate::{Body, Checksum, Payload, PayloadFile, Result};

/// The length of the blocks of a body of `size`. It is part of the format.
fn block_bytes(size: u64) -> u64 {
    if size <= 256 << 20 { 256 << 10 } else { 1 << 20 }
}

/// Admits large bodies in turn. Reserved space cannot be evicted, so together they may hold no
/// more than the largest one would.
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
        let pages = (size.div_ceil(PAGE_BYTES) as u32).max(self.total_pages / Self::MAX_BODIES);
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
        let mut log = store.log.lock();
        store.make_room(&mut log, Need { bytes, items: 0 }, 0)?;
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
            Err(error) => Err(store.folder.error("store a large body", error)),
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
    let (file, adopted) = match body {
        Payload::File(source) if adopt(store, name, source)? => (source.file().try_clone()?, true),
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

/// An open large body. It stays readable after its object is gone.
pub(super) struct Blocks {
    pub store: Arc<DiskState>,
    pub hash: u64,
    pub place: Address,
    /// Only `drop` takes it.
    pub file: Option<Arc<File>>,
    pub size: u64,
    pub checksums: Bytes,
}

impl Blocks {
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
        let cached = read_cached(self.file(), start, length);
        if let Some(block) = cached.filter(|block| self.is_intact(start, length, block)) {
            return Ok(block.into());
        }
        self.store
            .threads
            .clone()
            .run(move || {
                let block = read_at(self.file(), start, length);
                let block = block.map_err(|error| self.store.folder.error("read", error))?;
                if self.is_intact(start, length, &block) {
                    return Ok(block.into());
                }
                self.store.discard(self.hash, self.place, Flaw::Damaged)?;
                Err(self.store.damage())
            })
            .await
    }

    fn file(&self) -> &File {
        self.file.as_ref().expect("the file is open until drop")
    }

    fn is_intact(&self, start: u64, length: usize, block: &[u8]) -> bool {
        let stored = self.checksums.chunks(8).nth((start / block_bytes(self.size)) as usize);
        block.len() == length && stored == Some(&Checksum::of(block).to_le_bytes())
    }
}

impl Drop for Blocks {
    fn drop(&mut self) {
        // The last close of a removed file frees its blocks, which is I/O.
        if let Some(file) = self.file.take().and_then(Arc::into_inner) {
            detach(move || drop(file));
        }
    }
}
