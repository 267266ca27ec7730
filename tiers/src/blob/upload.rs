//! A body on its way into a store, whole or in parts.

use std::ops::Range;

use bytes::{Bytes, BytesMut};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use crate::net::unavailable;
use crate::{Body, ByteStream, Payload, Result};

const PARTS_AT_ONCE: usize = 4;

pub(crate) enum Content {
    /// It can be read again, so no part of it is held in memory.
    Payload(Payload),
    /// It comes from the store itself, and is held in memory one part at a time.
    Stream(Body),
}

/// Some bytes of a body, which can be read any number of times.
#[derive(Clone)]
pub(crate) struct Part {
    payload: Payload,
    range: Range<u64>,
}

impl Part {
    pub fn of(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self { range: 0..bytes.len() as u64, payload: Payload::Bytes(bytes) }
    }

    pub fn size(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn read(&self) -> Body {
        self.payload.read(self.range.clone())
    }

    pub fn request_body(&self) -> reqwest::Body {
        match self.read() {
            Body::Bytes(bytes) => bytes.into(),
            Body::Stream(chunks) => reqwest::Body::wrap_stream(chunks),
        }
    }
}

impl Content {
    pub fn into_body(self, size: u64) -> Body {
        match self {
            Self::Payload(payload) => payload.read(0..size),
            Self::Stream(body) => body,
        }
    }

    /// All `size` bytes as one part.
    pub async fn whole(self, size: u64) -> Result<Part> {
        Ok(self.parts(size, size.max(1)).try_next().await?.unwrap_or_else(|| Part::of("")))
    }

    /// Calls `send` with each part and its place from 0, several at once, and gives the results in
    /// order.
    pub async fn send_parts<T, F: Future<Output = Result<T>>>(
        self,
        size: u64,
        part_bytes: u64,
        send: impl Fn(usize, Part) -> F,
    ) -> Result<Vec<T>> {
        let at_once = if matches!(self, Self::Payload(_)) { PARTS_AT_ONCE } else { 1 };
        let parts = self.parts(size, part_bytes).enumerate();
        let sent = parts.map(|(place, part)| part.map(|part| send(place, part)));
        sent.try_buffered(at_once).try_collect().await
    }

    pub fn parts(self, size: u64, part_bytes: u64) -> BoxStream<'static, Result<Part>> {
        let starts = (0..size).step_by(part_bytes as usize);
        let ranges = starts.map(move |start| start..size.min(start + part_bytes));
        match self {
            Self::Payload(payload) => stream::iter(ranges)
                .map(move |range| Ok(Part { payload: payload.clone(), range }))
                .boxed(),
            Self::Stream(body) => {
                let cutter = Cutter { chunks: body.into_stream(), spare: Bytes::new() };
                let parts =
                    stream::try_unfold((cutter, ranges), |(mut cutter, mut ranges)| async move {
                        let Some(range) = ranges.next() else { return Ok(None) };
                        let part = cutter.take((range.end - range.start) as usize).await?;
                        Ok(Some((Part::of(part), (cutter, ranges))))
                    });
                parts.boxed()
            }
        }
    }
}

struct Cutter {
    chunks: ByteStream,
    spare: Bytes,
}

impl Cutter {
    async fn take(&mut self, length: usize) -> Result<Bytes> {
        let mut part = BytesMut::with_capacity(length);
        while part.len() < length {
            if self.spare.is_empty() {
                let next = self.chunks.try_next().await?;
                self.spare = next.ok_or_else(|| unavailable("the body was cut short"))?;
            }
            part.extend_from_slice(&self.spare.split_to(self.spare.len().min(length - part.len())));
        }
        Ok(part.freeze())
    }
}

/// Removes the pieces of an upload that fails or is given up on, in a task of its own.
pub(crate) struct AbortGuard(Option<BoxFuture<'static, ()>>);

impl AbortGuard {
    pub fn new(remove: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(Some(Box::pin(remove)))
    }

    /// From now on the pieces may be in use.
    pub fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for AbortGuard {
    fn drop(&mut self) {
        if let (Some(remove), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(remove);
        }
    }
}
