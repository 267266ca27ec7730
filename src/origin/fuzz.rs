//! The fuzz target for what origins send, and for the entries made of it.

use std::time::SystemTime;

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use terrace_tiers::{Labels, Timestamp};

use super::freshness::{Rules, Stated};
use super::{Entry, EntryKind, headers, range};
use crate::fuzzing::Target;

/// Reads the input as an entry, and as a reply's headers with `name:value` on each line.
pub(crate) const REPLY: Target = Target {
    name: "origin-reply",
    run: |input| {
        if let Some(entry) = Entry::decode(input) {
            assert_eq!(Entry::decode(entry.encode().as_bytes()), Some(entry));
        }
        let header = |line: &[u8]| {
            let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
            HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(&value[1..]).ok())
        };
        let sent: HeaderMap =
            input.split(|&byte| byte == b'\n').take(96).filter_map(header).collect();
        let now = SystemTime::now();
        let freshness =
            Stated::of(&sent, now).freshness(now.into(), Timestamp(0), &Rules::default());
        assert!(freshness.end() >= freshness.fresh_until);
        assert!(range::sent(&sent).is_none_or(|(range, size)| range.start < size));
        if let Some(labels) = headers::to_labels(&sent, true, now) {
            let labels: Labels = Entry::blank(EntryKind::Headers(0)).added_to(labels);
            for (name, value) in &headers::updated(&labels, &HeaderMap::new()) {
                assert!(sent.get_all(name).iter().any(|original| original == value));
            }
        }
    },
    seeds: || {
        let reply = "cache-control:max-age=5, x=\"a,b\", stale-if-error=9\nage:3\netag:\"a\"\n\
                     expires:Thu, 01 Jan 2026 00:00:00 GMT\ncontent-range:bytes 0-4/9\nvary:a";
        vec![reply.into(), Entry::blank(EntryKind::Headers(7)).encode().into()]
    },
};
