//! Fuzz targets for what S3's clients and the upstream send.

use std::time::Duration;

use bytes::Bytes;
use terrace_tiers::s3::sigv4::SigningKey;

use super::config::Buckets;
use super::error::Result;
use super::operation::Operation;
use super::outgoing::Outgoing;
use super::permissions::Permissions;
use super::request::S3Request;
use super::signature::{self, ChunkSigner};
use super::upload::BodyCheck;
use super::xml;
use crate::access::{Access, Caller, Guard, Permission, Token};
use crate::fuzzing::{Target, request};

const TIME: &str = "20130524T000000Z";
const SECONDS: i64 = 1_369_353_600;

/// No input has the signature. And what a token may do, had it signed, stays within its prefix.
pub(crate) const REQUEST: Target = Target {
    name: "s3-request",
    run: |input| {
        let Some(sent) = request(input) else { return };
        let allow = vec![Permission::Read, Permission::Write];
        let token = Token::with_id("ID", "kQ7vX2mPz9LcR4tWb8Hn", allow, "s3/b/mine/".into());
        let guard = Guard::default();
        guard.set(Access { tokens: vec![token], ..Access::default() });
        let access = guard.access();
        let Ok(request) = S3Request::parse(sent.head(), &access) else { return };
        assert!(signature::verify(&request, &access, SECONDS).is_err());

        let caller = Caller::signed(sent.head(), access.key_pair("ID").unwrap());
        let buckets = Buckets(vec!["*".into()]);
        let permissions =
            Permissions { guard: &guard, caller: &caller, buckets: &buckets, key_prefix: "s3/" };
        if permissions.check(&request, Operation::of(&request).kind()).is_ok() {
            assert!(matches!(&*request.bucket, "" | "b"));
            assert!(request.key.is_empty() || request.key.starts_with("mine/"));
            let source = request.copy_source().unwrap();
            assert!(source.is_none_or(|source| source.encode().starts_with("b/mine/")));
            let _ = Outgoing::new(&request, Duration::ZERO);
        }
    },
    seeds: || {
        let credential = "ID/20130524/us-east-1/s3/aws4_request";
        let seeds = [
            format!(
                "/b/mine/a%20b/../c?versionId=1&x-id=GetObject\nhost:localhost\nx-amz-date:{TIME}\n\
                 x-amz-content-sha256:UNSIGNED-PAYLOAD\nauthorization:AWS4-HMAC-SHA256 \
                 Credential={credential}, SignedHeaders=host;x-amz-date, Signature=00"
            ),
            format!(
                "/mine/k?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={credential}&X-Amz-Date=\
                 {TIME}&X-Amz-Expires=9&X-Amz-SignedHeaders=host&X-Amz-Signature=00&\
                 x-amz-copy-source=b%2Fmine%2Fs%3FversionId%3D1\nhost:b.localhost:1"
            ),
            "/b?list-type=2&prefix=mine%2F+x\ndate:Fri, 24 May 2013 00:00:00 GMT".into(),
        ];
        seeds.map(String::into_bytes).into()
    },
};

/// The verdict on a body, and its data, do not depend on how it is split on its way.
pub(crate) const BODY: Target = Target {
    name: "s3-body",
    run: |input| {
        let Some(at) = memchr::memmem::find(input, b"\n\n") else { return };
        let Some(sent) = request(&input[..at]) else { return };
        let decode = |step: usize| -> Result<Vec<u8>> {
            let key = SigningKey::new("secret", TIME, "us-east-1", "s3");
            let signer = (sent.path() == "/signed").then(|| ChunkSigner::new(key, TIME, "00"));
            let mut check = BodyCheck::new(sent.head().headers(), signer, false)?;
            let mut data = Vec::new();
            for mut piece in input[at + 2..].chunks(step).map(Bytes::copy_from_slice) {
                while !piece.is_empty() {
                    data.extend_from_slice(&check.take(&mut piece)?);
                }
            }
            check.finish()?;
            assert!(check.length.is_none_or(|length| length == data.len() as u64));
            Ok(data)
        };
        assert_eq!(decode(3).ok(), decode(usize::MAX).ok());
    },
    seeds: || {
        vec![
            b"/\nx-amz-content-sha256:STREAMING-UNSIGNED-PAYLOAD-TRAILER\n\
              x-amz-decoded-content-length:9\nx-amz-trailer:x-amz-checksum-crc32\n\n\
              4\r\n1234\r\n5\r\n56789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n"
                .into(),
            b"/signed\nx-amz-content-sha256:STREAMING-AWS4-HMAC-SHA256-PAYLOAD\n\
              x-amz-decoded-content-length:1\n\n1;chunk-signature=00\r\na\r\n0;chunk-signature=00\r\n\r\n"
                .into(),
            b"/\ncontent-length:1\ncontent-md5:DMF1ucDxtqgxw5niaXcmYQ==\n\na".into(),
        ]
    },
};

pub(crate) const XML: Target = Target {
    name: "s3-xml",
    run: |input| {
        if let Ok(keys) = xml::deleted_keys(input) {
            assert_eq!(keys.iter().filter(|key| key.is_empty()).count(), 0);
        }
        if let Some(filtered) = xml::filter_buckets(input, |name| name == "a") {
            assert!(filtered.len() <= input.len());
        }
        xml::is_error(&xml::without_credentials(Bytes::copy_from_slice(input)));
    },
    seeds: || {
        vec![
            b"<?xml version='1.0' encoding='UTF-8'?><Delete><Quiet>true</Quiet><Object>\
              <Key>a&amp;&#x0d;<![CDATA[b]]></Key><VersionId>1</VersionId></Object></Delete>"
                .into(),
            b"<R><Buckets><Bucket><Name>a</Name></Bucket><Bucket><Name>b</Name></Bucket></Buckets></R>"
                .into(),
            b"<?xml?> <Error><Code>A</Code><StringToSign>b</StringToSign></Error>".into(),
        ]
    },
};
