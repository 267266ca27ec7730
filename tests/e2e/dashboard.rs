//! `/ui` and `terrace demo`. The browser's part is in `tests/js`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::support::programs::{checkout, succeed};
use crate::support::stores::Daemon;
use crate::support::{BINARY, Terrace, eventually, signal};

#[test]
#[ignore = "needs Node and Chromium; run tests/run"]
fn the_dashboard_works_in_a_browser() {
    let mut node = Command::new("node");
    node.args(["--test", "--test-reporter=tap"]).arg(checkout("tests/js/dashboard.test.js"));
    let report = succeed(node.env("TERRACE_BINARY", BINARY));
    assert!(report.contains("# fail 0") && !report.contains("# pass 0"), "{report}");
}

#[test]
fn every_asset_is_served_as_it_is_written() {
    let server = Terrace::standard();
    for file in
        fs::read_dir(checkout("src/frontend/api/dashboard/assets")).unwrap().map(Result::unwrap)
    {
        let name = file.file_name().into_string().unwrap().replace("index.html", "");
        let served = server.request("GET", &format!("/ui/{name}")).send().unwrap();
        assert!(served.bytes().unwrap() == fs::read(file.path()).unwrap(), "{name}");
    }
    assert_eq!(server.request("GET", "/ui/mod.rs").send().unwrap().status(), 404);
}

#[test]
fn history_is_kept_while_nobody_looks() {
    let server = Terrace::standard();
    server.put("key", "body");
    server.read("key");
    let samples = |query: &str| server.json(&format!("/v1/history{query}"))["samples"].take();
    let latest = || samples("").as_array().unwrap().last().cloned().unwrap_or_default();
    eventually("a sample has the read", || latest()["tiers"][0]["hits"] == 1);
    let time = latest()["time"].as_u64().unwrap();
    let later = samples(&format!("?after={time}"));
    assert!(later.as_array().unwrap().iter().all(|sample| sample["time"].as_u64() > Some(time)));
    assert_eq!(server.request("GET", "/v1/history?span=1y").send().unwrap().status(), 400);
}

#[test]
fn the_demo_leaves_nothing_behind() {
    let dir = tempfile::tempdir().unwrap();
    let mut demo = Command::new(BINARY);
    demo.args(["demo", "--port", "0"]).current_dir(dir.path()).env("TMPDIR", dir.path());
    let mut demo = Daemon(demo.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.ends_with("/ui")));
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    signal(&demo.0, "INT");
    assert!(demo.0.wait().unwrap().success());
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}
