//! `layout = "till"`, over data that is put there as Till puts it.

use reqwest::blocking::RequestBuilder;
use terrace::tiers::compat::RedisStrings;
use terrace::tiers::redis::Servers;
use terrace::tiers::testing::{Bench, key, put, read};
use terrace::tiers::{Layout, provider_contract};

use crate::support::stores::{ObjectStore, Redis};
use crate::support::{Terrace, body, client, eventually, header};

fn metadata_and_ttl(server: &Terrace, key: &str) -> (String, Option<u64>) {
    let response = server.object("GET", key, &[]).send().unwrap().error_for_status().unwrap();
    let ttl = header(&response, "x-terrace-ttl").map(|ttl| ttl.parse().unwrap());
    (header(&response, "x-terrace-meta").unwrap_or_default().into(), ttl)
}

fn store(server: &Terrace, key: &str) {
    let headers = [("x-terrace-meta", "ours"), ("x-terrace-ttl", "500")];
    assert_eq!(server.object("PUT", key, &headers).body("new").send().unwrap().status(), 201);
}

#[tokio::test]
#[ignore = "needs Redis; run tests/run"]
async fn redis_passes_the_contract_and_yields_to_what_till_writes_later() {
    let redis = Redis::start("");
    let open = async |bench: &Bench| {
        redis.cli("flushall");
        (
            RedisStrings::new(&Servers::Single(redis.url()), Layout::Till, bench.context())
                .unwrap(),
            (),
        )
    };
    provider_contract!(in_turn open);

    let (tier, ()) = open(&Bench::default()).await;
    put(&tier, &key("k"), 5, &body(5, 9)).await;
    put(&tier, &key("k"), 4, &body(4, 9)).await;
    assert_eq!(read(&tier, &key("k")).await, Some(body(5, 9)), "a late write undid a newer one");
    redis.cli("setex ::till:value:k 100 theirs");
    assert_eq!(read(&tier, &key("k")).await.unwrap(), "theirs");
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn redis_is_written_as_till_reads_it_and_keeps_to_max_items() {
    let redis = Redis::start("");
    redis.cli("set unrelated kept");
    (1..=3).for_each(|n| drop(redis.cli(&format!("setex ::till:value:old{n} {n}00 v"))));
    let server = Terrace::start(&format!(
        "[[provider]]\ntype = 'redis'\nlayout = 'till'\nmax_items = 3\nurl = '{}'",
        redis.url()
    ));
    eventually("they are counted", || server.metric("terrace_tier_objects", &[]) == 3.0);
    store(&server, "k");
    assert_eq!(redis.cli("mget ::till:value:k ::till:metadata:k unrelated"), "new\nours\nkept");
    for name in ["value", "metadata"] {
        let ttl: u64 = redis.cli(&format!("ttl ::till:{name}:k")).parse().unwrap();
        assert!((440..=500).contains(&ttl), "{ttl}");
    }
    assert_eq!(redis.cli("keys ::till:value:*").lines().count(), 3);
    assert_eq!(server.read("old1"), None, "the one that was to expire first makes room");
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn s3_is_read_and_written_as_till_does() {
    let s3 = ObjectStore::moto();
    let theirs = client().put(format!("{}/cache/preold", s3.url)).header("x-amz-meta-till", "abc");
    theirs.header("content-type", "application/octet-stream").body("old").send().unwrap();
    let server =
        Terrace::start(&format!("{}layout = 'till'\nprefix = 'pre'", s3.provider("s3", 1)));
    assert_eq!(server.read("old").unwrap(), "old");
    assert_eq!(metadata_and_ttl(&server, "old"), ("abc".into(), None));

    store(&server, "k");
    let url = server.request("GET", "/v1/url/k").send().unwrap().text().unwrap();
    assert!(url.starts_with(&format!("{}/cache/prek?", s3.url)), "{url}");
    let ours = client().get(url).send().unwrap();
    assert_eq!(header(&ours, "x-amz-meta-till"), Some("ours"));
    assert_eq!(ours.text().unwrap(), "new");
}

#[test]
#[ignore = "needs Swift; run tests/run"]
fn swift_is_read_and_written_as_till_does() {
    let swift = ObjectStore::swift();
    let (url, (user, key)) = (&swift.url, swift.keys);
    let login = client().get(format!("{url}/auth/v1.0")).header("x-auth-user", user);
    let token = login.header("x-auth-key", key).send().unwrap().headers()["x-auth-token"].clone();
    let send = |request: RequestBuilder| {
        request.header("x-auth-token", &token).send().unwrap().error_for_status().unwrap()
    };
    let theirs = client().put(format!("{url}/v1/AUTH_test/cache/p/old")).body("old");
    send(theirs.header("x-object-meta-till", "abc").header("x-delete-after", 300));
    let server = Terrace::start(&format!(
        "[[provider]]\ntype = 'swift'\nlayout = 'till'\nauth_url = '{url}/auth/v1.0'\nuser = '{user}'\n\
         key = '{key}'\ncontainer = 'cache'\nprefix = 'p/'\ntimeout = 60"
    ));
    assert_eq!(server.read("old").unwrap(), "old");
    let (metadata, ttl) = metadata_and_ttl(&server, "old");
    assert!(metadata == "abc" && (200..=301).contains(&ttl.unwrap()), "{metadata} {ttl:?}");

    store(&server, "k");
    let ours = send(client().get(format!("{url}/v1/AUTH_test/cache/p/k")));
    assert_eq!(header(&ours, "x-object-meta-till"), Some("ours"));
    assert!(header(&ours, "x-delete-at").is_some());
    assert_eq!(ours.text().unwrap(), "new");
}
