//! A request's body, decoded and checked as it arrives.
//!
//! The last piece is held back until every signature and checksum has passed. The upstream is told
//! the full length, so a body that fails reaches it cut short, and is not committed.

use std::time::Duration;

use actix_web::dev::Payload;
use actix_web::http::header::{CONTENT_ENCODING, HeaderMap, HeaderName, TRANSFER_ENCODING};
use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use ring::digest::{Context, SHA256};
use terrace_tiers::s3::sigv4::{UNSIGNED_PAYLOAD, hex};

use super::checksum::Checksum;
use super::chunked::Decoder;
use super::error::{Code, Result};
use super::request::CONTENT_SHA256;
use super::signature::ChunkSigner;
use crate::frontend::http::server::declared_length;

pub(super) const DECODED_LENGTH: &str = "x-amz-decoded-content-length";
pub(super) const TRAILER: &str = "x-amz-trailer";
pub(super) const UNSIGNED_CHUNKS: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
pub(super) const AWS_CHUNKED: &str = "aws-chunked";
const SIGNED_CHUNKS: [&str; 2] =
    ["STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"];

/// All that a request's head claims of its body.
pub(super) struct BodyCheck {
    /// Of the decoded body.
    pub length: Option<u64>,
    received: u64,
    decoder: Option<Decoder>,
    sha256: Option<(Context, String)>,
    /// Each with the value that its header states.
    checksums: Vec<(Checksum, Vec<u8>)>,
    pub trailer: Option<Checksum>,
}

/// The codings of the object itself, which `aws-chunked` is not.
pub(super) fn codings(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    all_codings(headers).filter(|coding| !coding.eq_ignore_ascii_case(AWS_CHUNKED.as_bytes()))
}

fn all_codings(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let values = headers.get_all(CONTENT_ENCODING);
    values.flat_map(|value| value.as_bytes().split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
}

impl BodyCheck {
    /// With `describes_object`, the `x-amz-checksum-*` headers are of an object and not of this body.
    pub fn new(
        headers: &HeaderMap,
        signer: Option<ChunkSigner>,
        describes_object: bool,
    ) -> Result<Self> {
        let text = |name: HeaderName| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let mut check = Self {
            length: None,
            received: 0,
            decoder: None,
            sha256: None,
            checksums: Vec::new(),
            trailer: None,
        };
        let is_chunked = match text(CONTENT_SHA256).unwrap_or(UNSIGNED_PAYLOAD) {
            UNSIGNED_PAYLOAD => {
                headers.contains_key(DECODED_LENGTH)
                    && codings(headers).count() < all_codings(headers).count()
            }
            hash if hash == UNSIGNED_CHUNKS || SIGNED_CHUNKS.contains(&hash) => true,
            hash if hash.len() == 64 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                check.sha256 = Some((Context::new(&SHA256), hash.to_ascii_lowercase()));
                false
            }
            _ => {
                return Err(Code::InvalidArgument.because(
                    "x-amz-content-sha256 must be a SHA-256 in hex, UNSIGNED-PAYLOAD, or a \
                     STREAMING value with HMAC-SHA256 or no signatures",
                ));
            }
        };
        if is_chunked {
            let length =
                text(HeaderName::from_static(DECODED_LENGTH)).and_then(|it| it.parse().ok());
            let missing = format!("an aws-chunked body needs {DECODED_LENGTH}");
            check.length = Some(length.ok_or_else(|| Code::MissingContentLength.because(missing))?);
            check.decoder = Some(Decoder::new(signer));
        } else if !headers.contains_key(TRANSFER_ENCODING) {
            check.length = Some(declared_length(headers).unwrap_or(0));
        }
        if let Some(name) = text(HeaderName::from_static(TRAILER)) {
            let checksum =
                Checksum::named(name.trim()).filter(|it| is_chunked && !it.is_content_md5());
            let wrong = "x-amz-trailer needs an aws-chunked body, and must name the checksum \
                         crc32, crc32c, crc64nvme, md5, sha1, sha256 or sha512";
            check.trailer = Some(checksum.ok_or_else(|| Code::InvalidRequest.because(wrong))?);
        }
        for (name, value) in headers {
            if let Some(checksum) = Checksum::named(name.as_str())
                && (checksum.is_content_md5() || !describes_object)
            {
                let stated = checksum.parse(value.as_bytes())?;
                check.checksums.push((checksum, stated));
            }
        }
        Ok(check)
    }

    /// The body's SHA-256 in hex, if the client stated it.
    pub fn stated_sha256(&self) -> Option<&str> {
        self.sha256.as_ref().map(|(_, stated)| stated.as_str())
    }

    /// Takes from `input` up to the end of the next run of data, which may be empty.
    pub fn take(&mut self, input: &mut Bytes) -> Result<Bytes> {
        let data = match &mut self.decoder {
            Some(decoder) => decoder.decode(input)?,
            None => std::mem::take(input),
        };
        self.received += data.len() as u64;
        if self.length.is_some_and(|length| self.received > length) {
            return Err(Code::IncompleteBody.because("the body is longer than its stated length"));
        }
        self.sha256.iter_mut().for_each(|(hash, _)| hash.update(&data));
        let stated = self.checksums.iter_mut().map(|(checksum, _)| checksum);
        stated.chain(&mut self.trailer).for_each(|checksum| checksum.update(&data));
        Ok(data)
    }

    /// Judges the body, now that all of it has come.
    pub fn finish(&mut self) -> Result<()> {
        let name = self.trailer.as_ref().map(|checksum| checksum.header);
        let trailer = self.decoder.as_mut().map_or(Ok(None), |decoder| decoder.finish(name))?;
        if let Some(length) = self.length.filter(|&length| length != self.received) {
            let message = format!("{} of the body's {length} bytes arrived", self.received);
            return Err(Code::IncompleteBody.because(message));
        }
        if let Some((hash, stated)) = &self.sha256
            && hex(hash.clone().finish().as_ref()) != *stated
        {
            let message = "the body does not match its x-amz-content-sha256";
            return Err(Code::XAmzContentSHA256Mismatch.because(message));
        }
        if let Some((checksum, stated)) = self.trailer.as_ref().zip(trailer) {
            checksum.check(&checksum.parse(stated.as_bytes())?)?;
        }
        self.checksums.iter().try_for_each(|(checksum, stated)| checksum.check(stated))
    }
}

pub(super) struct Upload {
    pub check: BodyCheck,
    source: Payload,
    patience: Duration,
    undecoded: Bytes,
    held: Option<Bytes>,
    is_verified: bool,
}

impl Upload {
    /// A pause longer than `patience` is an error.
    pub fn new(source: Payload, check: BodyCheck, patience: Duration) -> Self {
        Self { check, source, patience, undecoded: Bytes::new(), held: None, is_verified: false }
    }

    /// Whether the body has passed, and so its last piece has been given out.
    pub fn is_verified(&self) -> bool {
        self.is_verified
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while !self.is_verified {
            if self.undecoded.is_empty() {
                let Some(bytes) = self.receive().await? else {
                    self.check.finish()?;
                    self.is_verified = true;
                    break;
                };
                self.undecoded = bytes;
            }
            let data = self.check.take(&mut self.undecoded)?;
            if !data.is_empty()
                && let Some(earlier) = self.held.replace(data)
            {
                return Ok(Some(earlier));
            }
        }
        Ok(self.held.take())
    }

    async fn receive(&mut self) -> Result<Option<Bytes>> {
        let patience = self.patience;
        let stalled = |_| Code::RequestTimeout.because(format!("nothing arrived for {patience:?}"));
        let broken = |cause| Code::IncompleteBody.because(format!("the body broke off: {cause}"));
        let next = tokio::time::timeout(patience, self.source.next()).await.map_err(stalled)?;
        next.transpose().map_err(broken)
    }

    /// The whole body, checked, unless it is longer than `limit`.
    pub async fn collect(&mut self, limit: usize) -> Result<Option<Bytes>> {
        if self.check.length.is_some_and(|length| length > limit as u64) {
            return Ok(None);
        }
        let mut body = BytesMut::new();
        while let Some(piece) = self.next().await? {
            if body.len() + piece.len() > limit {
                return Ok(None);
            }
            body.extend_from_slice(&piece);
        }
        Ok(Some(body.freeze()))
    }
}
