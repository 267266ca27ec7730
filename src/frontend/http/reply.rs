//! Response bodies.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::{HttpRequest, HttpResponse};
use bytes::Bytes;
use futures::StreamExt;
use terrace_tiers::{Body, Error, Head};

use super::pinned::PinnedBytes;
use super::sendfile::FileSender;
use crate::engine::{Hit, Parts};

/// The server may copy a chunk into its write buffer, so a large body goes in slices.
const CHUNK_BYTES: usize = 128 << 10;
/// A range up to this size is copied, so that it does not keep its whole object in memory.
const COPIED_BYTES: usize = 256 << 10;

pub(crate) fn text(body: Bytes) -> HttpResponse {
    HttpResponse::Ok().content_type("text/plain; charset=utf-8").body(body)
}

/// The whole body of `hit`, in reply to `request`.
pub(crate) fn whole(
    request: &HttpRequest,
    Hit { head, body, parts, size_known, .. }: Hit,
) -> BoxBody {
    let unread = size_known.then(|| from_file(request, &head, &body, parts, head.size)).flatten();
    unread.unwrap_or_else(|| object(body, size_known.then_some(head.size)))
}

/// `length` bytes of a hit, sent from files, if the hit and the connection allow that.
#[inline]
pub(crate) fn from_file(
    request: &HttpRequest,
    head: &Head,
    body: &Body,
    parts: Option<Parts>,
    length: u64,
) -> Option<BoxBody> {
    let sender = FileSender::of(request, length)?;
    match (parts, body) {
        (Some(parts), _) => Some(sender.body(parts, length)),
        (None, Body::Bytes(bytes)) => sender.sealed_body(head, bytes),
        (None, Body::Stream(_)) => None,
    }
}

/// An object's body, declared as `length` bytes, or chunked. An error breaks the connection.
pub(crate) fn object(body: Body, length: Option<u64>) -> BoxBody {
    match body {
        Body::Bytes(bytes) if bytes.len() <= CHUNK_BYTES && length == Some(bytes.len() as u64) => {
            bytes.boxed()
        }
        body => {
            let size = if let Body::Bytes(bytes) = &body { bytes.len() as u64 } else { 0 };
            MessageBody::boxed(ObjectBody {
                _pinned: PinnedBytes::of(&body, 0, size),
                body,
                length,
            })
        }
    }
}

/// The bytes in `range` of an object that has `size`.
pub(crate) fn part(body: Body, range: Range<u64>, size: u64) -> BoxBody {
    let length = Some(range.end - range.start);
    match body {
        Body::Bytes(bytes) if bytes.len() <= COPIED_BYTES => {
            object(Body::Bytes(Bytes::copy_from_slice(&bytes)), length)
        }
        body => {
            let _pinned = PinnedBytes::of(&body, range.start, size);
            MessageBody::boxed(ObjectBody { _pinned, body, length })
        }
    }
}

struct ObjectBody {
    body: Body,
    length: Option<u64>,
    _pinned: PinnedBytes,
}

impl MessageBody for ObjectBody {
    type Error = Error;

    fn size(&self) -> BodySize {
        self.length.map_or(BodySize::Stream, BodySize::Sized)
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Error>>> {
        match &mut self.body {
            Body::Bytes(bytes) => Poll::Ready(
                (!bytes.is_empty()).then(|| Ok(bytes.split_to(bytes.len().min(CHUNK_BYTES)))),
            ),
            Body::Stream(chunks) => loop {
                // An empty chunk would end a chunked reply.
                match chunks.poll_next_unpin(context) {
                    Poll::Ready(Some(Ok(chunk))) if chunk.is_empty() => {}
                    other => break other,
                }
            },
        }
    }
}
