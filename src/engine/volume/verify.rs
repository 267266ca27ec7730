//! Checks a body on its way out of a store.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use terrace_tiers::{Body, ByteStream, Checksum, Error, ErrorKind, Result};

use super::within;

/// Fails unless `body` has `length` bytes and the given checksum. A stream fails in place of its
/// last chunk, so that a reader never gets all of a bad body, or if it stalls for `idle`.
pub(super) fn body(body: Body, length: u64, checksum: Option<u64>, idle: Duration) -> Result<Body> {
    match body {
        Body::Bytes(bytes) if bytes.len() as u64 != length => Err(wrong_length()),
        Body::Bytes(bytes) if checksum.is_some_and(|sum| sum != Checksum::of(&bytes)) => {
            Err(mismatch())
        }
        Body::Bytes(_) => Ok(body),
        Body::Stream(chunks) => {
            let checksum = checksum.map(|expected| (Checksum::default(), expected));
            let check = CheckedStream { chunks, remaining: length, checksum, idle };
            Ok(Body::Stream(stream::try_unfold(check, CheckedStream::next).boxed()))
        }
    }
}

struct CheckedStream {
    chunks: ByteStream,
    remaining: u64,
    checksum: Option<(Checksum, u64)>,
    idle: Duration,
}

impl CheckedStream {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.remaining == 0 {
            return Ok(None);
        }
        let next = async { self.chunks.next().await.unwrap_or_else(|| Err(wrong_length())) };
        let chunk = within(self.idle, next).await?;
        self.remaining = self.remaining.checked_sub(chunk.len() as u64).ok_or_else(wrong_length)?;
        if let Some((checksum, expected)) = &mut self.checksum {
            checksum.update(&chunk);
            if self.remaining == 0 && checksum.finish() != *expected {
                return Err(mismatch());
            }
        }
        Ok(Some((chunk, self)))
    }
}

pub(super) fn wrong_length() -> Error {
    Error::new(ErrorKind::Corrupt, "the body does not have the length that its header gives")
}

pub(super) fn mismatch() -> Error {
    Error::new(ErrorKind::Corrupt, "the body does not match its checksum")
}
