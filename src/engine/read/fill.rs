//! One stream, read once into the spool, that any number of readers follow at their own pace.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use terrace_tiers::{Body, ByteStream, Error, ErrorKind, PayloadFile, Result};
use tokio::sync::watch;

use crate::engine::budget::Lease;
use crate::engine::spool::{Spool, Spooled};

/// The most chunks that readers are handed from memory.
const MAX_CHUNKS: usize = 1024;

#[derive(Clone)]
pub(super) struct Fill {
    progress: watch::Receiver<FillProgress>,
    pub size: Option<u64>,
}

pub(super) struct Filler(watch::Sender<FillProgress>);

#[derive(Default)]
struct FillProgress {
    /// Each chunk and its offset, until there is a file.
    chunks: Vec<(u64, Bytes)>,
    /// Slow readers keep the chunks alive after the spool is done with the body.
    memory: Option<Lease>,
    file: Option<Arc<PayloadFile>>,
    length: u64,
    end: Option<Result<()>>,
}

impl Fill {
    pub fn new(size: Option<u64>) -> (Self, Filler) {
        let (sender, progress) = watch::channel(FillProgress::default());
        (Self { progress, size }, Filler(sender))
    }

    /// The bytes of `range`, as they arrive.
    pub fn read(&self, range: Range<u64>) -> ByteStream {
        let parts = stream::try_unfold(
            (self.progress.clone(), range),
            |(mut progress, range)| async move {
                let part = next_part(&mut progress, range.clone()).await?;
                Ok::<_, Error>(
                    part.map(|(body, end)| (body.into_stream(), (progress, end..range.end))),
                )
            },
        );
        parts.try_flatten().boxed()
    }
}

/// The start of `range` once some of it is there, and where that part ends.
async fn next_part(
    progress: &mut watch::Receiver<FillProgress>,
    range: Range<u64>,
) -> Result<Option<(Body, u64)>> {
    if range.is_empty() {
        return Ok(None);
    }
    let arrived = progress.wait_for(|now| now.length > range.start || now.end.is_some()).await;
    let now = arrived.map_err(|_| Error::new(ErrorKind::Unavailable, "the read was abandoned"))?;
    now.end.clone().transpose()?;
    if now.length <= range.start {
        return Ok(None);
    }
    let end = now.length.min(range.end);
    if let Some(file) = &now.file {
        return Ok(Some((Body::Stream(Arc::clone(file).stream(range.start..end)), end)));
    }
    let (offset, chunk) = &now.chunks[now.chunks.partition_point(|(at, _)| *at <= range.start) - 1];
    let end = end.min(offset + chunk.len() as u64);
    Ok(Some((
        Body::Bytes(chunk.slice((range.start - offset) as usize..(end - offset) as usize)),
        end,
    )))
}

impl Filler {
    /// Reads `chunks` to their end, or to `limit` bytes and an error.
    pub async fn pump(self, spool: &Spool, chunks: ByteStream, limit: u64) -> Result<Spooled> {
        let result = self.copy(spool, chunks, limit).await;
        self.0.send_modify(|now| now.end = Some(result.as_ref().map(drop).map_err(Error::clone)));
        result
    }

    async fn copy(&self, spool: &Spool, mut chunks: ByteStream, limit: u64) -> Result<Spooled> {
        let mut spooler = spool.begin(None);
        let mut memory = Some(spool.memory.take(0));
        while let Some(chunk) = chunks.try_next().await? {
            let offset = spooler.size;
            if chunk.len() as u64 > limit - offset {
                return Err(too_large(limit));
            }
            spooler.push(&chunk).await?;
            let fits = spooler.file().is_none()
                && self.0.borrow().chunks.len() < MAX_CHUNKS
                && memory.as_mut().is_some_and(|memory| memory.grow_to(spooler.size));
            if !fits {
                memory = None;
                spooler.flush().await?;
            }
            self.0.send_modify(|now| {
                now.file = spooler.file().cloned();
                now.length = spooler.size;
                if now.file.is_some() {
                    now.chunks = Vec::new();
                } else {
                    now.chunks.push((offset, chunk));
                }
            });
        }
        self.0.send_modify(|now| now.memory = memory);
        spooler.finish().await
    }
}

pub(in crate::engine) fn too_large(limit: u64) -> Error {
    Error::new(ErrorKind::TooLarge, format_args!("the body is larger than {limit} bytes"))
}
