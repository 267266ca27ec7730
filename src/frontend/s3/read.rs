//! GetObject and HeadObject, answered from the cache as the upstream would answer them.

use std::rc::Rc;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::header::{
    ACCEPT_RANGES, CONTENT_RANGE, HeaderMap, HeaderName, HeaderValue, IF_MATCH, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, IF_UNMODIFIED_SINCE, RANGE,
};
use actix_web::http::{Method, StatusCode};
use terrace_tiers::{ByteRange, Head, Label, Want};

use super::error::{Code, Result};
use super::forward::response_of;
use super::metrics::Outcome;
use super::operation::{Kind, significant};
use super::permissions::{cache_key, climbs};
use super::request::S3Request;
use super::server::{Call, Worker};
use crate::engine::{Change, Error, Get, Hit, Lookup, Source};
use crate::frontend::api::headers::{TIER, text};
use crate::frontend::http::reply;
use crate::gateway::Caller;
use crate::origin;

/// The `x-amz-` headers that do not change a reply, or that the cache honours itself.
const UNDERSTOOD: [&str; 7] = [
    "api-version",
    "checksum-mode",
    "content-sha256",
    "date",
    "security-token",
    "te",
    "user-agent",
];

/// A read that the cache can answer exactly.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    range: Option<ByteRange>,
    has_conditions: bool,
    with_checksums: bool,
}

pub(super) fn wanted(Call { request, operation, .. }: &Call) -> Option<Wanted> {
    let is_plain = operation.kind() == Kind::Read
        && significant(request).all(|name| name.starts_with("response-"))
        && !climbs(&request.key);
    is_plain.then_some(())?;
    let mut wanted = Wanted { range: None, has_conditions: false, with_checksums: false };
    for (name, value) in request.headers.iter() {
        match name.as_str() {
            "range" if wanted.range.is_none() => wanted.range = Some(range(value.to_str().ok()?)?),
            // Services differ over the first two, and the third asks for the bucket's CORS rules.
            "range" | "if-range" | "origin" => return None,
            // The C++ SDK, and so pyarrow, sends it in lower case.
            "x-amz-checksum-mode" if value.as_bytes().eq_ignore_ascii_case(b"enabled") => {
                wanted.with_checksums = true;
            }
            "x-amz-checksum-mode" => return None,
            name if name.starts_with("if-") => wanted.has_conditions = true,
            name if name.strip_prefix("x-amz-").is_some_and(|it| !UNDERSTOOD.contains(&it)) => {
                return None;
            }
            _ => {}
        }
    }
    Some(wanted)
}

/// One well-formed range. What a service makes of anything else is its own affair.
fn range(header: &str) -> Option<ByteRange> {
    let number = |digits: &str| digits.parse::<u64>().ok().filter(|_| !digits.starts_with('+'));
    match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", length) => number(length).filter(|&length| length > 0).map(ByteRange::Suffix),
        (first, "") => Some(ByteRange::Span { start: number(first)?, end: u64::MAX }),
        (first, last) => {
            let start = number(first)?;
            let last = number(last).filter(|&last| start <= last)?;
            Some(ByteRange::Span { start, end: last.saturating_add(1) })
        }
    }
}

/// Whether `response` refuses a client that may know of a newer object than the cache does.
pub(super) fn names_another_version(call: &Call, response: &HttpResponse) -> bool {
    response.status() == StatusCode::PRECONDITION_FAILED && call.request.header(&IF_MATCH).is_some()
}

impl Worker {
    /// Puts a failed `If-Match` to the upstream. Listings are never cached, so a client that holds
    /// its reads to a listed ETag would otherwise fail until `ttl` had passed.
    pub async fn confirm(
        self: &Rc<Self>,
        call: Call<'_>,
        body: Payload,
        refusal: HttpResponse,
    ) -> (HttpResponse, Outcome) {
        let key = cache_key(&self.endpoint.key_prefix, &call.request.bucket, &call.request.key);
        let Ok(response) = self.forward(call, body).await else { return (refusal, Outcome::Hit) };
        if let (Ok(key), true) = (key, response.status().is_success()) {
            // If this fails, the copy lasts only as long as it would have.
            let _ = self.gateway.delete(&Caller::TRUSTED, &key, Change::default()).await;
        }
        (response, Outcome::Forwarded)
    }

    /// The reply, or `None` if the upstream must give it after all.
    pub async fn read(
        &self,
        request: &S3Request<'_>,
        wanted: Wanted,
    ) -> Result<Option<(HttpResponse, Outcome)>> {
        let key = cache_key(&self.endpoint.key_prefix, &request.bucket, &request.key)?;
        let want = match request.head.method {
            Method::HEAD => Want::Head,
            _ => wanted.range.map_or(Want::Whole, Want::Range),
        };
        let hit = match self
            .gateway
            .get(&Caller::TRUSTED, &key, Get { want, ..Get::default() })
            .await
        {
            Ok(Lookup::Hit(hit)) => hit,
            // In a cluster it may be the miss of an owner whose config lacks the bucket as yet.
            Ok(Lookup::Miss(failures))
                if failures.is_empty() && self.gateway.cluster().is_err() =>
            {
                let error = Code::NoSuchKey.because("The specified key does not exist.");
                return Ok(Some((error.with("Key", &request.key).into_response(), Outcome::Miss)));
            }
            Err(Error::Refused(refusal)) => {
                return Ok(refused(request, *refusal).map(|response| (response, Outcome::Miss)));
            }
            Err(error @ Error::Origin(_)) => return Err(error.into()),
            // The cache is at fault, or the key's owner is down. Neither need fail a read.
            Ok(Lookup::Miss(_)) | Err(_) => return Ok(None),
        };
        let is_empty_range = hit.head.size == 0 && wanted.range.is_some();
        if is_empty_range || !hit.size_known || origin::headers(&hit.head).is_none() {
            return Ok(None);
        }
        let outcome = if hit.source == Source::Origin { Outcome::Miss } else { Outcome::Hit };
        let tier = self.tier_names.get(&self.gateway, hit.source);
        let mut response = self
            .respond(request, wanted, hit, outcome)
            .unwrap_or_else(|error| error.into_response());
        response.headers_mut().insert(TIER, tier);
        Ok(Some((response, outcome)))
    }

    fn respond(
        &self,
        request: &S3Request<'_>,
        wanted: Wanted,
        Hit { head, body, parts, .. }: Hit,
        outcome: Outcome,
    ) -> Result<HttpResponse> {
        if wanted.has_conditions && is_unchanged(request, &head)? {
            let mut response = HttpResponse::new(StatusCode::NOT_MODIFIED);
            let describes_body = |name: &str| name.starts_with("content-") || is_checksum(name);
            copy_headers(&head, response.headers_mut(), |name| !describes_body(name));
            return Ok(response);
        }
        let size = head.size;
        let part = wanted.range.map_or(Want::Whole, Want::Range).resolve(size);
        let length = part.end - part.start;
        let is_head = request.head.method == Method::HEAD;
        let mut response = match wanted.range {
            None => reply::whole(&head, body, parts, true),
            Some(_) if part.is_empty() => {
                let asked = String::from_utf8_lossy(request.header(&RANGE).unwrap_or_default());
                let error = Code::InvalidRange.because("The requested range is not satisfiable");
                return Err(error.with("RangeRequested", asked).with("ActualObjectSize", size));
            }
            Some(_) => {
                let range = text(&format!("bytes {}-{}/{size}", part.start, part.end - 1));
                let mut response = reply::part(body, parts, part, size);
                response.headers_mut().insert(CONTENT_RANGE, range);
                response
            }
        };
        // The checksums are of the whole object, and a client would check a part against them.
        let with_checksums = wanted.with_checksums && length == size;
        let headers = response.headers_mut();
        copy_headers(&head, headers, |name| with_checksums || !is_checksum(name));
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        for (name, value) in request.parameters.iter() {
            if let Some(header) = name.strip_prefix("response-") {
                let parsed = HeaderName::try_from(header).ok();
                let parsed = parsed.zip(HeaderValue::from_bytes(value.as_bytes()).ok());
                let wrong = || Code::InvalidArgument.because(format!("{name} cannot be a header"));
                let (header, value) = parsed.ok_or_else(wrong)?;
                headers.insert(header, value);
            }
        }
        if !is_head {
            self.endpoint.metrics.count_sent(outcome, length);
        }
        Ok(response)
    }
}

fn is_checksum(name: &str) -> bool {
    name.starts_with("x-amz-checksum-")
}

fn copy_headers(head: &Head, into: &mut HeaderMap, keep: impl Fn(&str) -> bool) {
    let stored = origin::headers(head).into_iter().flatten();
    for (name, value) in stored.filter(|(name, _)| keep(name)) {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_bytes(&value))
        {
            into.append(name, value);
        }
    }
}

/// Judges the conditions in the order of RFC 9110, and says whether they call for a 304.
fn is_unchanged(request: &S3Request<'_>, head: &Head) -> Result<bool> {
    // S3 takes an ETag with or without its quotes.
    fn bare(tag: &[u8]) -> &[u8] {
        let tag = tag.trim_ascii();
        let tag = tag.strip_prefix(b"W/").unwrap_or(tag);
        tag.strip_prefix(b"\"").and_then(|tag| tag.strip_suffix(b"\"")).unwrap_or(tag)
    }
    let etag = head.labels.get(Label::ETAG).map(bare);
    let matches = |name: &HeaderName| {
        let lines = request.headers.get_all(name);
        let mut tags = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b',')).map(bare);
        request.headers.contains_key(name).then(|| tags.any(|it| it == b"*" || Some(it) == etag))
    };
    let date = |text: Option<&[u8]>| httpdate::parse_http_date(str::from_utf8(text?).ok()?).ok();
    let is_newer = |name: &HeaderName| {
        let since = date(request.header(name))?;
        Some(date(head.labels.get(Label::LAST_MODIFIED))? > since)
    };
    let failed = match matches(&IF_MATCH) {
        Some(holds) => (!holds).then_some("If-Match"),
        None => (is_newer(&IF_UNMODIFIED_SINCE) == Some(true)).then_some("If-Unmodified-Since"),
    };
    if let Some(condition) = failed {
        let message = "At least one of the pre-conditions you specified did not hold";
        return Err(Code::PreconditionFailed.because(message).with("Condition", condition));
    }
    Ok(matches(&IF_NONE_MATCH).unwrap_or_else(|| is_newer(&IF_MODIFIED_SINCE) == Some(false)))
}

/// The upstream's refusal of the cache's own request, if it is the one that this request would get.
fn refused(request: &S3Request<'_>, refusal: origin::Refusal) -> Option<HttpResponse> {
    let status = StatusCode::from_u16(refusal.status).ok()?;
    // The cache asks for checksums, which takes a right to decrypt that a plain HEAD does not. And
    // it may have asked with a HEAD, whose refusal has no code.
    let differs = match request.head.method {
        Method::HEAD => status == StatusCode::FORBIDDEN,
        _ => refusal.body.is_empty(),
    };
    let headers = refusal.headers.iter().map(|(name, value)| (name.as_str(), value.as_slice()));
    let body = super::xml::without_credentials(refusal.body.into());
    (!differs).then(|| response_of(status, headers, actix_web::body::BoxBody::new(body)))
}
