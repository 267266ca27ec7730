//! What an origin is sent: queries, headers, redirects and retries.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};

use super::web::{Reply, Web, tagged};
use super::{BLOCK, get, in_front_of, part};
use crate::support::{PATIENCE, Terrace, body, two_tiers};

fn redirect(to: impl ToString) -> Reply {
    Reply::new(302, "").with("location", to)
}

fn in_front_of_bucket(web: &Web) -> Terrace {
    let tiers = two_tiers("inclusive", "8MiB", "64MiB");
    Terrace::start(&format!(
        "{tiers}[[origin]]\nkey_prefix = 'o/'\nurl = 's3://bucket/in/'\nregion = 'r'\n\
         endpoint = 'http://127.0.0.1:{}'\naccess_key_id = 'id'\nsecret_access_key = 'hidden'",
        web.port
    ))
}

#[test]
fn the_query_is_part_of_the_key_under_an_origin_and_nowhere_else() {
    let web = Web::start(|request| Reply::new(200, request.path.clone()));
    let server = in_front_of(&web, "");
    for (key, path) in
        [("a?p=1", "a?p=1"), ("a?p=%2f+", "a?p=%2f+"), ("a%3Fp=1", "a%3Fp%3D1"), ("a?", "a")]
    {
        assert_eq!(server.read(&format!("o/{key}")).unwrap(), format!("/base/{path}"));
    }
    server.admin("drain");
    assert_eq!(server.json("/v1/explain/o/a?p=1&probe=1")["origin"]["state"], "fresh");
    server.object("DELETE", "o/a?p=1", &[]).send().unwrap();
    assert_eq!(server.get("o/a?p=1").unwrap().0, "origin");
    assert_eq!(server.get("o/a").unwrap().0, "ram");

    server.put("k?one", "value");
    for (key, headers) in [
        ("k?tagging", &[][..]),
        ("k?x-id=A&uploadId=1", &[]),
        ("k", &[("x-amz-copy-source", "b/c")]),
    ] {
        assert_eq!(server.object("PUT", key, headers).body("other").send().unwrap().status(), 400);
    }
    assert_eq!(server.object("DELETE", "k?tagging", &[]).send().unwrap().status(), 400);
    assert_eq!(server.read("k?two").unwrap(), "value");
    assert_eq!(in_front_of(&web, "query = 'ignore'").read("o/a?p=1").unwrap(), "/base/a");
}

#[test]
fn an_access_rule_sees_the_path_without_its_query() {
    let web = Web::start(|_| Reply::new(200, "v"));
    let rules = "[[access.rule]]\naction = 'deny'\nkey_regex = '\\.key$'";
    let server = in_front_of(&web, rules);
    for (key, status) in [("o/a.key?x", 403), ("o/a.key%00%3Fx", 403), ("o/a?x.key", 200)] {
        assert_eq!(get(&server, key, &[]).status(), status, "{key}");
    }
}

#[test]
fn headers_go_to_the_origin_and_to_no_server_that_it_redirects_to() {
    let data = body(1, 3 * BLOCK);
    let elsewhere = Web::serving(tagged(&data, "1"));
    let target = format!("http://127.0.0.1:{}/signed?hidden", elsewhere.port);
    let web = Web::start(move |request| match &*request.path {
        "/base/a" => redirect("../moved"),
        _ => redirect(&target),
    });
    let token = "headers = { Authorization = 'Bearer hidden', X-Key = 'hidden' }";

    let refused = get(&in_front_of(&web, token), "o/a", &[]);
    assert_eq!(refused.status(), 502);
    let text = refused.text().unwrap();
    assert!(
        text.contains("`redirects` does not admit 127.0.0.1") && !text.contains("hidden"),
        "{text}"
    );
    assert!(elsewhere.take_asked().is_empty());

    let server =
        in_front_of(&web, &format!("{token}\nredirects = ['127.0.0.1:{}']", elsewhere.port));
    assert!(part(&server, "o/a", 0..9) == data[..9] && server.read("o/a").unwrap() == data);
    assert_eq!(elsewhere.take_sent(), data.len());
    for (asked, is_trusted) in [(web.take_asked(), true), (elsewhere.take_asked(), false)] {
        for request in asked {
            assert_eq!(request.header("authorization").is_some(), is_trusted);
            assert_eq!(request.header("x-key").is_some(), is_trusted);
            assert_eq!(request.header("accept-encoding"), Some("identity"));
            assert!(request.header("user-agent").unwrap().starts_with("terrace/"));
        }
    }
}

#[test]
fn five_redirects_are_followed_and_no_more() {
    let web = Web::start(|request| match request.path["/base/".len()..].parse::<u8>().unwrap() {
        0 => Reply::new(200, "there"),
        left => redirect(left - 1),
    });
    let server = in_front_of(&web, "");
    assert_eq!(server.read("o/5").unwrap(), "there");
    assert!(get(&server, "o/6", &[]).text().unwrap().contains("it redirected more than 5 times"));
}

#[test]
fn blocks_of_two_targets_are_not_mixed_though_their_validators_are_equal() {
    let answer = |latest: &'static str| {
        move |request: &super::web::Request| match request.path.strip_prefix("/get?id=") {
            Some(version) => {
                tagged(&body(version.parse().unwrap(), 2 * BLOCK), "same").fitted_to(request)
            }
            None => redirect(latest),
        }
    };
    let web = Web::start(answer("/get?id=1"));
    let server = in_front_of(&web, "");
    part(&server, "o/latest", 0..1);
    web.set(answer("/get?id=2"));
    assert!(server.read("o/latest").unwrap() == body(2, 2 * BLOCK));
}

#[test]
fn a_bucket_is_asked_again_after_an_error_and_only_for_objects() {
    let calls = AtomicUsize::new(0);
    let web = Web::start(move |request| match (&*request.path, calls.fetch_add(1, SeqCst)) {
        (_, 0 | 1) => Reply::new(503, "<Error><Code>SlowDown</Code></Error>"),
        ("/bucket/in/absent", _) => Reply::new(404, "<Error><Code>NoSuchKey</Code></Error>"),
        ("/bucket/in/denied", _) => Reply::new(
            403,
            "<Error><Code>InvalidAccessKeyId</Code><Message>hidden</Message></Error>",
        ),
        (path, _) => Reply::new(200, path.to_owned()),
    });
    let server = in_front_of_bucket(&web);
    assert_eq!(server.read("o/..%2Fa%2F%2Fb c?acl").unwrap(), "/bucket/in/../a//b%20c");
    assert_eq!(server.read("o/absent"), None);
    let denied = get(&server, "o/denied", &[]).text().unwrap();
    assert!(
        denied.contains("s3://bucket: it answered 403 Forbidden (InvalidAccessKeyId)"),
        "{denied}"
    );
    assert!(!denied.contains("hidden"));
    for request in web.take_asked() {
        assert!(
            request.method == "GET" && request.header("authorization").unwrap().contains("id/")
        );
    }
}

#[test]
fn a_second_request_overtakes_one_that_a_bucket_leaves_waiting() {
    let (release, released) = mpsc::channel::<()>();
    let first = Mutex::new(Some(released));
    let web = Web::start(move |_| {
        let first = first.lock().unwrap().take();
        match first.map(|released| released.recv_timeout(PATIENCE)) {
            Some(_) => Reply::new(200, "first"),
            None => Reply::new(200, "second"),
        }
    });
    assert_eq!(in_front_of_bucket(&web).read("o/a").unwrap(), "second");
    drop(release);
}
