//! What the release stored opens whole, in every kind of provider and layout.

use std::fs;
use std::process::Command;

use regex::Regex;

use super::samples::{Keeps, SYNC, Samples, listing};
use super::{silent_port, start_old, upgrade};
use crate::support::programs::succeed;
use crate::support::stores::{ObjectStore, Redis, mariadb};
use crate::support::{BINARY, Terrace, body, eventually, header, two_tiers};

/// Over one checksum block, and over a chunk in Redis and SQL.
const LARGE: usize = (5 << 20) + 3;
/// Over a part in S3, and a segment in Swift.
const SEGMENTED: usize = (16 << 20) + 3;
const DISK: &str = "[[provider]]\ntype = 'disk'\nquality = 2\ncapacity = '256MiB'\n";

fn provider(kind: &str, layout: &str, keys: &str) -> String {
    format!(
        "[[provider]]\nname = 'store'\ntype = '{kind}'\ntimeout = 60\nlayout = '{layout}'\n{keys}\n"
    )
}

/// Has the release fill the providers of `config`, ends it with `signal`, and upgrades.
fn opens_after(signal: &str, config: &str, keeps: Keeps, large: usize) {
    println!("after SIG{signal}:\n{config}");
    let mut server = start_old(config);
    let mut samples = Samples::write(&server, keeps, large);
    // After this, a disk has a snapshot, and a log that goes on past it.
    assert!(server.stop("TERM").success());
    server.restart();
    samples.change(&server);
    let described = samples.check(&server);
    let listed = listing(&server);
    server.stop(signal);

    succeed(Command::new(BINARY).args(["verify", "--config"]).arg(server.path("terrace.toml")));
    upgrade(&mut server);
    samples.check_against(&server, &described);
    assert_eq!(listing(&server), listed);
    assert_eq!(server.metric("terrace_tier_corrupt_total", &[]), 0.0);
    assert_eq!(server.metric("terrace_journal_corrupt_total", &[]), 0.0);

    // New changes outrank old objects, and what the first start made of the data opens again.
    samples.put(&server, "small", &[], body(40, 50));
    samples.put(&server, "deleted", &[], body(41, 50));
    samples.delete(&server, "medium");
    server.stop(signal);
    server.restart();
    samples.check(&server);
}

fn opens_locally(config: &str, keeps: Keeps) {
    for signal in ["TERM", "KILL"] {
        opens_after(signal, config, keeps, LARGE);
    }
}

/// `store` gives a provider for each of three numbers, which share no objects.
fn opens_remotely(keeps: Keeps, large: usize, store: impl Fn(usize) -> String) {
    opens_after("TERM", &store(0), keeps, large);
    opens_after("KILL", &store(1), keeps, 1 << 20);
    hides_what_the_journal_lists(&store(2));
}

/// The release is killed with changes that `store` has not confirmed, so only its journal knows
/// that the copies there are stale.
fn hides_what_the_journal_lists(store: &str) {
    let mut server = killed_during_an_outage(&format!("{DISK}{store}"), 0);
    upgrade(&mut server);
    for _ in ["at once", "once the store has caught up"] {
        assert_eq!(in_store(&server, "untouched").as_deref(), Some("old"), "{store}");
        assert_nothing_stale(&server);
        eventually("the store has caught up", || {
            server.metric("terrace_journal_notes", &[]) == 0.0
        });
    }
}

/// `more` is a number of further keys to change during the outage.
fn killed_during_an_outage(config: &str, more: usize) -> Terrace {
    let mut server = start_old(config);
    for key in ["untouched", "replaced", "deleted"] {
        assert_eq!(server.object("PUT", key, &[SYNC]).body("old").send().unwrap().status(), 201);
    }
    assert!(server.stop("TERM").success());

    // The release knows a provider by its name, so to it this is the same store, gone silent.
    let (_listener, silent) = silent_port();
    let address = Regex::new(r"127\.0\.0\.1:\d+").unwrap();
    fs::write(server.path("terrace.toml"), &*address.replace_all(config, silent)).unwrap();
    server.restart();
    server.put("replaced", "new");
    assert_eq!(server.object("DELETE", "deleted", &[]).send().unwrap().status(), 204);
    assert_eq!(server.metric("terrace_journal_notes", &[]), 2.0);
    (0..more).for_each(|number| server.put(&format!("{number:0>1000}"), "new"));
    server.stop("KILL");
    fs::write(server.path("terrace.toml"), config).unwrap();
    server
}

fn in_store(server: &Terrace, key: &str) -> Option<String> {
    let response = server.object("GET", key, &[("x-terrace-providers", "store")]).send().unwrap();
    assert!(matches!(response.status().as_u16(), 200 | 404), "{key}: {response:?}");
    (response.status() == 200).then(|| response.text().unwrap())
}

fn assert_nothing_stale(server: &Terrace) {
    assert_ne!(in_store(server, "replaced").as_deref(), Some("old"));
    assert_eq!(in_store(server, "deleted"), None);
    assert_eq!(server.read("replaced").unwrap(), "new");
    assert_eq!(server.read("deleted"), None);
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn memory_over_disk() {
    opens_locally(&two_tiers("inclusive", "8MiB", "256MiB"), Keeps::Everything);
    // Here a clean stop is what brings the objects to the disk.
    opens_after("TERM", &two_tiers("cascade", "8MiB", "256MiB"), Keeps::Everything, LARGE);
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn each_key_is_found_in_its_volume() {
    let volumes = [("a", 64), ("b", 128), ("c", 256)].map(|(name, size)| {
        format!("[[provider]]\nname = '{name}'\ntype = 'disk'\ncapacity = '{size}MiB'\n")
    });
    opens_locally(&volumes.concat(), Keeps::Everything);
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn a_disk_that_has_been_evicting() {
    for signal in ["TERM", "KILL"] {
        let mut server = start_old("[[provider]]\ntype = 'disk'\ncapacity = '8MiB'");
        let sample = |number: u64| body(number, 40_000);
        (0..400).for_each(|number| server.put(&number.to_string(), sample(number)));
        assert!(server.metric("terrace_tier_evictions_total", &[]) > 0.0);
        server.stop(signal);
        // Eviction goes on behind the writes, so only a restart shows what the release had kept.
        server.restart();
        let kept = listing(&server);
        assert!(kept.len() > 50, "{}", kept.len());
        server.stop(signal);
        upgrade(&mut server);
        for key in kept.keys() {
            assert!(server.read(key) == Some(sample(key.parse().unwrap())), "{key}");
        }
        (400..700).for_each(|number| server.put(&number.to_string(), sample(number)));
        assert!(server.read("699") == Some(sample(699)));
        assert!(server.metric("terrace_tier_bytes", &[]) <= f64::from(8 << 20));
    }
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn folders() {
    for (layout, budget) in [
        ("terrace", ""),
        ("terrace", "capacity = '1GiB'"),
        ("raw", ""),
        ("till", "max_items = 1000"),
        ("shardcache", ""),
    ] {
        let keys = format!("path = 'files'\n{budget}");
        opens_locally(&provider("file", layout, &keys), Keeps::Everything);
    }
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn sqlite() {
    for (layout, keeps) in [("terrace", Keeps::Everything), ("shardcache", Keeps::Bodies)] {
        opens_locally(&provider("sqlite", layout, "path = 'cache.db'"), keeps);
    }
}

#[test]
#[ignore = "needs the release and MariaDB; run tests/upgrade"]
fn mysql() {
    let (url, _daemon, _dir) = mariadb(6);
    for (first, layout, keeps) in
        [(0, "terrace", Keeps::Everything), (3, "shardcache", Keeps::Bodies)]
    {
        opens_remotely(keeps, LARGE, |number| {
            provider("mysql", layout, &format!("url = '{url}d{}'", first + number))
        });
    }
}

#[test]
#[ignore = "needs the release and Redis; run tests/upgrade"]
fn redis() {
    for (layout, keeps, budget) in [
        ("terrace", Keeps::Everything, "capacity = '1GiB'"),
        ("till", Keeps::Everything, ""),
        ("shardcache", Keeps::Bodies, ""),
    ] {
        let redis = Redis::start("");
        opens_remotely(keeps, LARGE, |database| {
            provider("redis", layout, &format!("url = '{}/{database}'\n{budget}", redis.url()))
        });
    }
}

#[test]
#[ignore = "needs the release and Redis; run tests/upgrade"]
fn a_journal_that_overflowed_still_hides_what_is_stale() {
    let redis = Redis::start("");
    let store = provider("redis", "terrace", &format!("url = '{}'", redis.url()));
    let mut server =
        killed_during_an_outage(&format!("limits.journal = '64KiB'\n{DISK}{store}"), 80);
    assert!(server.log().contains("the journal is full"));
    upgrade(&mut server);
    assert_nothing_stale(&server);
}

#[test]
#[ignore = "needs the release and moto; run tests/upgrade"]
fn s3() {
    let bucket = ObjectStore::moto();
    for (layout, large) in [("terrace", SEGMENTED), ("raw", 1 << 20), ("till", 1 << 20)] {
        opens_remotely(Keeps::Everything, large, |number| {
            let keys = format!("layout = '{layout}'\nprefix = '{layout}{number}/'\n");
            bucket.provider("store", 1) + keys.as_str()
        });
    }
}

#[test]
#[ignore = "needs the release and Swift; run tests/upgrade"]
fn swift() {
    let swift = ObjectStore::swift();
    let store = |layout: &str, number: usize| {
        let keys = format!(
            "auth_url = '{}/auth/v1.0'\nuser = 'test:tester'\nkey = 'testing'\n\
             container = 'cache'\nprefix = '{layout}{number}/'",
            swift.url
        );
        provider("swift", layout, &keys)
    };
    opens_remotely(Keeps::Everything, SEGMENTED, |number| store("terrace", number));
    // Swift is slow, and a stop leaves nothing in it that a kill would not.
    for layout in ["raw", "till"] {
        opens_after("KILL", &store(layout, 0), Keeps::Everything, 1 << 20);
    }
}

/// The peers stay at the release throughout.
#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn peers() {
    let peers = [(); 3].map(|()| start_old(DISK));
    opens_remotely(Keeps::Everything, LARGE, |number| {
        let address = &peers[number].address;
        format!(
            "[[provider]]\nname = 'store'\ntype = 'peer'\ntimeout = 60\nservers = ['{address}']\n"
        )
    });
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn what_origins_and_other_front_ends_stored() {
    let origin = Terrace::standard();
    origin.put("page", body(1, LARGE));
    let url = origin.url("/v1/objects/");
    let mut server =
        start_old(&format!("{DISK}[[origin]]\nkey_prefix = 'o/'\nurl = '{url}'\nttl = '1h'"));
    assert!(server.read("o/page") == Some(body(1, LARGE)));
    let stored = [
        ("PUT", "/v8/artifacts/abc?slug=web", "x-artifact-tag"),
        ("POST", "/api/v1/object/song", "x-till-metadata"),
    ];
    for (method, path, name) in stored {
        let request = server.request(method, path).header("x-till-lifespan", "3600");
        request.header(name, "kept").body("v").send().unwrap().error_for_status().unwrap();
    }
    server.admin("drain");
    server.stop("KILL");

    origin.put("page", "changed since");
    upgrade(&mut server);
    assert!(server.get("o/page") == Some(("disk".into(), body(1, LARGE))));
    for (_, path, name) in stored {
        let response = server.request("GET", path).send().unwrap();
        assert_eq!(header(&response, name), Some("kept"), "{path}");
        assert_eq!(response.text().unwrap(), "v");
    }
}

#[test]
#[ignore = "needs the release; run tests/upgrade"]
fn the_release_never_serves_a_manifest_from_a_store_that_it_shares() {
    let origin = Terrace::standard();
    origin.put("page", body(1, LARGE));
    let folder = tempfile::tempdir().unwrap();
    let store = provider("file", "terrace", &format!("path = {:?}", folder.path()));
    let config = format!("{store}[[origin]]\nurl = '{}'", origin.url("/v1/objects/"));
    let new = Terrace::start(&config);
    assert!(new.read("page") == Some(body(1, LARGE)));
    new.admin("drain");
    assert!(start_old(&config).get("page") == Some(("origin".into(), body(1, LARGE))));
}
