//! AWS Signature Version 4, for signing requests and for verifying them.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use ring::{digest, hmac};

use crate::net::hex;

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
    let mut headers = BTreeMap::<&str, Vec<Vec<u8>>>::new();
    for (name, value) in signed_headers {
        let words = value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        headers.entry(name).or_default().push(words.collect::<Vec<_>>().join(&b' '));
    }
    let mut text =
        format!("{method}\n{encoded_path}\n{}\n", canonical_query(raw_query)).into_bytes();
    for (name, values) in &headers {
        text.extend([name.as_bytes(), b":", &values.join(&b','), b"\n"].concat());
    }
    let names = headers.into_keys().collect::<Vec<_>>().join(";");
    text.extend(format!("\n{names}\n{payload_hash}").into_bytes());
    text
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

/// Signs one request, and the chunks of its body. Every signature is in lower-case hex.
#[derive(Clone)]
pub struct SigningKey {
    key: hmac::Key,
    timestamp: String,
    scope: String,
}

impl SigningKey {
    /// `timestamp` is the request's `X-Amz-Date`, such as `20130524T000000Z`.
    pub fn new(secret: &str, timestamp: &str, region: &str, service: &str) -> Self {
        let parts = [timestamp.get(..8).unwrap_or(timestamp), region, service, "aws4_request"];
        let first = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{secret}").as_bytes());
        let key = parts.iter().fold(first, |key, part| {
            hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
        });
        Self { key, timestamp: timestamp.to_owned(), scope: parts.join("/") }
    }

    /// `DATE/REGION/SERVICE/aws4_request`.
    pub fn scope(&self) -> &str {
        &self.scope
    }

    /// The signature of a [`canonical_request`].
    pub fn sign_request(&self, canonical: &[u8]) -> String {
        self.sign("", &sha256_hex(canonical))
    }

    /// The signature of one chunk of an `aws-chunked` body, which follows on from `previous`.
    pub fn sign_chunk(&self, previous: &str, chunk_sha256: &str) -> String {
        self.sign("-PAYLOAD", &format!("{previous}\n{EMPTY_SHA256}\n{chunk_sha256}"))
    }

    /// The signature of the trailer after the last chunk.
    pub fn sign_trailer(&self, previous: &str, trailer_sha256: &str) -> String {
        self.sign("-TRAILER", &format!("{previous}\n{trailer_sha256}"))
    }

    fn sign(&self, kind: &str, hashes: &str) -> String {
        let text = format!("{ALGORITHM}{kind}\n{}\n{}\n{hashes}", self.timestamp, self.scope);
        hex(hmac::sign(&self.key, text.as_bytes()).as_ref())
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
        key().sign_request(&canonical_request("GET", path, query, &headers, EMPTY_SHA256))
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
            key().sign_chunk(seed, &sha256_hex(&[b'a'; 65536])),
            "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648"
        );
    }
}
