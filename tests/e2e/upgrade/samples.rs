//! Objects that between them take every stored form, and a record of how a server serves them.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::support::{Terrace, body, header};

pub const SYNC: (&str, &str) = ("x-terrace-sync", "all");
const DESCRIBING: [&str; 5] =
    ["content-encoding", "content-type", "etag", "last-modified", "x-terrace-meta"];

/// How much of an object a store's layout has room for.
#[derive(Clone, Copy, PartialEq)]
pub enum Keeps {
    Everything,
    /// Shardcache's tables and strings: short keys and their bodies.
    Bodies,
}

/// The body that each key should have, or none once it is deleted.
pub struct Samples {
    keeps: Keeps,
    bodies: BTreeMap<String, Option<Bytes>>,
}

/// Each object's describing headers and remaining life.
pub type Descriptions = BTreeMap<String, (Vec<Option<String>>, Option<u64>)>;

impl Samples {
    /// Stores objects of every kind of key and size. The largest has `large` bytes.
    pub fn write(server: &Terrace, keeps: Keeps, large: usize) -> Self {
        let mut samples = Self { keeps, bodies: BTreeMap::new() };
        let sizes = [
            ("empty", 0),
            ("small", 100),
            ("in/a/folder.txt", 5000),
            ("caf%C3%A9%20%00%FF%3F", 10),
            ("medium", 700_000),
            ("large", large),
            ("replaced", 20),
            ("deleted", 20),
            ("renewed", 20),
        ];
        for (seed, (key, size)) in (1..).zip(sizes) {
            samples.put(server, key, &[], body(seed, size));
        }
        if keeps == Keeps::Everything {
            // A long key or long metadata does not fit where some stores keep the rest.
            let long_meta = "m".repeat(3000);
            let described = [
                ("content-type", "text/x-sample"),
                ("content-encoding", "br"),
                ("x-terrace-meta", "owner=me"),
                ("x-terrace-ttl", "2h"),
            ];
            samples.put(server, "described", &described, body(20, 30));
            samples.put(server, "long-meta", &[("x-terrace-meta", &long_meta)], body(21, 30));
            samples.put(server, &"k".repeat(3000), &[], body(22, 30));
        }
        samples
    }

    /// Replaces, deletes, renews and adds an object.
    pub fn change(&mut self, server: &Terrace) {
        self.put(server, "replaced", &[], body(30, 40));
        self.put(server, "added", &[], body(31, 40));
        self.delete(server, "deleted");
        if self.keeps == Keeps::Everything {
            let renewal = server.object("PATCH", "renewed", &[SYNC, ("x-terrace-ttl", "5h")]);
            assert_eq!(renewal.send().unwrap().status(), 204);
        }
    }

    pub fn put(&mut self, server: &Terrace, key: &str, headers: &[(&str, &str)], body: Bytes) {
        let request = server.object("PUT", key, &[headers, &[SYNC]].concat());
        let response = request.body(body.clone()).send().unwrap();
        assert_eq!(response.status(), 201, "{key}: {}", response.text().unwrap());
        self.bodies.insert(key.into(), Some(body));
    }

    pub fn delete(&mut self, server: &Terrace, key: &str) {
        assert_eq!(server.object("DELETE", key, &[SYNC]).send().unwrap().status(), 204, "{key}");
        self.bodies.insert(key.into(), None);
    }

    /// Asserts that every object is served, in part and whole, and that no deleted one is.
    pub fn check(&self, server: &Terrace) -> Descriptions {
        let mut descriptions = Descriptions::new();
        for (key, expected) in &self.bodies {
            if let Some(whole) = expected.as_ref().filter(|whole| whole.len() > 1000) {
                let from = whole.len() / 2;
                let range = format!("bytes={from}-{}", from + 99);
                let part = server.object("GET", key, &[("range", &range)]).send().unwrap();
                assert_eq!(part.status(), 206, "{key}");
                assert!(part.bytes().unwrap() == whole[from..from + 100], "a range of {key}");
            }
            let response = server.object("GET", key, &[]).send().unwrap();
            assert_eq!(response.status(), if expected.is_some() { 200 } else { 404 }, "{key}");
            assert_eq!(header(&response, "x-terrace-degraded"), None, "{key}");
            let Some(expected) = expected else { continue };
            if self.keeps == Keeps::Everything {
                let headers = DESCRIBING.map(|name| header(&response, name).map(String::from));
                let ttl = header(&response, "x-terrace-ttl").map(|ttl| ttl.parse().unwrap());
                descriptions.insert(key.clone(), (headers.into(), ttl));
            }
            assert!(response.bytes().unwrap() == expected, "the body of {key}");
        }
        descriptions
    }

    /// As [`Self::check`], and each object is described as it was `before`.
    pub fn check_against(&self, server: &Terrace, before: &Descriptions) {
        for (key, (headers, ttl)) in self.check(server) {
            let (old_headers, old_ttl) = &before[&key];
            assert_eq!(&headers, old_headers, "{key}");
            let least_ttl = old_ttl.map(|seconds| seconds - 1800);
            assert!((least_ttl..=*old_ttl).contains(&ttl), "{key}: {old_ttl:?} became {ttl:?}");
        }
    }
}

/// The path and size of every object that the server lists.
pub fn listing(server: &Terrace) -> BTreeMap<String, u64> {
    let mut sizes = BTreeMap::new();
    let mut query = String::new();
    loop {
        let page = server.json(&format!("/v1/objects{query}"));
        for object in page["objects"].as_array().unwrap() {
            sizes.insert(object["path"].as_str().unwrap().into(), object["size"].as_u64().unwrap());
        }
        let Some(cursor) = page["cursor"].as_str() else { return sizes };
        query = format!("?cursor={cursor}");
    }
}
