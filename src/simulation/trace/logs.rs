//! Logs that have a request on each line, and no header.

use std::time::Duration;

use chrono::DateTime;
use memchr::memmem;
use percent_encoding::percent_decode;

use super::summary::Remark;
use super::{Parsed, TracedRequest, values};
use crate::simulation::TraceOp;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum LogFormat {
    /// The common log format, and those that add fields to it, such as the combined one.
    Web,
    S3,
    Twitter,
}

impl LogFormat {
    pub fn of(line: &[u8]) -> Option<Self> {
        let formats = [Self::Web, Self::S3, Self::Twitter];
        formats.into_iter().find(|format| format.parse(line, &mut Vec::new()).is_some())
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Web => "a web server's log, in the common or combined format",
            Self::S3 => "an S3 server access log",
            Self::Twitter => "a Twitter cache trace",
        }
    }

    /// Appends the line's key to `key`, or gives `None` if the line is not in this format.
    pub fn parse(self, line: &[u8], key: &mut Vec<u8>) -> Option<Parsed> {
        let line = line.trim_ascii();
        match self {
            Self::Web => web(line, key),
            Self::S3 => s3(line, key),
            Self::Twitter => twitter(line, key),
        }
    }
}

/// What an HTTP request that ended with `status` means to a cache.
pub(super) fn http(time: Duration, op: TraceOp, status: u64, size: Option<u64>) -> Parsed {
    let request = TracedRequest { time, op, size, ttl: None };
    match (status, op, size) {
        (400.., ..) => Parsed::LeftOut(Remark::Failed),
        (304, ..) => Parsed::LeftOut(Remark::NotModified),
        (..200 | 300.., ..) | (204, TraceOp::Read, _) => Parsed::LeftOut(Remark::OtherStatus),
        (_, TraceOp::Read, None) => Parsed::LeftOut(Remark::NoSize),
        (206, TraceOp::Read, _) => Parsed::Part(request),
        (_, TraceOp::Write, None) => {
            Parsed::Adapted(TracedRequest { op: TraceOp::Delete, ..request }, Remark::UnsizedWrite)
        }
        _ => Parsed::Request(request),
    }
}

/// What an HTTP method does, and its object's size, in a log that has the bytes `sent` in reply.
pub(super) fn method(name: &[u8], sent: Option<u64>) -> Result<(TraceOp, Option<u64>), Remark> {
    match &name.to_ascii_uppercase()[..] {
        b"GET" => Ok((TraceOp::Read, sent)),
        b"PUT" => Ok((TraceOp::Write, None)),
        b"DELETE" => Ok((TraceOp::Delete, None)),
        b"HEAD" => Err(Remark::Head),
        _ => Err(Remark::OtherMethod),
    }
}

/// `client ident user [time] "GET /path HTTP/1.1" status bytes`, perhaps after `host:port`.
fn web(line: &[u8], key: &mut Vec<u8>) -> Option<Parsed> {
    let (before, time, rest) = around_time(line)?;
    let (request, rest) = quoted_request(rest)?;
    let mut fields = words(rest);
    let status = number(fields.next()?)?;
    let sent = size_or_dash(fields.next()?)?;
    let (name, target) = split_once(request, b" ").unwrap_or((request, b""));
    let (op, size) = match method(name, sent) {
        _ if status >= 400 => return Some(Parsed::LeftOut(Remark::Failed)),
        Ok(effect) => effect,
        Err(remark) => return Some(Parsed::LeftOut(remark)),
    };
    let target = &target[..memmem::rfind(target, b" HTTP/").unwrap_or(target.len())];
    let site = words(before).next().filter(|_| words(before).count() == 4);
    let site =
        site.and_then(|site| split_once(site, b":")).filter(|(_, port)| number(port).is_some());
    match site {
        Some((host, _)) => key.extend([host, target].concat()),
        // Terrace's keys are paths without the first slash.
        None => {
            key.extend(target.strip_prefix(b"/").filter(|path| !path.is_empty()).unwrap_or(target))
        }
    }
    (!key.is_empty()).then(|| http(time, op, status, size))
}

/// `owner bucket [time] address requester id operation key "request" status error sent size`.
fn s3(line: &[u8], key: &mut Vec<u8>) -> Option<Parsed> {
    let (before, time, rest) = around_time(line)?;
    let bucket = words(before).next_back()?;
    let mut fields = rest.splitn(6, |&byte| byte == b' ').skip(3);
    let operation = fields.next().filter(|name| name.contains(&b'.'))?;
    let object = fields.next()?;
    let rest = fields.next()?;
    let rest = rest.strip_prefix(b"- ").or_else(|| Some(quoted_request(rest)?.1))?;
    let mut fields = words(rest);
    // What S3 does by itself, such as an expiry, has no status.
    let status = size_or_dash(fields.next()?)?.unwrap_or(200);
    let sent = size_or_dash(fields.nth(1)?)?;
    let size = size_or_dash(fields.next()?)?;
    let (op, size) = match operation {
        b"REST.GET.OBJECT" | b"WEBSITE.GET.OBJECT" => (TraceOp::Read, size.or(sent)),
        b"REST.PUT.OBJECT" | b"REST.POST.OBJECT" | b"REST.COPY.OBJECT" | b"REST.POST.UPLOAD" => {
            (TraceOp::Write, size)
        }
        b"REST.DELETE.OBJECT"
        | b"BATCH.DELETE.OBJECT"
        | b"S3.EXPIRE.OBJECT"
        | b"S3.CREATE.DELETEMARKER" => (TraceOp::Delete, None),
        b"REST.HEAD.OBJECT" | b"WEBSITE.HEAD.OBJECT" => return Some(Parsed::LeftOut(Remark::Head)),
        _ => return Some(Parsed::LeftOut(Remark::OtherMethod)),
    };
    // It is the key that the S3 endpoint would use, so that rules by prefix apply.
    key.extend([b"s3/", bucket, b"/"].concat());
    key.extend(percent_decode(object));
    Some(match http(time, op, status, size) {
        // Here the size is the whole object's.
        Parsed::Part(request) => Parsed::Adapted(request, Remark::Partial),
        parsed => parsed,
    })
}

/// `time,key,key size,value size,client,operation,ttl`. A key may hold commas.
fn twitter(line: &[u8], key: &mut Vec<u8>) -> Option<Parsed> {
    let (time, rest) = split_once(line, b",")?;
    let time = Duration::from_secs(number(time)?);
    let mut fields = rest.rsplitn(6, |&byte| byte == b',');
    let ttl = Some(Duration::from_secs(number(fields.next()?)?)).filter(|ttl| !ttl.is_zero());
    let op = values::op(str::from_utf8(fields.next()?).ok()?).ok()?;
    let _client = number(fields.next()?)?;
    let size = size_or_dash(fields.next()?)??;
    let _key_bytes = number(fields.next()?)?;
    key.extend(fields.next().filter(|key| !key.is_empty())?);
    // A read that missed has a size of 0, and the client's next write is its refill.
    let size = Some(size).filter(|&size| size > 0 || op != TraceOp::Read);
    Some(Parsed::Request(TracedRequest { time, op, size, ttl }))
}

/// What comes before ` [10/Oct/2000:13:55:36 -0700] `, that time, and what follows.
fn around_time(line: &[u8]) -> Option<(&[u8], Duration, &[u8])> {
    let (before, rest) = split_once(line, b" [")?;
    let (time, rest) = split_once(rest, b"] ")?;
    let time = str::from_utf8(time).ok()?;
    let time = DateTime::parse_from_str(time, "%d/%b/%Y:%H:%M:%S%.f %z");
    let seconds = time.ok()?.timestamp().try_into().ok()?;
    Some((before, Duration::from_secs(seconds), rest))
}

/// The request line, and what follows it. Not every server escapes a quote inside it, so it ends at
/// the first quote that a status follows.
fn quoted_request(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = text.strip_prefix(b"\"")?;
    let is_end = |&at: &usize| {
        matches!(
            text[at + 2..],
            [b'1'..=b'9', b'0'..=b'9', b'0'..=b'9', b' ', ..] | [b'-', b' ', ..]
        ) && !text[..at].ends_with(b"\\")
    };
    let end = memmem::find_iter(text, b"\" ").find(is_end)?;
    Some((&text[..end], &text[end + 2..]))
}

fn split_once<'a>(text: &'a [u8], separator: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = memmem::find(text, separator)?;
    Some((&text[..at], &text[at + separator.len()..]))
}

fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// `Some(None)` for `-`.
fn size_or_dash(text: &[u8]) -> Option<Option<u64>> {
    match text {
        b"-" => Some(None),
        _ => number(text).filter(|&size| size <= values::MAX_SIZE).map(Some),
    }
}
