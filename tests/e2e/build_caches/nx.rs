//! Nx, and its routes.

use std::fs;
use std::process::Command;

use serde_json::json;

use super::{READER, WRITER, tokens};
use crate::support::programs::{checkout, succeed};
use crate::support::{Terrace, body, header};

/// A project whose build writes a different `dist/out` each time that it really runs.
fn create_project(server: &Terrace) {
    fs::create_dir(server.path("project")).unwrap();
    let build = json!({
        "command": "mkdir -p dist && date +%s%N > dist/out",
        "cache": true,
        "inputs": ["{projectRoot}/project.json"],
        "outputs": ["{projectRoot}/dist"],
    });
    for (name, content) in [
        ("package", json!({ "name": "app" })),
        ("nx", json!({ "analytics": false })),
        ("project", json!({ "name": "app", "targets": { "build": build } })),
    ] {
        fs::write(server.path(&format!("project/{name}.json")), content.to_string()).unwrap();
    }
    let modules = checkout("tests/js/node_modules");
    std::os::unix::fs::symlink(modules, server.path("project/node_modules")).unwrap();
}

/// Builds with no local cache, and gives the build's output.
fn build(server: &Terrace, token: &str) -> String {
    for folder in ["project/dist", "project/.nx", ".nx"] {
        let _ = fs::remove_dir_all(server.path(folder));
    }
    let mut nx = Command::new(checkout("tests/js/node_modules/.bin/nx"));
    nx.args(["run", "app:build"]).current_dir(server.path("project")).env("HOME", server.path(""));
    nx.env("NX_SELF_HOSTED_REMOTE_CACHE_SERVER", server.url("")).envs([
        ("NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN", token),
        ("NX_DAEMON", "false"),
        ("NX_ISOLATE_PLUGINS", "false"),
        ("NX_NO_CLOUD", "true"),
        ("CI", "true"),
        ("NO_PROXY", "*"),
    ]);
    succeed(&mut nx);
    fs::read_to_string(server.path("project/dist/out")).unwrap()
}

#[test]
#[ignore = "needs Nx; run tests/run"]
fn nx_restores_what_a_writer_built() {
    let server = Terrace::start(&tokens("nx/"));
    create_project(&server);
    let unstored = build(&server, READER);
    let built = build(&server, WRITER);
    assert_ne!(built, unstored);
    assert_eq!(build(&server, READER), built);
}

#[test]
fn nx_gets_only_the_statuses_that_it_takes() {
    let server = Terrace::start(&format!("http.max_object_size = '16MiB'\n{}", tokens("nx/")));
    let request = |method, hash: &str| server.request(method, &format!("/v1/cache/{hash}"));
    let put = |hash, token, size| {
        request("PUT", hash)
            .bearer_auth(token)
            .body(body(size as u64, size))
            .send()
            .unwrap()
            .status()
    };
    assert_eq!(put("1", WRITER, 10), 200);
    // Each refusal is of more than a socket holds, and must still be heard.
    assert_eq!(put("1", WRITER, 12 << 20), 409);
    assert_eq!(put("2", READER, 12 << 20), 403);
    assert_eq!(put("2", WRITER, 20 << 20), 403);
    let get = |hash| request("GET", hash).bearer_auth(READER).send().unwrap();
    assert_eq!(get("1").bytes().unwrap(), body(10, 10));
    assert_eq!([get("2").status(), get("a%2Fb").status()], [404, 400]);
    let unknown = request("GET", "1").bearer_auth("another").send().unwrap();
    assert_eq!(
        (unknown.status().as_u16(), header(&unknown, "content-type")),
        (401, Some("text/plain"))
    );
}
