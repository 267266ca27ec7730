//! sccache, over WebDAV.

use std::fs;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{READER, WRITER, tokens};
use crate::support::programs::{from_pip, succeed};
use crate::support::stores::Daemon;
use crate::support::{Terrace, eventually};

const FILES: u64 = 4;

/// Compiles every file under a new sccache server, and gives the object files and its figures.
fn build(server: &Terrace, settings: &[(&str, &str)]) -> (Vec<Vec<u8>>, Value) {
    let socket = server.path("sccache.socket");
    let _ = fs::remove_file(&socket);
    let sccache = |arguments: &[&str]| -> Command {
        let mut command = from_pip("sccache");
        command.args(arguments).current_dir(server.path("")).envs(settings.iter().copied());
        command.env("SCCACHE_WEBDAV_ENDPOINT", server.url("/v1/objects/sccache"));
        command.env("SCCACHE_SERVER_UDS", &socket).env("SCCACHE_CONF", server.path("none"));
        command.env("NO_PROXY", "*");
        command
    };
    let mut daemon = sccache(&[]);
    daemon.envs([("SCCACHE_START_SERVER", "1"), ("SCCACHE_NO_DAEMON", "1")]).stdout(Stdio::null());
    let _daemon = Daemon(daemon.spawn().unwrap());
    eventually("sccache listens", || socket.exists());

    let compile = |n| {
        let (source, object) = (format!("{n}.c"), format!("{n}.o"));
        fs::write(server.path(&source), format!("int f(int x) {{ return x * {n}; }}\n")).unwrap();
        let _ = fs::remove_file(server.path(&object));
        succeed(&mut sccache(&["cc", "-c", &source, "-o", &object]));
        fs::read(server.path(&object)).unwrap()
    };
    let objects = (0..FILES).map(compile).collect();
    let mut stats = Value::Null;
    eventually("sccache has ended its uploads", || {
        let text = succeed(&mut sccache(&["--show-stats", "--stats-format=json"]));
        stats = serde_json::from_str::<Value>(&text).unwrap()["stats"].take();
        let count = |name: &str| stats[name].as_u64().unwrap();
        count("cache_writes") + count("cache_write_errors") + hits(&stats) == FILES
    });
    (objects, stats)
}

fn hits(stats: &Value) -> u64 {
    stats["cache_hits"]["counts"]["C/C++"].as_u64().unwrap_or(0)
}

#[test]
#[ignore = "needs sccache; run tests/run"]
fn sccache_gets_back_what_it_stored_with_or_without_a_key_prefix() {
    let server = Terrace::standard();
    for settings in [&[][..], &[("SCCACHE_WEBDAV_KEY_PREFIX", "team/a")]] {
        let (compiled, stats) = build(&server, settings);
        assert_eq!((hits(&stats), &stats["cache_writes"]), (0, &FILES.into()), "{stats}");
        let (cached, stats) = build(&server, settings);
        assert!(cached == compiled && hits(&stats) == FILES, "{stats}");
    }
    assert!(server.read("sccache/team/a/.sccache_check").is_some());
}

#[test]
#[ignore = "needs sccache; run tests/run"]
fn one_token_fills_the_cache_and_a_read_only_one_uses_it() {
    let server = Terrace::start(&tokens("sccache/"));
    let basic = [("SCCACHE_WEBDAV_USERNAME", "ci"), ("SCCACHE_WEBDAV_PASSWORD", WRITER)];
    let (compiled, _) = build(&server, &basic);
    let (cached, stats) = build(&server, &[("SCCACHE_WEBDAV_TOKEN", READER)]);
    assert!(cached == compiled && hits(&stats) == FILES, "{stats}");
}
