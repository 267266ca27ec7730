//! Signatures, permissions and prefixes.

use super::call::batch_delete;
use super::relay::Relay;
use super::{Call, Client, Endpoint, ID, SECRET, config, direct, full_token};
use crate::support::stores::{ObjectStore, free_port};
use crate::support::{Raw, Terrace};

fn token(id: &str, allow: &str, key_prefix: &str) -> String {
    format!(
        "[[access.token]]\nid = '{id}'\nsecret = '{SECRET}'\nallow = [{allow}]\nkey_prefix = '{key_prefix}'\n"
    )
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn a_bad_signature_gets_the_error_that_s3_would_give() {
    let store = ObjectStore::moto();
    let endpoint = Endpoint::before(&store, &full_token());
    let s3 = &endpoint.client;
    s3.put("k", "value");
    let get = || Call::object("GET", "k");
    let skewed = |skew_seconds| {
        let mut client = s3.clone();
        client.skew_seconds = skew_seconds;
        client
    };
    let authorized = |text: &str| s3.sign(get()).call.header("authorization", text);
    let of_another_day = format!(
        "AWS4-HMAC-SHA256 Credential={ID}/19990101/r/s3/aws4_request,SignedHeaders=host,Signature=0"
    );
    for (call, outcome) in [
        (skewed(-800).sign(get()).call, "value"),
        (skewed(-1000).sign(get()).call, "RequestTimeTooSkewed"),
        (skewed(1000).sign(get()).call, "RequestTimeTooSkewed"),
        (get(), "AccessDenied"),
        (s3.with_keys(ID, "wrong").sign(get()).call, "SignatureDoesNotMatch"),
        (s3.with_keys("NOBODY", SECRET).sign(get()).call, "InvalidAccessKeyId"),
        (
            s3.sign(get().header("range", "bytes=0-0")).call.header("range", "bytes=0-1"),
            "SignatureDoesNotMatch",
        ),
        (s3.sign(get()).call.header("x-amz-date", "yesterday"), "AccessDenied"),
        (s3.sign(get()).call.header("x-amz-meta-added", "later"), "AccessDenied"),
        (authorized("AWS4-HMAC-SHA256 Credential"), "AuthorizationHeaderMalformed"),
        (authorized(&of_another_day), "AuthorizationHeaderMalformed"),
        (authorized(&format!("AWS {ID}:c2lnbmF0dXJl")), "InvalidRequest"),
        (authorized(&format!("Bearer {SECRET}")), "InvalidRequest"),
        (skewed(-5000).presign("GET", "/cache/k", 6000), "value"),
        (skewed(-5000).presign("GET", "/cache/k", 4000), "AccessDenied"),
        (skewed(5000).presign("GET", "/cache/k", 60), "AccessDenied"),
        (s3.presign("GET", "/cache/k", 604_801), "AuthorizationQueryParametersError"),
        (s3.with_keys(ID, "wrong").presign("GET", "/cache/k", 60), "SignatureDoesNotMatch"),
        (
            s3.presign("PUT", "/cache/new", 60).header("x-amz-copy-source", "cache/k"),
            "AccessDenied",
        ),
        (s3.presign("PUT", "/cache/new", 60).header("origin", "http://page.test").body("new"), ""),
        (s3.sign(Call::new("GET", "/cache/%zz")).call, "InvalidURI"),
        (s3.sign(Call::object("GET", &"k".repeat(1025))).call, "KeyTooLongError"),
    ] {
        assert_eq!(call.send(&s3.address).unwrap().outcome(), outcome, "{call:?}");
    }
    assert_eq!(s3.get("new").outcome(), "new");
    let preflight = Call::object("OPTIONS", "k").header("origin", "http://page.test");
    let preflight = preflight.header("access-control-request-method", "PUT");
    assert_eq!(preflight.send(&s3.address).unwrap().headers["x-terrace-tier"], "origin");

    for (client, status) in [(s3.clone(), 100), (s3.with_keys(ID, "wrong"), 403)] {
        let put = Call::object("PUT", "k").header("expect", "100-continue").body("body");
        let mut connection = Raw::connect_to(&s3.address);
        connection.write(client.sign(put).call.head(&s3.address));
        assert_eq!(connection.response().0, status);
    }
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn nothing_beyond_a_tokens_permissions_and_prefix_reaches_the_upstream() {
    let store = ObjectStore::moto();
    let relay = Relay::before(&store);
    // They share a secret, and must not share their permissions for that.
    let tokens = [
        token("READER", "'read'", "s3/cache/mine/"),
        token("WRITER", "'read', 'write'", "s3/cache/mine/"),
        token("OWNER", "'admin'", "s3/cache/mine/"),
        full_token(),
        "[[access.rule]]\naction = 'deny'\nmethods = ['GET', 'PUT']\nkey_prefix = 's3/cache/shut/'\n".into(),
    ];
    let keys = format!("buckets = ['cache', 'logs-*']\n{}", tokens.concat());
    let endpoint = Endpoint::start(&relay.url, store.keys, &keys);
    let [reader, writer, owner, admin] =
        ["READER", "WRITER", "OWNER", ID].map(|id| endpoint.client.with_keys(id, SECRET));
    for path in ["/other", "/logs-1", "/other/k", "/cache/mine/k", "/cache/theirs/k"] {
        direct(&store).send(Call::new("PUT", path));
    }

    let get = |target| Call::new("GET", target);
    let put = || Call::object("PUT", "mine/new");
    let copy = |source| put().header("x-amz-copy-source", source);
    for (client, call) in [
        (&reader, put()),
        (&reader, Call::object("DELETE", "mine/k")),
        (&reader, batch_delete("cache", &["mine/k"])),
        (&reader, Call::new("POST", "/cache/mine/k?uploads")),
        (&reader, get("/cache/theirs/k")),
        (&reader, get("/cache/theirs/k?tagging")),
        (&reader, get("/cache/mine/../theirs/k")),
        (&reader, get("/cache/mine/%2e%2E%2ftheirs/k")),
        (&reader, get("/cache/mine/..")),
        (&reader, get("/cache/mine/k").header("host", "logs-1.localhost")),
        (&reader, get("/theirs/k").header("host", "cache.localhost")),
        (&reader, get("/cache")),
        (&reader, get("/cache?list-type=2&prefix=mine")),
        (&reader, get("/cache?versions&prefix=mine/../")),
        (&reader, get("/cache?prefix=mine/&%70refix=")),
        (&reader, get("/cache?prefix=mine/&policy")),
        (&reader, Call::new("HEAD", "/logs-1")),
        (&writer, copy("cache/theirs/k")),
        (&writer, copy("/cache/mine%2F..%2Ftheirs/k")),
        (
            &writer,
            copy("cache/mine/k?versionId=1&x=/../../theirs/k").header("host", "other.localhost"),
        ),
        (&writer, Call::new("PUT", "/cache/mine/new?X-Amz-Copy-Source=cache/theirs/k")),
        (
            &writer,
            Call::new("PUT", "/cache/mine/new?uploadId=1&partNumber=1")
                .header("x-amz-copy-source", "cache/theirs/k"),
        ),
        (&writer, batch_delete("cache", &["mine/k", "theirs/k"])),
        (&writer, batch_delete("cache", &["mine/k</Key><Key>theirs/k"])),
        (&writer, put().header("x-amz-acl", "public-read")),
        (&writer, Call::new("PUT", "/cache/mine/k?acl")),
        (&writer, Call::new("PUT", "/cache/mine/k?unheard-of")),
        (&writer, Call::new("DELETE", "/cache")),
        (&owner, Call::new("POST", "/cache/mine/k?delete")),
        (&owner, get("/cache/mine/k?versions")),
        (&admin, get("/cache/shut/k?unheard-of")),
        (&admin, Call::new("PUT", "/cache/shut/k?unheard-of")),
        (&admin, Call::new("POST", "/cache?delete&unheard-of")),
        (
            &admin,
            Call::new("POST", "/cache?unheard-of").header("content-type", "multipart/form-data"),
        ),
        (&admin, get("/other/k")),
        (&admin, get("//other/k")),
        (&admin, get("/cache/../other/k")),
        (&admin, get("/cache%2F..%2Fother/k")),
        (&admin, get("/k").header("host", "other.localhost")),
        (&admin, copy("other/k")),
        (&admin, copy("cache/../other/k")),
        (&admin, copy("arn:aws:s3:us-east-1:1:accesspoint/other/object/k")),
        (&admin, Call::new("POST", "/cache")),
        (&admin, get("/cache?session")),
    ] {
        let reply = client.send(call.clone());
        assert!(matches!(reply.status, 400 | 403 | 501), "{call:?}: {reply:?}");
        assert_eq!(relay.requests(), 0, "{call:?}");
    }

    for (client, call) in [
        (&reader, get("/mine/k").header("host", "cache.localhost:1")),
        (&reader, get("/cache?list-type=2&prefix=mine%2F")),
        (&reader, get("/cache?location")),
        (&reader, Call::new("HEAD", "/cache")),
        (&writer, copy("cache%2Fmine%2Fk").header("x-amz-acl", "private")),
        (&writer, Call::object("PUT", "mine/a/../b")),
        (&writer, batch_delete("cache", &["mine/new"])),
        (&owner, Call::new("PUT", "/cache/mine/k?acl").header("x-amz-acl", "public-read")),
        (&admin, Call::new("PUT", "/logs-2")),
    ] {
        assert_eq!(client.send(call.clone()).status, 200, "{call:?}");
    }
    for (client, shown) in [(&reader, 1), (&admin, 3)] {
        let buckets = client.send(get("/")).text();
        assert!(
            buckets.matches("<Bucket>").count() == shown && !buckets.contains("other"),
            "{buckets}"
        );
    }
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn with_no_tokens_any_signature_will_do_but_no_strange_host_or_page() {
    let store = ObjectStore::moto();
    let endpoint = Endpoint::before(&store, "[access]\nhosts = ['s3.test']");
    let address = &endpoint.client.address;
    endpoint.client.with_keys("any", "thing").put("k", "value");
    let get = || Call::object("GET", "k");
    for (call, outcome) in [
        (get(), "value"),
        (Call::new("GET", "/cache/k?AWSAccessKeyId=a&Expires=1&Signature=b"), "value"),
        (Call::new("GET", "/k").header("host", "cache.s3.test"), "value"),
        (get().header("host", "s3.test:5633"), "value"),
        (get().header("host", "rebound.test"), "AccessDenied"),
        (get().header("sec-fetch-site", "cross-site"), "AccessDenied"),
        (batch_delete("cache", &["k"]).header("origin", "http://page.test"), "AccessDenied"),
    ] {
        assert_eq!(call.send(address).unwrap().outcome(), outcome, "{call:?}");
    }
    let page = get().header("user-agent", "Mozilla/5.0").send(address).unwrap();
    assert_eq!(page.headers["content-security-policy"], "sandbox");
}

#[test]
#[ignore = "needs Swift; run tests/run"]
fn no_credential_shows_in_a_reply_or_the_log() {
    let store = ObjectStore::swift();
    let port = free_port();
    let keys = format!("session_token = 'hush-session'\n{}", full_token());
    let config = config(port, &store.url, ("test:hush-id", "hush-secret"), &keys);
    let server =
        Terrace::start_after("export TERRACE_LOG=trace", tempfile::tempdir().unwrap(), &config);
    let s3 = Client::new(&format!("127.0.0.1:{port}"), (ID, SECRET));
    let mut said = String::new();
    for call in [Call::object("GET", "k"), Call::object("PUT", "k"), Call::new("GET", "/cache")] {
        let reply = s3.send(call);
        assert_eq!(reply.outcome(), "SignatureDoesNotMatch");
        said += &format!("{:?}{}", reply.headers, reply.text());
    }
    said += &server.log();
    assert_eq!(said.lines().find(|line| line.contains("hush") || line.contains(SECRET)), None);
}
