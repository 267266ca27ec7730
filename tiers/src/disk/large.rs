//! Writes large bodies: each is a file of raw bytes, with a checksum per block in its record.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use bytes::BufMut;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::folder::FileName;
use super::io::detach;
use super::options::{PAGE_BYTES, allocated};
use super::room::Need;
use super::store::DiskState;
use crate::{Checksum, ErrorKind, Payload, PayloadFile, Result};

/// The length of the blocks of a body of `size`. It is part of the format.
pub(super) fn block_bytes(size: u64) -> u64 {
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
