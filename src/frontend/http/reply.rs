//! Replies and their bodies.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use actix_web::HttpResponse;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::http::StatusCode;
use actix_web::http::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use terrace_tiers::{Body, Error, Head, Label};

use super::output::COPIED_BYTES;
use super::pinned::PinnedBytes;
use super::sealed::{Sealable, SealedCopies};
use crate::engine::{Hit, HitParts, Part};

/// A body in memory above this size counts towards what downloads may hold.
const UNCOUNTED_BYTES: usize = 128 << 10;
/// A range up to this size is copied, so that it does not keep its whole object in memory.
const DETACHED_BYTES: usize = 256 << 10;

/// A reply, and more of its headers.
pub(crate) struct Response {
    pub http: HttpResponse,
    pub lines: HeaderLines,
}

impl From<HttpResponse> for Response {
    fn from(http: HttpResponse) -> Self {
        Self { http, lines: HeaderLines(Vec::new()) }
    }
}

/// Headers as they are sent, which cost a hit much less than a map of them.
pub(crate) struct HeaderLines(Vec<u8>);

impl HeaderLines {
    pub fn new() -> Self {
        Self(Vec::with_capacity(256))
    }

    #[inline]
    pub fn add(&mut self, name: &str, value: &HeaderValue) {
        self.add_unchecked(name, value.as_bytes());
    }

    /// Adds a header, unless its value has a character that no header may.
    pub fn add_stored(&mut self, name: &str, value: &[u8]) {
        if value.iter().all(|&byte| byte >= b' ' && byte != 0x7f || byte == b'\t') {
            self.add_unchecked(name, value);
        }
    }

    pub fn add_content_range(&mut self, part: &Range<u64>, size: u64) {
        for (text, number) in
            [("content-range: bytes ", part.start), ("-", part.end - 1), ("/", size)]
        {
            self.0.extend_from_slice(text.as_bytes());
            self.0.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        }
        self.0.extend_from_slice(b"\r\n");
    }

    /// For a value that the server made up itself, with nothing of a client's or a store's in it.
    #[inline(always)]
    pub fn add_unchecked(&mut self, name: &str, value: &[u8]) {
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b": ");
        self.0.extend_from_slice(value);
        self.0.extend_from_slice(b"\r\n");
    }

    /// Puts the lines before the empty one with which `buffer` ends.
    pub(super) fn append_to_head(&self, buffer: &mut BytesMut) {
        buffer.truncate(buffer.len() - 2);
        buffer.extend_from_slice(&self.0);
        buffer.extend_from_slice(b"\r\n");
    }
}

/// An extension of a reply: its body again, for a connection that can send from files.
pub(super) enum FileSource {
    HitParts(HitParts),
    Memory(Sealable),
}

impl FileSource {
    pub fn into_parts(self, sealed: &SealedCopies) -> Option<HitParts> {
        match self {
            Self::HitParts(parts) => Some(parts),
            Self::Memory(body) => {
                let part = Part::File(sealed.get(&body)?, 0..body.size());
                Some(futures::stream::iter([Ok(part)]).boxed())
            }
        }
    }
}

pub(crate) fn text(body: Bytes) -> HttpResponse {
    HttpResponse::Ok().content_type("text/plain; charset=utf-8").body(body)
}

/// A 200 with the body of `hit`, as `application/octet-stream`, and a header for each of its `labels`.
pub(crate) fn octets(
    Hit { head, body, parts, size_known, .. }: Hit,
    labels: &[(Label, &'static str)],
) -> HttpResponse {
    let mut response = whole(&head, body, parts, size_known);
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    for &(label, name) in labels {
        if let Some(Ok(value)) = head.labels.get(label).map(HeaderValue::from_bytes) {
            headers.insert(HeaderName::from_static(name), value);
        }
    }
    response
}

/// A 200 with all of a hit's body, and no headers.
#[inline]
pub(crate) fn whole(
    head: &Head,
    body: Body,
    parts: Option<HitParts>,
    size_known: bool,
) -> HttpResponse {
    let source = match (parts, &body) {
        (Some(parts), _) => Some(FileSource::HitParts(parts)),
        (None, Body::Bytes(bytes)) => Sealable::of(head, bytes).map(FileSource::Memory),
        (None, Body::Stream(_)) => None,
    };
    with_source(StatusCode::OK, object(body, size_known.then_some(head.size)), source)
}

/// A 206 with the bytes in `range` of a hit that has `size`, and no headers.
pub(crate) fn part(
    body: Body,
    parts: Option<HitParts>,
    range: Range<u64>,
    size: u64,
) -> HttpResponse {
    let length = Some(range.end - range.start);
    let body = match body {
        // The connection copies these at once.
        Body::Bytes(bytes) if bytes.len() <= COPIED_BYTES => object(Body::Bytes(bytes), length),
        Body::Bytes(bytes) if bytes.len() <= DETACHED_BYTES => {
            object(Body::Bytes(Bytes::copy_from_slice(&bytes)), length)
        }
        body => {
            let _pinned = PinnedBytes::of(&body, range.start, size);
            MessageBody::boxed(ObjectBody { _pinned, body, length })
        }
    };
    with_source(StatusCode::PARTIAL_CONTENT, body, parts.map(FileSource::HitParts))
}

#[inline]
fn with_source(status: StatusCode, body: BoxBody, source: Option<FileSource>) -> HttpResponse {
    let mut response = HttpResponse::with_body(status, body);
    if let Some(source) = source {
        response.extensions_mut().insert(source);
    }
    response
}

/// An object's body, declared as `length` bytes, or chunked. An error breaks the connection.
pub(crate) fn object(body: Body, length: Option<u64>) -> BoxBody {
    match body {
        Body::Bytes(bytes)
            if bytes.len() <= UNCOUNTED_BYTES && length == Some(bytes.len() as u64) =>
        {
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
            Body::Bytes(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(std::mem::take(bytes))))
            }
            Body::Stream(chunks) => chunks.poll_next_unpin(context),
        }
    }
}
