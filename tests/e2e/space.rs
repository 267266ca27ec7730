//! A disk tier's space: a filesystem that is short of it, expiry, and few descriptors.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use crate::support::{BINARY, Terrace, eventually, two_tiers};

/// A server whose disk tier is alone on a filesystem of 24 MiB, and a way into that filesystem.
fn on_small_filesystem(capacity: &str) -> (Terrace, String) {
    let dir = tempfile::tempdir().unwrap();
    let script =
        "set -e\nmkdir small\nmount -t tmpfs -o size=24m none small\necho $$ >pid\nexec \"$@\"";
    fs::write(dir.path().join("mounts"), script).unwrap();
    let config =
        format!("[[provider]]\ntype = 'disk'\npath = 'small/disk'\ncapacity = '{capacity}'");
    let server = Terrace::start_after("set -- unshare -rm sh mounts \"$@\"", dir, &config);
    let pid = fs::read_to_string(server.path("pid")).unwrap();
    (server, format!("/proc/{}/cwd/small", pid.trim()))
}

#[test]
fn a_cache_on_a_smaller_filesystem_evicts_by_the_free_space() {
    let (server, _) = on_small_filesystem("4GiB");
    for n in 0..300 {
        server.put(&format!("k{n}"), vec![n as u8; if n % 10 == 0 { 900_000 } else { 100_000 }]);
    }
    assert_eq!(server.read("k299").unwrap().len(), 100_000);
    assert!(server.metric("terrace_tier_bytes", &[]) > 16e6);
    assert!(server.log().contains("evicting by the free space"), "{}", server.log());
}

#[test]
fn a_cache_goes_on_when_another_program_fills_its_filesystem() {
    let (server, filesystem) = on_small_filesystem("16MiB");
    (0..100).for_each(|n| server.put(&format!("old{n}"), vec![1; 100_000]));
    let mut ballast = File::create(format!("{filesystem}/ballast")).unwrap();
    while ballast.write_all(&[0; 4096]).is_ok() {}
    (0..200).for_each(|n| server.put(&format!("new{n}"), vec![2; 100_000]));
    assert!(server.metric("terrace_tier_bytes", &[]) < 11e6);
    ballast.set_len(0).unwrap();
    let mut n = 0;
    eventually("the tier grows again", || {
        (n..n + 10).for_each(|n| server.put(&format!("later{n}"), vec![3; 100_000]));
        n += 10;
        server.metric("terrace_tier_bytes", &[]) > 14e6
    });
}

#[test]
fn with_mixed_ttls_live_objects_stay_as_the_simulator_says() {
    let server = Terrace::start(
        "access_log.path = 'log.csv'\n[[provider]]\ntype = 'disk'\ncapacity = '4MiB'",
    );
    for round in 0..8 {
        for n in 0..100 {
            let ttl = if n % 10 == 0 { "1d" } else { "100ms" };
            let put = server.object("PUT", &format!("{round}-{n}"), &[("x-terrace-ttl", ttl)]);
            put.body(vec![0; 16 << 10]).send().unwrap().error_for_status().unwrap();
        }
        std::thread::sleep(Duration::from_millis(150));
    }
    let keys = (0..8).flat_map(|round| (0..100).step_by(5).map(move |n| format!("{round}-{n}")));
    assert_eq!(keys.filter_map(|key| server.read(&key)).count(), 80);
    server.admin("drain");
    let args = "simulate --config terrace.toml --trace log.csv --json".split(' ');
    let output = Command::new(BINARY).args(args).current_dir(server.path("")).output().unwrap();
    let predicted: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(predicted["hit_ratio"], 0.5);
}

#[test]
fn a_disk_keeps_what_memory_serves() {
    let server = Terrace::start(&two_tiers("inclusive", "64KiB", "1MiB"));
    server.put("hot", vec![1; 4000]);
    for n in 0..600 {
        assert!(server.read("hot").is_some());
        server.put(&format!("cold{n}"), vec![0; 4000]);
    }
    server.admin("drain");
    assert_eq!(
        server.metric("terrace_tier_written_bytes_total", &[("tier", "disk")]),
        601.0 * 4000.0
    );
    assert!(server.metric("terrace_tier_evictions_total", &[("tier", "disk")]) > 300.0);
}

#[test]
fn stalled_readers_leave_descriptors_for_others_and_can_go_on() {
    const SIZE: usize = 5 << 20;
    let config = "[[provider]]\ntype = 'disk'";
    let server = Terrace::start_after("ulimit -n 160", tempfile::tempdir().unwrap(), config);
    (0..60).for_each(|n| server.put(&format!("k{n}"), vec![n; SIZE]));
    let stall = |n| {
        let mut link = TcpStream::connect(server.url("").trim_start_matches("http://")).unwrap();
        write!(
            link,
            "GET /v1/objects/k{n} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
        )
        .unwrap();
        let mut status = [0; 12];
        link.read_exact(&mut status).unwrap();
        assert_eq!(&status[9..], b"200", "k{n}");
        link
    };
    let mut links: Vec<_> = (0..60).map(stall).collect();
    let mut reply = Vec::new();
    links[1].read_to_end(&mut reply).unwrap();
    assert!(reply.ends_with(&vec![1; SIZE]));
}
