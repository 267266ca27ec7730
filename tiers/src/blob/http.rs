//! What the two HTTP stores, S3 and Swift, share.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future};
use parking_lot::Mutex;
use reqwest::{Client, ClientBuilder, Response, StatusCode, redirect};

use super::bucket::Stat;
use crate::net::{http_failure, unavailable};
use crate::{Body, ByteRange, Checksum, Error, ErrorKind, Result, Want};

/// The engine sets the deadlines. This only bounds the sweep's calls.
const READ_TIMEOUT: Duration = Duration::from_secs(300);
const RETRIES: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_REPLY_BYTES: usize = 16 << 20;
const REMEMBERED_FAILURES: usize = 16;

pub(super) fn client() -> ClientBuilder {
    Client::builder().redirect(redirect::Policy::none()).read_timeout(READ_TIMEOUT)
}

pub(super) fn header(response: &Response, name: &str) -> Option<String> {
    Some(String::from_utf8_lossy(response.headers().get(name)?.as_bytes()).into_owned())
}

/// Counts the attempts at one request.
#[derive(Default)]
pub(super) struct Retries(u32);

impl Retries {
    /// Pauses and gives true if `outcome` is worth another attempt: a connection that was closed, a
    /// fault in the server, or throttling, which Swift reports as 498.
    pub async fn again(&mut self, outcome: &Result<Response>) -> bool {
        let is_passing = match outcome {
            Ok(reply) => matches!(reply.status().as_u16(), 408 | 429 | 498 | 500 | 502..=504),
            Err(error) => error.kind() == ErrorKind::Unavailable,
        };
        if !is_passing || self.0 == RETRIES {
            return false;
        }
        let pause = FIRST_PAUSE * (1 << self.0);
        self.0 += 1;
        tokio::time::sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
        true
    }
}

/// The names that lately got a 500. That may be one damaged object or a failing store, so only a
/// name's first 500 counts against the store.
#[derive(Default)]
pub(super) struct FailingNames(Mutex<VecDeque<u64>>);

impl FailingNames {
    /// The error for a reply with `status` to a request about `name`.
    pub fn error(&self, name: &str, status: StatusCode, cause: impl std::fmt::Display) -> Error {
        let is_of_one_key = match status.as_u16() {
            401 | 408 | 429 | 498 => false,
            400..=499 => true,
            500 => self.is_repeat(Checksum::of(name.as_bytes())),
            _ => false,
        };
        if is_of_one_key { unavailable(cause).of_one_key() } else { unavailable(cause) }
    }

    fn is_repeat(&self, hash: u64) -> bool {
        let mut recent = self.0.lock();
        let is_repeat = recent.contains(&hash);
        if !is_repeat {
            recent.push_front(hash);
            recent.truncate(REMEMBERED_FAILURES);
        }
        is_repeat
    }
}

/// The body of a listing or an error.
pub(super) async fn small_body(mut response: Response) -> Result<Bytes> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(http_failure)? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_REPLY_BYTES {
            return Err(unavailable("the store's reply is over 16 MiB, and is no object"));
        }
    }
    Ok(body.into())
}

/// Whether `want` asks for no byte of any body, so that a HEAD will do.
pub(super) fn needs_no_body(want: Want) -> bool {
    want.resolve(u64::MAX).is_empty()
}

/// The `Range` header for `want`. Stores refuse numbers that do not fit a signed integer.
pub(super) fn range_header(want: Want) -> Option<String> {
    const LARGEST: u64 = 1 << 53;
    match want {
        _ if needs_no_body(want) => None,
        Want::Range(ByteRange::Suffix(length)) if length < LARGEST => {
            Some(format!("bytes=-{length}"))
        }
        Want::Range(ByteRange::Span { start, end }) if end < LARGEST => {
            Some(format!("bytes={start}-{}", end - 1))
        }
        Want::Range(ByteRange::Span { start, .. }) => {
            Some(format!("bytes={}-", start.min(LARGEST)))
        }
        _ => None,
    }
}

/// The first byte in a reply and the size of the whole object, unless the reply does not say.
pub(super) fn extent(response: &Response) -> Option<(u64, u64)> {
    if response.status() != StatusCode::PARTIAL_CONTENT {
        return Some((0, header(response, "content-length")?.parse().ok()?));
    }
    let range = header(response, "content-range")?;
    let (span, size) = range.strip_prefix("bytes ")?.split_once('/')?;
    Some((span.split_once('-')?.0.parse().ok()?, size.parse().ok()?))
}

/// What standard headers say of the object, and the bytes that `want` names. A store may ignore a
/// range, so they are cut out of whatever it sends.
pub(super) fn object(
    response: Response,
    (first, size): (u64, u64),
    want: Want,
) -> Result<(Stat, Body)> {
    let tag = header(&response, "etag");
    let stat = Stat {
        size,
        // Swift leaves out the quotes.
        etag: tag
            .as_ref()
            .map(|tag| if tag.ends_with('"') { tag.clone() } else { format!("\"{tag}\"") }),
        tag,
        last_modified: header(&response, "last-modified"),
        content_type: header(&response, "content-type"),
        content_encoding: header(&response, "content-encoding"),
        ..Stat::default()
    };
    let wanted = want.resolve(size);
    if wanted.is_empty() {
        return Ok((stat, Body::Bytes(Bytes::new())));
    } else if first > wanted.start {
        return Err(unavailable("the store sent another range than was asked for").of_one_key());
    }
    let chunks = response.bytes_stream().map_err(http_failure);
    let chunks = chunks.scan(first, move |at, chunk| {
        let is_done = *at >= wanted.end;
        future::ready((!is_done).then(|| chunk.map(|chunk| overlap(chunk, at, &wanted))))
    });
    Ok((stat, Body::Stream(chunks.try_filter(|chunk| future::ready(!chunk.is_empty())).boxed())))
}

/// The part of `chunk`, which starts `at`, that lies in `wanted`. It moves `at` past the chunk.
fn overlap(chunk: Bytes, at: &mut u64, wanted: &Range<u64>) -> Bytes {
    let start = *at;
    *at = start.saturating_add(chunk.len() as u64);
    let offset = |position: u64| (position.clamp(start, *at) - start) as usize;
    chunk.slice(offset(wanted.start)..offset(wanted.end))
}
