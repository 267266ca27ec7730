//! Every route, header and status code of `/api/v1`.

use std::net::TcpListener;
use std::time::{SystemTime, UNIX_EPOCH};

use super::*;
use crate::support::stores::{Redis, free_port};
use crate::support::{client, header, two_tiers};

const NOT_FOUND: &str = "\"Failed to find object.\"\n";

fn two_folders() -> Terrace {
    tilld(json!({ "providers": [file("a"), file("b")] }))
}

fn statuses(reply: (u16, String)) -> (u16, Value) {
    (reply.0, serde_json::from_str(&reply.1).unwrap())
}

#[test]
fn an_object_is_stored_once_and_only_its_lifespan_changes() {
    let server = two_folders();
    let lifespans = || ["a", "b"].map(|provider| ttl_in(&server, provider, "k").unwrap());
    assert_eq!(get(&server, "k", &[]), (404, NOT_FOUND.into()));
    assert_eq!(call(&server, "PUT", "k", &[MINUTE], ""), (404, NOT_FOUND.into()));
    let first = [("x-till-lifespan", "100.9"), SYNC, ("x-till-metadata", "one")];
    assert_eq!(call(&server, "POST", "k", &first, "first"), (201, String::new()));
    assert_eq!(post(&server, "other", &[MINUTE], ""), 202);
    assert_eq!((get(&server, "other", &[]), lifespans()), ((200, String::new()), [100, 100]));

    assert_eq!(
        post(&server, "k", &[("x-till-lifespan", "200"), ("x-till-metadata", "two")], "second"),
        200
    );
    assert_eq!(lifespans(), [200, 200]);
    assert_eq!(call(&server, "PUT", "k", &[("x-till-lifespan", "300")], ""), (202, String::new()));
    assert_eq!(lifespans(), [300, 300]);
    assert_eq!(call(&server, "PUT", "k", &[("x-till-lifespan", "400"), SYNC], "").0, 200);
    assert_eq!(lifespans(), [400, 400]);
    assert_eq!(get(&server, "k", &[("x-till-lifespan", "500")]), (200, "first".into()));
    assert_eq!(lifespans(), [500, 500]);

    for path in ["k", "object/k", "object/%6b"] {
        let response = send(&server, "GET", path, &[], "");
        assert_eq!(
            (header(&response, "x-till-metadata"), response.content_length()),
            (Some("one"), Some(5))
        );
        assert_eq!(response.text().unwrap(), "first");
    }
    assert_eq!(header(&send(&server, "GET", "other", &[], ""), "x-till-metadata"), None);
    let (status, url) = get(&server, "k/url", &[]);
    assert_eq!((status, client().get(url).send().unwrap().text().unwrap()), (200, "first".into()));
    assert_eq!(get(&server, "absent/url", &[]), (404, NOT_FOUND.into()));
}

#[test]
fn of_concurrent_posts_one_body_wins_in_every_tier() {
    let server = &two_folders();
    let statuses: Vec<_> = std::thread::scope(|scope| {
        let racer =
            |n: usize| scope.spawn(move || post(server, "k", &[MINUTE, SYNC], &n.to_string()));
        (0..16)
            .map(racer)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|racer| racer.join().unwrap())
            .collect()
    });
    assert_eq!(statuses.iter().filter(|&&status| status == 200).count(), 15, "{statuses:?}");
    let winner = statuses.iter().position(|&status| status == 201).unwrap().to_string();
    for provider in ["a", "b"] {
        assert_eq!(get(server, "k", &[("x-till-providers", provider)]), (200, winner.clone()));
    }
}

#[test]
fn servers_that_share_a_store_renew_each_others_copies() {
    let folder = tempfile::tempdir().unwrap();
    let shared = json!({ "type": "file", "name": "shared", "path": folder.path() });
    let ours = tilld(json!({ "providers": [file("above"), shared, file("below")] }));
    let theirs = tilld(json!({ "providers": [shared] }));
    assert_eq!(post(&ours, "k", &[MINUTE, SYNC], "v"), 201);
    for (lifespan, seconds) in [("300", 300), ("400", 400)] {
        assert_eq!(post(&theirs, "k", &[MINUTE], "w"), 200);
        assert_eq!(call(&ours, "PUT", "k", &[("x-till-lifespan", lifespan), SYNC], "").0, 200);
        assert_eq!(["shared", "below"].map(|name| ttl_in(&ours, name, "k")), [Some(seconds); 2]);
        ours.admin("evict/k?provider=above");
    }
    theirs.put("k", "another body");
    assert_eq!(call(&ours, "PUT", "k", &[MINUTE, SYNC], "").0, 200);
    assert_eq!(
        get(&ours, "k", &[("x-till-providers", "below")]).0,
        404,
        "an older body was renewed"
    );
}

#[test]
fn bad_requests_get_tills_own_words_and_store_nothing() {
    let (server, long) = (two_folders(), "m".repeat(4097));
    let lifespan = "X-Till-Lifespan header is not a positive integer.";
    let synchronized = "X-Till-Synchronized header is not exactly 0 or 1.";
    let repeat = "X-Till-Provider header repeats a name.";
    let cases: &[(&str, Headers, &str)] = &[
        ("POST PUT", &[], "X-Till-Lifespan header must be provided."),
        ("POST PUT GET", &[("x-till-lifespan", "0")], lifespan),
        ("POST PUT GET", &[("x-till-lifespan", "-5")], lifespan),
        ("POST PUT GET", &[("x-till-lifespan", "NaN")], lifespan),
        ("POST PUT", &[MINUTE, ("x-till-synchronized", "true")], synchronized),
        (
            "POST",
            &[MINUTE, ("x-till-metadata", &long)],
            "X-Till-Metadata header is longer than 4096 bytes.",
        ),
        (
            "POST",
            &[MINUTE, ("x-till-metadata", "a\tb")],
            "X-Till-Metadata header is not printable ASCII.",
        ),
        ("GET", &[("x-till-provider", "a,a")], repeat),
        ("GET", &[("x-till-providers", "a, b,a")], repeat),
    ];
    for (methods, headers, reason) in cases {
        for method in methods.split(' ') {
            let response = send(&server, method, "object/k", headers, "body");
            assert_eq!(header(&response, "content-type"), Some("text/plain; charset=utf-8"));
            assert_eq!(
                (response.status().as_u16(), response.text().unwrap()),
                (400, format!("\"{reason}\"\n"))
            );
        }
    }
    assert_eq!(
        get(&server, "k/url", &[("x-till-providers", "a,a")]),
        (400, format!("\"{repeat}\"\n"))
    );
    let malformed = "Malformed object ID. Must match regex /[a-zA-Z0-9_\\-.]+/.\n";
    for key in ["a%20b", "a/b", "a%2Fb", ""] {
        assert_eq!(call(&server, "POST", key, &[MINUTE], "body"), (400, malformed.into()));
    }
    assert_eq!(call(&server, "DELETE", "k", &[], ""), (405, "Method not allowed.\n".into()));
    assert_eq!(send(&server, "GET", "a/b", &[], "").text().unwrap(), "404 page not found\n");
    assert_eq!(get(&server, "k", &[]).0, 404);

    assert_eq!(
        post(
            &server,
            "k",
            &[MINUTE, ("x-till-metadata", &long[1..]), ("x-till-providers", "a,a")],
            ""
        ),
        202
    );
    assert_eq!(header(&send(&server, "GET", "k", &[], ""), "x-till-metadata"), Some(&long[1..]));
}

#[test]
fn whitelists_choose_the_providers_unless_a_header_does() {
    let [mut a, mut b] = [file("a"), file("b")];
    (a["whitelist"], b["whitelist"]) = (json!(["^a", "both"]), json!(["both"]));
    let server = tilld(json!({ "providers": [a, b] }));
    let held =
        |key: &str| ["a", "b"].map(|folder| server.path(&format!("{folder}/files/{key}")).exists());
    for key in ["a1", "to-both"] {
        assert_eq!(post(&server, key, &[MINUTE, SYNC], "v"), 201);
    }
    assert_eq!([held("a1"), held("to-both")], [[true, false], [true, true]]);
    let unhandled = "\"No providers could handle the provided key. Ensure that whitelists are appropriately configured.\"\n";
    for method in ["POST", "PUT", "GET"] {
        assert_eq!(call(&server, method, "z", &[MINUTE], ""), (404, unhandled.into()));
        let unknown = call(&server, method, "a1", &[MINUTE, ("x-till-providers", "zz")], "");
        assert_eq!(unknown, (404, "\"Specified provider \\\"zz\\\" not found.\"\n".into()));
    }
    assert_eq!(post(&server, "z", &[MINUTE, SYNC, ("x-till-providers", "zz,b")], "v"), 201);
    assert_eq!(held("z"), [false, true]);
    assert_eq!(get(&server, "z", &[("x-till-provider", "a")]).0, 404);
    let url = get(&server, "z/url", &[("x-till-providers", "file")]).1;
    assert_eq!(client().get(url).send().unwrap().text().unwrap(), "v");
}

#[test]
fn the_default_lifespan_comes_from_the_first_pattern_the_config_or_each_provider() {
    let dir = tempfile::tempdir().unwrap();
    let config = r#"{"default_lifespan": 100, "lifespan_patterns": {"z": 200, "a": 300},
        "providers": [{"type": "file", "name": "a", "path": "a"}]}"#;
    std::fs::write(dir.path().join("till.json"), config).unwrap();
    let launch = "LOGFILE=stdout TILL_CONFIG_FILE=till.json exec \"$1\" tilld -p 0";
    let server = Terrace::start_after(launch, dir, "");
    for (key, seconds) in [("az", 200), ("a", 300), ("other", 100)] {
        assert_eq!(post(&server, key, &[("x-till-lifespan", "default")], "v"), 202);
        assert_eq!(ttl_in(&server, "a", key), Some(seconds));
    }

    let mut own = file("own");
    own["default_lifespan"] = 500.into();
    let server = tilld(json!({ "default_lifespan": 900, "providers": [own, file("rest")] }));
    for (lifespan, expected) in [("default", [500, 900]), ("2000", [2000, 2000])] {
        assert_eq!(post(&server, lifespan, &[("x-till-lifespan", lifespan)], "v"), 202);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let left = ["own", "rest"].map(|folder| {
            let json =
                std::fs::read(server.path(&format!("{folder}/metadata/{lifespan}.json"))).unwrap();
            let expires =
                serde_json::from_slice::<Value>(&json).unwrap()["base"]["expires"].as_u64();
            (expires.unwrap() - now - 1).next_multiple_of(100)
        });
        assert_eq!(left, expected);
    }
}

#[test]
fn a_provider_that_fails_gives_502_and_one_that_is_left_gives_202() {
    let dead = json!({ "type": "redis", "name": "dead", "host": "127.0.0.1", "port": free_port() });
    let server = tilld(json!({ "providers": [dead, file("a")] }));
    let (status, providers) = statuses(get(&server, "k", &[]));
    assert_eq!((status, &providers["a"]), (502, &json!({ "status": "OK" })));
    assert!(providers["dead"]["status"] == "FAILURE" && providers["dead"]["error"].is_string());
    assert_eq!(
        [get(&server, "k/url", &[]).0, call(&server, "PUT", "k", &[MINUTE], "").0],
        [502, 502]
    );
    let (status, providers) =
        statuses(call(&server, "POST", "k", &[MINUTE, ("x-till-providers", "dead")], "v"));
    assert_eq!((status, &providers["dead"]["status"]), (502, &json!("FAILURE")));

    assert_eq!(post(&server, "k", &[MINUTE, SYNC], "v"), 202);
    assert_eq!(call(&server, "PUT", "k", &[MINUTE, SYNC], "").0, 202);
    assert_eq!(
        (post(&server, "k", &[MINUTE, SYNC], "w"), get(&server, "k", &[])),
        (200, (200, "v".into()))
    );
}

#[test]
fn a_folder_that_cannot_be_written_does_not_stop_the_others() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("broken"), "a file").unwrap();
    let server = tilld_in(dir, json!({ "providers": [file("a"), file("broken")] }));
    assert_eq!(
        (post(&server, "k", &[MINUTE, SYNC], "v"), get(&server, "k", &[])),
        (202, (200, "v".into()))
    );
    assert_eq!(post(&server, "l", &[MINUTE, ("x-till-providers", "broken")], "v"), 502);
}

#[test]
fn a_provider_that_hangs_gives_504_with_its_timeout() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = silent.local_addr().unwrap().port();
    let server = tilld(json!({
        "get_timeout_in_milliseconds": 200,
        "post_timeout_in_milliseconds": 300,
        "providers": [{ "type": "redis", "name": "hung", "host": "127.0.0.1", "port": port }],
    }));
    let late = |ms: u64| (504, json!({ "hung": { "status": "TIMEOUT", "timeout_ms": ms } }));
    // By the second round it is no longer asked.
    for _ in 0..2 {
        assert_eq!(statuses(get(&server, "k", &[])), late(200));
        assert_eq!(statuses(call(&server, "POST", "k", &[MINUTE], "v")), late(300));
    }
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn a_read_races_past_a_provider_that_has_stopped() {
    let redis = Redis::start("");
    let first =
        json!({ "type": "redis", "name": "first", "host": "127.0.0.1", "port": redis.port });
    let server = tilld(json!({ "providers": [first, file("a")] }));
    assert_eq!(post(&server, "k", &[MINUTE, SYNC], "v"), 201);
    crate::support::signal(&redis.daemon.0, "STOP");
    assert_eq!(get(&server, "k", &[]), (200, "v".into()));
    assert_eq!(server.metric("terrace_tier_reads_total", &[("tier", "first")]), 0.0);
}

#[test]
fn tokens_guard_objects_stats_and_registration() {
    let token =
        |secret: &str, allow| format!("[[access.token]]\nsecret = '{secret}'\nallow = {allow}\n");
    let tokens = token("reader", "['read']") + token("writer", "['read', 'write']").as_str();
    let server = Terrace::start(&(two_tiers("inclusive", "8MiB", "8MiB") + tokens.as_str()));
    let [reader, writer] = ["Bearer reader", "Bearer writer"].map(|token| ("authorization", token));
    assert_eq!(
        [post(&server, "k", &[MINUTE], "v"), post(&server, "k", &[MINUTE, reader], "v")],
        [401, 403]
    );
    assert_eq!(post(&server, "k", &[MINUTE, writer], "v"), 202);
    let gets: [Headers; 4] = [&[], &[("x-terrace-peer", "abc")], &[reader], &[reader, MINUTE]];
    assert_eq!(gets.map(|headers| get(&server, "k", headers).0), [401, 401, 200, 403]);
    let status = |method, path, headers| send(&server, method, path, headers, "").status().as_u16();
    assert_eq!(status("GET", "stats", &[]), 401);
    assert_eq!(status("DELETE", "peer/aw", std::slice::from_ref(&reader)), 403);
    assert_eq!(status("POST", "server/abc", std::slice::from_ref(&writer)), 403);
}
