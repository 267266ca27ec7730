//! The S3, Swift, file and SQL tiers, against real servers.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;

use terrace::tiers::blob::{BlobOptions, Blobs, S3Options, SwiftOptions};
use terrace::tiers::testing::{Bench, key, put, read, version};
use terrace::tiers::{
    Durability, Head, Payload, PayloadFile, Provider, Removal, provider_contract,
};

use crate::support::stores::{ObjectStore, Redis, mariadb};
use crate::support::{BINARY, Terrace, body, client, eventually, header};
use crate::tiers::growth_from_a_gibibyte;

fn s3(store: &ObjectStore, bench: &Bench) -> Blobs {
    s3_at(store, &store.url, bench)
}

fn swift(store: &ObjectStore, bench: &Bench) -> Blobs {
    swift_at(store, &store.url, bench)
}

pub fn s3_at(store: &ObjectStore, url: &str, bench: &Bench) -> Blobs {
    let mut options = S3Options::default();
    (options.bucket, options.prefix) = ("cache".into(), format!("{}/", rand::random::<u64>()));
    options.settings.endpoint = Some(url.into());
    options.settings.region = Some("us-east-1".into());
    options.settings.access_key_id = Some(store.keys.0.into());
    options.settings.secret_access_key = Some(store.keys.1.into());
    Blobs::s3(options, BlobOptions::default(), bench.context()).unwrap()
}

pub fn swift_at(store: &ObjectStore, url: &str, bench: &Bench) -> Blobs {
    let mut options = SwiftOptions::default();
    (options.container, options.prefix) = ("cache".into(), format!("{}/", rand::random::<u64>()));
    (options.user, options.key) = (store.keys.0.into(), store.keys.1.into());
    (options.auth_url, options.temp_url_key) = (format!("{url}/auth/v1.0"), Some("sesame".into()));
    Blobs::swift(options, BlobOptions::default(), bench.context()).unwrap()
}

/// The contract, late changes, and a signed URL to an object in several parts with a long key.
fn check(store: &ObjectStore, open: fn(&ObjectStore, &Bench) -> Blobs) {
    let large = body(5, 17 << 20);
    let url = tokio::runtime::Runtime::new().unwrap().block_on(async {
        provider_contract!(in_turn async |bench: &Bench| (open(store, bench), ()));
        let (tier, name) = (open(store, &Bench::default()), key([b'k'; 2000]));
        put(&tier, &name, 5, &large).await;
        put(&tier, &name, 4, &body(4, 9)).await;
        tier.delete(&name, Removal::Below(version(5)), Durability::Process).await.unwrap();
        assert!(read(&tier, &name).await.unwrap() == large, "a late change undid a newer write");
        tier.url(&name, std::time::Duration::from_secs(600)).await.unwrap().unwrap()
    });
    assert!(client().get(url).send().unwrap().bytes().unwrap() == large);
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn s3_passes_the_contract_on_moto() {
    let store = ObjectStore::moto();
    check(&store, s3);

    let server = Terrace::start(&format!(
        "{}storage_class = 'standard_ia'\nsweep_interval = 1\nprefix = 'p/'",
        store.provider("s3", 1)
    ));
    let listing = || {
        client()
            .get(format!("{}/cache?prefix=p/", store.url))
            .send()
            .unwrap()
            .error_for_status()
            .unwrap()
            .text()
            .unwrap()
    };
    server.put("k", "v");
    assert!(listing().contains("<StorageClass>STANDARD_IA<"));
    assert_eq!(
        server.object("PUT", "brief", &[("x-terrace-ttl", "1")]).body("v").send().unwrap().status(),
        201
    );
    eventually("the expired object is swept", || !listing().contains("p/brief"));
    assert!(listing().contains("p/k"));

    tokio::runtime::Runtime::new().unwrap().block_on(async {
        fs::write(server.path("short"), body(1, 9 << 20)).unwrap();
        let short = PayloadFile::new(
            fs::File::open(server.path("short")).unwrap(),
            server.path("short"),
            (),
        );
        let (tier, head) = (s3(&store, &Bench::default()), Head::new(version(1), 20 << 20, None));
        assert!(
            tier.put(&key("k"), &head, &Payload::File(short.into()), Durability::Process)
                .await
                .is_err()
        );
        let uploads = format!("{}/cache?uploads", store.url);
        let aborted = move || {
            !client()
                .get(&uploads)
                .send()
                .unwrap()
                .error_for_status()
                .unwrap()
                .text()
                .unwrap()
                .contains("<Upload>")
        };
        tokio::task::spawn_blocking(move || eventually("the upload is aborted", aborted))
            .await
            .unwrap();
    });
}

#[test]
#[ignore = "needs Swift; run tests/run"]
fn swift_passes_the_contract_by_both_of_its_apis() {
    let store = ObjectStore::swift();
    check(&store, swift);
    check(&store, s3);

    let server = Terrace::start(&format!(
        "[[provider]]\ntype = 'swift'\nauth_url = '{}/auth/v1.0'\nuser = 'test:tester'\nkey = 'testing'\n\
         container = 'cache'\ntimeout = 60",
        store.url
    ));
    server.put("k", "v");
    let mut tokens = TcpStream::connect(("127.0.0.1", store.memcached_port.unwrap())).unwrap();
    tokens.write_all(b"flush_all\r\n").unwrap();
    tokens.read_exact(&mut [0; 4]).unwrap();
    assert_eq!(server.read("k").unwrap(), "v", "the token was not renewed");
}

#[test]
#[ignore = "needs Swift; run tests/run"]
fn a_gibibyte_passes_through_s3_in_little_memory() {
    let store = ObjectStore::swift();
    assert!(growth_from_a_gibibyte(&Terrace::start(&store.provider("s3", 1))) < 128 << 20);
}

#[test]
#[ignore = "needs Redis and moto; run tests/run"]
fn an_object_walks_down_four_tiers_and_back_up() {
    let (redis, s3) = (Redis::start(""), ObjectStore::moto());
    let config =
        include_str!("../../etc/four-tiers.toml").replace("redis://127.0.0.1:6379", &redis.url());
    let config = config.replace("http://127.0.0.1:9000", &s3.url).replace("${AWS_", "${UNSET_");
    let (server, meta, bytes) = (Terrace::start(&config), "m".repeat(4096), body(1, 600_000));
    let put = server.object("PUT", "k", &[("x-terrace-meta", &meta), ("x-terrace-ttl", "1h")]);
    assert_eq!(put.body(bytes.clone()).send().unwrap().status(), 201);
    let check = |tier, headers: &[(&str, &str)]| {
        server.admin("drain");
        let response = server.object("GET", "k", headers).send().unwrap();
        assert_eq!(
            (header(&response, "x-terrace-tier"), header(&response, "x-terrace-meta")),
            (Some(tier), Some(&*meta))
        );
        assert!(
            (3400..=3600)
                .contains(&header(&response, "x-terrace-ttl").unwrap().parse::<u32>().unwrap())
        );
        assert!(response.bytes().unwrap() == bytes);
    };
    let copies = |from, to| {
        server.metric("terrace_copies_total", &[("from", from), ("to", to), ("result", "ok")])
    };
    let url = || server.request("GET", "/v1/url/k").send().unwrap().text().unwrap();
    assert_eq!(url(), server.url("/v1/objects/k"));
    for (from, to) in [("ram", "disk"), ("disk", "redis"), ("redis", "bucket")] {
        server.admin(&format!("evict/k?provider={from}"));
        check(to, &[("x-terrace-providers", to)]);
        assert_eq!(copies(from, to), 1.0);
    }
    assert!(
        url().starts_with(&s3.url) && client().get(url()).send().unwrap().bytes().unwrap() == bytes
    );
    check("bucket", &[]);
    check("ram", &[]);
    assert_eq!(copies("bucket", "ram"), 1.0);
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_listing_of_2500_raw_objects_gives_each_once() {
    let (s3, client) = (ObjectStore::moto(), client());
    for n in 0..2500 {
        client
            .put(format!("{}/cache/a b/{n}", s3.url))
            .body("theirs")
            .send()
            .unwrap()
            .error_for_status()
            .unwrap();
    }
    let server =
        Terrace::start(&format!("{}layout = 'raw'\nread_only = true", s3.provider("s3", 1)));
    assert_eq!(server.read("a b/7").unwrap(), "theirs");
    let (mut keys, mut cursor) = (BTreeSet::new(), Some(String::new()));
    while let Some(from) = cursor {
        let page = server.json(&format!("/v1/objects?cursor={from}"));
        assert!(
            page["objects"]
                .as_array()
                .unwrap()
                .iter()
                .all(|object| keys.insert(object["key"].to_string()))
        );
        cursor = page["cursor"].as_str().map(String::from);
    }
    assert_eq!(keys.len(), 2500);
}

#[test]
fn copy_moves_a_read_only_folder_without_undoing_newer_writes() {
    let old = "[[provider]]\nname = 'old'\ntype = 'file'\nquality = 1\npath = 'old'\nlayout = 'raw'\nread_only = true\n";
    let server =
        Terrace::start(&format!("{old}[[provider]]\nname = 'new'\ntype = 'disk'\nquality = 2\n"));
    fs::create_dir_all(server.path("old/a")).unwrap();
    (0..250).for_each(|n| fs::write(server.path(&format!("old/a/{n}")), body(n, 100)).unwrap());
    server.put("a/0", "newer");
    let copy = |prefix| {
        let arguments = [
            "copy",
            "--from",
            "old",
            "--to",
            "new",
            "--prefix",
            prefix,
            "--server",
            &server.url(""),
        ];
        let output = Command::new(BINARY).args(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert_eq!(copy("a/9"), "11 copied (1100 bytes), 0 skipped, 0 failed\n");
    assert_eq!(copy(""), "238 copied (23800 bytes), 12 skipped, 0 failed\n");
    assert_eq!(fs::read(server.path("old/a/0")).unwrap(), body(0, 100));
    fs::remove_dir_all(server.path("old")).unwrap();
    assert_eq!(server.read("a/0").unwrap(), "newer");
    (1..250).for_each(|n| assert_eq!(server.read(&format!("a/{n}")), Some(body(n, 100))));
    assert_eq!(
        server.request("POST", "/v1/admin/copy?from=new&to=old").send().unwrap().status(),
        409
    );
}

#[test]
#[ignore = "needs MariaDB; run tests/run"]
fn mysql_passes_the_contract_and_both_databases_keep_objects_across_kill_9() {
    let (url, _daemon, _dir) = mariadb(20);
    let mut databases = (1..).map(|n| format!("{url}d{n}"));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut open = async |bench: &Bench| {
            (
                Blobs::mysql(&databases.next().unwrap(), BlobOptions::default(), bench.context())
                    .unwrap(),
                (),
            )
        };
        provider_contract!(in_turn open);
    });
    for keys in
        [format!("type = 'mysql'\nurl = '{url}d0'"), "type = 'sqlite'\npath = 'cache.db'".into()]
    {
        let mut server = Terrace::start(&format!("[[provider]]\n{keys}"));
        server.put("k", body(1, 5 << 20));
        server.stop("KILL");
        server.restart();
        assert!(server.read("k") == Some(body(1, 5 << 20)));
    }
}

#[test]
fn a_damaged_large_body_breaks_one_transfer_and_is_then_a_miss() {
    let server = Terrace::start("[[provider]]\ntype = 'file'\npath = 'files'");
    server.put("k", body(1, 1 << 20));
    fs::write(server.path("files/k"), body(2, 1 << 20)).unwrap();
    assert!(server.object("GET", "k", &[]).send().and_then(|response| response.bytes()).is_err());
    server.admin("drain");
    assert_eq!((server.read("k"), server.metric("terrace_tier_corrupt_total", &[])), (None, 1.0));
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_reply_that_s3_cuts_short_is_stored_nowhere_and_deletes_nothing() {
    let s3 = ObjectStore::moto();
    let direct = Terrace::start(&s3.provider("s3", 1));
    let objects = [("small", body(1, 200_000)), ("large", body(2, 900_000))];
    objects.iter().for_each(|(key, bytes)| direct.put(key, bytes.clone()));

    let (proxy, upstream) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), s3.url.replace("http://", ""));
    let cutting = s3.provider("s3", 1).replace(&upstream, &proxy.local_addr().unwrap().to_string());
    std::thread::spawn(move || {
        for mut near in proxy.incoming().flatten() {
            let mut far = TcpStream::connect(&upstream).unwrap();
            let (mut requests, replies) = (near.try_clone().unwrap(), far.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut requests, &mut far));
            std::thread::spawn(move || {
                let _ = std::io::copy(&mut replies.take(20_000), &mut near);
                near.shutdown(Shutdown::Both)
            });
        }
    });
    let server = Terrace::start(&format!(
        "[[provider]]\nname = 'ram'\ntype = 'memory'\nquality = 2\n{cutting}"
    ));
    assert_eq!(server.read("small"), None);
    assert!(
        server.object("GET", "large", &[]).send().and_then(|response| response.bytes()).is_err()
    );
    server.admin("drain");
    assert_eq!(server.metric("terrace_tier_objects", &[("tier", "ram")]), 0.0);
    assert!(server.metric("terrace_tier_failures_total", &[("tier", "s3")]) >= 2.0);
    assert!(server.log().contains("tier=\"s3\""));
    objects.into_iter().for_each(|(key, bytes)| assert!(direct.read(key) == Some(bytes)));
}
