//! `terrace cacheorbust`, and a stock client.

use std::process::Command;

use super::*;
use crate::support::BINARY;
use crate::support::programs::{from_pip, succeed};
use crate::support::stores::free_port;

fn cacheorbust(arguments: &str) -> Terrace {
    Terrace::start_after(
        &format!("exec \"$1\" cacheorbust {arguments}"),
        tempfile::tempdir().unwrap(),
        "",
    )
}

#[test]
fn ktservers_command_line_becomes_toml_or_names_its_mistake() {
    let translate = |line: &str| {
        let output = Command::new(BINARY)
            .arg("cacheorbust")
            .args(line.split(' '))
            .arg("--print-config")
            .output()
            .unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    let (status, toml) = translate(
        "-ls -port 6000 -th 8 -plsv library.so -plex \
         port=7000#ttl=86400#fetcher_threads=32#keepalive=yes#colour=red#allow=a,b#url_prefix=http://a/?q= \
         *#opts=l#ktcapsiz=40g#capsiz=40g#dfunit=8",
    );
    assert_eq!(status, 0, "{toml}");
    let table: toml::Table = toml.parse().unwrap();
    let expected =
        "port = 7000\nttl = 86400\nfetchers = 32\nallow = ['a', 'b']\nurl_prefix = 'http://a/?q='";
    assert_eq!(table["cacheorbust"].as_table(), Some(&expected.parse().unwrap()));
    assert_eq!(table["provider"][0]["capacity"].as_integer(), Some(40 << 30));
    assert_eq!(table["http"]["listen"].as_str(), Some("127.0.0.1:6000"));
    for ignored in ["-ls", "-th", "keepalive", "\"colour\""] {
        assert!(toml.contains(&format!("# {ignored} is ignored")), "{toml}");
    }
    assert!(translate("-plex host=0.0.0.0").1.contains("# anyone who can reach 0.0.0.0:6080"));
    for option in
        ["port=http", "port=70000", "ttl=0", "fetcher_threads=0", "url_prefix=a", "allow=http://a"]
    {
        let (status, message) = translate(&format!("-plex {option}"));
        let name = option.split('=').next().unwrap();
        assert!(status == 2 && message.contains(&format!(": {name}: ")), "{option}: {message}");
    }
}

#[test]
fn a_database_file_keeps_pages_and_flushes_across_restarts() {
    let (site, port) = (Site::start(), free_port());
    let mut server = cacheorbust(&format!(
        "-plex 'port={port}#url_prefix={}' 'pages.kch#capsiz=8m'",
        site.url("/")
    ));
    let mut client = Memcached::connect(port);
    assert_eq!(client.ask("get k"), END);
    client.wait_for("fetch", 1);
    assert!(server.stop("TERM").success());
    server.restart();
    let mut client = Memcached::connect(port);
    assert_eq!([client.ask("get k"), client.ask("flush_all")], [value("k", "/k"), "OK\r\n".into()]);
    eventually("it is removed", || server.read("k").is_none());
    server.stop("KILL");
    server.restart();
    assert_eq!(Memcached::connect(port).ask("get k"), END);
}

#[test]
#[ignore = "needs pymemcache; run tests/run"]
fn pymemcache_misses_and_then_hits() {
    let (site, port) = (Site::start(), free_port());
    let _server =
        cacheorbust(&format!("-plex 'port={port}#ttl=43200#url_prefix={}'", site.url("/")));
    let run = |calls: &str| {
        let client = format!(
            "from pymemcache.client.base import Client; c = Client(('127.0.0.1', {port}), timeout=60)"
        );
        succeed(from_pip("python").args(["-c", &format!("{client}; print({calls})")]))
            .trim()
            .to_owned()
    };
    let gets = format!("c.get('one'), c.get_many(['two', '{}', '60'])", site.url("/page"));
    assert_eq!(run(&gets), "None {}");
    Memcached::connect(port).wait_for("fetch", 2);
    assert_eq!(run(&gets), "b'/one' {'two': b'/page'}");
    assert_eq!(run("c.stats()[b'hit'], c.flush_all(noreply=False), c.get('one')"), "2 True None");
}
