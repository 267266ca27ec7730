//! Reads large bodies, a checked block at a time.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use futures::stream::{self, StreamExt};
use parking_lot::Mutex;

use super::io::{close, read_at, read_cached, read_cached_into};
use super::large::block_bytes;
use super::read::{CheckedRecord, Flaw};
use super::readers::OpenBody;
use super::store::DiskState;
use super::verified::{BlockId, FileState};
use crate::file_body::SendFile;
use crate::{Body, Checksum, ErrorKind, FileBody, Result, Want};

/// The most that one call of [`FileBody::send`] covers.
const SENDABLE_BYTES: u64 = 2 << 20;
/// The most that one call of [`FileBody::check`] covers.
const CHECKED_BYTES: u64 = 1 << 20;

thread_local! {
    /// Where blocks are read only to be checked. It stays in the processor's cache.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::default();
}

/// One reader's view of a large body.
pub(super) struct Blocks {
    store: Arc<DiskState>,
    /// It is replaced if its file was closed and has been opened again.
    open: Mutex<Arc<OpenBody>>,
    /// Where its record was when the reader began.
    position: u64,
    size: u64,
    checksums: Bytes,
}

impl Blocks {
    pub fn new(store: Arc<DiskState>, open: Arc<OpenBody>, checksums: Bytes) -> Self {
        let position = open.address.position().to_bits();
        Self { store, position, size: open.size, open: Mutex::new(open), checksums }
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
            let chunk = Arc::clone(&blocks).read_in_block(range.clone()).await?;
            let rest = range.start + chunk.len() as u64..range.end;
            Ok(Some((chunk, (blocks, rest))))
        };
        Body::Stream(stream::try_unfold((Arc::new(self), range), next).boxed())
    }

    /// The part of `range` that lies in its first block.
    async fn read_in_block(self: Arc<Self>, range: Range<u64>) -> Result<Bytes> {
        let start = range.start - range.start % block_bytes(self.size);
        let end = range.end.min(start + block_bytes(self.size));
        if let Some(bytes) = self.read_trusted(range.start..end) {
            return Ok(bytes);
        }
        let block = self.read_and_check(start).await?;
        Ok(block.slice((range.start - start) as usize..(end - start) as usize))
    }

    fn read_trusted(&self, range: Range<u64>) -> Option<Bytes> {
        let now = self.store.context.clock.now();
        self.with_open_file(|file| {
            self.store.verified.read(file, self.position, self.size, range, now)
        })
    }

    fn verified(&self, range: Range<u64>) -> Option<(FileState, u64)> {
        self.store.verified.span(self.position, self.size, range, self.store.context.clock.now())
    }

    /// Whether the block at `offset` may be sent unread, if need be after a check.
    pub fn can_be_sent(&self, offset: u64) -> bool {
        let checked = self.verified(offset..offset + 1).map(|(state, _)| state);
        checked.or_else(|| self.with_open_file(FileState::of)).is_some_and(|state| state.is_ours)
    }

    async fn read_and_check(self: Arc<Self>, start: u64) -> Result<Bytes> {
        let length = block_bytes(self.size).min(self.size - start) as usize;
        let cached = self.with_open_file(|file| {
            let state = FileState::of(file);
            read_cached(file, start, length)
                .filter(|block| self.is_intact(start, length, block, state))
        });
        if let Some(block) = cached {
            return Ok(block.into());
        }
        let threads = self.store.threads.clone();
        let read = move || {
            let file = self.file()?;
            let state = FileState::of(&file);
            let block = read_at(&file, start, length);
            let block = block.map_err(|error| self.store.folder.error("read", error))?;
            if self.is_intact(start, length, &block, state) {
                return Ok(block.into());
            }
            let open = Arc::clone(&self.open.lock());
            self.store.discard(open.hash, open.address, Flaw::Damaged)?;
            Err(self.store.damage())
        };
        threads.run(read).await
    }

    /// Runs `work` unless the file has been closed. It does not wait.
    fn with_open_file<T>(&self, work: impl FnOnce(&File) -> Option<T>) -> Option<T> {
        let file = self.open.lock().file()?;
        let outcome = work(&file);
        close(file);
        outcome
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

    /// Whether `block` is intact. If so, that is recorded with the file's `state` before the read.
    fn is_intact(&self, start: u64, length: usize, block: &[u8], state: Option<FileState>) -> bool {
        let stored = self.checksums.chunks(8).nth((start / block_bytes(self.size)) as usize);
        let is_intact = block.len() == length && stored == Some(&Checksum::of(block).to_le_bytes());
        if let Some(state) = state.filter(|_| is_intact) {
            self.store.verified.record(self.block_at(start), state, self.store.context.clock.now());
        } else {
            self.store.verified.forget(self.block_at(start));
        }
        is_intact
    }

    fn block_at(&self, offset: u64) -> BlockId {
        (self.position, offset / block_bytes(self.size))
    }
}

impl FileBody for Blocks {
    fn send(&self, range: Range<u64>, send: SendFile<'_>) -> Option<io::Result<usize>> {
        let (checked, end) =
            self.verified(range.start..range.end.min(range.start + SENDABLE_BYTES))?;
        self.with_open_file(|file| {
            let state = FileState::of(file).filter(|&state| state == checked)?;
            let length = state.resident_bytes(file, range.start..end);
            (length > 0).then(|| send(file, length as usize))
        })
    }

    fn check(&self, range: Range<u64>) -> bool {
        let block = block_bytes(self.size);
        let first = range.start - range.start % block;
        let starts = (first..range.end.min(first + CHECKED_BYTES)).step_by(block as usize);
        let check_all = |file: &File, scratch: &mut Vec<u8>| {
            // If it is trusted already, its pages are what kept it from being sent.
            let checked = self.verified(first..first + 1).map(|(state, _)| state);
            let state = FileState::of(file).filter(|&state| Some(state) != checked)?;
            scratch.resize(scratch.len().max(block as usize), 0);
            let is_intact = |&start: &u64| {
                let length = block.min(self.size - start) as usize;
                read_cached_into(file, start, &mut scratch[..length]).is_some_and(|filled| {
                    self.is_intact(start, length, &scratch[..filled], Some(state))
                })
            };
            Some(starts.take_while(is_intact).count())
        };
        SCRATCH.with_borrow_mut(|scratch| self.with_open_file(|file| check_all(file, scratch)))
            > Some(0)
    }

    fn read(self: Arc<Self>, range: Range<u64>) -> BoxFuture<'static, Result<Bytes>> {
        self.read_in_block(range).boxed()
    }
}
