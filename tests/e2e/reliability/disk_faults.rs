//! A full disk, I/O errors, and no descriptors left.

use std::net::TcpStream;

use super::workload::value;
use super::{EIO, ENOSPC, clear, set, store, verify, with_failpoints};
use crate::support::{Raw, Terrace, eventually, header, two_tiers};

const SIZES: [usize; 3] = [100, 200_000, 5_000_000];

fn try_put(server: &Terrace, size: usize, headers: &[(&str, &str)]) -> (u16, String) {
    let key = size.to_string();
    let reply = server.object("PUT", &key, headers).body(value(&key, 2, size)).send().unwrap();
    (reply.status().as_u16(), reply.text().unwrap())
}

fn holds(server: &Terrace, size: usize, number: u64) -> bool {
    server
        .read(&size.to_string())
        .is_some_and(|body| body == value(&size.to_string(), number, size))
}

fn filled() -> Terrace {
    let server = with_failpoints(&store("256MiB"));
    SIZES.iter().for_each(|&size| server.put(&size.to_string(), value(&size.to_string(), 1, size)));
    server
}

fn assert_recovers(mut server: Terrace) {
    clear(&server, "fail");
    for size in SIZES {
        eventually("writes work again", || {
            try_put(&server, size, &[("x-terrace-sync", "all")]).0 == 201
        });
    }
    server.stop("KILL");
    assert_eq!(verify(&server).0, 0);
    server.restart();
    assert!(SIZES.iter().all(|&size| holds(&server, size, 2)));
}

#[test]
fn a_full_disk_refuses_writes_while_reads_deletes_and_restarts_go_on() {
    let mut server = filled();
    server.put("doomed", "v");
    set(&server, "fail", format!("write {ENOSPC} terrace-data"));
    for size in SIZES.repeat(2) {
        let (status, problem) = try_put(&server, size, &[]);
        assert!(status == 507 && problem.contains("No space left"), "{problem}");
    }
    assert_eq!(server.object("DELETE", "doomed", &[]).send().unwrap().status(), 204);
    for signal in ["KILL", "TERM"] {
        assert!(
            SIZES.iter().all(|&size| holds(&server, size, 1)) && server.read("doomed").is_none()
        );
        server.stop(signal);
        server.restart();
    }
    assert_recovers(server);
}

#[test]
fn a_full_disk_refuses_a_new_expiry_and_keeps_the_object() {
    let mut server = with_failpoints(&two_tiers("inclusive", "1MiB", "64MiB"));
    server.put("k", "v");
    set(&server, "fail", format!("write {ENOSPC} .segment"));
    let reply = server.object("PATCH", "k", &[("x-terrace-ttl", "1h")]).send().unwrap();
    assert_eq!(reply.status(), 507);
    clear(&server, "fail");
    server.stop("KILL");
    server.restart();
    assert_eq!(server.read("k").unwrap(), "v");
}

#[test]
fn a_failed_write_or_sync_is_reported_and_loses_nothing() {
    for call in ["write", "sync"] {
        let server = filled();
        set(&server, "fail", format!("{call} {EIO} terrace-data/disk"));
        for size in SIZES {
            let (status, problem) = try_put(&server, size, &[("x-terrace-sync", "all")]);
            assert!(status == 503 && problem.contains("Input/output error"), "{problem}");
        }
        assert!(SIZES.iter().all(|&size| holds(&server, size, 1)));
        assert_recovers(server);
    }
}

#[test]
fn what_changes_while_the_disk_is_down_is_not_undone_when_it_returns() {
    let mut server = filled();
    set(&server, "fail", format!("write {EIO} terrace-data/disk"));
    eventually("memory takes the write alone", || try_put(&server, 100, &[]).0 == 201);
    assert_eq!(server.object("DELETE", "200000", &[]).send().unwrap().status(), 204);
    server.stop("KILL");
    clear(&server, "fail");
    server.restart();
    assert_eq!((server.read("100"), server.read("200000")), (None, None));
    assert!(holds(&server, 5_000_000, 1));
}

#[test]
fn a_failed_read_is_a_degraded_miss_and_discards_nothing() {
    let mut server = filled();
    server.stop("TERM");
    server.restart();
    set(&server, "fail", format!("read {EIO} .segment"));
    let reply = server.object("GET", "5000000", &[]).send().unwrap();
    assert_eq!(
        (reply.status().as_u16(), header(&reply, "x-terrace-degraded")),
        (404, Some("disk"))
    );
    assert!(reply.text().unwrap().contains("Input/output error"));
    clear(&server, "fail");
    assert!(SIZES.iter().all(|&size| holds(&server, size, 1)));
}

#[test]
fn with_no_descriptors_left_open_connections_are_served_and_it_recovers() {
    let config = format!("limits.connections = 1000\nhttp.workers = 1\n{}", store("256MiB"));
    let server = Terrace::start_after("ulimit -n 64", tempfile::tempdir().unwrap(), &config);
    let mut raw = Raw::connect(&server);
    assert_eq!(raw.call("PUT", "k", "", "v").0, 201);
    let crowd: Vec<_> = (0..100).map(|_| TcpStream::connect(&server.address).unwrap()).collect();
    eventually("an upload is refused for want of a descriptor", || {
        let (status, problem) = raw.call("PUT", "large", "", &"x".repeat(5_000_000));
        status == 503 && problem.contains("Too many open files")
    });
    assert_eq!(raw.call("GET", "k", "", ""), (200, "v".into()));
    drop(crowd);
    eventually("uploads work again", || try_put(&server, 5_000_000, &[]).0 == 201);
    let figure = |name| server.metric(name, &[]);
    eventually("the config is in force", || figure("terrace_config_last_reload_successful") == 1.0);
    assert_eq!(figure("terrace_tier_corrupt_total"), 0.0);
}

#[test]
fn a_limit_on_file_size_fails_the_write_and_not_the_server() {
    let server =
        Terrace::start_after("ulimit -f 2048", tempfile::tempdir().unwrap(), &store("256MiB"));
    assert!(try_put(&server, 5_000_000, &[]).1.contains("File too large"));
    assert_eq!(try_put(&server, 100, &[]).0, 201);
}
