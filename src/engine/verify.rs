//! Checks a body on its way out of a store.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use terrace_tiers::{Body, ByteStream, Checksum, Error, ErrorKind, Key, Result, Version};

use super::slot::within;
use super::{Core, Source};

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
            let check = Check { chunks, remaining: length, checksum, idle };
            Ok(Body::Stream(stream::try_unfold(check, Check::next).boxed()))
        }
    }
}

impl Core {
    /// Counts and removes a copy whose stream turns out damaged, so that the next read misses it.
    /// A provider with a directory does that itself.
    pub(super) fn watch_for_damage(
        self: &Arc<Self>,
        key: &Key,
        source: Source,
        version: Version,
        chunks: ByteStream,
    ) -> ByteStream {
        let Source::Volume(volume) = source else { return chunks };
        if self.slots[volume].provider.presence(key).is_some() {
            return chunks;
        }
        let (core, key) = (Arc::clone(self), key.clone());
        let watched = chunks.inspect_err(move |error| {
            core.slots[volume].log_failure(error);
            if error.kind() == ErrorKind::Corrupt {
                core.slots[volume].corrupt.fetch_add(1, Relaxed);
                let (remover, state) = (Arc::clone(&core), core.fence.enter(&key));
                core.spawn(async move { remover.remove_copy(&state, volume, version).await });
            }
        });
        watched.boxed()
    }
}

struct Check {
    chunks: ByteStream,
    remaining: u64,
    checksum: Option<(Checksum, u64)>,
    idle: Duration,
}

impl Check {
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
