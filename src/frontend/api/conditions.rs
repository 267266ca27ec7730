//! Conditional and range requests (RFC 9110, parts 13 and 14).

use std::cell::RefCell;
use std::time::{Duration, UNIX_EPOCH};

use actix_web::http::StatusCode;
use actix_web::http::header::{
    HeaderName, HeaderValue, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE,
    IF_UNMODIFIED_SINCE, RANGE,
};
use terrace_tiers::{ByteRange, Head, Timestamp, Version};

use super::Call;
use crate::engine::{Condition, Tags};

/// The last second that an HTTP date can name.
const LAST_DATE_SECONDS: u64 = 253_402_300_799;

/// The body's checksum in hex, so it is the same from every tier and after a change of expiry.
pub(super) fn etag(head: &Head) -> Option<HeaderValue> {
    let (checksum, mut text) = (head.checksum?, [b'"'; 18]);
    for (place, digit) in text[1..17].iter_mut().rev().enumerate() {
        *digit = b"0123456789abcdef"[(checksum >> (4 * place)) as usize % 16];
    }
    HeaderValue::from_bytes(&text).ok()
}

/// The second in which the object last changed, if its store knows.
pub(super) fn modified_seconds(head: &Head) -> Option<u64> {
    (head.version != Version::UNKNOWN)
        .then(|| (head.version.time.0 / 1_000_000).min(LAST_DATE_SECONDS))
}

fn date(seconds: u64) -> Option<HeaderValue> {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(seconds)).try_into().ok()
}

/// The dates that one worker has sent lately, which are quicker to find than to write again.
#[derive(Default)]
pub(super) struct Dates([RefCell<Option<(u64, HeaderValue)>>; 32]);

impl Dates {
    pub fn get(&self, seconds: u64) -> Option<HeaderValue> {
        let mut known = self.0[seconds as usize % self.0.len()].borrow_mut();
        if known.as_ref().is_none_or(|known| known.0 != seconds) {
            *known = date(seconds).map(|date| (seconds, date));
        }
        known.as_ref().map(|known| known.1.clone())
    }
}

fn checksum(tag: &str) -> Option<u64> {
    let hex = tag.strip_prefix('"')?.strip_suffix('"').filter(|hex| hex.len() == 16)?;
    u64::from_str_radix(hex, 16).ok()
}

impl Call<'_> {
    pub(super) fn condition(&self) -> Condition {
        Condition {
            if_match: self.tags(&IF_MATCH, ""),
            if_none_match: self.tags(&IF_NONE_MATCH, "W/"),
            if_unmodified_since: self.end_of_second(&IF_UNMODIFIED_SINCE),
        }
    }

    /// 412 or 304, if the conditions of a read call for one.
    pub(super) fn unmet_condition(&self, head: &Head) -> Option<StatusCode> {
        let mut required = self.condition();
        let unchanged = match required.if_none_match.take() {
            Some(tags) => {
                Condition { if_match: Some(tags), ..Condition::default() }.holds(Some(head))
            }
            None => self.end_of_second(&IF_MODIFIED_SINCE).is_some_and(|since| {
                head.version != Version::UNKNOWN && head.version.time <= since
            }),
        };
        if required.holds(Some(head)) {
            unchanged.then_some(StatusCode::NOT_MODIFIED)
        } else {
            Some(StatusCode::PRECONDITION_FAILED)
        }
    }

    /// The one range asked for. Several, or a malformed one, are ignored, as the RFC allows.
    pub(super) fn range(&self) -> Option<ByteRange> {
        let text = self.option(&RANGE)?;
        let (_, range) =
            text.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
        let position = |digits: &str| {
            let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
            valid.then(|| digits.parse().unwrap_or(u64::MAX))
        };
        match range.trim().split_once('-')? {
            ("", length) => position(length).map(ByteRange::Suffix),
            (first, last) => {
                let (start, last) =
                    (position(first)?, if last.is_empty() { u64::MAX } else { position(last)? });
                (start <= last).then(|| ByteRange::Span { start, end: last.saturating_add(1) })
            }
        }
    }

    /// Whether a range applies to this version. A date never does: two versions can share one.
    pub(super) fn range_applies(&self, head: &Head) -> bool {
        self.option(&IF_RANGE)
            .is_none_or(|tag| head.checksum.is_some() && checksum(&tag) == head.checksum)
    }

    fn tags(&self, name: &HeaderName, weakness: &str) -> Option<Tags> {
        let list = self.option(name)?;
        let tags =
            list.split(',').map(str::trim).map(|tag| tag.strip_prefix(weakness).unwrap_or(tag));
        Some(if list == "*" {
            Tags::Any
        } else {
            Tags::Checksums(tags.filter_map(checksum).collect())
        })
    }

    fn end_of_second(&self, name: &HeaderName) -> Option<Timestamp> {
        let time = httpdate::parse_http_date(&self.option(name)?).ok()?;
        Some(Timestamp::from(time).after(Duration::from_micros(999_999)))
    }
}
