//! Bodies on their way into and out of a provider.

use std::any::Any;
use std::fmt;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use xxhash_rust::xxh3;

use crate::{Error, ErrorKind, Head, Result};

/// The chunks of a body. One that cannot deliver every byte ends with an error.
pub type ByteStream = BoxStream<'static, Result<Bytes>>;

/// The checksum of a body: XXH3-64.
#[derive(Default)]
pub struct Checksum(Box<xxh3::Xxh3Default>);

impl Checksum {
    /// The checksum of `bytes`.
    pub fn of(bytes: &[u8]) -> u64 {
        xxh3::xxh3_64(bytes)
    }

    /// Adds the next chunk.
    pub fn update(&mut self, chunk: &[u8]) {
        self.0.update(chunk);
    }

    /// The checksum of the chunks so far.
    pub fn finish(&self) -> u64 {
        self.0.digest()
    }
}

/// A part of a body, named before its length is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ByteRange {
    /// From `start` up to, but not including, `end`. Use `u64::MAX` for "to the end".
    Span {
        /// The first byte.
        start: u64,
        /// One past the last byte.
        end: u64,
    },
    /// The last so many bytes.
    Suffix(u64),
}

/// How much of an object a read asks for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Want {
    /// The head and the whole body.
    #[default]
    Whole,
    /// The head alone. It does not count as a use of the object for eviction.
    Head,
    /// The head and a part of the body.
    Range(ByteRange),
}

impl Want {
    /// The bytes to return of a body of `size`: cut at its end, and empty if none are wanted.
    pub fn resolve(self, size: u64) -> Range<u64> {
        match self {
            Self::Whole => 0..size,
            Self::Head => 0..0,
            Self::Range(ByteRange::Suffix(length)) => size.saturating_sub(length)..size,
            Self::Range(ByteRange::Span { start, end }) => {
                start.min(size)..end.max(start).min(size)
            }
        }
    }

    /// The wanted part of a whole body, sharing its buffer.
    pub fn slice(self, whole: Bytes) -> Bytes {
        if self == Self::Whole {
            return whole;
        }
        let range = self.resolve(whole.len() as u64);
        whole.slice(range.start as usize..range.end as usize)
    }
}

/// The bytes that a read returns.
pub enum Body {
    /// A small body, or one that is in memory anyway.
    Bytes(Bytes),
    /// A large body. It reads nothing ahead until it is polled.
    Stream(ByteStream),
}

impl Body {
    /// The body as chunks.
    pub fn into_stream(self) -> ByteStream {
        match self {
            Self::Bytes(bytes) => stream::iter([Ok(bytes)]).boxed(),
            Self::Stream(stream) => stream,
        }
    }

    /// The whole body in memory. The caller must have checked its size.
    pub async fn into_bytes(self) -> Result<Bytes> {
        match self {
            Self::Bytes(bytes) => Ok(bytes),
            Self::Stream(stream) => Ok(stream.try_collect::<Vec<_>>().await?.concat().into()),
        }
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => write!(f, "Body({} bytes)", bytes.len()),
            Self::Stream(_) => f.write_str("Body(stream)"),
        }
    }
}

/// The result of a read.
#[derive(Debug)]
pub struct Object {
    /// Describes the whole object, whatever part was asked for.
    pub head: Head,
    /// Exactly the bytes `want.resolve(head.size)`.
    pub body: Body,
}

/// A complete body on its way into a provider. It can be read any number of times.
#[derive(Clone)]
pub enum Payload {
    /// A body in memory. It may be a slice of a larger buffer, so copy it to keep it for long.
    Bytes(Bytes),
    /// A body in a file.
    File(Arc<PayloadFile>),
}

impl Payload {
    /// The bytes in `range`, which must lie within the body.
    pub fn read(&self, range: Range<u64>) -> Body {
        match self {
            Self::Bytes(bytes) => {
                Body::Bytes(bytes.slice(range.start as usize..range.end as usize))
            }
            Self::File(file) => Body::Stream(Arc::clone(file).stream(range)),
        }
    }
}

/// A file that holds one body and nothing else.
///
/// Once it is part of a [`Payload`] it is never written again, so a provider may hard-link it.
pub struct PayloadFile {
    file: File,
    path: PathBuf,
    _owner: Box<dyn Any + Send + Sync>,
}

impl PayloadFile {
    const CHUNK_BYTES: u64 = 128 << 10;

    /// Wraps `file`, found at `path`. `owner` is dropped with the last reader, to clean up.
    pub fn new(file: File, path: PathBuf, owner: impl Any + Send + Sync) -> Self {
        Self { file, path, _owner: Box::new(owner) }
    }

    /// The open file. It is shared, so use positioned reads.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The bytes in `range`, read on the blocking pool.
    pub fn stream(self: Arc<Self>, range: Range<u64>) -> ByteStream {
        let end = range.end;
        let offsets = stream::iter(range.step_by(Self::CHUNK_BYTES as usize));
        let chunks = offsets.then(move |offset| {
            let source = Arc::clone(&self);
            async move {
                let read = tokio::task::spawn_blocking(move || {
                    let mut chunk = vec![0; Self::CHUNK_BYTES.min(end - offset) as usize];
                    source.file.read_exact_at(&mut chunk, offset)?;
                    Ok(Bytes::from(chunk))
                });
                read.await.map_err(|error| Error::new(ErrorKind::Unavailable, error))?
            }
        });
        chunks.boxed()
    }
}
