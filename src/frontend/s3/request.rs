//! What a request names: its bucket, key and parameters.
//!
//! Each is decoded once, here. The upstream is sent a new encoding of the result and never the
//! client's own spelling, so that it acts on exactly what was checked.

use std::borrow::Cow;

use actix_web::dev::RequestHead;
use actix_web::http::header::{HOST, HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use terrace_tiers::s3::sigv4::{encode_component, encode_path};

use super::error::{Code, Result};
use crate::access::Access;

pub(super) const COPY_SOURCE: HeaderName = HeaderName::from_static("x-amz-copy-source");
pub(super) const CONTENT_SHA256: HeaderName = HeaderName::from_static("x-amz-content-sha256");

const MAX_KEY_BYTES: usize = 1024;
const MAX_PARAMETERS: usize = 128;
/// The parameters of a presigned URL, in version 4 and then in version 2.
const SIGNATURE_PARAMETERS: [&str; 10] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Security-Token",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
    "AWSAccessKeyId",
    "Expires",
    "Signature",
];

/// Decoded parameters, with no name twice.
#[derive(Default)]
pub(super) struct Parameters<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl Parameters<'_> {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(found, _)| *found == name).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_ref(), value.as_ref()))
    }

    pub fn encode(&self) -> String {
        let pairs = self.iter().map(|(name, value)| match encode_component(name.as_bytes()) {
            name if value.is_empty() && name != "prefix" && name != "delimiter" => name,
            name => format!("{name}={}", encode_component(value.as_bytes())),
        });
        pairs.collect::<Vec<_>>().join("&")
    }
}

pub(super) struct S3Request<'a> {
    /// As it was sent, which is what a signature covers.
    pub head: &'a RequestHead,
    /// Empty for a call to the service itself.
    pub bucket: Cow<'a, str>,
    /// Empty for a call to a bucket.
    pub key: Cow<'a, str>,
    /// Those that belong to the call.
    pub parameters: Parameters<'a>,
    /// Those that belong to a presigned URL.
    pub signature: Parameters<'a>,
    /// With the `x-amz-*` parameters among them, since S3 reads those as headers.
    pub headers: Cow<'a, HeaderMap>,
}

impl<'a> S3Request<'a> {
    pub fn parse(head: &'a RequestHead, access: &Access) -> Result<Self> {
        let no_path = || Code::InvalidURI.because("the path must start with /");
        let path = head.uri.path().strip_prefix('/').ok_or_else(no_path)?;
        let host = head.headers.get(HOST).and_then(|host| host.to_str().ok());
        let (bucket, key) = match host.and_then(|host| access.subdomain(host)) {
            Some(bucket) => (Cow::Owned(bucket), decode(path)?),
            None => {
                let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
                (decode(bucket)?, decode(key)?)
            }
        };
        if !bucket.is_empty() || !path.is_empty() {
            check_names(&bucket, &key)?;
        }
        let mut request = Self {
            head,
            bucket,
            key,
            parameters: Parameters::default(),
            signature: Parameters::default(),
            headers: Cow::Borrowed(&head.headers),
        };
        let pairs = head.uri.query().unwrap_or_default().split('&').filter(|it| !it.is_empty());
        for (count, pair) in pairs.enumerate() {
            if count == MAX_PARAMETERS {
                let message = format!("a request may have {MAX_PARAMETERS} parameters at most");
                return Err(Code::InvalidArgument.because(message));
            }
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            request.add_parameter(decode_parameter(name)?, decode_parameter(value)?)?;
        }
        Ok(request)
    }

    fn add_parameter(&mut self, name: Cow<'a, str>, value: Cow<'a, str>) -> Result<()> {
        let wrong = |fault| Code::InvalidArgument.because(format!("the parameter {name} {fault}"));
        let is_header = name.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("x-amz-"));
        let list = if SIGNATURE_PARAMETERS.iter().any(|known| known.eq_ignore_ascii_case(&name)) {
            &mut self.signature
        } else if is_header && !is_presigned_checksum(&name) {
            let header = HeaderName::from_bytes(name.as_bytes()).ok();
            let header = header.zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (header, value) = header.ok_or_else(|| wrong("cannot be a header"))?;
            let sent = self.headers.to_mut().insert(header, value.clone());
            let agrees = sent.into_iter().all(|sent| sent == value);
            return if agrees { Ok(()) } else { Err(wrong("differs from its header")) };
        } else {
            &mut self.parameters
        };
        if list.get(&name).is_some() {
            return Err(wrong("is given twice"));
        }
        list.0.push((name, value));
        Ok(())
    }

    pub fn header(&self, name: &HeaderName) -> Option<&[u8]> {
        self.headers.get(name).map(HeaderValue::as_bytes)
    }

    pub fn copy_source(&self) -> Result<Option<CopySource>> {
        let mut values = self.headers.get_all(COPY_SOURCE);
        let Some(value) = values.next() else { return Ok(None) };
        let text = str::from_utf8(value.as_bytes()).ok().filter(|_| values.next().is_none());
        let wrong = "x-amz-copy-source must be one BUCKET/KEY, with ?versionId=ID if wanted";
        text.and_then(CopySource::parse)
            .map(Some)
            .ok_or_else(|| Code::InvalidArgument.because(wrong))
    }
}

/// SDKs put the checksum of an empty body into URLs that are presigned for any body. So these stay
/// in the query, for the upstream to treat as it would without Terrace.
pub(super) fn is_presigned_checksum(name: &str) -> bool {
    let algorithm = name.strip_prefix("x-amz-checksum-");
    name == "x-amz-sdk-checksum-algorithm"
        || algorithm.is_some_and(|it| !matches!(it, "mode" | "algorithm" | "type"))
}

/// The object that a copy reads.
pub(super) struct CopySource {
    pub bucket: String,
    pub key: String,
    version: Option<String>,
}

impl CopySource {
    fn parse(text: &str) -> Option<Self> {
        let (path, version) = match text.split_once('?') {
            Some((path, query)) => (path, Some(decode(query.strip_prefix("versionId=")?).ok()?)),
            None => (text, None),
        };
        // AWS reads a `+` here as a space, and callers that encode the header themselves rely on it.
        let path = decode_parameter(path).ok()?;
        let (bucket, key) = path.strip_prefix('/').unwrap_or(&path).split_once('/')?;
        let is_sound = !key.is_empty() && check_names(bucket, key).is_ok();
        is_sound.then(|| Self {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            version: version.map(Cow::into_owned),
        })
    }

    pub fn encode(&self) -> String {
        let path = format!("{}/{}", self.bucket, encode_path(self.key.as_bytes()));
        match &self.version {
            Some(version) => format!("{path}?versionId={}", encode_component(version.as_bytes())),
            None => path,
        }
    }
}

/// Wider than AWS's rule, for old buckets and other services. It leaves out ARNs, and whatever
/// could be read as part of a path.
pub(super) fn is_bucket_name(name: &str) -> bool {
    name.len() <= 255
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

pub(super) fn check_names(bucket: &str, key: &str) -> Result<()> {
    if !is_bucket_name(bucket) {
        let rule = "a bucket's name has letters, digits, dots, hyphens and underscores";
        return Err(Code::InvalidBucketName.because(rule).with("BucketName", bucket));
    }
    if key.len() > MAX_KEY_BYTES {
        return Err(
            Code::KeyTooLongError.because(format!("a key has {MAX_KEY_BYTES} bytes at most"))
        );
    }
    Ok(())
}

fn decode(encoded: &str) -> Result<Cow<'_, str>> {
    let is_escape = |rest: &str| {
        rest.as_bytes().get(..2).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
    };
    if !encoded.split('%').skip(1).all(is_escape) {
        return Err(Code::InvalidURI.because("a % in the URL starts no escape; write it as %25"));
    }
    let decoded = percent_decode_str(encoded).decode_utf8();
    decoded.map_err(|_| Code::InvalidURI.because("the URL is not UTF-8 once it is decoded"))
}

fn decode_parameter(encoded: &str) -> Result<Cow<'_, str>> {
    if encoded.contains('+') {
        return Ok(decode(&encoded.replace('+', " "))?.into_owned().into());
    }
    decode(encoded)
}
