//! Conditional and range requests (RFC 9110, parts 13 and 14).

use std::cell::RefCell;
use std::time::{Duration, UNIX_EPOCH};

use actix_web::http::StatusCode;
use actix_web::http::header::{
    HeaderName, HeaderValue, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE,
    IF_UNMODIFIED_SINCE, RANGE,
};
use terrace_tiers::{ByteRange, Head, Label, Timestamp};

use super::Call;
use crate::engine::{Condition, Tags, modified_at};

/// The last second that an HTTP date can name.
const LAST_DATE_SECONDS: u64 = 253_402_300_799;

/// The tag of an object that has none from its origin or store. It is the checksum in hex, so it is
/// the same from every tier and after a change of expiry.
pub(super) fn etag_of(checksum: u64) -> [u8; 18] {
    let mut text = [b'"'; 18];
    for (place, digit) in text[1..17].iter_mut().rev().enumerate() {
        *digit = b"0123456789abcdef"[(checksum >> (4 * place)) as usize % 16];
    }
    text
}

fn date(seconds: u64) -> Option<HeaderValue> {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(seconds)).try_into().ok()
}

/// The dates that one worker has sent lately, which are quicker to find than to write again.
#[derive(Default)]
pub(super) struct Dates([RefCell<Option<(u64, HeaderValue)>>; 32]);

impl Dates {
    /// When the object last changed, if that is known.
    pub fn of(&self, head: &Head) -> Option<HeaderValue> {
        if let Some(date) = head.labels.get(Label::LAST_MODIFIED) {
            return HeaderValue::from_bytes(date).ok();
        }
        let seconds = (modified_at(head)?.0 / 1_000_000).min(LAST_DATE_SECONDS);
        let mut known = self.0[seconds as usize % self.0.len()].borrow_mut();
        if known.as_ref().is_none_or(|known| known.0 != seconds) {
            *known = date(seconds).map(|date| (seconds, date));
        }
        known.as_ref().map(|known| known.1.clone())
    }
}

/// The entity tags in a list. A comma within quotes is part of its tag.
fn split_tags(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let is_separator = move |character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    };
    list.split(is_separator).map(str::trim)
}

/// The id of `tag`, unless it is weak and so matches nothing.
fn strong_id(tag: &str) -> Option<u64> {
    (!tag.starts_with("W/")).then(|| Tags::id(tag.as_bytes()))
}

/// The ids of `tag` in its strong form and its weak one.
fn weak_ids(tag: &str) -> [u64; 2] {
    let strong = tag.strip_prefix("W/").unwrap_or(tag);
    [Tags::id(strong.as_bytes()), Tags::id(format!("W/{strong}").as_bytes())]
}

impl Call<'_> {
    pub(super) fn condition(&self) -> Condition {
        Condition {
            if_match: self.tags(&IF_MATCH, strong_id),
            if_none_match: self.tags(&IF_NONE_MATCH, weak_ids),
            if_unmodified_since: self.end_of_second(&IF_UNMODIFIED_SINCE),
        }
    }

    /// Whether the client wants the object only if it has changed.
    pub(super) fn has_copy(&self) -> bool {
        self.option(&IF_NONE_MATCH).is_some() || self.option(&IF_MODIFIED_SINCE).is_some()
    }

    /// 412 or 304, if the conditions of a read call for one.
    pub(super) fn unmet_condition(&self, head: &Head) -> Option<StatusCode> {
        let mut required = self.condition();
        let unchanged = match required.if_none_match.take() {
            Some(tags) => tags.contain(head),
            None => self
                .end_of_second(&IF_MODIFIED_SINCE)
                .is_some_and(|since| modified_at(head).is_some_and(|at| at <= since)),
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
                let start = position(first)?;
                let last = if last.is_empty() { u64::MAX } else { position(last)? };
                (start <= last).then(|| ByteRange::Span { start, end: last.saturating_add(1) })
            }
        }
    }

    /// Whether a range applies to this version. A date never does: two versions can share one.
    pub(super) fn range_applies(&self, head: &Head) -> bool {
        self.option(&IF_RANGE)
            .is_none_or(|tag| Tags::Checksums(Vec::from_iter(strong_id(&tag))).contain(head))
    }

    fn tags<I: IntoIterator<Item = u64>>(
        &self,
        name: &HeaderName,
        ids: fn(&str) -> I,
    ) -> Option<Tags> {
        let list = self.option(name)?;
        Some(match list == "*" {
            true => Tags::Any,
            false => Tags::Checksums(split_tags(&list).flat_map(ids).collect()),
        })
    }

    fn end_of_second(&self, name: &HeaderName) -> Option<Timestamp> {
        let time = httpdate::parse_http_date(&self.option(name)?).ok()?;
        Some(Timestamp::from(time).after(Duration::from_micros(999_999)))
    }
}
