//! The headers of an origin's reply, as the labels of the cached object.
//!
//! Those that have a label of their own go there. [`Label::ORIGIN_HEADERS`] has the rest: the
//! second at which the reply's age was zero, then `|name:value` for each, percent-escaped.

use std::borrow::Cow;
use std::time::{SystemTime, UNIX_EPOCH};

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};
use terrace_tiers::{Head, Label, Labels};

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'|');
const LABELLED: [(Label, &str); 4] = [
    (Label::CONTENT_TYPE, "content-type"),
    (Label::CONTENT_ENCODING, "content-encoding"),
    (Label::ETAG, "etag"),
    (Label::LAST_MODIFIED, "last-modified"),
];
/// What else is kept of any origin's reply.
const KEPT: [&str; 5] =
    ["cache-control", "content-disposition", "content-language", "expires", "vary"];
/// What describes a connection or one exchange, and not the object.
const NEVER_KEPT: [&str; 17] = [
    "age",
    "alt-svc",
    "connection",
    "content-length",
    "content-range",
    "date",
    "keep-alive",
    "proxy-authenticate",
    "server",
    "set-cookie",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-amz-id-2",
    "x-amz-request-id",
    "x-amzn-requestid",
    "x-trans-id",
];
/// What an entry's own label needs beside these.
const ROOM_FOR_ENTRY: usize = 128;

/// The labels for a reply, or `None` if its headers are too long for them.
pub(super) fn to_labels(headers: &HeaderMap, keep_all: bool, born: SystemTime) -> Option<Labels> {
    let mut labels = Labels::default();
    let mut rest = seconds(born).to_string();
    for (name, value) in headers {
        let name = name.as_str();
        let own = LABELLED.iter().find(|(_, labelled)| *labelled == name).map(|(label, _)| *label);
        if own.is_some_and(|own| {
            labels.get(own).is_none() && labels.set(own, value.as_bytes()).is_ok()
        }) {
            continue;
        }
        let is_kept = own.is_some() || KEPT.contains(&name);
        if is_kept || keep_all && !NEVER_KEPT.contains(&name) && !name.contains('|') {
            rest.extend(["|", name, ":"]);
            rest.extend(percent_encode(value.as_bytes(), ESCAPED));
        }
    }
    labels.set(Label::ORIGIN_HEADERS, rest.as_bytes()).ok()?;
    (labels.as_block().len() + ROOM_FOR_ENTRY <= Labels::MAX_BYTES).then_some(labels)
}

/// The origin's headers, with their names in lower case, if the object came from an origin.
pub(crate) fn headers(head: &Head) -> Option<impl Iterator<Item = (&str, Cow<'_, [u8]>)>> {
    of_labels(&head.labels)
}

fn of_labels(labels: &Labels) -> Option<impl Iterator<Item = (&str, Cow<'_, [u8]>)>> {
    let rest = str::from_utf8(labels.get(Label::ORIGIN_HEADERS)?).ok()?;
    let rest = rest.split('|').filter_map(|header| header.split_once(':'));
    let rest = rest.map(|(name, value)| (name, percent_decode(value.as_bytes()).into()));
    let labelled =
        LABELLED.iter().filter_map(|(own, name)| Some((*name, labels.get(*own)?.into())));
    Some(labelled.chain(rest))
}

/// The seconds since the origin made or last confirmed the reply, if the object came from one.
pub(crate) fn age(head: &Head) -> Option<u64> {
    let rest = str::from_utf8(head.labels.get(Label::ORIGIN_HEADERS)?).ok()?;
    let born = rest.split('|').next()?.parse().ok()?;
    Some(seconds(SystemTime::now()).saturating_sub(born))
}

/// The stored headers as a 304 updates them. It cannot change how the stored bytes are read.
pub(super) fn updated(stored: &Labels, update: &HeaderMap) -> HeaderMap {
    let parse = |(name, value): (&str, Cow<'_, [u8]>)| {
        HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(&value).ok())
    };
    let mut headers: HeaderMap =
        of_labels(stored).into_iter().flatten().filter_map(parse).collect();
    let mut update = update.clone();
    for (_, name) in LABELLED {
        update.remove(name);
    }
    headers.extend(update);
    headers
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn map(headers: &[(&'static str, &[u8])]) -> HeaderMap {
        let parse = |(name, value): &(&'static str, &[u8])| {
            (HeaderName::from_static(name), HeaderValue::from_bytes(value).unwrap())
        };
        headers.iter().map(parse).collect()
    }

    #[test]
    fn format_1_keeps_its_bytes() {
        let sent = map(&[
            ("etag", b"\"7\""),
            ("content-disposition", b"a|b%\xe9"),
            ("set-cookie", b"secret"),
            ("x-amz-meta-colour", b"red"),
        ]);
        let born = UNIX_EPOCH + Duration::from_secs(90);
        let few = to_labels(&sent, false, born).unwrap();
        assert_eq!(few.as_block(), b"\x04\x03\0\"7\"\x0d\x22\090|content-disposition:a%7Cb%25%E9");

        let mut kept = sent.clone();
        kept.remove("set-cookie");
        assert_eq!(updated(&to_labels(&sent, true, born).unwrap(), &HeaderMap::new()), kept);
    }

    #[test]
    fn a_304_updates_the_lifetime_and_not_the_coding() {
        let stored = map(&[("cache-control", b"max-age=1"), ("expires", b"0")]);
        let stored = to_labels(&stored, false, UNIX_EPOCH).unwrap();
        let update = map(&[("cache-control", b"max-age=9"), ("content-encoding", b"gzip")]);
        let expected = map(&[("cache-control", b"max-age=9"), ("expires", b"0")]);
        assert_eq!(updated(&stored, &update), expected);
    }

    #[test]
    fn headers_that_do_not_fit_are_not_cut() {
        let sent = map(&[("x-amz-meta-long", &[b'v'; 9000])]);
        assert_eq!(to_labels(&sent, true, UNIX_EPOCH), None);
        assert!(to_labels(&sent, false, UNIX_EPOCH).is_some());
    }
}
