//! Verifying Signature Version 4, in a header or a presigned URL.

use std::cell::RefCell;
use std::rc::Rc;

use actix_web::http::header::{AUTHORIZATION, DATE, HeaderName};
use chrono::{DateTime, NaiveDate};
use foldhash::HashMap;
use percent_encoding::percent_decode_str;
use subtle::ConstantTimeEq;
use terrace_tiers::s3::sigv4::{
    ALGORITHM, SigningKey, UNSIGNED_PAYLOAD, canonical_request, encode_path,
};

use super::error::{Code, Result, S3Error};
use super::request::{CONTENT_SHA256, S3Request};
use crate::access::{Access, KeyPair};

const AMZ_DATE: HeaderName = HeaderName::from_static("x-amz-date");
const MAX_SKEW_SECONDS: i64 = 15 * 60;
const MAX_EXPIRY_SECONDS: i64 = 7 * 24 * 3600;
const MAX_DERIVED_KEYS: usize = 1024;

thread_local! {
    /// By credential scope. Deriving a key costs several times as much as checking a signature.
    static DERIVED: RefCell<HashMap<String, (KeyPair, Rc<SigningKey>)>> = RefCell::default();
}

/// What a request says of its signature.
struct Claim<'a> {
    /// `ID/DAY/REGION/s3/aws4_request`.
    credential: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
    /// How long a presigned URL lasts.
    expiry_seconds: Option<i64>,
}

/// Checks the signatures within an `aws-chunked` body, each of which follows on from the last.
pub(super) struct ChunkSigner {
    key: Rc<SigningKey>,
    timestamp: String,
    previous: String,
}

impl ChunkSigner {
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn new(key: SigningKey, timestamp: &str, seed: &str) -> Self {
        Self { key: Rc::new(key), timestamp: timestamp.into(), previous: seed.into() }
    }

    pub fn check_chunk(&mut self, sha256: &str, sent: &str) -> Result<()> {
        self.advance(self.key.sign_chunk(&self.timestamp, &self.previous, sha256), sent)
    }

    pub fn check_trailer(&mut self, sha256: &str, sent: &str) -> Result<()> {
        self.advance(self.key.sign_trailer(&self.timestamp, &self.previous, sha256), sent)
    }

    fn advance(&mut self, expected: String, sent: &str) -> Result<()> {
        self.previous = expected;
        if is_same(&self.previous, sent) { Ok(()) } else { Err(mismatch("a chunk of the body")) }
    }
}

fn is_same(expected: &str, sent: &str) -> bool {
    expected.as_bytes().ct_eq(sent.as_bytes()).into()
}

fn mismatch(part: &str) -> S3Error {
    let message = format!("the signature of {part} is wrong; check the secret key");
    Code::SignatureDoesNotMatch.because(message)
}

/// The key pair that signed `request`, and what checks its body if that is signed in chunks.
pub(super) fn verify<'a>(
    request: &S3Request,
    access: &'a Access,
    now_seconds: i64,
) -> Result<(&'a KeyPair, Option<ChunkSigner>)> {
    let claim = Claim::of(request)?;
    let reformatted;
    let timestamp = match claim.expiry_seconds {
        Some(_) => request.signature.get("X-Amz-Date"),
        None if request.head.headers.contains_key(AMZ_DATE) => text(request, &AMZ_DATE),
        None => {
            reformatted = text(request, &DATE).map(from_http_date);
            reformatted.as_deref()
        }
    };
    let timestamp = claim.check_time(timestamp, now_seconds)?;
    let (id, region) = claim.scope(timestamp)?;
    let unknown = || Code::InvalidAccessKeyId.because("no [[access.token]] has this `id`");
    let pair = access.key_pair(id).ok_or_else(unknown)?;

    let payload_hash = match (text(request, &CONTENT_SHA256), claim.expiry_seconds) {
        (Some(hash), _) => hash,
        (None, Some(_)) => UNSIGNED_PAYLOAD,
        (None, None) => {
            return Err(Code::InvalidRequest.because("the header x-amz-content-sha256 is missing"));
        }
    };
    let headers = claim.signed_headers(request)?;
    let known = DERIVED.with_borrow(|keys| {
        let entry = keys.get(claim.credential).filter(|(derived_from, _)| derived_from == pair);
        entry.map(|(_, key)| Rc::clone(key))
    });
    let is_known = known.is_some();
    let key =
        known.unwrap_or_else(|| Rc::new(SigningKey::new(pair.secret(), timestamp, region, "s3")));

    let method = request.head.method.as_str();
    let query = request.head.uri.query().unwrap_or_default();
    let fits = |path: &str| {
        let canonical = canonical_request(method, path, query, &headers, payload_hash);
        is_same(&key.sign_request(timestamp, &canonical), claim.signature)
    };
    // Some clients sign the path as they send it, and others its canonical encoding.
    let path = request.head.uri.path();
    if !fits(path) && !fits(&encode_path(&percent_decode_str(path).collect::<Vec<_>>())) {
        return Err(mismatch("the request"));
    }
    if !is_known {
        DERIVED.with_borrow_mut(|keys| {
            if keys.len() >= MAX_DERIVED_KEYS {
                keys.clear();
            }
            keys.insert(claim.credential.to_owned(), (pair.clone(), Rc::clone(&key)));
        });
    }
    let chunks = payload_hash.starts_with("STREAMING-AWS4").then(|| ChunkSigner {
        key,
        timestamp: timestamp.to_owned(),
        previous: claim.signature.to_owned(),
    });
    Ok((pair, chunks))
}

fn text<'a>(request: &'a S3Request, name: &HeaderName) -> Option<&'a str> {
    str::from_utf8(request.header(name)?).ok()
}

impl<'a> Claim<'a> {
    fn of(request: &'a S3Request) -> Result<Self> {
        let is_presigned = request.signature.get("X-Amz-Algorithm").is_some();
        match text(request, &AUTHORIZATION) {
            Some(_) if is_presigned => Err(Code::InvalidArgument
                .because("the request is signed both in a header and in its URL")),
            Some(header) => Self::of_header(header),
            None if is_presigned => Self::of_query(request),
            None if request.signature.get("Signature").is_some() => Err(unsupported()),
            None => Err(Code::AccessDenied
                .because("sign the request with the `id` and `secret` of an [[access.token]]")),
        }
    }

    fn of_header(header: &'a str) -> Result<Self> {
        let fields = header.strip_prefix(ALGORITHM).and_then(|rest| rest.strip_prefix(' '));
        let mut claim =
            Self { credential: "", signed_headers: "", signature: "", expiry_seconds: None };
        for field in fields.ok_or_else(unsupported)?.split(',') {
            match field.trim_ascii().split_once('=') {
                Some(("Credential", value)) => claim.credential = value,
                Some(("SignedHeaders", value)) => claim.signed_headers = value,
                Some(("Signature", value)) => claim.signature = value,
                _ => return Err(claim.malformed("Authorization has a field that is not known")),
            }
        }
        if [claim.credential, claim.signed_headers, claim.signature].contains(&"") {
            return Err(claim.malformed("Credential, SignedHeaders and Signature are all needed"));
        }
        Ok(claim)
    }

    fn of_query(request: &'a S3Request) -> Result<Self> {
        let wrong = |message: String| Code::AuthorizationQueryParametersError.because(message);
        let get =
            |name| request.signature.get(name).ok_or_else(|| wrong(format!("{name} is missing")));
        if get("X-Amz-Algorithm")? != ALGORITHM {
            return Err(wrong(format!("X-Amz-Algorithm must be {ALGORITHM}")));
        }
        let expiry = get("X-Amz-Expires")?.parse().ok();
        let expiry = expiry.filter(|seconds| (0..=MAX_EXPIRY_SECONDS).contains(seconds));
        let out_of_range = || wrong(format!("X-Amz-Expires must be 0 to {MAX_EXPIRY_SECONDS}"));
        Ok(Self {
            credential: get("X-Amz-Credential")?,
            signed_headers: get("X-Amz-SignedHeaders")?,
            signature: get("X-Amz-Signature")?,
            expiry_seconds: Some(expiry.ok_or_else(out_of_range)?),
        })
    }

    fn malformed(&self, message: &str) -> S3Error {
        match self.expiry_seconds {
            Some(_) => Code::AuthorizationQueryParametersError.because(message),
            None => Code::AuthorizationHeaderMalformed.because(message),
        }
    }

    /// Gives `timestamp` back if the request is valid now.
    fn check_time<'t>(&self, timestamp: Option<&'t str>, now_seconds: i64) -> Result<&'t str> {
        let Some((timestamp, signed)) = timestamp.zip(timestamp.and_then(seconds_of)) else {
            let message = "X-Amz-Date must be a time such as 20130524T000000Z";
            let in_header = || Code::AccessDenied.because(message);
            return Err(self.expiry_seconds.map_or_else(in_header, |_| self.malformed(message)));
        };
        let age = now_seconds - signed;
        let error = match self.expiry_seconds {
            None if age.abs() > MAX_SKEW_SECONDS => Code::RequestTimeTooSkewed
                .because("the request's time is over 15 minutes from the server's")
                .with("RequestTime", timestamp),
            // SDKs and users search for these words.
            Some(expiry) if age > expiry => Code::AccessDenied.because("Request has expired"),
            Some(_) if -age > MAX_SKEW_SECONDS => {
                Code::AccessDenied.because("Request is not valid yet")
            }
            _ => return Ok(timestamp),
        };
        let now = DateTime::from_timestamp(now_seconds, 0).unwrap_or_default();
        Err(error.with("ServerTime", now.format("%Y-%m-%dT%H:%M:%SZ")))
    }

    /// The access key id and the region. Any region will do, since Terrace has none of its own.
    fn scope(&self, timestamp: &str) -> Result<(&'a str, &'a str)> {
        let mut parts = self.credential.rsplitn(5, '/');
        match [(); 5].map(|()| parts.next()) {
            [Some("aws4_request"), Some("s3"), Some(region), Some(day), Some(id)]
                if timestamp.get(..8) == Some(day) =>
            {
                Ok((id, region))
            }
            _ => Err(self.malformed(
                "the credential must be ID/DAY/REGION/s3/aws4_request, with the day of X-Amz-Date",
            )),
        }
    }

    /// Every header that changes what S3 does must be among them. Otherwise the holder of a URL
    /// for one upload could make a copy of it, of any object that the signer can read.
    fn signed_headers(&self, request: &'a S3Request) -> Result<Vec<(&'a str, &'a [u8])>> {
        let mut signed = Vec::with_capacity(request.head.headers.len());
        for (name, value) in &request.head.headers {
            let text = name.as_str();
            if self.signed_headers.as_bytes().split(|&b| b == b';').any(|it| it == text.as_bytes())
            {
                signed.push((text, value.as_bytes()));
            } else if text == "host" || text.starts_with("x-amz-") && *name != CONTENT_SHA256 {
                let error = Code::AccessDenied.because(format!("the header {text} must be signed"));
                return Err(error.with("HeadersNotSigned", text));
            }
        }
        Ok(signed)
    }
}

/// boto3 and s3cmd look for the last words.
fn unsupported() -> S3Error {
    Code::InvalidRequest.because(
        "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256.",
    )
}

/// A `Date` as a signature's timestamp. Some clients write it so already.
fn from_http_date(date: &str) -> String {
    let parsed = DateTime::parse_from_rfc2822(date);
    parsed.map_or_else(|_| date.to_owned(), |at| at.to_utc().format("%Y%m%dT%H%M%SZ").to_string())
}

/// The seconds since 1970 of a time such as `20130524T000000Z`.
fn seconds_of(timestamp: &str) -> Option<i64> {
    let (day, time) = timestamp.strip_suffix('Z')?.split_once('T')?;
    let number = |digits: &str, count| {
        let is_plain = digits.len() == count && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse::<u32>().ok().filter(|_| is_plain)
    };
    let day = number(day, 8)?;
    let time = number(time, 6)?;
    let date = NaiveDate::from_ymd_opt((day / 10_000) as i32, day / 100 % 100, day % 100)?;
    Some(date.and_hms_opt(time / 10_000, time / 100 % 100, time % 100)?.and_utc().timestamp())
}
