//! Reading bodies, and ranges of one version of an object.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{
    CONTENT_ENCODING, CONTENT_RANGE, ETAG, HeaderValue, IF_MATCH, IF_UNMODIFIED_SINCE,
    LAST_MODIFIED, RANGE,
};
use hyper::{HeaderMap, Method, StatusCode};
use terrace_tiers::{ByteRange, ByteStream, Key, Label, Labels, Want};
use tokio::sync::OwnedSemaphorePermit;

use super::answer::content_length;
use super::client::Reply;
use super::retry::{ATTEMPTS, back_off};
use super::{Fault, FaultKind, Known, Origin, Traffic};
use crate::net::outbound::root_cause;

/// A body from S3 is asked for again once it has paused for so many times a slow request's wait.
const PAUSE_IN_PATIENCES: u32 = 4;

/// The `Range` header for `want`, if it needs one.
pub(super) fn header(want: Want) -> HeaderMap {
    let value = match want {
        Want::Whole | Want::Head => return HeaderMap::new(),
        Want::Range(ByteRange::Suffix(length)) => format!("bytes=-{length}"),
        Want::Range(ByteRange::Span { start, end }) if end > i64::MAX as u64 => {
            format!("bytes={}-", start.min(i64::MAX as u64))
        }
        Want::Range(ByteRange::Span { start, end }) => {
            format!("bytes={start}-{}", end.saturating_sub(1).max(start))
        }
    };
    HeaderValue::try_from(value).into_iter().map(|value| (RANGE, value)).collect()
}

/// The bytes in a 206 and the size of their object, if its headers agree with one another.
pub(super) fn sent(headers: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let (range, size) = headers.get(CONTENT_RANGE)?.to_str().ok()?.split_once('/')?;
    let (first, last) = range.strip_prefix("bytes ")?.trim().split_once('-')?;
    let range = first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?;
    let size = size.trim().parse().ok()?;
    let is_sound = !range.is_empty()
        && range.end <= size
        && content_length(headers).is_none_or(|length| length == range.end - range.start);
    is_sound.then_some((range, size))
}

/// The body of one reply. It fails unless it has the length that was announced.
pub(crate) struct Chunks {
    body: Incoming,
    left: Option<u64>,
    origin: String,
    timeout: Duration,
    traffic: Arc<Traffic>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Chunks {
    pub(super) fn new(
        origin: &Origin,
        reply: Reply,
        length: Option<u64>,
        traffic: &Arc<Traffic>,
    ) -> Self {
        Self {
            body: reply.body,
            left: length,
            origin: origin.name().to_owned(),
            timeout: origin.client.timeout,
            traffic: Arc::clone(traffic),
            permit: reply.permit,
        }
    }

    /// The next chunk. The last is given only once the body is known to end with it.
    async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        if self.left == Some(0) {
            return Ok(None);
        }
        let chunk = self.receive().await?;
        let Some(left) = self.left else { return Ok(chunk) };
        let Some(chunk) = chunk else {
            return Err(Fault::new(FaultKind::Outage, &self.origin, "its reply was cut short"));
        };
        self.left = left.checked_sub(chunk.len() as u64);
        if self.left.is_none() || self.left == Some(0) && self.receive().await?.is_some() {
            self.left = Some(0);
            return Err(Fault::new(
                FaultKind::Final,
                &self.origin,
                "it sent more than it announced",
            ));
        }
        Ok(Some(chunk))
    }

    async fn receive(&mut self) -> Result<Option<Bytes>, Fault> {
        loop {
            let frame = tokio::time::timeout(self.timeout, self.body.frame()).await;
            let frame = frame.map_err(|_| Fault::timeout(&self.origin, self.timeout))?;
            let frame = frame.transpose().map_err(|error| {
                let cause = format!("its reply was cut short: {}", root_cause(&error));
                Fault::new(FaultKind::Outage, &self.origin, cause)
            })?;
            let Some(frame) = frame else { return Ok(None) };
            if let Some(chunk) = frame.into_data().ok().filter(|chunk| !chunk.is_empty()) {
                self.traffic.fetched_bytes.add(chunk.len() as u64);
                return Ok(Some(chunk));
            }
        }
    }

    /// For a reader that takes the bytes as fast as they come.
    pub(crate) fn into_stream(self) -> ByteStream {
        let next =
            |mut chunks: Self| async move { Ok(chunks.next().await?.map(|chunk| (chunk, chunks))) };
        stream::try_unfold(self, next).map_err(|fault: Fault| fault.cause).boxed()
    }

    /// For a client, which must not keep other requests waiting however slowly it reads.
    pub(crate) fn into_client_stream(mut self) -> ByteStream {
        self.permit = None;
        self.into_stream()
    }
}

/// One version of an object at its origin, of which any range can be read.
pub(crate) struct Pinned {
    origin: Arc<Origin>,
    key: Key,
    size: u64,
    /// Its headers, with the validator.
    labels: Labels,
    /// See [`Entry::target`](super::Entry::target).
    target: u64,
    traffic: Arc<Traffic>,
}

/// A range of a [`Pinned`] object on its way. If a reply breaks off, the rest is asked for again.
pub(crate) struct RangeReader<'a> {
    object: &'a Pinned,
    rest: Range<u64>,
    chunks: Option<Chunks>,
    attempt: u32,
}

impl Pinned {
    pub(crate) fn new(
        origin: &Arc<Origin>,
        key: &Key,
        version: Known<'_>,
        traffic: Arc<Traffic>,
    ) -> Self {
        Self {
            origin: Arc::clone(origin),
            key: key.clone(),
            size: version.size,
            labels: version.labels.clone(),
            target: version.entry.target,
            traffic,
        }
    }

    /// Reads `range`. `chunks` is a reply of this version that starts there, if one has begun.
    pub(crate) fn read(&self, range: Range<u64>, chunks: Option<Chunks>) -> RangeReader<'_> {
        RangeReader { object: self, rest: range, chunks, attempt: 1 }
    }

    /// The request is conditional, and since not every server heeds that, the reply is checked too.
    async fn request(&self, range: Range<u64>) -> Result<Chunks, Fault> {
        let origin = &self.origin;
        let changed = |cause: &str| origin.fault(FaultKind::Changed, cause);
        let (condition, name, validator) = match self.labels.get(Label::ETAG) {
            Some(tag) => (IF_MATCH, ETAG, Some(tag)),
            None => (IF_UNMODIFIED_SINCE, LAST_MODIFIED, self.labels.get(Label::LAST_MODIFIED)),
        };
        let validator = validator.and_then(|value| HeaderValue::from_bytes(value).ok());
        let validator = validator.ok_or_else(|| changed("the object has no validator"))?;
        let mut headers =
            header(Want::Range(ByteRange::Span { start: range.start, end: range.end }));
        headers.insert(condition, validator.clone());

        let reply =
            origin.send(&|| origin.locate(&self.key), Method::GET, &headers, &self.traffic).await?;
        let reply = reply.ok_or_else(|| changed("the object is gone"))?;
        match reply.status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => {}
            StatusCode::NOT_FOUND | StatusCode::GONE => return Err(changed("the object is gone")),
            StatusCode::PRECONDITION_FAILED | StatusCode::RANGE_NOT_SATISFIABLE => {
                return Err(changed("the object changed while it was read"));
            }
            _ => return Err(origin.refused(origin.refusal(reply).await)),
        }
        let coding = reply.headers.get(CONTENT_ENCODING).map(HeaderValue::as_bytes);
        if reply.headers.get(name) != Some(&validator)
            || reply.target != self.target
            || coding != self.labels.get(Label::CONTENT_ENCODING)
        {
            return Err(changed("the object changed while it was read"));
        }
        let sent = match reply.status {
            StatusCode::OK => content_length(&reply.headers).map(|size| (0..size, size)),
            _ => sent(&reply.headers),
        };
        match sent {
            Some((_, size)) if size != self.size => Err(changed("the object's size changed")),
            Some((sent, _)) if sent == range => {
                Ok(Chunks::new(origin, reply, Some(range.end - range.start), &self.traffic))
            }
            _ => Err(changed("it did not send the range that was asked for")),
        }
    }
}

impl RangeReader<'_> {
    /// The next chunk of the range, or `None` at its end.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        while !self.rest.is_empty() {
            match self.receive().await {
                Ok(mut chunk) => {
                    // A reply that was begun for the whole object goes on beyond the range.
                    chunk.truncate(
                        (self.rest.end - self.rest.start).min(chunk.len() as u64) as usize
                    );
                    self.rest.start += chunk.len() as u64;
                    return Ok(Some(chunk));
                }
                Err(fault) if fault.may_pass() && self.attempt < ATTEMPTS => {
                    self.chunks = None;
                    back_off(self.attempt).await;
                    self.attempt += 1;
                }
                Err(fault) => return Err(fault),
            }
        }
        Ok(None)
    }

    async fn receive(&mut self) -> Result<Bytes, Fault> {
        let origin = &self.object.origin;
        let chunks = match &mut self.chunks {
            Some(chunks) => chunks,
            None => self.chunks.insert(self.object.request(self.rest.clone()).await?),
        };
        let cut_short = |cause| origin.fault(FaultKind::Outage, cause);
        let pause = origin.client.latency.patience() * PAUSE_IN_PATIENCES;
        let chunk = if origin.address.service().is_some() && self.attempt == 1 {
            let chunk = tokio::time::timeout(pause, chunks.next()).await;
            chunk.map_err(|_| cut_short("its reply paused"))??
        } else {
            chunks.next().await?
        };
        chunk.ok_or_else(|| cut_short("its reply was cut short"))
    }
}

#[cfg(test)]
mod tests {
    use hyper::header::CONTENT_LENGTH;

    use super::*;

    #[test]
    fn a_content_range_must_be_sound() {
        let parse = |range: &str, length: u64| {
            let headers =
                [(CONTENT_RANGE, range.parse().unwrap()), (CONTENT_LENGTH, length.into())];
            sent(&headers.into_iter().collect())
        };
        assert_eq!(parse("bytes 5-9/10", 5), Some((5..10, 10)));
        assert_eq!(parse("bytes 5-9/10", 4), None);
        for range in ["bytes 5-9/*", "bytes 5-9/9", "bytes 9-5/10", "bytes */10", "lines 5-9/10"] {
            assert_eq!(parse(range, 5), None, "{range}");
        }
        assert_eq!(parse(&format!("bytes 0-{0}/{0}", u64::MAX), 5), None);
    }
}
