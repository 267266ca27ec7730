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
pub(super) fn read_cached(file: &File, offset: u64, length: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; length];
    let filled = read_cached_into(file, offset, &mut bytes)?;
    bytes.truncate(filled);
    Some(bytes)
}

#[cfg(target_os = "linux")]
pub(super) fn read_cached_into(file: &File, offset: u64, into: &mut [u8]) -> Option<usize> {
    use rustix::io::{ReadWriteFlags, preadv2};
    preadv2(file, &mut [io::IoSliceMut::new(into)], offset, ReadWriteFlags::NOWAIT).ok()
}

/// Only Linux can promise that a read will not wait.
#[cfg(not(target_os = "linux"))]
pub(super) fn read_cached_into(_: &File, _: u64, _: &mut [u8]) -> Option<usize> {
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
