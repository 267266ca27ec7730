//! The commands.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Output};

use crate::support::{BINARY, Terrace, body, two_tiers};

fn run(dir: &Path, arguments: &[&str]) -> Output {
    Command::new(BINARY).args(arguments).current_dir(dir).output().unwrap()
}

#[track_caller]
fn assert_fails(output: Output, status: i32, words: &[&str]) {
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(status), 1), "{message}");
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

#[test]
fn the_client_round_trips_keys_of_any_bytes() {
    let server = Terrace::standard();
    let client = |command: &str, key: &[u8], more: &[&str]| {
        let mut client = Command::new(BINARY);
        client.arg(command).args((!key.is_empty()).then_some(OsStr::from_bytes(key))).args(more);
        client.env("TERRACE_SERVER", server.url("")).current_dir(server.path("")).output().unwrap()
    };
    let keys = [&b"plain"[..], b".", b"..", b"a/../b", b"%2F +", b"\xff"];
    for (n, key) in (0..).zip(keys) {
        fs::write(server.path("in"), body(n, 300_000)).unwrap();
        assert!(client("put", key, &["in", "--ttl", "1h"]).status.success());
    }
    for (n, key) in (0..).zip(keys) {
        assert!(client("get", key, &[]).stdout == body(n, 300_000));
    }
    let text = |output: Output| String::from_utf8_lossy(&output.stdout).into_owned();
    assert_eq!(text(client("ls", b"", &[])).lines().count(), keys.len());
    assert_eq!(text(client("ls", b"pl", &[])), "300000\tplain\n");
    assert!(text(client("explain", b"plain", &[])).contains("RW"));
    assert!(text(client("stats", b"", &[])).contains("disk"));
    let stats: serde_json::Value =
        serde_json::from_slice(&client("stats", b"", &["--json"]).stdout).unwrap();
    assert_eq!(stats["writes"], keys.len());
    assert!(client("delete", b"plain", &[]).status.success());
    assert_fails(client("get", b"plain", &[]), 3, &["plain"]);
}

#[test]
fn check_prints_the_tiers_or_names_the_file_line_key_and_remedy() {
    let dir = tempfile::tempdir().unwrap();
    let check = |command, text: &str| {
        fs::write(dir.path().join("my.toml"), text).unwrap();
        run(dir.path(), &[command, "--config", "my.toml"])
    };
    let good = two_tiers("rules", "1MiB", "1GiB") + "[[oracle.rule]]\nverdicts = { ram = 'RW' }\n";
    let tiers = String::from_utf8(check("check", &good).stdout).unwrap();
    assert!(tiers.find("ram").unwrap() < tiers.find("disk").unwrap());
    for command in ["check", "serve"] {
        assert_fails(
            check(command, &good.replacen("capacity", "capacty", 1)),
            2,
            &["my.toml", "line 7", "capacty", "`capacity`"],
        );
        assert_fails(
            check(command, &good.replace("{ ram", "{ rom")),
            2,
            &["line 15", "rom", "ram, disk"],
        );
        assert_fails(check(command, "\n[cluster]\nme = 'a'"), 2, &["line 2", "cluster"]);
    }
}

#[test]
fn what_stops_a_command_is_said_in_one_line() {
    let (mut server, dir) = (Terrace::standard(), tempfile::tempdir().unwrap());
    let (dir, port) = (dir.path(), server.address.rsplit(':').next().unwrap().to_owned());
    assert_fails(run(dir, &["--prot", "1"]), 2, &["--prot"]);
    assert_fails(run(dir, &["--port", &port]), 1, &[&port]);
    let config = server.path("terrace.toml");
    assert_fails(
        run(dir, &["--port", "0", "--config", config.to_str().unwrap()]),
        1,
        &["another Terrace process", "set another data_dir"],
    );
    fs::write(dir.join("file.toml"), "data_dir = 'file.toml/data'").unwrap();
    assert_fails(run(dir, &["--port", "0", "--config", "file.toml"]), 1, &["data_dir"]);
    let tls = format!("https://{}", server.address);
    assert_fails(run(dir, &["stats", "--server", &tls]), 1, &["does not speak TLS"]);
    assert_fails(run(dir, &["verify", "file.toml"]), 2, &["not a folder"]);
    server.stop("TERM");
    assert_fails(run(dir, &["stats", "--server", &server.url("")]), 1, &[&port]);
}
