//! The few XML documents that Terrace must look into.

use bytes::Bytes;
use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;
use terrace_tiers::s3::ErrorReply;

use super::error::{self, Code, Result};

const MAX_DELETED_KEYS: usize = 1000;

/// What S3 quotes when it refuses a signature, and so what holds Terrace's own credentials.
const SIGNATURE_ECHOES: [&str; 7] = [
    "AWSAccessKeyId",
    "AWS4-HMAC-SHA256 Credential",
    "CanonicalRequest",
    "SignatureProvided",
    "StringToSign",
    "<Token-",
    "x-amz-security-token",
];

/// The keys of a DeleteObjects.
///
/// The upstream parses the same bytes with another parser. So this refuses all that parsers are
/// known to read differently: DTDs, comments, other encodings, unknown elements and a second key.
pub(super) fn deleted_keys(body: &[u8]) -> Result<Vec<String>> {
    let keys = str::from_utf8(body).ok().and_then(read_deleted_keys);
    keys.ok_or_else(|| {
        Code::MalformedXML.because(format!(
            "the body must be a <Delete> of 1 to {MAX_DELETED_KEYS} objects, each with one <Key>, \
             in UTF-8 with no comment or DTD"
        ))
    })
}

fn read_deleted_keys(body: &str) -> Option<Vec<String>> {
    #[derive(Clone, Copy, PartialEq)]
    enum Place {
        Start,
        Delete,
        Quiet,
        Object,
        Key,
        Detail,
        End,
    }
    let mut reader = Reader::from_str(body);
    reader.config_mut().expand_empty_elements = true;
    let mut place = Place::Start;
    let mut keys = Vec::new();
    let mut key: Option<String> = None;
    loop {
        let mut append = |text: &str| {
            if let (Place::Key, Some(key)) = (place, &mut key) {
                key.push_str(text);
            }
        };
        match reader.read_event().ok()? {
            Event::Decl(declaration) => {
                let encoding = declaration.encoding().transpose().ok()?;
                encoding.is_none_or(|name| name.eq_ignore_ascii_case(b"utf-8")).then_some(())?;
            }
            Event::Start(element) => {
                place = match (place, element.name().as_ref()) {
                    (Place::Start, b"Delete") => Place::Delete,
                    (Place::Delete, b"Quiet") => Place::Quiet,
                    (Place::Delete, b"Object") if keys.len() < MAX_DELETED_KEYS => Place::Object,
                    (Place::Object, b"Key") if key.is_none() => {
                        key = Some(String::new());
                        Place::Key
                    }
                    (Place::Object, b"VersionId" | b"ETag" | b"LastModifiedTime" | b"Size") => {
                        Place::Detail
                    }
                    _ => return None,
                }
            }
            Event::End(_) => {
                place = match place {
                    Place::Key | Place::Detail => Place::Object,
                    Place::Object => {
                        keys.push(key.take().filter(|key| !key.is_empty())?);
                        Place::Delete
                    }
                    Place::Quiet => Place::Delete,
                    _ => Place::End,
                }
            }
            Event::Text(text) => append(&text.xml10_content().ok()?),
            Event::CData(text) => append(&text.xml10_content().ok()?),
            Event::GeneralRef(reference) => match reference.resolve_char_ref().ok()? {
                Some(character) => append(character.encode_utf8(&mut [0; 4])),
                None => append(resolve_xml_entity(&reference.decode().ok()?)?),
            },
            Event::Eof => return (place == Place::End && !keys.is_empty()).then_some(keys),
            _ => return None,
        }
    }
}

/// The reply to a ListBuckets, with only the buckets that `shows` passes.
pub(super) fn filter_buckets(body: &[u8], shows: impl Fn(&str) -> bool) -> Option<Bytes> {
    let body = str::from_utf8(body).ok()?.trim_start_matches('\u{feff}');
    let mut reader = Reader::from_str(body);
    let mut filtered = String::new();
    let mut copied = 0;
    loop {
        let start = reader.buffer_position() as usize;
        match reader.read_event().ok()? {
            Event::Start(element) if element.local_name().as_ref() == b"Bucket" => {
                reader.read_to_end(element.name()).ok()?;
                let end = reader.buffer_position() as usize;
                let (_, rest) = body.get(start..end)?.split_once("<Name>")?;
                if !shows(rest.split_once("</Name>")?.0) {
                    filtered.push_str(body.get(copied..start)?);
                    copied = end;
                }
            }
            Event::Eof => return Some((filtered + body.get(copied..)?).into()),
            _ => {}
        }
    }
}

/// How much of the start of `body` is only a declaration and white space. S3 sends those to keep a
/// connection alive while it works, and they say nothing of the outcome.
pub(super) fn prolog_length(body: &[u8]) -> usize {
    let mut rest = body.trim_ascii_start();
    if rest.starts_with(b"<?")
        && let Some(end) = memchr::memmem::find(rest, b"?>")
    {
        rest = rest[end + 2..].trim_ascii_start();
    }
    body.len() - rest.len()
}

pub(super) fn is_error(body: &[u8]) -> bool {
    body[prolog_length(body)..].starts_with(b"<Error")
}

/// An upstream's error as it is, unless it quotes Terrace's signature. Then only its code is left.
pub(super) fn without_credentials(body: Bytes) -> Bytes {
    let quotes = |echo: &&str| memchr::memmem::find(&body, echo.as_bytes()).is_some();
    if !SIGNATURE_ECHOES.iter().any(quotes) {
        return body;
    }
    let code = ErrorReply::parse(&body).map_or_else(|| "AccessDenied".into(), |error| error.code);
    let message = "the upstream refused Terrace's own credentials; check the keys in [s3]";
    error::document(&code, message, []).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(objects: &str) -> Option<Vec<String>> {
        deleted_keys(format!("<Delete xmlns='x'><Quiet>true</Quiet>{objects}</Delete>").as_bytes())
            .ok()
    }

    #[test]
    fn a_batch_delete_is_read_one_way_or_refused() {
        let objects =
            "<Object><Key> a&amp;&#13;<![CDATA[<]]>\r\n</Key><VersionId>1</VersionId></Object>";
        assert_eq!(keys(objects).unwrap(), [" a&\r<\n"]);
        for ambiguous in [
            "",
            "<Object/>",
            "<Object><Key/></Object>",
            "<Object><Key>a</Key><Key>b</Key></Object>",
            "<Object><Key>a<!-- -->b</Key></Object>",
            "<Object><Key>a<Key>b</Key></Key></Object>",
            "<Object><Key>&own;</Key></Object>",
            "<Object><Key>a</Key><s3:Key>b</s3:Key></Object>",
            "<Object><Key>a</Key></Object></Delete><Delete>",
            &"<Object><Key>a</Key></Object>".repeat(MAX_DELETED_KEYS + 1),
        ] {
            assert_eq!(keys(ambiguous), None, "{ambiguous}");
        }
        for prolog in ["<!DOCTYPE d>", "<?xml version='1.0' encoding='utf-7'?>"] {
            let body = format!("{prolog}<Delete><Object><Key>a</Key></Object></Delete>");
            assert!(deleted_keys(body.as_bytes()).is_err(), "{prolog}");
        }
    }

    #[test]
    fn an_error_that_quotes_the_signature_keeps_only_its_code() {
        let error = "<Error><Code>ExpiredToken</Code><Token-0>hush</Token-0></Error>";
        let cleaned = String::from_utf8(without_credentials(error.into()).into()).unwrap();
        assert!(cleaned.contains("<Code>ExpiredToken</Code>") && !cleaned.contains("hush"));
    }
}
