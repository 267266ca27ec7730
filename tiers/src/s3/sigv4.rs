//! AWS Signature Version 4, for signing requests and for verifying them.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use ring::{digest, hmac};

pub use crate::net::hex;

/// The name of the scheme, as it starts an `Authorization` header.
pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
/// Stands for the hash of a body that the signature does not cover.
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
/// The hash of an empty body.
pub const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const PATH: &AsciiSet = &COMPONENT.remove(b'/');

/// SHA-256, in lower-case hex.
pub fn sha256_hex(bytes: &[u8]) -> String {
    hex(digest::digest(&digest::SHA256, bytes).as_ref())
}

/// Percent-encodes all but the unreserved characters and `/`. Dot segments stay as they are.
pub fn encode_path(path: &[u8]) -> String {
    percent_encode(path, PATH).to_string()
}

/// Percent-encodes a name or value of a query.
pub fn encode_component(text: &[u8]) -> String {
    percent_encode(text, COMPONENT).to_string()
}

/// The text that a signature covers.
///
/// `encoded_path` is used as it is. `raw_query` is as it was sent, and an `X-Amz-Signature` in it
/// is left out. The headers' names are in lower case, in any order, and may repeat.
pub fn canonical_request(
    method: &str,
    encoded_path: &str,
    raw_query: &str,
    signed_headers: &[(&str, &[u8])],
    payload_hash: &str,
) -> Vec<u8> {
    let mut headers = signed_headers.to_vec();
    headers.sort_by_key(|(name, _)| *name);
    let by_name = || headers.chunk_by(|a, b| a.0 == b.0);
    let mut text = Vec::with_capacity(512);
    for line in [method, encoded_path, &canonical_query(raw_query)] {
        text.extend_from_slice(line.as_bytes());
        text.push(b'\n');
    }
    for lines in by_name() {
        text.extend_from_slice(lines[0].0.as_bytes());
        for (index, (_, value)) in lines.iter().enumerate() {
            text.push(if index == 0 { b':' } else { b',' });
            let words = value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            join(&mut text, words, b' ');
        }
        text.push(b'\n');
    }
    text.push(b'\n');
    join(&mut text, by_name().map(|lines| lines[0].0.as_bytes()), b';');
    text.push(b'\n');
    text.extend_from_slice(payload_hash.as_bytes());
    text
}

fn join<'a>(text: &mut Vec<u8>, parts: impl Iterator<Item = &'a [u8]>, separator: u8) {
    for (index, part) in parts.enumerate() {
        if index > 0 {
            text.push(separator);
        }
        text.extend_from_slice(part);
    }
}

fn canonical_query(raw: &str) -> String {
    let recode = |text: &str| {
        encode_component(&percent_decode_str(&text.replace('+', " ")).collect::<Vec<_>>())
    };
    let mut pairs: Vec<_> = raw
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .map(|(name, value)| (recode(name), recode(value)))
        .filter(|(name, _)| name != "X-Amz-Signature")
        .collect();
    pairs.sort_unstable();
    pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
}

/// Signs one day's requests, and the chunks of their bodies. Every signature is in lower-case hex,
/// and every `timestamp` is a request's `X-Amz-Date`, such as `20130524T000000Z`.
#[derive(Clone)]
pub struct SigningKey {
    key: hmac::Key,
    scope: String,
}

impl SigningKey {
    /// The key for the day of `timestamp`.
    pub fn new(secret: &str, timestamp: &str, region: &str, service: &str) -> Self {
        let parts = [timestamp.get(..8).unwrap_or(timestamp), region, service, "aws4_request"];
        let first = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{secret}").as_bytes());
        let key = parts.iter().fold(first, |key, part| {
            hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
        });
        Self { key, scope: parts.join("/") }
    }

    /// `DATE/REGION/SERVICE/aws4_request`.
    pub fn scope(&self) -> &str {
        &self.scope
    }

    /// The signature of a [`canonical_request`].
    pub fn sign_request(&self, timestamp: &str, canonical: &[u8]) -> String {
        self.sign("", timestamp, &[&sha256_hex(canonical)])
    }

    /// The signature of one chunk of an `aws-chunked` body, which follows on from `previous`.
    pub fn sign_chunk(&self, timestamp: &str, previous: &str, chunk_sha256: &str) -> String {
        self.sign("-PAYLOAD", timestamp, &[previous, EMPTY_SHA256, chunk_sha256])
    }

    /// The signature of the trailer after the last chunk.
    pub fn sign_trailer(&self, timestamp: &str, previous: &str, trailer_sha256: &str) -> String {
        self.sign("-TRAILER", timestamp, &[previous, trailer_sha256])
    }

    fn sign(&self, kind: &str, timestamp: &str, hashes: &[&str]) -> String {
        let mut text = Vec::with_capacity(320);
        text.extend_from_slice(ALGORITHM.as_bytes());
        let lines = [kind, timestamp, &self.scope].into_iter().chain(hashes.iter().copied());
        join(&mut text, lines.map(str::as_bytes), b'\n');
        hex(hmac::sign(&self.key, &text).as_ref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIME: &str = "20130524T000000Z";

    /// The key of the worked examples in S3's API reference, whose signatures these tests expect.
    fn key() -> SigningKey {
        SigningKey::new("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", TIME, "us-east-1", "s3")
    }

    fn signature(path: &str, query: &str, more: &[(&str, &[u8])]) -> String {
        let headers: [(&str, &[u8]); 3] = [
            ("x-amz-date", TIME.as_bytes()),
            ("host", b" examplebucket.s3.amazonaws.com "),
            ("x-amz-content-sha256", EMPTY_SHA256.as_bytes()),
        ];
        let headers = [&headers, more].concat();
        key().sign_request(TIME, &canonical_request("GET", path, query, &headers, EMPTY_SHA256))
    }

    #[test]
    fn requests_and_chunks_are_signed_as_in_the_published_examples() {
        assert_eq!(
            signature("/test.txt", "", &[("range", b"bytes=0-9")]),
            "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
        );
        assert_eq!(
            signature("/", "prefix=%4A&max-keys=2", &[]),
            "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7"
        );
        assert_eq!(
            signature("/", "lifecycle&X-Amz-Signature=0", &[]),
            "fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543"
        );
        let seed = "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9";
        assert_eq!(
            key().sign_chunk(TIME, seed, &sha256_hex(&[b'a'; 65536])),
            "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648"
        );
    }
}
