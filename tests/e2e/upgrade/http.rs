//! The release and this build get the same requests. Every route and metric of the release remains.

use std::collections::BTreeSet;

use regex::Regex;
use reqwest::blocking::Response;

use super::{assert_keeps_fields, old_source, start_old_on_its_port, text};
use crate::support::stores::free_port;
use crate::support::{Terrace, eventually, header, two_tiers};

/// A request on each line: its method and path, then any headers, then any body after `<`.
const REQUESTS: &str = r#"
PUT /v1/objects/k | content-type: text/plain | x-terrace-ttl: 1h | x-terrace-meta: m < 0123456789
PUT /v1/objects/k | if-none-match: * < other
PUT /v1/objects/k | if-match: "0" < other
PUT /v1/objects/k | x-terrace-ttl: soon < other
PUT /v1/objects/synced | x-terrace-sync: all | x-terrace-providers: disk < v
PUT /v1/objects/volatile | x-terrace-volatile: 1 < v
GET /v1/objects/k
GET /v1/objects/k?ignored=1
GET /v1/objects/k | x-terrace-providers: disk
GET /v1/objects/k | range: bytes=2-4
GET /v1/objects/k | range: bytes=-3
GET /v1/objects/k | range: bytes=20-
GET /v1/objects/k | if-none-match: *
GET /v1/objects/absent
GET /v1/objects/o/page
GET /v1/objects/o/absent
HEAD /v1/objects/k
PATCH /v1/objects/k | x-terrace-ttl: never
PATCH /v1/objects/absent | x-terrace-ttl: 60
POST /v1/objects/k
PROPFIND /v1/objects/k | depth: 0
MKCOL /v1/objects/folder/
GET /v1/objects?prefix=k&limit=10
GET /v1/objects?limit=x
GET /v1/url/k
GET /v1/explain/k?probe=1
POST /v1/admin/drain
POST /v1/admin/evict/k?provider=ram
POST /v1/admin/copy?from=disk&to=ram&prefix=k
GET /v1/admin/copy
POST /v1/admin/drain
POST /v1/admin/reload
GET /v1/admin/migration
POST /v1/admin/migration/begin | content-type: application/json < {"nodes": {}}
POST /v1/admin/migration/abort
POST /v1/admin/migration/end
GET /v1/stats
GET /v1/history?span=5m
GET /v1/openapi.yaml
GET /metrics
GET /healthz
GET /readyz
GET /ui
PUT /v8/artifacts/k?slug=web | x-artifact-duration: 7 | x-artifact-tag: t < artifact
GET /v8/artifacts/k?slug=web
HEAD /v8/artifacts/k?slug=web
POST /v8/artifacts?slug=web | content-type: application/json < {"hashes": ["k", "absent"]}
GET /v8/artifacts/status
POST /v8/artifacts/events | content-type: application/json < []
DELETE /v1/objects/k
GET /v1/objects/k
POST /api/v1/object/k | x-till-lifespan: 60 | x-till-synchronized: 1 | x-till-metadata: m < song
POST /api/v1/object/k < no lifespan
PUT /api/v1/object/k | x-till-lifespan: 90 | x-till-synchronized: 1
GET /api/v1/object/k
GET /api/v1/k
GET /api/v1/object/k/url
GET /api/v1/object/absent
GET /api/v1/stats
"#;

/// Headers whose values depend on the time or on wording.
const VARYING: [&str; 5] = ["allow", "content-length", "date", "last-modified", "x-terrace-ttl"];

/// The release and this build, each with every section that brings routes or metrics.
fn servers(origin: &Terrace) -> [Terrace; 2] {
    origin.put("page", "from the origin");
    let config = || {
        let [http, memcached, shardcache] = [(); 3].map(|()| free_port());
        format!(
            "{}[http]\nlisten = '127.0.0.1:{http}'\nworkers = 1\n\
             [cluster]\nme = 'a'\nsecret = 'a secret for tests'\nnodes.a = '127.0.0.1:{http}'\n\
             [cacheorbust]\nport = {memcached}\nserver_threads = 1\n\
             [shardcache]\nlisten = '127.0.0.1:{shardcache}'\n\
             [[origin]]\nkey_prefix = 'o/'\nurl = '{}'\n\
             [[shadow]]\nname = 'try'\npolicy = 'cascade'\n[access_log]\n",
            two_tiers("inclusive", "8MiB", "64MiB"),
            origin.url("/v1/objects/"),
        )
    };
    [start_old_on_its_port(&config()), Terrace::start_with(&config(), &[])]
}

fn requests() -> impl Iterator<Item = &'static str> {
    REQUESTS.trim().lines()
}

fn send(server: &Terrace, line: &str) -> Response {
    let (head, body) = line.split_once(" < ").unwrap_or((line, ""));
    let mut parts = head.split(" | ");
    let (method, path) = parts.next().unwrap().split_once(' ').unwrap();
    let mut request = server.request(method, path).body(body.to_owned());
    for (name, value) in parts.map(|header| header.split_once(": ").unwrap()) {
        request = request.header(name, value);
    }
    request.send().unwrap()
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn every_route_answers_as_it_did() {
    let origin = Terrace::standard();
    let servers = servers(&origin);
    for line in requests() {
        let [old, new] = servers.each_ref().map(|server| send(server, line));
        assert_eq!(old.status(), new.status(), "{line}");
        let is_from_origin = header(&old, "x-terrace-tier") == Some("origin");
        for (name, value) in old.headers() {
            let kept = new.headers().get(name).unwrap_or_else(|| panic!("{line}: {name} is gone"));
            // The dashboard's and an origin's tags are of what they send, which may change.
            let may_vary = VARYING.contains(&name.as_str())
                || (name == "etag" && (is_from_origin || line == "GET /ui"));
            assert!(may_vary || kept == value, "{line}: {name} was {value:?}, and is {kept:?}");
        }
        let is_json = header(&old, "content-type").is_some_and(|kind| kind.contains("json"));
        let is_object = line.starts_with("GET /v1/objects/") || line.contains("artifacts/k");
        if is_json {
            assert_keeps_fields(&old.json().unwrap(), &new.json().unwrap(), line);
        } else if is_object {
            assert_eq!(old.text().unwrap(), new.text().unwrap(), "{line}");
        }
    }
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn the_requests_cover_the_releases_openapi_document() {
    let document = text(&old_source("src/http/openapi.yaml"));
    let entry = Regex::new(r"(?m)^  (/\S+):$|^    (get|head|put|patch|post|delete):$").unwrap();
    let parameter = Regex::new(r"\{\w+\}").unwrap();
    let mut path = String::new();
    let mut operations = 0;
    for found in entry.captures_iter(&document) {
        if let Some(template) = found.get(1) {
            path = parameter.replace(template.as_str(), "k").into();
            continue;
        }
        let operation = [found[2].to_uppercase(), path.clone()];
        let is_sent = |line: &str| line.split([' ', '?']).take(2).eq(operation.iter());
        assert!(requests().any(is_sent), "{operation:?}");
        operations += 1;
    }
    assert!(operations > 30, "{operations}");
}

/// Each metric's type, and each series without its value.
fn series(server: &Terrace) -> BTreeSet<String> {
    let text = server.request("GET", "/metrics").send().unwrap().text().unwrap();
    let types = text.lines().filter(|line| line.starts_with("# TYPE"));
    let samples = text.lines().filter(|line| line.starts_with("terrace_"));
    let names = samples.map(|line| line.rsplit_once(' ').unwrap().0);
    types.chain(names).map(|line| line.replace(&server.address, "ADDRESS")).collect()
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn every_series_remains_with_its_type_and_labels() {
    let origin = Terrace::standard();
    let servers = servers(&origin);
    for server in &servers {
        requests().for_each(|line| _ = send(server, line).bytes());
        eventually("the shadows have been scored", || {
            server.read("synced");
            series(server).iter().any(|name| name.starts_with("terrace_shadow_hit_ratio"))
        });
    }
    let [old, new] = servers.each_ref().map(series);
    assert!(old.len() > 100, "{old:#?}");
    let gone: Vec<_> = old.difference(&new).collect();
    assert!(gone.is_empty(), "{gone:#?}");
}
