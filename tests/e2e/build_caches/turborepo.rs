//! Turborepo, and its routes.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use super::{READER, WRITER, tokens};
use crate::support::programs::{checkout, succeed};
use crate::support::{Terrace, header};

/// A package whose build writes a different `dist/out` each time that it really runs.
fn create_project(server: &Terrace) {
    fs::create_dir(server.path("project")).unwrap();
    let build = "mkdir -p dist && date +%s%N > dist/out";
    let package = json!({
        "name": "app", "packageManager": "npm@10.0.0", "scripts": { "build": build },
    });
    let turbo = json!({
        "tasks": { "build": { "outputs": ["dist/**"], "inputs": ["package.json"] } },
        "remoteCache": { "signature": true },
    });
    let lock = json!({ "name": "app", "lockfileVersion": 3, "packages": { "": {} } });
    for (name, content) in [("package", package), ("turbo", turbo), ("package-lock", lock)] {
        fs::write(server.path(&format!("project/{name}.json")), content.to_string()).unwrap();
    }
}

/// Builds with no local cache, and gives what Turborepo printed and the build's output.
fn build(server: &Terrace, team: &str, token: &str) -> (String, String) {
    let _ = fs::remove_dir_all(server.path("project/dist"));
    let mut turbo = Command::new(checkout("tests/js/node_modules/.bin/turbo"));
    turbo.args(["run", "build", "--cache=remote:rw", "--no-update-notifier", "--env-mode=loose"]);
    turbo.current_dir(server.path("project")).env("HOME", server.path(""));
    turbo.env("TURBO_API", server.url("")).envs([
        ("TURBO_TEAM", team),
        ("TURBO_TOKEN", token),
        ("TURBO_REMOTE_CACHE_SIGNATURE_KEY", "a key that is at least 32 bytes long"),
        ("TURBO_TELEMETRY_DISABLED", "1"),
        ("DO_NOT_TRACK", "1"),
        ("TURBO_GLOBAL_WARNING_DISABLED", "1"),
        ("NO_UPDATE_NOTIFIER", "1"),
        ("NPM_CONFIG_UPDATE_NOTIFIER", "false"),
        ("NO_PROXY", "*"),
    ]);
    (succeed(&mut turbo), fs::read_to_string(server.path("project/dist/out")).unwrap())
}

#[test]
#[ignore = "needs Turborepo; run tests/run"]
fn turborepo_restores_a_signed_artifact_of_its_own_team_only() {
    let server = Terrace::standard();
    create_project(&server);
    let (log, built) = build(&server, "web", "any");
    assert!(log.contains("cache miss") && !log.contains("WARNING"), "{log}");
    let (log, restored) = build(&server, "web", "any");
    assert!(log.contains("FULL TURBO") && restored == built, "{log}");
    let (log, other) = build(&server, "mobile", "any");
    assert!(log.contains("cache miss") && other != built, "{log}");
}

#[test]
#[ignore = "needs Turborepo; run tests/run"]
fn a_token_that_may_not_write_still_restores() {
    let server = Terrace::start(&tokens("turbo/web/"));
    create_project(&server);
    let (log, _) = build(&server, "web", READER);
    assert!(log.contains("cache miss") && log.contains("write"), "{log}");
    let (_, built) = build(&server, "web", WRITER);
    assert_eq!(build(&server, "web", READER).1, built);
    let refused = server.request("GET", "/v8/artifacts/abc?slug=mobile").bearer_auth(WRITER);
    assert_eq!(refused.send().unwrap().json::<Value>().unwrap()["error"]["code"], "forbidden");
}

#[test]
fn an_artifact_is_an_object_that_keeps_its_duration_and_tag() {
    let server = Terrace::standard();
    let request = |method, rest: &str| server.request(method, &format!("/v8/artifacts{rest}"));
    let put = request("PUT", "/abc1?slug=a/b").header("x-artifact-duration", "1500");
    assert_eq!(put.header("x-artifact-tag", "c2ln").body("tar").send().unwrap().status(), 201);
    assert_eq!(server.read("turbo/a%252Fb/abc1").unwrap(), "tar");
    for method in ["GET", "HEAD"] {
        let reply = request(method, "/abc1?slug=a/b").send().unwrap();
        let headers = ["x-artifact-duration", "x-artifact-tag", "content-length"];
        assert_eq!(headers.map(|name| header(&reply, name).unwrap()), ["1500", "c2ln", "3"]);
    }
    let query = request("POST", "?slug=a/b").json(&json!({ "hashes": ["abc1", "abc2"] }));
    assert_eq!(
        query.send().unwrap().json::<Value>().unwrap(),
        json!({ "abc1": { "size": 3, "taskDurationMs": 1500, "tag": "c2ln" }, "abc2": null })
    );
    assert_eq!(server.json("/v8/artifacts/status"), json!({ "status": "enabled" }));
    for (request, status) in [
        (request("POST", "/events").body("[]"), 200),
        (request("GET", "/abc1?teamId=team_1"), 404),
        (request("GET", "/a%2Fb"), 400),
        (request("POST", "").body("{"), 400),
        (request("POST", "").body(vec![b' '; 300_000]), 413),
        (request("DELETE", "/abc1"), 405),
    ] {
        assert_eq!(request.send().unwrap().status(), status);
    }
}
