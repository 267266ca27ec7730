//! What is served once a lifetime has passed. `Age` makes replies stale without any waiting.

use bytes::Bytes;

use super::web::{Reply, Web, tagged};
use super::{BLOCK, get, in_front_of};
use crate::support::{body, eventually, header};

/// An object that is a second past its lifetime on arrival.
fn stale(body: &Bytes, tag: &str, directives: &str) -> Reply {
    tagged(body, tag).with("cache-control", format!("max-age=60{directives}")).with("age", 61)
}

#[test]
fn an_unchanged_object_costs_no_bytes_and_a_304_renews_it() {
    let web = Web::start(|_| Reply::new(500, ""));
    let server = in_front_of(&web, "");
    for (key, data) in [("o/small", body(1, 100)), ("o/blocks", body(1, 3 * BLOCK))] {
        web.serve(stale(&data, "1", ""));
        for _ in 0..3 {
            assert!(server.read(key).unwrap() == data);
            server.admin("drain");
        }
        assert_eq!((web.take_asked().len(), web.take_sent()), (3, data.len()));

        web.serve(tagged(&data, "1").with("cache-control", "max-age=900").with("age", 100));
        for _ in 0..3 {
            let response = get(&server, key, &[]);
            assert_eq!(header(&response, "x-terrace-tier"), Some("ram"));
            assert_eq!(header(&response, "cache-control"), Some("max-age=900"));
            assert!(
                (100..200).contains(&header(&response, "age").unwrap().parse::<u32>().unwrap())
            );
            assert!(response.bytes().unwrap() == data);
        }
        assert_eq!((web.take_asked().len(), web.take_sent()), (1, 0));
    }
}

#[test]
fn a_stale_object_that_changed_or_went_is_never_served() {
    let web = Web::start(|_| Reply::new(500, ""));
    let server = in_front_of(&web, "stale_if_error = '1h'");
    for (key, size) in [("o/small", 100), ("o/blocks", 3 * BLOCK)] {
        for version in 1..4 {
            let data = body(version, size);
            web.serve(stale(&data, &version.to_string(), ""));
            assert!(server.read(key).unwrap() == data);
        }
        web.set(|_| Reply::new(404, ""));
        assert_eq!(server.read(key), None);
        web.set(|_| Reply::new(503, ""));
        assert_eq!(get(&server, key, &[]).status(), 502);
    }
    server.admin("drain");
    assert_eq!(server.metric("terrace_tier_objects", &[]), 0.0);
}

#[test]
fn a_stale_copy_stands_in_for_an_outage_only_by_leave() {
    let web = Web::start(|_| Reply::new(500, ""));
    let strict = in_front_of(&web, "");
    let lenient = in_front_of(&web, "stale_if_error = '1h'");
    let cases = [
        (&strict, "", 503, 502),
        (&strict, ", stale-if-error=600", 503, 200),
        (&strict, ", stale-if-error=1", 503, 502),
        (&strict, ", stale-if-error=600", 403, 502),
        (&lenient, "", 500, 200),
        (&lenient, ", must-revalidate", 500, 502),
    ];
    for (case, (server, directives, error, expected)) in cases.into_iter().enumerate() {
        let key = format!("o/{case}");
        web.serve(stale(&"kept".into(), "1", directives));
        assert_eq!(server.read(&key).unwrap(), "kept");
        server.admin("drain");
        web.set(move |_| Reply::new(error, ""));
        assert_eq!(get(server, &key, &[]).status(), expected, "{case}");
    }
}

#[test]
fn stale_while_revalidate_serves_the_old_and_fetches_the_new() {
    let web = Web::serving(stale(&"old".into(), "1", ", stale-while-revalidate=600"));
    let server = in_front_of(&web, "");
    server.read("o/a");
    server.admin("drain");
    web.serve(tagged(&"new".into(), "2"));
    assert_eq!(server.read("o/a").unwrap(), "old");
    server.admin("drain");
    assert_eq!(server.get("o/a"), Some(("ram".into(), "new".into())));
    assert_eq!(web.take_asked().len(), 2);
}

#[test]
fn what_may_not_be_stored_is_fetched_each_time() {
    let data = body(1, 3 * BLOCK);
    let web = Web::start(|_| Reply::new(500, ""));
    let server = in_front_of(&web, "ttl = '1h'");
    for (name, value) in
        [("cache-control", "no-store"), ("cache-control", "private"), ("vary", "*")]
    {
        web.serve(tagged(&data, "1").with(name, value));
        for _ in 0..2 {
            assert!(server.get("o/a") == Some(("origin".into(), data.clone())));
        }
        assert!(super::part(&server, "o/a", BLOCK + 1..BLOCK + 3) == data[BLOCK + 1..BLOCK + 3]);
        assert_eq!(web.take_asked().len(), 3, "{value}");
    }
    assert_eq!(server.metric("terrace_tier_objects", &[]), 0.0);
}

#[test]
fn a_404_is_remembered_as_the_origin_or_the_config_says() {
    let web = Web::start(|request| match &*request.path {
        "/base/stated" => Reply::new(404, "").with("cache-control", "max-age=600"),
        _ => Reply::new(404, ""),
    });
    let forgetful = in_front_of(&web, "ttl = '1h'");
    let mindful = in_front_of(&web, "missing_ttl = '1h'");
    for (server, key, requests) in
        [(&forgetful, "o/stated", 1), (&forgetful, "o/a", 3), (&mindful, "o/a", 1)]
    {
        (0..3).for_each(|_| assert_eq!(server.read(key), None));
        assert_eq!(web.take_asked().len(), requests, "{key}");
    }
    assert_eq!(mindful.json("/v1/objects")["objects"], serde_json::json!([]));
    let patch = mindful.object("PATCH", "o/a", &[("x-terrace-ttl", "1h")]).send().unwrap();
    assert_eq!(patch.status(), 404);
    let put = mindful.object("PUT", "o/a", &[("if-none-match", "*")]).body("mine").send().unwrap();
    assert_eq!(put.status(), 201);
    assert_eq!(mindful.read("o/a").unwrap(), "mine");
}

#[test]
fn a_ttl_that_a_client_sets_is_absolute() {
    let allowed = "max-age=600, stale-if-error=600";
    let web = Web::serving(tagged(&"v".into(), "1").with("cache-control", allowed));
    let server = in_front_of(&web, "");
    server.read("o/a");
    server.admin("drain");
    let patch = server.object("PATCH", "o/a", &[("x-terrace-ttl", "50ms")]).send().unwrap();
    assert_eq!(patch.status(), 204);
    web.set(|_| Reply::new(503, ""));
    eventually("the copy has expired", || get(&server, "o/a", &[]).status() == 502);
}

#[test]
fn conditions_go_by_the_origins_validators() {
    let data = body(1, 2 * BLOCK);
    let date = "Mon, 01 Jan 2001 00:00:00 GMT";
    let web = Web::serving(tagged(&data, "a,b").with("last-modified", date));
    let server = in_front_of(&web, "");
    let cases: [(&[(&str, &str)], u16); 10] = [
        (&[("if-none-match", "\"x\", W/\"a,b\"")], 304),
        (&[("if-none-match", "\"a\"")], 200),
        (&[("if-match", "\"a,b\"")], 200),
        (&[("if-match", "W/\"a,b\"")], 412),
        (&[("if-modified-since", date)], 304),
        (&[("if-modified-since", "Sun, 31 Dec 2000 23:59:59 GMT")], 200),
        (&[("if-unmodified-since", date)], 200),
        (&[("if-unmodified-since", "Sun, 31 Dec 2000 23:59:59 GMT")], 412),
        (&[("if-range", "\"a,b\""), ("range", "bytes=0-0")], 206),
        (&[("if-range", "\"x\""), ("range", "bytes=0-0")], 200),
    ];
    for (headers, status) in cases {
        assert_eq!(get(&server, "o/a", headers).status(), status, "{headers:?}");
    }
    assert_eq!(header(&get(&server, "o/a", &[]), "last-modified"), Some(date));
    let delete =
        |tag| server.object("DELETE", "o/a", &[("if-match", tag)]).send().unwrap().status();
    assert_eq!((delete("\"x\"").as_u16(), delete("\"a,b\"").as_u16()), (412, 204));
}

#[test]
fn a_copy_that_varies_by_a_header_does_not_outlast_that_header() {
    let web = Web::start(|request| {
        let reply = Reply::new(200, request.header("accept-language").unwrap().to_owned());
        if request.path == "/base/varies" { reply.with("vary", "Accept-Language") } else { reply }
    });
    let server = in_front_of(&web, "headers = { Accept-Language = 'en' }");
    let read = || ["o/varies", "o/same"].map(|key| server.read(key).unwrap());
    assert_eq!(read(), ["en", "en"]);
    server.admin("drain");
    let path = server.path("terrace.toml");
    std::fs::write(&path, std::fs::read_to_string(&path).unwrap().replace("'en'", "'fr'")).unwrap();
    server.request("POST", "/v1/admin/reload").send().unwrap().error_for_status().unwrap();
    assert_eq!(read(), ["fr", "en"]);
}

#[test]
fn a_redirect_that_may_not_be_stored_is_followed_again_at_each_read() {
    let answer = |latest: &'static str| {
        move |request: &super::web::Request| match &*request.path {
            "/base/a" => {
                Reply::new(302, "").with("location", latest).with("cache-control", "no-store")
            }
            path => tagged(&path.to_owned().into(), "same")
                .with("cache-control", "max-age=600, stale-while-revalidate=600")
                .fitted_to(request),
        }
    };
    let web = Web::start(answer("/one"));
    let server = in_front_of(&web, "");
    assert_eq!(server.read("o/a").unwrap(), "/one");
    server.admin("drain");
    web.set(answer("/two"));
    assert_eq!(server.read("o/a").unwrap(), "/two");
}
