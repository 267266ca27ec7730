//! Objects moving between memory and disk, and across restarts.

use std::fs;
use std::io::{self, Read};

use terrace::tiers::Checksum;

use crate::support::{Terrace, body, two_tiers};

#[test]
fn cascade_holds_ten_times_its_memory_and_the_metrics_show_how() {
    let server = Terrace::start(&two_tiers("cascade", "4MiB", "256MiB"));
    let object = |n| body(n, 64 << 10);
    (0..640).for_each(|n| server.put(&n.to_string(), object(n)));
    for n in (0..640).flat_map(|n| [n, n]) {
        assert!(server.read(&n.to_string()) == Some(object(n)), "{n}");
    }
    server.admin("drain");
    let copies = |from, to, reason| {
        server.metric(
            "terrace_copies_total",
            &[("from", from), ("to", to), ("reason", reason), ("result", "ok")],
        )
    };
    let hits =
        |tier| server.metric("terrace_tier_reads_total", &[("tier", tier), ("result", "hit")]);
    assert!(copies("ram", "disk", "demote") >= 576.0 && copies("disk", "ram", "promote") >= 500.0);
    assert!(hits("ram") >= 500.0 && hits("disk") >= 500.0);
    assert_eq!(hits("ram") + hits("disk"), 1280.0);
    assert!(server.metric("terrace_tier_bytes", &[("tier", "ram")]) <= f64::from(4 << 20));
}

/// Passes 1 GiB in and out, and gives the bytes by which the server grew.
pub fn growth_from_a_gibibyte(server: &Terrace) -> u64 {
    struct Summed(Checksum);
    impl io::Write for Summed {
        fn write(&mut self, chunk: &[u8]) -> io::Result<usize> {
            self.0.update(chunk);
            Ok(chunk.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    // The block's odd length keeps any two chunks of the body from being alike.
    let block = body(1, (16 << 20) + 1);
    let gibibyte = || {
        let empty: Box<dyn Read + Send> = Box::new(io::empty());
        (0..64)
            .fold(empty, |all, _| Box::new(all.chain(io::Cursor::new(block.clone()))))
            .take(1 << 30)
    };
    let sum = |source: &mut dyn Read| {
        let mut summed = Summed(Checksum::default());
        (
            io::copy(&mut io::BufReader::with_capacity(1 << 20, source), &mut summed).unwrap(),
            summed.0.finish(),
        )
    };
    let before = server.memory("VmRSS");
    server.put("large", reqwest::blocking::Body::sized(gibibyte(), 1 << 30));
    assert_eq!(sum(&mut server.object("GET", "large", &[]).send().unwrap()), sum(&mut gibibyte()));
    let grown = server.memory("VmHWM") - before;
    println!("the server grew by {} MiB", grown >> 20);
    grown
}

#[test]
fn a_gibibyte_goes_in_and_out_in_little_memory() {
    let server = Terrace::start(&two_tiers("inclusive", "256MiB", "2GiB"));
    assert!(growth_from_a_gibibyte(&server) < 64 << 20);
}

#[test]
fn overwrites_and_deletes_survive_kill_9() {
    let mut server = Terrace::standard();
    for key in ["replaced", "deleted", "volatile"] {
        server.put(key, "old");
    }
    server.put("replaced", body(1, 5 << 20));
    assert_eq!(server.object("DELETE", "deleted", &[]).send().unwrap().status(), 204);
    let volatile =
        server.object("PUT", "volatile", &[("x-terrace-volatile", "1"), ("x-terrace-sync", "all")]);
    assert_eq!(volatile.body("new").send().unwrap().status(), 201);
    server.stop("KILL");
    server.restart();
    assert!(server.read("replaced") == Some(body(1, 5 << 20)));
    assert_eq!((server.read("deleted"), server.read("volatile")), (None, None));
}

#[test]
fn a_clean_stop_demotes_what_only_memory_holds_unless_it_is_volatile() {
    let mut server = Terrace::start(&two_tiers("cascade", "8MiB", "64MiB"));
    (0..300).for_each(|n| server.put(&n.to_string(), body(n, 1000)));
    let volatile = server.object("PUT", "volatile", &[("x-terrace-volatile", "1")]);
    assert_eq!(volatile.body("v").send().unwrap().status(), 201);
    assert_eq!(server.metric("terrace_tier_objects", &[("tier", "disk")]), 0.0);
    assert!(server.stop("TERM").success());
    server.restart();
    (0..300)
        .for_each(|n| assert_eq!(server.get(&n.to_string()), Some(("disk".into(), body(n, 1000)))));
    assert_eq!(server.read("volatile"), None);
}

#[test]
fn a_large_hit_or_a_range_of_it_is_promoted() {
    let server = Terrace::start(&two_tiers("cascade", "64MiB", "256MiB"));
    let large = body(1, 6 << 20);
    server.put("k", large.clone());
    for headers in [&[][..], &[("range", "bytes=0-9")]] {
        server.admin("evict/k?provider=ram");
        server.admin("drain");
        let response = server.object("GET", "k", headers).send().unwrap();
        assert_eq!(response.headers()["x-terrace-tier"], "disk");
        assert!(
            response.bytes().unwrap() == large[..if headers.is_empty() { large.len() } else { 10 }]
        );
        server.admin("drain");
        assert!(server.get("k") == Some(("ram".into(), large.clone())));
    }
}

#[test]
fn damage_on_disk_is_a_miss_there_and_is_repaired_from_memory() {
    let server = Terrace::standard();
    server.put("k", "a body to look for");
    let mut folders = vec![server.path("disk")];
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if let Some(at) =
                fs::read(&path).unwrap().windows(8).position(|text| text == b"look for")
            {
                let file = fs::File::options().write(true).open(path).unwrap();
                std::os::unix::fs::FileExt::write_all_at(&file, b"c", at as u64).unwrap();
            }
        }
    }
    let from_disk =
        || server.object("GET", "k", &[("x-terrace-providers", "disk")]).send().unwrap();
    assert_eq!(from_disk().status(), 404);
    assert_eq!(server.metric("terrace_tier_corrupt_total", &[("tier", "disk")]), 1.0);
    assert_eq!(server.read("k").unwrap(), "a body to look for");
    server.admin("drain");
    assert_eq!(from_disk().text().unwrap(), "a body to look for");
}
