//! Blocks in stores that have no directory or another program's layout, and control by prefix.

use std::fs;

use super::web::{Web, tagged};
use super::{BLOCK, in_front_of, part};
use crate::support::stores::Redis;
use crate::support::{Terrace, body, eventually};

const RAM: &str = "[oracle]\npolicy = 'inclusive'\n[[provider]]\ntype = 'memory'\nquality = 2\n";

#[test]
#[ignore = "needs Redis; run tests/run"]
fn blocks_in_a_remote_tier_outlast_the_server_and_go_with_a_delete() {
    let data = body(1, 5 * BLOCK);
    let web = Web::serving(tagged(&data, "1"));
    let redis = Redis::start("");
    let remote = format!("[[provider]]\ntype = 'redis'\nquality = 1\nurl = '{}'\n", redis.url());
    let mut server = Terrace::start(&format!("{RAM}{remote}{}", web.section("")));
    part(&server, "o/a", 2 * BLOCK..3 * BLOCK);
    server.admin("drain");
    server.stop("KILL");
    server.restart();
    assert_eq!(server.json("/v1/explain/o/a?probe=1")["origin"]["blocks_held"], 1);
    assert!(server.read("o/a").unwrap() == data);
    assert_eq!((web.take_asked().len(), web.take_sent()), (3, data.len()));

    server.admin("drain");
    assert_eq!(server.json("/v1/objects")["objects"].as_array().unwrap().len(), 1);
    let blocks = || {
        let keys = redis.cli("keys *terrace-block*");
        keys.lines().filter(|key| redis.cli(&format!("hexists {key} h")) == "1").count()
    };
    assert_eq!(blocks(), 5);
    server.object("DELETE", "o/a", &[]).send().unwrap();
    server.admin("drain");
    assert_eq!(blocks(), 0);
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn what_is_fetched_while_a_tier_is_down_replaces_nothing_there() {
    let web = Web::serving(tagged(&"theirs".into(), "1"));
    let mut redis = Redis::start("");
    let remote = format!("[[provider]]\ntype = 'redis'\nquality = 1\nurl = '{}'\n", redis.url());
    let mut server = Terrace::start(&format!("{RAM}{remote}{}", web.section("")));
    server.put("o/a", "mine");
    server.stop("TERM");
    redis.stop();
    server.restart();
    let is_up = |up: f64| server.metric("terrace_tier_up", &[("tier", "redis")]) == up;
    eventually("Redis is known to be down", || is_up(0.0));
    for tier in ["origin", "memory"] {
        assert_eq!(server.get("o/a"), Some((tier.into(), "theirs".into())));
        server.admin("drain");
    }
    redis.restart();
    eventually("Redis is back", || is_up(1.0));
    assert_eq!(server.read("o/a").unwrap(), "mine");
}

#[test]
fn another_programs_store_gets_whole_objects_only_and_loses_none() {
    let data = body(1, 3 * BLOCK);
    let web = Web::serving(tagged(&data, "1"));
    let raw = "[[provider]]\ntype = 'file'\nquality = 1\npath = 'files'\nlayout = 'raw'\n";
    let server = Terrace::start(&format!("{RAM}{raw}{}", web.section("")));
    assert!(server.read("o/large").unwrap() == data);
    web.serve(tagged(&"small".into(), "2"));
    server.read("o/small");
    server.admin("drain");
    let files = fs::read_dir(server.path("files/o")).unwrap().map(|file| file.unwrap().file_name());
    assert_eq!(files.collect::<Vec<_>>(), ["small"]);
    assert_eq!(fs::read_to_string(server.path("files/o/small")).unwrap(), "small");

    // Replacing a stale entry must not delete what the other program has written since.
    web.serve(tagged(&data, "1").with("cache-control", "no-cache"));
    server.read("o/shared");
    server.admin("drain");
    fs::write(server.path("files/o/shared"), "theirs").unwrap();
    web.serve(tagged(&data, "2"));
    server.read("o/shared");
    server.admin("drain");
    assert_eq!(fs::read_to_string(server.path("files/o/shared")).unwrap(), "theirs");
}

#[test]
fn a_damaged_block_is_fetched_again_within_the_same_reply() {
    let data = body(1, 2 << 20);
    let web = Web::serving(tagged(&data, "1"));
    let disk = "[[provider]]\ntype = 'disk'\npath = 'disk'\ncapacity = '64MiB'\n";
    let server = Terrace::start(&format!("{disk}{}", web.section("block_size = '1MiB'")));
    server.read("o/a");
    server.admin("drain");
    for file in fs::read_dir(server.path("disk")).unwrap().map(|file| file.unwrap().path()) {
        let mut bytes = fs::read(&file).unwrap();
        if bytes == data[1 << 20..] {
            bytes[700_000] ^= 1;
            fs::write(file, bytes).unwrap();
        }
    }
    web.take_sent();
    assert!(server.read("o/a").unwrap() == data);
    assert_eq!(web.take_sent(), 1 << 20);
}

#[test]
fn warming_completes_an_object_and_a_purge_ends_its_blocks() {
    let data = body(1, 5 * BLOCK);
    let web = Web::serving(tagged(&data, "1"));
    let server = in_front_of(&web, "");
    part(&server, "o/a", 0..1);
    for outcome in ["loaded", "skipped"] {
        server.admin("drain");
        assert_eq!(
            server.request("POST", "/v1/admin/warm").body("o/a").send().unwrap().status(),
            202
        );
        eventually("it is warm", || server.json("/v1/admin/warm")["state"] == "done");
        assert_eq!(server.json("/v1/admin/warm")[outcome], 1);
    }
    assert_eq!(web.take_sent(), data.len());

    let changed = body(2, 5 * BLOCK);
    web.serve(tagged(&changed, "1"));
    assert_eq!(server.request("DELETE", "/v1/objects?prefix=o/").send().unwrap().status(), 204);
    assert!(server.read("o/a").unwrap() == changed);
}

#[test]
fn a_background_origin_fills_every_block_behind_a_miss() {
    let data = body(1, 10 << 20);
    let web = Web::serving(tagged(&data, "1"));
    let server = in_front_of(&web, "mode = 'background'\nblock_size = '1MiB'");
    assert_eq!(server.read("o/a"), None);
    server.admin("drain");
    assert_eq!(web.take_sent(), data.len());
    assert!(server.read("o/a").unwrap() == data);
    assert_eq!(web.take_sent(), 0);
}
