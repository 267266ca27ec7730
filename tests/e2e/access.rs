//! Tokens, rules, and other sites' pages.

use std::fs;
use std::process::Command;

use crate::support::{BINARY, Terrace, eventually, header};

const ROOT: &str = "root-secret-0123456789";
const READER: &str = "reader-secret-0123456789";
const CI: &str = "ci-secret-0123456789";

fn tokens() -> String {
    format!(
        "[[access.token]]\nsecret = '{ROOT}'\nallow = ['read', 'write', 'ADMIN']\n\
         [[access.token]]\nsecret = '{READER}'\nallow = 'read'\n\
         [[access.token]]\nsecret = '{CI}'\nallow = ['read', 'write']\nkey_prefix = 'ci/'\n"
    )
}

/// The status of a request such as `GET /v1/stats`.
fn status(server: &Terrace, line: &str, headers: &[(&str, &str)]) -> u16 {
    let (method, path) = line.split_once(' ').unwrap();
    let request = server.request(method, path).header("x-terrace-ttl", "1h");
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    request.send().unwrap().status().as_u16()
}

fn status_with(server: &Terrace, line: &str, token: &str) -> u16 {
    status(server, line, &[("authorization", &format!("Bearer {token}"))])
}

fn listed(server: &Terrace, token: &str) -> Vec<String> {
    let reply = server.request("GET", "/v1/objects").bearer_auth(token).send().unwrap();
    let page: serde_json::Value = reply.json().unwrap();
    page["objects"].as_array().unwrap().iter().map(|o| o["key"].as_str().unwrap().into()).collect()
}

#[test]
fn every_route_but_health_needs_a_token_with_the_permission_and_the_prefix() {
    let server = Terrace::start(&tokens());
    // The statuses for the reader, for CI and for root.
    for (line, expected) in [
        ("PUT /v1/objects/ci/a", [403, 201, 201]),
        ("PUT /v1/objects/b", [403, 403, 201]),
        ("GET /v1/objects/ci%2Fa", [200, 200, 200]),
        ("GET /v1/objects/b", [200, 403, 200]),
        ("HEAD /v1/objects/b", [200, 403, 200]),
        ("PATCH /v1/objects/b", [403, 403, 204]),
        ("DELETE /v1/objects/c", [403, 403, 204]),
        ("GET /v1/objects?prefix=b", [200, 403, 200]),
        ("GET /v1/explain/b", [200, 403, 200]),
        ("GET /v1/url/b", [200, 403, 200]),
        ("GET /v1/stats", [200, 403, 200]),
        ("GET /metrics", [200, 403, 200]),
        ("POST /v1/admin/evict/ci/a?provider=ram", [403, 403, 204]),
        ("POST /v1/admin/copy?from=ram&to=disk", [403, 403, 202]),
        ("GET /v1/admin/copy", [403, 403, 200]),
        ("POST /v1/admin/drain", [403, 403, 204]),
        ("POST /v1/admin/trust?provider=ram", [403, 403, 204]),
        ("POST /v1/admin/reload", [403, 403, 200]),
        ("GET /nowhere", [404, 404, 404]),
    ] {
        assert_eq!(status(&server, line, &[]), 401, "{line}");
        assert_eq!(status_with(&server, line, &ROOT[1..]), 401, "{line}");
        assert_eq!([READER, CI, ROOT].map(|t| status_with(&server, line, t)), expected, "{line}");
    }
    assert_eq!(["GET /healthz", "GET /readyz"].map(|line| status(&server, line, &[])), [200; 2]);
    assert_eq!(listed(&server, CI), ["ci/a"]);

    let basic = |password| server.object("GET", "b", &[]).basic_auth("any", Some(password)).send();
    assert_eq!(basic(READER).unwrap().status(), 200);
    assert!(header(&basic("wrong").unwrap(), "www-authenticate").unwrap().starts_with("Basic"));

    let ls = |token| {
        let mut command = Command::new(BINARY);
        command.args(["ls", "--server", &server.address]).env("TERRACE_TOKEN", token);
        command.output().unwrap()
    };
    assert!(String::from_utf8(ls(CI).stdout).unwrap().contains("ci/a"));
    assert!(String::from_utf8(ls("").stderr).unwrap().contains("TERRACE_TOKEN"));
}

#[test]
fn the_last_matching_rule_wins_and_listings_hide_what_is_denied() {
    let server = Terrace::start("");
    ["release/1", "secret/1", "other"].into_iter().for_each(|key| server.put(key, "v"));
    let rules = "[[access.rule]]\naction = 'deny'\n\
        [[access.rule]]\naction = 'Allow'\ncidr = ['::ffff:127.0.0.0/104', 'fd00::/8']\n\
        [[access.rule]]\naction = 'deny'\nmethods = ['put', 'DELETE']\nkey_regex = '^release/'\n\
        [[access.rule]]\naction = 'deny'\nmethods = 'GET'\nkey_prefix = 'secret/'\n\
        [[access.rule]]\naction = 'deny'\ncidr = '10.0.0.0/8'\n";
    fs::write(server.path("terrace.toml"), rules).unwrap();
    eventually("the rules apply", || status(&server, "GET /v1/objects/secret/1", &[]) == 403);
    for (line, expected) in [
        ("GET /v1/objects/release/1", 200),
        ("PUT /v1/objects/%72elease/1", 403),
        ("PATCH /v1/objects/release/1", 403),
        ("DELETE /v1/objects/release/1", 403),
        ("HEAD /v1/objects/secret/1", 403),
        ("GET /v1/url/secret/1", 403),
        ("GET /v1/explain/secret/1", 403),
        ("PUT /v1/objects/secret/2", 201),
    ] {
        assert_eq!(status(&server, line, &[]), expected, "{line}");
    }
    let mut keys = listed(&server, "unused");
    keys.sort();
    assert_eq!(keys, ["other", "release/1"]);
    assert_eq!(server.metric("terrace_access_refused_total", &[("reason", "rule")]), 7.0);
}

#[test]
fn a_cursor_gives_away_no_hidden_key() {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
    let server = Terrace::start(
        "[[provider]]\ntype = 'file'\npath = 'files'\n\
         [[access.rule]]\naction = 'deny'\nmethods = 'GET'\nkey_prefix = 'hidden'",
    );
    ["a", "hidden1", "hidden2", "z"].into_iter().for_each(|key| server.put(key, "v"));
    let (mut keys, mut cursor) = (Vec::new(), Some(String::new()));
    while let Some(sent) = cursor {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(&sent).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("hidden"));
        let page = server.json(&format!("/v1/objects?limit=1&cursor={sent}"));
        keys.extend(page["objects"].as_array().unwrap().iter().map(|object| object["key"].clone()));
        cursor = page["cursor"].as_str().map(String::from);
    }
    assert_eq!(keys, ["a", "z"]);
}

#[test]
fn a_cursor_gives_away_no_key_outside_a_tokens_prefix() {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
    let store = "[[provider]]\ntype = 'sqlite'\npath = 'db'\nlayout = 'shardcache'\n";
    let server = Terrace::start(&(tokens() + store));
    for key in ["AAAA", "AAAAA", "ci/1"] {
        let put = server.object("PUT", key, &[]).bearer_auth(ROOT).body("v");
        assert_eq!(put.send().unwrap().status(), 201);
    }
    let reply = server.request("GET", "/v1/objects?limit=1").bearer_auth(CI).send().unwrap();
    let page: serde_json::Value = reply.json().unwrap();
    let cursor = BASE64_URL_SAFE_NO_PAD.decode(page["cursor"].as_str().unwrap()).unwrap();
    assert!(cursor.starts_with(b"\xffsealed"), "{}", cursor.escape_ascii());
}

#[test]
fn rules_tell_ipv6_clients_apart() {
    let server = Terrace::start(
        "[http]\nlisten = '[::1]:0'\n\
         [[access.rule]]\naction = 'deny'\nmethods = 'PUT'\ncidr = '::/127'\n\
         [[access.rule]]\naction = 'deny'\ncidr = ['0.0.0.0/0', '::2']\n",
    );
    assert_eq!(status(&server, "PUT /v1/objects/k", &[]), 403);
    assert_eq!(status(&server, "GET /v1/objects/k", &[]), 404);
}

#[test]
fn a_reload_revokes_a_token_at_once() {
    let server = Terrace::start(&tokens());
    assert_eq!(status_with(&server, "PUT /v1/objects/ci/a", CI), 201);
    fs::write(server.path("terrace.toml"), tokens().replace(CI, "another-secret-0123")).unwrap();
    assert_eq!(status_with(&server, "POST /v1/admin/reload", ROOT), 200);
    assert_eq!(status_with(&server, "GET /v1/objects/ci/a", CI), 401);
    assert_eq!(status_with(&server, "GET /v1/objects/ci/a", "another-secret-0123"), 200);
}

#[test]
fn listening_beyond_loopback_takes_an_access_config_or_consent() {
    let dir = tempfile::tempdir().unwrap();
    let run = |arguments: &[&str], access: &str| {
        let path = dir.path().join("terrace.toml");
        fs::write(&path, format!("[http]\nlisten = '0.0.0.0:0'\n{access}")).unwrap();
        let output = Command::new(BINARY).args(arguments).arg("-c").arg(path).output().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    for command in ["serve", "check"] {
        let (code, text) = run(&[command], "");
        assert!(code == 2 && text.contains("open = true") && text.contains("--open"), "{text}");
    }
    for (code, text) in [run(&["check", "--open"], ""), run(&["check"], "[access]\nopen = true")] {
        assert!(code == 0 && text.contains("Warning: anyone"), "{text}");
    }
    let (code, text) = run(&["check"], &tokens());
    assert!(code == 0 && !text.contains("Warning") && !text.contains(ROOT), "{text}");
}

#[test]
fn another_sites_page_cannot_change_or_inspect_the_cache() {
    let server = Terrace::start("");
    server.put("k", "v");
    let own = server.url("");
    let foreign: [&[(&str, &str)]; 5] = [
        &[("origin", "https://other.example")],
        &[("origin", "null")],
        &[("sec-fetch-site", "same-site")],
        &[("host", "other.example:5632"), ("origin", "http://other.example:5632")],
        &[("host", "127.0.0.1.other.example")],
    ];
    for line in
        ["PUT /v1/objects/k", "DELETE /v1/objects/k", "POST /v1/admin/drain", "GET /v1/objects"]
    {
        foreign
            .iter()
            .for_each(|sent| assert_eq!(status(&server, line, sent), 403, "{line} {sent:?}"));
    }
    assert_eq!(server.read("k").unwrap(), "v");
    assert_eq!(status(&server, "GET /v1/objects/k", foreign[0]), 200);
    for sent in [("origin", &*own), ("sec-fetch-site", "same-origin"), ("host", "localhost:1")] {
        assert_eq!(status(&server, "POST /v1/admin/drain", &[sent]), 204, "{sent:?}");
    }

    let server = Terrace::start("[access]\nhosts = ['*.Cache.example']");
    assert_eq!(status(&server, "PUT /v1/objects/k", &[("host", "a.cache.example:80")]), 201);
    assert_eq!(status(&server, "GET /v1/objects/k", &[("host", "notcache.example")]), 403);
}
