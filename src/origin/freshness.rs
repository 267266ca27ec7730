//! How long a reply may be served: RFC 9111 for a shared cache, with RFC 5861's stale replies.

use std::time::{Duration, SystemTime};

use hyper::HeaderMap;
use hyper::header::{AGE, CACHE_CONTROL, DATE, EXPIRES, HeaderName, LAST_MODIFIED, VARY};
use terrace_tiers::Timestamp;

/// The end of what never ends.
pub(super) const NEVER: Timestamp = Timestamp(u64::MAX);
/// What RFC 9111 has a cache take for a number of seconds that is too large.
const MAX_SECONDS: u64 = 1 << 31;

/// What the config says, for where the origin does not.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Rules {
    pub ttl: Option<Duration>,
    pub missing_ttl: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

/// Until when a copy may be served without a word from its origin.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Freshness {
    pub fresh_until: Timestamp,
    /// While the origin is asked in the background.
    pub while_revalidating_until: Timestamp,
    /// When the origin is down.
    pub on_error_until: Timestamp,
}

impl Freshness {
    pub(crate) fn until(end: Timestamp) -> Self {
        Self { fresh_until: end, while_revalidating_until: end, on_error_until: end }
    }

    /// The same periods of staleness, after an earlier end of freshness.
    pub(super) fn ending_at(self, end: Timestamp) -> Self {
        let moved = |until: Timestamp| end.after(until.since(self.fresh_until));
        Self {
            fresh_until: end,
            while_revalidating_until: moved(self.while_revalidating_until),
            on_error_until: moved(self.on_error_until),
        }
    }

    /// When no rule lets it be served any longer.
    pub(crate) fn end(&self) -> Timestamp {
        self.fresh_until.max(self.while_revalidating_until).max(self.on_error_until)
    }
}

/// What a reply's headers say about caching it.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Stated {
    pub forbids_storing: bool,
    pub lifetime: Option<Duration>,
    /// How old it was on arrival.
    pub age: Duration,
    pub forbids_stale: bool,
    /// `s-maxage` implies `proxy-revalidate`, yet origins send it beside their own leave to serve
    /// stale. So it overrules the config, and not them.
    has_shared_lifetime: bool,
    stale_while_revalidate: Option<Duration>,
    stale_if_error: Option<Duration>,
}

impl Stated {
    /// Reads the headers of a reply that arrived at `now`.
    pub fn of(headers: &HeaderMap, now: SystemTime) -> Self {
        let directives = list(headers, &CACHE_CONTROL);
        let has = |wanted: &str| directives.iter().any(|(name, _)| name == wanted);
        // Of several values the least counts, and one that is no number counts as zero.
        let seconds = |wanted: &str| {
            let values = directives.iter().filter(|(name, _)| name == wanted);
            values.map(|(_, value)| delta_seconds(value).unwrap_or_default()).min()
        };
        let sent = date(headers, &DATE).unwrap_or(now);
        let expires = headers.contains_key(EXPIRES).then(|| {
            let at = date(headers, &EXPIRES).and_then(|at| at.duration_since(sent).ok());
            at.unwrap_or_default()
        });
        let lifetime = seconds("s-maxage").or(seconds("max-age")).or(expires);
        let in_transit =
            Duration::from_secs(now.duration_since(sent).unwrap_or_default().as_secs());
        let in_caches = list(headers, &AGE).first().and_then(|(age, _)| delta_seconds(age));
        let varies_by_anything = list(headers, &VARY).iter().any(|(name, _)| name == "*");
        Self {
            forbids_storing: has("no-store") || has("private") || varies_by_anything,
            lifetime: if has("no-cache") { Some(Duration::ZERO) } else { lifetime },
            age: in_transit.max(in_caches.unwrap_or_default()),
            forbids_stale: ["no-cache", "must-revalidate", "proxy-revalidate"].into_iter().any(has),
            has_shared_lifetime: has("s-maxage"),
            stale_while_revalidate: seconds("stale-while-revalidate"),
            stale_if_error: seconds("stale-if-error"),
        }
    }

    /// The freshness of a reply to a request sent at `asked`. Where it states no lifetime, it is
    /// fresh until `unstated`.
    pub fn freshness(&self, asked: Timestamp, unstated: Timestamp, rules: &Rules) -> Freshness {
        let fresh_until = self.lifetime.map_or(unstated, |lifetime| {
            Timestamp(asked.after(lifetime).0.saturating_sub(self.age.as_micros() as u64))
        });
        if self.forbids_stale {
            return Freshness::until(fresh_until);
        }
        let configured = rules.stale_if_error.filter(|_| !self.has_shared_lifetime);
        let after = |window: Option<Duration>| fresh_until.after(window.unwrap_or_default());
        Freshness {
            fresh_until,
            while_revalidating_until: after(self.stale_while_revalidate),
            on_error_until: after(self.stale_if_error.max(configured)),
        }
    }
}

/// Whether the reply depends on a request header that the config may set.
pub(super) fn varies(headers: &HeaderMap) -> bool {
    list(headers, &VARY).iter().any(|(name, _)| name != "accept-encoding")
}

/// Whether `Last-Modified` tells versions apart. An object that was sent in the second of its
/// last change could change again within that second.
pub(super) fn has_strong_date(headers: &HeaderMap, now: SystemTime) -> bool {
    let sent = date(headers, &DATE).unwrap_or(now);
    let modified = date(headers, &LAST_MODIFIED);
    modified.is_some_and(|at| sent.duration_since(at).is_ok_and(|since| since.as_secs() >= 1))
}

fn date(headers: &HeaderMap, name: &HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

fn delta_seconds(text: &str) -> Option<Duration> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| Duration::from_secs(text.parse().unwrap_or(MAX_SECONDS).min(MAX_SECONDS)))
}

/// The members of a list header, in lower case, each as a name and what follows its `=`.
fn list(headers: &HeaderMap, name: &HeaderName) -> Vec<(String, String)> {
    let mut members = Vec::new();
    for line in headers.get_all(name) {
        let line = String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase();
        let mut is_quoted = false;
        let mut is_escaped = false;
        let is_separator = |character: char| {
            is_quoted ^= character == '"' && !is_escaped;
            is_escaped = is_quoted && character == '\\' && !is_escaped;
            character == ',' && !is_quoted
        };
        for member in line.split(is_separator).filter(|member| !member.trim().is_empty()) {
            let (name, value) = member.split_once('=').unwrap_or((member, ""));
            members.push((name.trim().to_owned(), value.trim().trim_matches('"').to_owned()));
        }
    }
    members
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_000_000;
    const UNSTATED: i64 = 777;

    fn at(offset: i64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(NOW.strict_add_signed(offset))
    }

    /// Headers from `name: value` lines. A value of `@5` is the date five seconds from now.
    fn headers(lines: &str) -> HeaderMap {
        let header = |line: &str| {
            let (name, value) = line.split_once(": ").unwrap();
            let date = value.strip_prefix('@').map(|offset| at(offset.parse().unwrap()));
            let value = date.map_or(value.to_owned(), httpdate::fmt_http_date);
            (name.parse().unwrap(), value.parse().unwrap())
        };
        lines.lines().map(header).collect()
    }

    /// The ends of the three periods, in seconds from now.
    fn ends(lines: &str, rules: Rules) -> [i64; 3] {
        let stated = Stated::of(&headers(lines), at(0));
        let got = stated.freshness(at(0).into(), at(UNSTATED).into(), &rules);
        [got.fresh_until, got.while_revalidating_until, got.on_error_until]
            .map(|end| (end.0 / 1_000_000) as i64 - NOW as i64)
    }

    #[test]
    fn every_way_to_state_a_lifetime_counts() {
        let cases = [
            ("cache-control: public", UNSTATED),
            ("age: 50\ndate: @-90", UNSTATED),
            ("cache-control: max-age=60", 60),
            ("cache-control: max-age=60, S-MaxAge=\"20\"\nage: 5", 15),
            ("cache-control: max-age=60\ncache-control: max-age=10", 10),
            ("cache-control: x=\"a\\\", max-age=1\", max-age=60", 60),
            ("cache-control: max-age=60\nage: 70, 3", -10),
            ("cache-control: max-age=60\nage: soon", 60),
            ("cache-control: max-age=60\ndate: @-25", 35),
            ("cache-control: max-age=60\ndate: @500", 60),
            ("cache-control: max-age=99999999999999999999999", 1 << 31),
            ("cache-control: max-age=-1", 0),
            ("cache-control: max-age=60, no-cache", 0),
            ("cache-control: max-age=60\nexpires: @5", 60),
            ("expires: @30", 30),
            ("expires: @530\ndate: @500", 30),
            ("expires: @30\ndate: @0\nage: 10", 20),
            ("expires: @-30", 0),
            ("expires: 0", 0),
        ];
        for (lines, fresh) in cases {
            assert_eq!(ends(lines, Rules::default()), [fresh; 3], "{lines}");
        }
    }

    #[test]
    fn a_stale_copy_is_served_only_by_leave() {
        let rules = Rules { stale_if_error: Some(Duration::from_secs(100)), ..Rules::default() };
        let cases = [
            ("max-age=10", [10, 10, 110]),
            ("max-age=10, stale-while-revalidate=5, stale-if-error=600", [10, 15, 610]),
            ("max-age=10, stale-if-error=600, must-revalidate", [10; 3]),
            ("max-age=10, stale-while-revalidate=5, proxy-revalidate", [10; 3]),
            ("no-cache, stale-if-error=600", [0; 3]),
            ("s-maxage=10", [10; 3]),
            ("s-maxage=10, stale-while-revalidate=5", [10, 15, 10]),
        ];
        for (value, expected) in cases {
            assert_eq!(ends(&format!("cache-control: {value}"), rules), expected, "{value}");
        }
    }

    #[test]
    fn some_replies_may_not_be_stored() {
        let forbids = |lines| Stated::of(&headers(lines), at(0)).forbids_storing;
        assert!(forbids("cache-control: max-age=60, private"));
        assert!(forbids("cache-control: No-Store"));
        assert!(forbids("vary: accept, *"));
        assert!(!forbids("cache-control: x=\"a, no-store\"\nvary: accept"));
        assert!(varies(&headers("vary: Accept-Encoding, Authorization")));
        assert!(!varies(&headers("vary: Accept-Encoding")));
    }

    #[test]
    fn a_date_is_a_validator_once_its_second_has_passed() {
        assert!(has_strong_date(&headers("last-modified: @-11\ndate: @-10"), at(0)));
        assert!(!has_strong_date(&headers("last-modified: @-10\ndate: @-10"), at(0)));
        assert!(!has_strong_date(&headers("last-modified: yesterday"), at(0)));
    }
}
