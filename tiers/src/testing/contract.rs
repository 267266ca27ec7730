//! The cases behind [`provider_contract`](crate::provider_contract). Each panics on a breach.
#![allow(missing_docs, reason = "each name states its rule")]

use std::fs::{self, File};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Bench, body, head, key, put, read, version};
use crate::Durability::{Power, Process};
use crate::{
    ByteRange, Clock, Head, Key, Label, Payload, PayloadFile, Provider, Removal, Retime, Want,
};

const LARGE: usize = (3 << 20) + 17;
const HOUR: Duration = Duration::from_secs(3600);

/// Reads by every way that the provider offers, and checks that they agree.
async fn get(provider: &dyn Provider, key: &Key, want: Want) -> Option<(Head, Bytes)> {
    let open = async |found: Option<crate::Object>| {
        let object = found?;
        Some((object.head, object.body.into_bytes().await.unwrap()))
    };
    let found = open(provider.get(key, want).await.unwrap()).await;
    if let Some(at_once) = provider.get_now(key, want) {
        assert!(open(at_once.unwrap()).await == found, "get_now differs from get for {key}");
    }
    assert!(
        found.is_none() || provider.presence(key) != Some(false),
        "{key} is not in the directory"
    );
    found
}

async fn list(provider: &dyn Provider, prefix: &str, limit: usize) -> Vec<(Vec<u8>, u64)> {
    let (mut all, mut cursor) = (Vec::new(), None);
    for _ in 0..10_000 {
        let page = provider.list(prefix.as_bytes(), cursor.as_deref(), limit).await.unwrap();
        assert!(page.objects.len() <= limit);
        all.extend(page.objects.iter().map(|listed| (listed.key.as_bytes().to_vec(), listed.size)));
        cursor = page.cursor;
        if cursor.is_none() {
            all.sort();
            return all;
        }
    }
    panic!("the listing does not end");
}

pub async fn every_head_field_round_trips(provider: &dyn Provider, bench: &Bench) {
    for (n, size) in [0, 10, LARGE].into_iter().enumerate() {
        let (name, bytes) = (key(n.to_string()), body(1, size));
        let mut head = head(1, &bytes);
        head.expires_at = Some(bench.clock.now().after(2 * HOUR));
        head.keep_until = Some(bench.clock.now().after(HOUR));
        head.labels.set(Label::META, &b" \"a%;~".repeat(683)[..4096]).unwrap();
        head.labels.set(Label::CONTENT_TYPE, b"text/plain; charset=utf-8").unwrap();
        head.labels.set(Label::CONTENT_ENCODING, b"gzip").unwrap();
        head.labels.set(Label(200), b"attribute").unwrap();
        provider.put(&name, &head, &Payload::Bytes(bytes.clone()), Power).await.unwrap();
        assert!(get(provider, &name, Want::Whole).await == Some((head.clone(), bytes)));
        assert_eq!(get(provider, &name, Want::Head).await, Some((head, Bytes::new())));
    }
}

pub async fn awkward_keys_stay_distinct(provider: &dyn Provider, _: &Bench) {
    let text = "a|A|a/|a |a/b|a//b|a/../b|b|.|..|/|%2F|%00|\0|a\0|+| |a+b|a b|?|#|\\|\n|é|e\u{301}";
    let mut keys: Vec<_> = text.split('|').map(key).collect();
    keys.extend([
        key(b"\xff"),
        key(b"\xfe"),
        key([b'k'; 4096]),
        key([b'k'; 4095]),
        key([0xff; 4096]),
    ]);
    for (n, key) in (0..).zip(&keys) {
        put(provider, key, n, &body(n, 8)).await;
    }
    for (n, key) in (0..).zip(&keys) {
        assert_eq!(read(provider, key).await, Some(body(n, 8)), "{key}");
    }
    let mut expected: Vec<_> = keys.iter().map(|key| (key.as_bytes().to_vec(), 8)).collect();
    expected.sort();
    assert_eq!(list(provider, "", 100).await, expected);
}

pub async fn a_put_replaces_a_body_of_any_size(provider: &dyn Provider, _: &Bench) {
    for (n, size) in (1..).zip([5, LARGE, 0, LARGE + 1, 70_000, 5]) {
        let bytes = body(n, size);
        put(provider, &key("k"), n, &bytes).await;
        assert!(get(provider, &key("k"), Want::Whole).await == Some((head(n, &bytes), bytes)));
        assert_eq!(list(provider, "", 10).await, [(b"k".to_vec(), size as u64)]);
    }
}

pub async fn a_delete_removes_one_key(provider: &dyn Provider, _: &Bench) {
    put(provider, &key("gone"), 1, &body(1, LARGE)).await;
    put(provider, &key("kept"), 1, &body(2, 10)).await;
    for name in ["gone", "gone", "never there"] {
        provider.delete(&key(name), Removal::Below(version(2)), Process).await.unwrap();
        assert_eq!(get(provider, &key(name), Want::Whole).await, None);
    }
    assert_eq!(list(provider, "", 10).await, [(b"kept".to_vec(), 10)]);
    provider.delete(&key("kept"), Removal::Copy(version(1)), Power).await.unwrap();
    assert_eq!(read(provider, &key("kept")).await, None);
    put(provider, &key("kept"), 1, &body(2, 10)).await;
    assert_eq!(read(provider, &key("kept")).await, Some(body(2, 10)));
}

pub async fn ranges_are_exact(provider: &dyn Provider, _: &Bench) {
    for (n, size) in (1..).zip([0, 100, LARGE]) {
        let (bytes, end) = (body(n, size), size as u64);
        put(provider, &key("k"), n, &bytes).await;
        let spans = [
            (0, 1),
            (1, 99),
            (5, 5),
            (65_535, 1_048_577),
            (end / 2, u64::MAX),
            (end, end + 1),
            (u64::MAX, u64::MAX),
        ];
        let spans = spans.map(|(start, end)| ByteRange::Span { start, end });
        for range in spans.into_iter().chain([0, 1, u64::MAX].map(ByteRange::Suffix)) {
            let want = Want::Range(range);
            let expected = (head(n, &bytes), want.slice(bytes.clone()));
            assert!(get(provider, &key("k"), want).await == Some(expected), "{range:?} of {size}");
        }
    }
}

pub async fn a_body_may_come_from_a_file(provider: &dyn Provider, bench: &Bench) {
    for (n, size) in (1..).zip([0, 100, LARGE]) {
        let name = format!("terrace-contract-{}-{:p}-{n}", std::process::id(), bench);
        let (path, bytes) = (std::env::temp_dir().join(name), body(n, size));
        fs::write(&path, &bytes).unwrap();
        let file = PayloadFile::new(File::open(&path).unwrap(), path.clone(), ());
        let stored = provider
            .put(&key("k"), &head(n, &bytes), &Payload::File(Arc::new(file)), Process)
            .await;
        fs::remove_file(path).unwrap();
        stored.unwrap();
        assert!(read(provider, &key("k")).await == Some(bytes));
    }
}

pub async fn an_expired_copy_is_gone(provider: &dyn Provider, bench: &Bench) {
    let (now, bytes) = (bench.clock.now(), body(1, 10));
    for (name, keep_until) in [("object", None), ("copy", Some(now.after(HOUR)))] {
        let head = Head { expires_at: Some(now.after(2 * HOUR)), keep_until, ..head(1, &bytes) };
        provider.put(&key(name), &head, &Payload::Bytes(bytes.clone()), Process).await.unwrap();
    }
    bench.clock.advance(HOUR);
    assert_eq!(list(provider, "", 10).await, [(b"object".to_vec(), 10)]);
    assert_eq!(get(provider, &key("copy"), Want::Whole).await, None);
    assert_eq!(read(provider, &key("object")).await, Some(bytes));
    bench.clock.advance(HOUR);
    assert_eq!(get(provider, &key("object"), Want::Head).await, None);
}

pub async fn retime_changes_only_its_version(provider: &dyn Provider, bench: &Bench) {
    for (name, size) in [(key("small"), 10), (key("large"), LARGE)] {
        let (now, bytes) = (bench.clock.now(), body(1, size));
        let retime = async |from, hours: Option<u32>| {
            let expires_at = hours.map(|hours| now.after(HOUR * hours));
            let change =
                Retime { from: version(from), to: version(from + 1), expires_at, keep_until: None };
            provider.retime(&name, change, Process).await.unwrap().then_some(expires_at)
        };
        assert_eq!(retime(1, Some(1)).await, None);
        put(provider, &name, 1, &bytes).await;
        assert_eq!(retime(7, Some(1)).await, None);
        for (from, hours) in (1..).zip([Some(1), None, Some(5), Some(2)]) {
            let expected =
                Head { expires_at: retime(from, hours).await.unwrap(), ..head(from + 1, &bytes) };
            assert!(get(provider, &name, Want::Whole).await == Some((expected, bytes.clone())));
        }
        bench.clock.advance(2 * HOUR);
        assert_eq!(retime(5, None).await, None);
        assert_eq!(read(provider, &name).await, None);
    }
}

pub async fn a_listing_gives_each_key_once(provider: &dyn Provider, _: &Bench) {
    let prefixes = ["a/", "a%", "a_", "a*", "A/"];
    for (prefix, n) in prefixes.iter().flat_map(|prefix| (10..40).map(move |n| (prefix, n))) {
        put(provider, &key(format!("{prefix}{n}")), n, &body(n, n as usize)).await;
    }
    for prefix in prefixes {
        let expected: Vec<_> = (10..40).map(|n| (format!("{prefix}{n}").into_bytes(), n)).collect();
        assert_eq!(list(provider, prefix, 7).await, expected);
    }
    assert_eq!(list(provider, "", 1000).await.len(), 150);
    for garbage in [&b""[..], b"x", &[0xff; 8], &[0xff; 12], &[0xff; 16], &[0; 100]] {
        let page = provider.list(b"b", Some(garbage), 10).await;
        assert!(page.map_or(true, |page| page.objects.is_empty()));
    }
}

pub async fn readers_see_whole_versions(provider: &dyn Provider, _: &Bench) {
    let (name, version_of) = (key("k"), |n: u64| body(n, [9, 300_000, 5_000][n as usize % 3]));
    put(provider, &name, 0, &version_of(0)).await;
    let write = async {
        for n in 1..30 {
            put(provider, &name, n, &version_of(n)).await;
            tokio::task::yield_now().await;
        }
    };
    let read = async {
        for _ in 0..100 {
            let object =
                provider.get(&name, Want::Whole).await.unwrap().expect("a put hid the key");
            tokio::task::yield_now().await;
            let n = (0..30).find(|&n| version(n) == object.head.version).unwrap();
            assert!(object.body.into_bytes().await.unwrap() == version_of(n));
        }
    };
    tokio::join!(write, read);
}
