//! Reads that do and do not wait, and ways to keep waiting off async workers.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tokio::runtime::Handle;

/// Up to `length` bytes at `offset`; fewer only at the end of the file.
pub(super) fn read_at(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    let mut filled = 0;
    while filled < length {
        match file.read_at(&mut bytes[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    bytes.truncate(filled);
    Ok(bytes)
}

/// As many of those bytes as the page cache has.
#[cfg(target_os = "linux")]
pub(super) fn read_cached(file: &File, offset: u64, length: usize) -> Option<Vec<u8>> {
    use rustix::io::{ReadWriteFlags, preadv2};
    let mut bytes = vec![0; length];
    let buffers = &mut [io::IoSliceMut::new(&mut bytes)];
    let filled = preadv2(file, buffers, offset, ReadWriteFlags::NOWAIT).ok()?;
    bytes.truncate(filled);
    Some(bytes)
}

/// Only Linux can promise that a read will not wait.
#[cfg(not(target_os = "linux"))]
pub(super) fn read_cached(_file: &File, _offset: u64, _length: usize) -> Option<Vec<u8>> {
    None
}

/// Lets go of `file` without waiting. The last close of a removed file frees its blocks, which is I/O.
pub(super) fn close(file: Arc<File>) {
    if let Some(file) = Arc::into_inner(file) {
        detach(move || drop(file));
    }
}

/// Runs `work` on the blocking pool, if there is one, without waiting for it.
pub(super) fn detach(work: impl FnOnce() + Send + 'static) {
    match Handle::try_current() {
        Ok(runtime) => drop(runtime.spawn_blocking(work)),
        Err(_) => work(),
    }
}
