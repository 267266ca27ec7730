//! Where a body waits until it is complete: in memory if it is small, else in a file.
//!
//! Providers are only ever given whole bodies, so an upload that is cut short reaches none.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use terrace_tiers::{Body, Checksum, Error, ErrorKind, Payload, PayloadFile, Result};
use tokio::runtime::Handle;

use super::budget::{Budget, Lease};
use crate::config::machine;

/// The largest body that waits in memory.
const IN_MEMORY_BYTES: u64 = 4 << 20;
/// The memory for all waiting bodies together. Past it they go to files sooner.
const MEMORY_BUDGET_BYTES: u64 = 64 << 20;
const WRITE_BYTES: u64 = 256 << 10;
/// What one body may buffer whatever the budget says.
const FREE_BYTES: u64 = 16 << 10;
const EXTENSION: &str = "spool";

pub(super) struct Spool {
    /// `None` if its files are in memory.
    dir: Option<PathBuf>,
    pub disk: Arc<Budget>,
    pub memory: Arc<Budget>,
    runtime: Handle,
}

/// A complete body.
pub(super) struct Spooled {
    pub payload: Payload,
    pub size: u64,
    pub checksum: u64,
    _memory: Option<Lease>,
}

impl Spooled {
    pub fn of(bytes: Bytes) -> Self {
        let size = bytes.len() as u64;
        let checksum = Checksum::of(&bytes);
        Self { payload: Payload::Bytes(bytes), size, checksum, _memory: None }
    }
}

impl Spool {
    /// Opens the spool, and removes the bodies that an earlier run left in it.
    pub fn open(data_dir: &Path, capacity: u64, runtime: Handle) -> io::Result<Self> {
        let dir = data_dir.join("spool");
        fs::create_dir_all(&dir)?;
        for entry in fs::read_dir(&dir)? {
            let path = entry?.path();
            let id =
                path.file_stem().and_then(|stem| u128::from_str_radix(stem.to_str()?, 16).ok());
            if id.is_some_and(|id| path.file_name() == Some(file_name(id).as_ref())) {
                fs::remove_file(path)?;
            }
        }
        Ok(Self::new(Some(dir), capacity, runtime))
    }

    /// A spool whose files are in memory, for a node with no `data_dir`.
    pub fn without_folder(capacity: u64, runtime: Handle) -> Self {
        Self::new(None, capacity.min(machine::memory().bytes / 4), runtime)
    }

    fn new(dir: Option<PathBuf>, capacity: u64, runtime: Handle) -> Self {
        let memory = Budget::new(machine::memory().fit(MEMORY_BUDGET_BYTES));
        Self { dir, disk: Budget::new(capacity), memory, runtime }
    }

    /// Starts on a copy, if there is room for all of its `size`. Copies leave half of the spool to
    /// uploads, and one of unknown size fails when it reaches that.
    pub async fn reserve(&self, size: Option<u64>) -> Option<Spooler<'_>> {
        let mut spooler = Spooler { share: self.disk.limit() / 2, ..self.begin(size) };
        let Some(size) = size.filter(|&size| size > IN_MEMORY_BYTES) else { return Some(spooler) };
        if self.disk.used().saturating_add(size) > spooler.share {
            return None;
        }
        let file = spooler.file_for(size).await.ok()?;
        spooler.blocking(move || allocate(file.file(), size)).await.ok()?;
        Some(spooler)
    }

    /// Starts on a body. Space is taken as bytes arrive, so a declared size reserves nothing.
    pub fn begin(&self, expected: Option<u64>) -> Spooler<'_> {
        Spooler {
            spool: self,
            share: self.disk.limit(),
            small: expected.is_none_or(|size| size <= IN_MEMORY_BYTES),
            buffer: Vec::new(),
            memory: self.memory.take(0),
            file: None,
            size: 0,
            checksum: Checksum::default(),
        }
    }

    /// Takes in a provider's body, which must be `size` bytes long.
    pub async fn take_in(&self, body: Body, size: u64) -> Result<Spooled> {
        self.begin(Some(size)).take_in(body, size).await
    }
}

/// Has the filesystem set the space aside, where it can.
fn allocate(file: &File, size: u64) -> io::Result<()> {
    match rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, size) {
        Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => Err(error.into()),
        _ => Ok(()),
    }
}

fn unnamed_file() -> io::Result<File> {
    #[cfg(target_os = "linux")]
    return Ok(rustix::fs::memfd_create(EXTENSION, rustix::fs::MemfdFlags::CLOEXEC)?.into());
    #[cfg(not(target_os = "linux"))]
    tempfile::tempfile()
}

/// Makes the folder again if a cleaner of temporary files has removed it.
fn named_file(path: &Path) -> io::Result<File> {
    File::create_new(path).or_else(|error| match (error.kind(), path.parent()) {
        (io::ErrorKind::NotFound, Some(dir)) => {
            fs::create_dir_all(dir).and_then(|()| File::create_new(path))
        }
        _ => Err(error),
    })
}

fn file_name(id: u128) -> String {
    format!("{id:032x}.{EXTENSION}")
}

/// One body on its way into the spool.
pub(super) struct Spooler<'a> {
    spool: &'a Spool,
    /// How full the spool may be when this body takes more of it.
    share: u64,
    small: bool,
    buffer: Vec<u8>,
    memory: Lease,
    file: Option<(Arc<PayloadFile>, Arc<parking_lot::Mutex<Lease>>)>,
    pub size: u64,
    checksum: Checksum,
}

impl Spooler<'_> {
    /// Takes in a provider's body, which must be `size` bytes long.
    pub async fn take_in(mut self, body: Body, size: u64) -> Result<Spooled> {
        let mut stream = body.into_stream();
        while let Some(chunk) = stream.next().await {
            self.push(&chunk?).await?;
        }
        if self.size != size {
            return Err(Error::new(ErrorKind::Unavailable, "the store's reply was cut short"));
        }
        self.finish().await
    }

    /// An empty share of the memory that bodies wait in.
    pub fn lease_memory(&self) -> Lease {
        self.spool.memory.take(0)
    }

    pub async fn push(&mut self, chunk: &[u8]) -> Result<()> {
        self.checksum.update(chunk);
        self.size += chunk.len() as u64;
        self.buffer.extend_from_slice(chunk);
        let buffered = self.buffer.len() as u64;
        let limit = if self.small && self.file.is_none() { IN_MEMORY_BYTES } else { WRITE_BYTES };
        let fits = buffered <= FREE_BYTES
            || (buffered <= limit && self.memory.grow_to(self.buffer.capacity() as u64));
        if fits { Ok(()) } else { self.flush().await }
    }

    /// The file, once the body has outgrown memory.
    pub fn file(&self) -> Option<&Arc<PayloadFile>> {
        self.file.as_ref().map(|(file, _)| file)
    }

    /// The file, with `size` bytes of the spool set aside for it.
    async fn file_for(&mut self, size: u64) -> Result<Arc<PayloadFile>> {
        let (file, space) = match self.file.clone() {
            Some(file) => file,
            None => self.create_file().await?,
        };
        if !space.lock().grow_within(size, self.share) {
            let limit = self.spool.disk.limit();
            let cause = format!("the spool is full at {limit} bytes; raise `spool` in [limits]");
            return Err(Error::new(ErrorKind::Full, cause));
        }
        Ok(file)
    }

    /// Writes what is buffered to the file.
    pub async fn flush(&mut self) -> Result<()> {
        let file = self.file_for(self.size).await?;
        let buffer = std::mem::take(&mut self.buffer);
        let offset = self.size - buffer.len() as u64;
        self.blocking(move || file.file().write_all_at(&buffer, offset)).await?;
        self.memory = self.spool.memory.take(0);
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Spooled> {
        if self.file.is_some() && !self.buffer.is_empty() {
            self.flush().await?;
        }
        let payload = match self.file {
            Some((file, _)) => Payload::File(file),
            None => Payload::Bytes(self.buffer.into_boxed_slice().into()),
        };
        let checksum = self.checksum.finish();
        Ok(Spooled { payload, size: self.size, checksum, _memory: Some(self.memory) })
    }

    async fn create_file(&mut self) -> Result<(Arc<PayloadFile>, Arc<parking_lot::Mutex<Lease>>)> {
        let path = self.spool.dir.as_ref().map(|dir| dir.join(file_name(rand::random())));
        let space = Arc::new(parking_lot::Mutex::new(self.spool.disk.take(0)));
        let runtime = self.spool.runtime.clone();
        let cleanup = Cleanup { path: path.clone(), space: Arc::clone(&space), runtime };
        let create = move || {
            let file = path.as_deref().map_or_else(unnamed_file, named_file)?;
            Ok(PayloadFile::new(file, path.unwrap_or_default(), cleanup))
        };
        let file = Arc::new(self.blocking(create).await?);
        Ok(self.file.insert((file, space)).clone())
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let done = self.spool.runtime.spawn_blocking(work).await.map_err(io::Error::other)?;
        Ok(done.map_err(|error| io::Error::new(error.kind(), format!("the spool: {error}")))?)
    }
}

/// Removes a spool file, off the async workers, when its last reader is done.
struct Cleanup {
    path: Option<PathBuf>,
    space: Arc<parking_lot::Mutex<Lease>>,
    runtime: Handle,
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        let path = std::mem::take(&mut self.path);
        let space = Arc::clone(&self.space);
        self.runtime.spawn_blocking(move || {
            // A file that cannot be removed now is removed at the next start.
            let _ = path.map(fs::remove_file);
            drop(space);
        });
    }
}
