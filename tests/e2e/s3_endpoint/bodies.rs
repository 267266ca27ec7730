//! Each way in which a body is sent, sound and damaged.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::Digest;
use terrace::tiers::s3::sigv4::sha256_hex;

use super::{Call, Client, Endpoint, direct, full_token};
use crate::support::body;
use crate::support::stores::ObjectStore;

pub const CRC32: &str = "x-amz-checksum-crc32";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Signed,
    Md5,
    ChecksumHeader,
    SignedChunks,
    SignedTrailer,
    UnsignedTrailer,
}

/// Each form, and the error for a body that differs from what was signed or summed.
const FORMS: [(Form, &str); 6] = [
    (Form::Signed, "XAmzContentSHA256Mismatch"),
    (Form::Md5, "BadDigest"),
    (Form::ChecksumHeader, "BadDigest"),
    (Form::SignedChunks, "SignatureDoesNotMatch"),
    (Form::SignedTrailer, "SignatureDoesNotMatch"),
    (Form::UnsignedTrailer, "BadDigest"),
];

pub fn crc32(data: &[u8]) -> String {
    let mut crc = flate2::Crc::new();
    crc.update(data);
    BASE64_STANDARD.encode(crc.sum().to_be_bytes())
}

/// A PUT that vouches for `data`, and carries `sent`.
fn put(s3: &Client, form: Form, data: &[u8], sent: &[u8]) -> Call {
    let hashed = |hash: &str| Call::object("PUT", "k").header("x-amz-content-sha256", hash);
    let chunked = |hash| {
        let call = hashed(hash).header("x-amz-decoded-content-length", data.len());
        call.header("content-encoding", "aws-chunked,gzip")
    };
    let with_trailer = |hash| {
        chunked(hash).header("x-amz-trailer", CRC32).header("x-amz-sdk-checksum-algorithm", "CRC32")
    };
    let signed = s3.sign(match form {
        Form::Signed => hashed(&sha256_hex(data)),
        Form::Md5 => hashed("UNSIGNED-PAYLOAD")
            .header("content-md5", BASE64_STANDARD.encode(md5::Md5::digest(data))),
        Form::ChecksumHeader => hashed("UNSIGNED-PAYLOAD").header(CRC32, crc32(data)),
        Form::SignedChunks => chunked("STREAMING-AWS4-HMAC-SHA256-PAYLOAD"),
        Form::SignedTrailer => with_trailer("STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"),
        Form::UnsignedTrailer => with_trailer("STREAMING-UNSIGNED-PAYLOAD-TRAILER"),
    });
    if matches!(form, Form::Signed | Form::Md5 | Form::ChecksumHeader) {
        return signed.call.body(sent);
    }
    let mut signature = signed.signature;
    let mut encoded = Vec::new();
    for (data, sent) in data.chunks(70_000).zip(sent.chunks(70_000)).chain([(&[][..], &[][..])]) {
        signature = signed.key.sign_chunk(&signed.timestamp, &signature, &sha256_hex(data));
        let extension = format!(";chunk-signature={signature}");
        let extension = if form == Form::UnsignedTrailer { "" } else { &extension };
        encoded.extend(format!("{:x}{extension}\r\n", sent.len()).bytes());
        if !sent.is_empty() {
            encoded.extend([sent, b"\r\n"].concat());
        }
    }
    let trailer = format!("{CRC32}:{}", crc32(data));
    let hash = sha256_hex(format!("{trailer}\n").as_bytes());
    let signature = signed.key.sign_trailer(&signed.timestamp, &signature, &hash);
    encoded.extend(
        match form {
            Form::SignedTrailer => {
                format!("{trailer}\r\nx-amz-trailer-signature:{signature}\r\n\r\n")
            }
            Form::UnsignedTrailer => format!("{trailer}\r\n\r\n"),
            _ => "\r\n".into(),
        }
        .bytes(),
    );
    signed.call.body(encoded)
}

fn only_sound_bodies_are_committed(store: &ObjectStore, keeps_checksums: bool) {
    let endpoint = Endpoint::before(store, &full_token());
    let s3 = &endpoint.client;
    let upstream = direct(store);
    // The last is too large to be checked before it is sent on.
    for size in [0, 100_000, 1_200_000] {
        for (seed, (form, code)) in (0..).zip(FORMS) {
            let data = body(seed, size);
            let reply = put(s3, form, &data, &data).send(&s3.address).unwrap();
            assert_eq!(reply.status, 200, "{form:?} of {size}: {reply:?}");
            let mut damaged = data.to_vec();
            if let Some(last) = damaged.last_mut() {
                *last ^= 1;
                let reply = put(s3, form, &data, &damaged).send(&s3.address).unwrap();
                assert_eq!(reply.outcome(), code, "{form:?} of {size}");
            }
            let stored =
                upstream.send(Call::object("GET", "k").header("x-amz-checksum-mode", "ENABLED"));
            assert!(stored.body == data, "{form:?} of {size}: {stored:?}");
            if matches!(form, Form::SignedTrailer | Form::UnsignedTrailer) {
                assert_eq!(stored.headers["content-encoding"], "gzip");
                assert_eq!(stored.headers.get(CRC32), keeps_checksums.then_some(&crc32(&data)));
            }
        }
    }

    s3.put("k", "kept");
    let data = body(9, 1_200_000);
    let short = put(s3, Form::UnsignedTrailer, &data, &data[..1_190_000]);
    assert_eq!(short.send(&s3.address).unwrap().outcome(), "IncompleteBody");
    let huge = Call::new("POST", "/cache?delete").body(vec![b' '; 5 << 20]);
    assert_eq!(s3.send(huge).outcome(), "MaxMessageLengthExceeded");
    assert_eq!(
        s3.send(Call::new("POST", "/cache?delete").body("<Delete>")).outcome(),
        "MalformedXML"
    );
    assert_eq!(upstream.get("k").outcome(), "kept");
    // None of those could have landed, so none keeps the object out of the cache.
    endpoint.warm("k");
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn only_sound_bodies_reach_moto_which_checks_nothing_itself() {
    only_sound_bodies_are_committed(&ObjectStore::moto(), true);
}

#[test]
#[ignore = "needs Swift; run tests/run"]
fn only_sound_bodies_reach_swift_which_knows_no_chunks() {
    only_sound_bodies_are_committed(&ObjectStore::swift(), false);
}
