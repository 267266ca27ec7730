//! Asking an origin for an object, and making sense of what it says.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use hyper::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, ETAG, HeaderName, HeaderValue, IF_MODIFIED_SINCE, IF_NONE_MATCH,
    LAST_MODIFIED,
};
use hyper::{HeaderMap, Method, StatusCode};
use terrace_tiers::{ByteRange, Head, Key, Label, Labels, Timestamp, Want};

use super::client::Reply;
use super::entry::MAX_SIZE;
use super::freshness::{self, Freshness, NEVER, Stated};
use super::range::{self, Chunks};
use super::{Entry, EntryKind, Fault, FaultKind, Origin, Traffic, block, headers};

/// How often one question is put in another way, because the answer was of no use.
const MAX_REPHRASINGS: usize = 4;
const FIRST_BYTE: Want = Want::Range(ByteRange::Span { start: 0, end: 1 });

/// What an origin says of an object.
pub(crate) enum Answer {
    /// There is none. That may be remembered if the description is storable.
    Missing(Description),
    /// The cached copy is still the object.
    Unchanged(Description),
    /// The headers alone, and the size if it is known: for a HEAD, or a range beyond the end.
    Headers(Description, Option<u64>),
    Content(Content),
}

/// An object's bytes, as they arrive.
pub(crate) struct Content {
    pub description: Description,
    pub size: Option<u64>,
    /// The bytes that come, unless the origin sends the whole object as if it knew no ranges.
    pub range: Option<Range<u64>>,
    pub chunks: Chunks,
}

/// All that an origin says of an object but its size and bytes.
#[derive(Debug, Clone)]
pub(crate) struct Description {
    /// Its headers.
    pub labels: Labels,
    /// What an entry for it says, but for its kind.
    pub entry: Entry,
    /// Whether a copy is allowed, and could ever be served.
    pub is_storable: bool,
    /// Whether it can be fetched in parts that are sure to be of one version.
    pub is_divisible: bool,
}

/// A cached copy, for the origin to confirm.
#[derive(Clone, Copy)]
pub(crate) struct Known<'a> {
    pub(super) entry: &'a Entry,
    pub(super) labels: &'a Labels,
    pub(super) size: u64,
}

/// One question to an origin.
struct Question<'a> {
    key: &'a Key,
    /// When it was put, by the engine's clock and by one that measures the wait.
    asked: Timestamp,
    started: Instant,
    default_ttl: Option<Duration>,
    traffic: &'a Arc<Traffic>,
}

impl Origin {
    /// Asks for `want` of the object, unless it is still the `known` copy. The answer may hold more
    /// than was wanted, and never less. `asked` is the time now.
    pub(crate) async fn ask(
        &self,
        key: &Key,
        want: Want,
        known: Option<Known<'_>>,
        asked: Timestamp,
        default_ttl: Option<Duration>,
        traffic: &Arc<Traffic>,
    ) -> Result<Answer, Fault> {
        let question = Question { key, asked, started: Instant::now(), default_ttl, traffic };
        let known = known.filter(|known| known.entry.has_validator);
        // A 304 need not show a change of metadata, so all of the headers are asked for.
        if let Some(known) = known.filter(|_| self.is_transparent) {
            match self.put(&question, Want::Head, None).await? {
                Answer::Headers(description, size) if known.is_described(&description, size) => {
                    return Ok(Answer::Unchanged(description));
                }
                answer if want == Want::Head => return Ok(answer),
                _ => return self.put(&question, want, None).await,
            }
        }
        self.put(&question, want, known).await
    }

    async fn put(
        &self,
        question: &Question<'_>,
        wanted: Want,
        mut known: Option<Known<'_>>,
    ) -> Result<Answer, Fault> {
        let mut want = wanted;
        let mut needs_body = wanted != Want::Head;
        for _ in 0..=MAX_REPHRASINGS {
            let Some(reply) = self.request(question, want, known).await? else {
                return Ok(Answer::Missing(self.describe_nothing(question)));
            };
            let is_plain = self.address.service().is_none();
            let size = content_length(&reply.headers);
            match (reply.status, want) {
                (StatusCode::NOT_MODIFIED, _) if known.is_some() => {
                    if let Some(known) = known.take().filter(|known| known.is_confirmed(&reply)) {
                        let headers = headers::updated(known.labels, &reply.headers);
                        let mut description = self.describe(question, &reply, &headers)?;
                        description.entry.is_from_range = known.entry.is_from_range;
                        return Ok(Answer::Unchanged(description));
                    }
                }
                (StatusCode::NOT_FOUND | StatusCode::GONE, _) => {
                    return self.missing(question, reply).await;
                }
                (StatusCode::OK, Want::Head) if size.is_some() => {
                    let description = self.describe(question, &reply, &reply.headers)?;
                    return Ok(Answer::Headers(description, size));
                }
                // Some servers know no HEAD, and a signed URL is often good for GET alone.
                (status, Want::Head)
                    if is_plain && matches!(status.as_u16(), 200 | 400 | 403 | 405 | 501) =>
                {
                    want = FIRST_BYTE;
                }
                // Nor does every server ignore a `Range` that it does not know.
                (status, Want::Range(_))
                    if is_plain && matches!(status.as_u16(), 400 | 405 | 406 | 501) =>
                {
                    want = Want::Whole;
                }
                (StatusCode::OK, _) => {
                    let content = self.content(question, reply, size, None)?;
                    return Ok(content.into_answer(needs_body));
                }
                (StatusCode::PARTIAL_CONTENT, Want::Range(_)) => {
                    match range::sent(&reply.headers) {
                        Some((range, size)) if range == want.resolve(size) => {
                            let content = self.content(question, reply, Some(size), Some(range))?;
                            return Ok(content.into_answer(needs_body));
                        }
                        _ => want = Want::Whole,
                    }
                }
                (StatusCode::RANGE_NOT_SATISFIABLE, Want::Range(range)) => {
                    // Only an empty object has no first or last byte.
                    let is_empty = !matches!(range, ByteRange::Span { start: 1.., .. });
                    want = if is_empty { Want::Whole } else { Want::Head };
                    needs_body &= is_empty;
                }
                _ => return Err(self.refused(self.refusal(reply).await)),
            }
        }
        Err(self.fault(FaultKind::Final, "none of its answers fits its question"))
    }

    async fn request(
        &self,
        question: &Question<'_>,
        want: Want,
        known: Option<Known<'_>>,
    ) -> Result<Option<Reply>, Fault> {
        let method = if want == Want::Head { Method::HEAD } else { Method::GET };
        let mut headers = range::header(want);
        headers.extend(known.and_then(|known| known.condition()));
        self.send_retrying(&|| self.locate(question.key), method, &headers, question.traffic).await
    }

    async fn missing(&self, question: &Question<'_>, reply: Reply) -> Result<Answer, Fault> {
        let mut description = self.describe(question, &reply, &reply.headers)?;
        description.labels = Labels::default();
        let is_deleted = reply.headers.contains_key("x-amz-delete-marker");
        // Reading the body also frees the connection for the next request.
        let refusal = self.refusal(reply).await;
        let is_no_key = self.error_code(&refusal).is_none_or(|code| code == "NoSuchKey");
        if is_no_key && !(is_deleted && self.is_transparent) {
            Ok(Answer::Missing(description))
        } else {
            Err(self.refused(refusal))
        }
    }

    fn content(
        &self,
        question: &Question<'_>,
        reply: Reply,
        size: Option<u64>,
        range: Option<Range<u64>>,
    ) -> Result<Content, Fault> {
        let mut description = self.describe(question, &reply, &reply.headers)?;
        description.is_divisible &= size.is_some_and(|size| size <= MAX_SIZE);
        let length = range.as_ref().map(|range| range.end - range.start).or(size);
        let chunks = Chunks::new(self, reply, length, question.traffic);
        Ok(Content { description, size, range, chunks })
    }

    /// `headers` are those of `reply`, or what it makes of stored ones.
    fn describe(
        &self,
        question: &Question<'_>,
        reply: &Reply,
        headers: &HeaderMap,
    ) -> Result<Description, Fault> {
        let now = SystemTime::now();
        let is_missing = reply.status.is_client_error();
        let stated = if self.is_transparent { Stated::default() } else { Stated::of(headers, now) };
        let born = now.checked_sub(stated.age).unwrap_or(now);
        let labels = headers::to_labels(headers, self.is_transparent, born);
        let labels = labels.ok_or_else(|| {
            self.fault(FaultKind::HeadersTooLarge, "its headers are too large to be kept")
        })?;
        let freshness = self.freshness(question, &stated, reply, is_missing);
        let tag = labels.get(Label::ETAG);
        let has_date =
            labels.get(Label::LAST_MODIFIED).is_some() && freshness::has_strong_date(headers, now);
        let has_validator = !is_missing && (tag.is_some() || has_date);
        let is_from_range = reply.status == StatusCode::PARTIAL_CONTENT;
        let has_ranges = is_from_range
            || self.address.service().is_some()
            || headers.get(ACCEPT_RANGES).is_some_and(|unit| unit == "bytes");
        Ok(Description {
            is_storable: !stated.forbids_storing
                && (has_validator || freshness.end() > question.asked),
            is_divisible: has_ranges
                && tag.map_or(has_date, |tag| !tag.starts_with(b"W/"))
                && content_length(headers).is_none_or(|size| size <= MAX_SIZE)
                && block::fit(question.key)
                && !self.is_unsteady(question.key),
            labels,
            entry: Entry {
                kind: if is_missing { EntryKind::Missing } else { EntryKind::Whole },
                freshness,
                stored_at: question.asked,
                source: self.sources[usize::from(freshness::varies(headers))],
                target: reply.target,
                has_validator,
                is_from_range,
            },
        })
    }

    fn describe_nothing(&self, question: &Question<'_>) -> Description {
        let entry = Entry { stored_at: question.asked, ..Entry::blank(EntryKind::Missing) };
        Description { labels: Labels::default(), entry, is_storable: false, is_divisible: false }
    }

    fn freshness(
        &self,
        question: &Question<'_>,
        stated: &Stated,
        reply: &Reply,
        is_missing: bool,
    ) -> Freshness {
        let asked = question.asked;
        // The S3 endpoint promises to show a change within `ttl`, however slow the reply was.
        let start =
            if self.is_transparent { asked } else { asked.after(question.started.elapsed()) };
        let configured =
            self.rules.ttl.or(question.default_ttl).map_or(NEVER, |ttl| start.after(ttl));
        let unstated = match is_missing {
            true => self.rules.missing_ttl.map_or(asked, |ttl| start.after(ttl)),
            false => configured,
        };
        let mut freshness = stated.freshness(asked, unstated, &self.rules);
        // A target may never change while the redirect to it does, as with a link to the latest.
        for (redirect, is_permanent) in &reply.redirects {
            let unstated = if *is_permanent { NEVER } else { configured };
            let own = redirect.freshness(asked, unstated, &self.rules).fresh_until;
            let end = if redirect.forbids_storing { asked } else { own };
            if end < freshness.fresh_until {
                freshness = freshness.ending_at(end);
            }
            if redirect.forbids_storing || redirect.forbids_stale {
                freshness = Freshness::until(freshness.fresh_until);
            }
        }
        if is_missing { Freshness::until(freshness.fresh_until) } else { freshness }
    }
}

impl Content {
    pub(crate) fn is_whole(&self) -> bool {
        self.range.as_ref().is_none_or(|range| range.start == 0 && Some(range.end) == self.size)
    }

    fn into_answer(self, needs_body: bool) -> Answer {
        if needs_body {
            Answer::Content(self)
        } else {
            Answer::Headers(self.description, self.size)
        }
    }
}

impl<'a> Known<'a> {
    /// The copy whose `head` has `entry`.
    pub(crate) fn new(head: &'a Head, entry: &'a Entry) -> Self {
        Self { entry, labels: &head.labels, size: entry.object_size(head) }
    }

    /// Whether a reply that is no 304 is of this very version.
    pub(crate) fn is_described(&self, description: &Description, size: Option<u64>) -> bool {
        let is_same = |label| self.labels.get(label) == description.labels.get(label);
        let validator = self.labels.get(Label::ETAG).map_or(Label::LAST_MODIFIED, |_| Label::ETAG);
        self.entry.has_validator
            && size == Some(self.size)
            && self.entry.target == description.entry.target
            && is_same(validator)
            && is_same(Label::CONTENT_ENCODING)
    }

    fn condition(&self) -> Option<(HeaderName, HeaderValue)> {
        let (name, value) = match self.labels.get(Label::ETAG) {
            Some(tag) => (IF_NONE_MATCH, tag),
            None => (IF_MODIFIED_SINCE, self.labels.get(Label::LAST_MODIFIED)?),
        };
        Some((name, HeaderValue::from_bytes(value).ok()?))
    }

    /// Whether a 304 is about this copy. One for a date also comes for an older file put back.
    fn is_confirmed(&self, reply: &Reply) -> bool {
        let opaque = |tag: &[u8]| tag.strip_prefix(b"W/").unwrap_or(tag).to_vec();
        let (name, ours) = match self.labels.get(Label::ETAG) {
            Some(tag) => (ETAG, Some(tag)),
            None => (LAST_MODIFIED, self.labels.get(Label::LAST_MODIFIED)),
        };
        let theirs = reply.headers.get(name).map(|value| opaque(value.as_bytes()));
        self.entry.target == reply.target && (theirs.is_none() || theirs == ours.map(opaque))
    }
}

pub(super) fn content_length(headers: &HeaderMap) -> Option<u64> {
    let length = headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
    length.filter(|_| !headers.contains_key(hyper::header::TRANSFER_ENCODING))
}
