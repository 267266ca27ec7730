//! Bodies that a server can hand to the kernel without reading them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;

use crate::Result;

/// Sends so many bytes of a file, and gives how many went.
#[doc(hidden)]
pub type SendFile<'a> = &'a dyn Fn(&File, usize) -> io::Result<usize>;

/// A body that is all of one file. Ranges must not be empty, and must lie within it.
#[doc(hidden)]
pub trait FileBody: Send + Sync {
    /// Calls `send` with the file and a length, if so many bytes from the start of `range` are known
    /// to be intact and in memory at this moment. It does not wait.
    fn send(&self, range: Range<u64>, send: SendFile<'_>) -> Option<io::Result<usize>>;

    /// Checks some bytes from the start of `range`, as far as they are in memory, and says whether
    /// [`send`](Self::send) is worth another try. It does not wait.
    fn check(&self, _range: Range<u64>) -> bool {
        false
    }

    /// Reads and checks one or more bytes from the start of `range`.
    fn read(self: Arc<Self>, range: Range<u64>) -> BoxFuture<'static, Result<Bytes>>;
}
