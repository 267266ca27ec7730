//! What of a request goes to the upstream.

use std::time::Duration;

use hyper::Method;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use terrace_tiers::s3::sigv4::UNSIGNED_PAYLOAD;

use super::checksum::Checksum;
use super::chunked::Encoder;
use super::error::{Code, Result};
use super::request::{COPY_SOURCE, S3Request};
use super::upload::{AWS_CHUNKED, DECODED_LENGTH, TRAILER, UNSIGNED_CHUNKS, Upload, codings};

/// The headers that go upstream, beside `x-amz-*`. Any other could be a service's own way to name
/// a second object, as Swift's `X-Copy-From` is.
const FORWARDED: [&str; 17] = [
    "accept",
    "access-control-request-headers",
    "access-control-request-method",
    "cache-control",
    "content-disposition",
    "content-language",
    "content-md5",
    "content-type",
    "expires",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "origin",
    "range",
    "user-agent",
];
/// Those of the client's own signature and framing.
const REPLACED: [&str; 6] = [
    "x-amz-content-sha256",
    "x-amz-copy-source",
    "x-amz-date",
    "x-amz-security-token",
    DECODED_LENGTH,
    TRAILER,
];

/// A call, as it will be sent.
pub(super) struct Outgoing {
    pub method: Method,
    pub bucket: String,
    pub key: String,
    pub query: String,
    pub headers: HeaderMap,
    /// The longest wait for the reply, and for each piece of it.
    pub patience: Duration,
}

impl Outgoing {
    pub fn new(request: &S3Request, patience: Duration) -> Result<Self> {
        let method = Method::from_bytes(request.head.method.as_str().as_bytes());
        let mut outgoing = Self {
            method: method.map_err(|cause| Code::InvalidRequest.because(cause))?,
            bucket: request.bucket.to_string(),
            key: request.key.to_string(),
            query: request.parameters.encode(),
            headers: HeaderMap::new(),
            patience,
        };
        for (name, value) in request.headers.iter() {
            let name = name.as_str();
            if FORWARDED.contains(&name) || name.starts_with("x-amz-") && !REPLACED.contains(&name)
            {
                outgoing.add(name, value.as_bytes())?;
            }
        }
        if let Some(source) = request.copy_source()? {
            outgoing.add(COPY_SOURCE.as_str(), source.encode().as_bytes())?;
        }
        let sent = request.header(&actix_web::http::header::CONTENT_ENCODING).unwrap_or_default();
        let kept = codings(&request.headers).collect::<Vec<_>>().join(&b',');
        let is_same = sent.iter().filter(|byte| **byte != b' ').eq(&kept);
        if !kept.is_empty() {
            outgoing.add("content-encoding", if is_same { sent } else { &kept })?;
        }
        outgoing.add("accept-encoding", b"identity")?;
        Ok(outgoing)
    }

    pub fn add(&mut self, name: &str, value: &[u8]) -> Result<()> {
        append(&mut self.headers, name, value)
    }
}

fn append(headers: &mut HeaderMap, name: &str, value: &[u8]) -> Result<()> {
    let header = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value).ok());
    let wrong = || Code::InvalidArgument.because(format!("the header {name} cannot be sent on"));
    header.map(|(name, value)| headers.append(name, value)).map(drop).ok_or_else(wrong)
}

pub(super) fn trailer_line(checksum: &Checksum) -> String {
    format!("{}:{}", checksum.header, checksum.text())
}

/// The headers of a streamed request, and the hash to sign it with.
pub(super) fn streamed_headers(
    outgoing: &Outgoing,
    upload: &Upload,
    with_trailer: bool,
) -> Result<(HeaderMap, String)> {
    let check = &upload.check;
    let length = check.length.unwrap_or_default();
    let mut headers = outgoing.headers.clone();
    headers.insert(header::EXPECT, HeaderValue::from_static("100-continue"));
    let Some(trailer) = check.trailer.as_ref().filter(|_| with_trailer) else {
        if check.trailer.is_some() {
            headers.remove("x-amz-sdk-checksum-algorithm");
        }
        headers.insert(header::CONTENT_LENGTH, length.into());
        return Ok((headers, check.stated_sha256().unwrap_or(UNSIGNED_PAYLOAD).to_owned()));
    };
    let encoded_length = Encoder::encoded_length(length, &trailer_line(trailer));
    headers.insert(header::CONTENT_LENGTH, encoded_length.into());
    headers.insert(DECODED_LENGTH, length.into());
    headers.insert(TRAILER, HeaderValue::from_static(trailer.header));
    // It announces the framing, so a request that goes unsigned needs it too.
    headers.insert("x-amz-content-sha256", HeaderValue::from_static(UNSIGNED_CHUNKS));
    let own = headers.remove(header::CONTENT_ENCODING);
    let all = own.iter().map(HeaderValue::as_bytes).chain([AWS_CHUNKED.as_bytes()]);
    append(&mut headers, "content-encoding", &all.collect::<Vec<_>>().join(&b','))?;
    Ok((headers, UNSIGNED_CHUNKS.to_owned()))
}
