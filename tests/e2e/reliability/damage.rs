//! Flipped bits, and truncated, missing and foreign files.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::workload::{number_of, value};
use super::{DISK, FILES, files, random, redis, scaled, store, verify};
use crate::support::stores::Redis;
use crate::support::{Terrace, eventually};

const KEYS: u64 = 30;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Harm {
    Flip,
    Truncate,
    Remove,
    Replace,
}

const HARMS: [Harm; 4] = [Harm::Flip, Harm::Truncate, Harm::Remove, Harm::Replace];

/// Harms the file, and gives the bytes that it had and the range of them that is gone.
fn harm(path: &Path, how: Harm, random: &mut SmallRng) -> (Vec<u8>, std::ops::Range<usize>) {
    let before = fs::read(path).unwrap();
    let (mut bytes, at) = (before.clone(), random.random_range(0..before.len()));
    let gone = match how {
        Harm::Flip => at..at + 1,
        Harm::Truncate => at..before.len(),
        Harm::Remove | Harm::Replace => 0..before.len(),
    };
    match how {
        Harm::Flip => bytes[at] ^= 1 << random.random_range(0..8),
        Harm::Truncate => bytes.truncate(at),
        Harm::Remove | Harm::Replace => random.fill(&mut bytes[..]),
    }
    fs::remove_file(path).unwrap();
    if how != Harm::Remove {
        fs::write(path, bytes).unwrap();
    }
    (before, gone)
}

fn size(n: u64) -> usize {
    if n % 10 == 1 { 600_000 } else { 6000 }
}

/// Writes every key twice, and deletes each fifth.
fn fill(server: &Terrace) {
    for (number, n) in (1..=2).flat_map(|number| (0..KEYS).map(move |n| (number, n))) {
        server.put(&format!("k{n}"), value(&format!("k{n}"), number, size(n)));
    }
    for n in (0..KEYS).step_by(5) {
        assert_eq!(server.object("DELETE", &format!("k{n}"), &[]).send().unwrap().status(), 204);
    }
}

/// The keys that are lost in `tiers`. It fails on any older version.
fn lost(server: &Terrace, tiers: &str) -> Vec<u64> {
    let is_lost = |n: &u64| {
        let key = format!("k{n}");
        let reply = server.object("GET", &key, &[("x-terrace-providers", tiers)]).send();
        let body = reply.and_then(|reply| reply.error_for_status()?.bytes()).ok();
        let found = body.map(|body| number_of(&key, &body));
        assert!(found.is_none() || found == Some(2) && !n.is_multiple_of(5), "{key} is {found:?}");
        found.is_none() && !n.is_multiple_of(5)
    };
    (0..KEYS).filter(is_lost).collect()
}

/// Whether the record of `k{n}` may touch the bytes that are `gone`.
fn was_hit(n: u64, file: &[u8], gone: &std::ops::Range<usize>) -> bool {
    let (needle, length) =
        if size(n) > 6000 { (format!("k{n}\x01"), 100) } else { (format!("k{n} 2\n"), 6100) };
    let starts = file.windows(needle.len()).enumerate().filter(|(_, w)| *w == needle.as_bytes());
    starts.into_iter().any(|(at, _)| at.saturating_sub(100) < gone.end && gone.start < at + length)
        || file.starts_with(format!("k{n} 2\n").as_bytes())
}

#[test]
fn only_what_is_hit_is_lost_and_it_is_counted_reported_and_repaired() {
    let (mut random, mut losses) = (random(0), 0);
    let rounds = scaled(12, 240);
    for round in 0..rounds as usize {
        let (how, suffix) = (HARMS[round % 4], [".segment", ".body", ".index"][round % 3]);
        let is_clean = suffix == ".index" || round / 12 % 2 == 0;
        let mut server = Terrace::start(&(store("4MiB") + FILES));
        fill(&server);
        server.stop(if is_clean { "TERM" } else { "KILL" });
        assert_eq!(verify(&server).0, 0);
        let path = files(server.path(DISK), suffix).choose(&mut random).unwrap().clone();
        let (before, gone) = harm(&path, how, &mut random);
        let (status, report) = verify(&server);
        server.restart();

        let lost = lost(&server, "disk");
        let case = format!("round {round}, {how:?} {gone:?} of {path:?} lost {lost:?}: {report}");
        assert!(lost.iter().all(|&n| suffix != ".index" && was_hit(n, &before, &gone)), "{case}");
        // After a crash, a short or missing segment looks like one that was in use or reclaimed.
        let shows = is_clean || suffix == ".body" || matches!(how, Harm::Flip | Harm::Replace);
        if shows && !lost.is_empty() {
            let counted = server.metric("terrace_tier_corrupt_total", &[("tier", "disk")]);
            assert!(counted >= if is_clean { lost.len() as f64 } else { 1.0 }, "{case}");
            assert!(
                status == 1 && report.contains(path.file_name().unwrap().to_str().unwrap()),
                "{case}"
            );
        }
        assert!(suffix != ".index" || how == Harm::Remove || status == 1, "{case}");
        assert_eq!(self::lost(&server, "ram,disk,far"), [0; 0], "{case}");
        server.admin("drain");
        assert_eq!(self::lost(&server, "disk"), [0; 0], "not repaired: {case}");
        losses += lost.len();
    }
    println!("{rounds} rounds, {losses} objects hit and repaired");
    assert!(losses > 0);
}

#[test]
fn foreign_files_are_neither_served_nor_touched() {
    let (mut server, mut other) = (Terrace::start(&store("4MiB")), Terrace::start(&store("4MiB")));
    server.put("k1", "ours");
    fill(&other);
    assert!(verify(&server).1.contains("another Terrace process"));
    server.stop("TERM");
    other.stop("TERM");
    let own = files(server.path(DISK), ".segment").pop().unwrap();
    fs::create_dir(own.to_str().unwrap().replace("1.segment", "2.segment")).unwrap();
    let mut strays = vec![server.path(DISK).join("notes.txt")];
    fs::write(&strays[0], "mine").unwrap();
    for path in files(other.path(DISK), "") {
        strays.push(server.path(DISK).join(path.file_name().unwrap()));
        fs::copy(path, strays.last().unwrap()).unwrap();
    }
    let (status, report) = verify(&server);
    assert!(
        status == 0 && report.contains("notes.txt is not") && report.contains("objects: 1 "),
        "{report}"
    );
    server.restart();
    server.put("new", "v");
    assert_eq!((server.read("k1").unwrap(), server.read("k2")), ("ours".into(), None));
    server.stop("TERM");
    assert!(strays.iter().all(|path| path.exists()));
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn damage_to_the_journal_uncovers_no_older_version() {
    let mut random = random(0);
    let victims: [&[&str]; 3] = [&["journal-a"], &["journal-a", "journal-b"], &["node"]];
    for round in 0..scaled(12, 60) as usize {
        let (how, names, far) = (HARMS[round % 4], victims[round % 3], Redis::start(""));
        let mut server =
            Terrace::start(&(store("4MiB") + redis(&far).as_str() + "timeout = '10s'"));
        for key in ["deleted", "untouched"] {
            server.object("PUT", key, &[("x-terrace-sync", "all")]).body("old").send().unwrap();
        }
        server.admin("evict/untouched?provider=disk");
        far.cli("acl setuser default -@scripting");
        assert_eq!(server.object("DELETE", "deleted", &[]).send().unwrap().status(), 204);
        server.stop("KILL");
        far.cli("acl setuser default +@all");
        for name in names {
            harm(&server.path("terrace-data").join(name), how, &mut random);
        }
        let (status, report) = verify(&server);
        assert!(status == 1 && report.contains(names[0]), "{how:?} {names:?}: {report}");
        server.restart();
        eventually("Redis is up", || server.metric("terrace_tier_up", &[("tier", "far")]) == 1.0);
        assert_eq!(server.read("deleted"), None, "{how:?} {names:?}");
        assert_eq!(server.read("untouched").is_some(), names.len() == 1, "{how:?} {names:?}");
        let journals = names.iter().filter(|name| name.starts_with("journal")).count();
        assert_eq!(server.metric("terrace_journal_corrupt_total", &[]), journals as f64);
        server.stop("TERM");
        assert_eq!(verify(&server).0, 0);
    }
}

#[test]
fn damage_in_a_short_body_is_a_miss_even_while_its_file_is_open() {
    let server = Terrace::start("[[provider]]\ntype = 'disk'\ncapacity = '64MiB'");
    server.put("k", value("k", 1, 200_000));
    assert!(server.read("k").is_some());
    let mut paths = files(server.path(DISK), "").into_iter();
    let path = paths.find(|path| path.metadata().unwrap().len() >= 200_000).unwrap();
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(b"damage", 150_000).unwrap();
    assert_eq!(server.read("k"), None);
}
