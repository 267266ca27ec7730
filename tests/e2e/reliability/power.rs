//! Power cuts: a crash, and then the loss of what was never synced.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rand::Rng;
use rand::rngs::SmallRng;

use super::crashes::crash;
use super::workload::{self, Writer};
use super::{DISK, files, random, redis, scaled, store, with_failpoints};
use crate::support::Terrace;
use crate::support::stores::Redis;

const FOLDERS: [&str; 2] = ["terrace-data", DISK];
const PAGE: usize = 4096;

fn inode(path: &Path) -> u64 {
    path.metadata().unwrap().ino()
}

fn names(folder: &Path) -> BTreeMap<String, u64> {
    let named = |path: &Path| (path.file_name().unwrap().to_str().unwrap().to_owned(), inode(path));
    files(folder.into(), "").iter().map(|path| named(path)).collect()
}

/// Takes the files as they are now to be on the platter.
fn settle(server: &Terrace) {
    let synced = server.path("points/synced");
    let _ = fs::remove_dir_all(&synced);
    fs::create_dir(&synced).unwrap();
    for folder in FOLDERS.map(|folder| server.path(folder)) {
        let mut listing = String::new();
        for (name, inode) in names(&folder) {
            fs::copy(folder.join(&name), synced.join(format!("data-{inode}"))).unwrap();
            let _ = fs::hard_link(folder.join(&name), synced.join(format!("live-{inode}")));
            listing += &format!("{inode} {name}\n");
        }
        fs::write(synced.join(format!("names-{}", inode(&folder))), listing).unwrap();
    }
}

/// Keeps what was synced, and each other name, length and page with the chance `luck`.
fn cut(server: &Terrace, luck: f64, random: &mut SmallRng) {
    let kept = |kind: &str, inode| fs::read(server.path(&format!("points/synced/{kind}-{inode}")));
    for folder in FOLDERS.map(|folder| server.path(folder)) {
        let listing = String::from_utf8(kept("names", inode(&folder)).unwrap()).unwrap();
        let lines = listing.lines().map(|line| line.split_once(' ').unwrap());
        let then: BTreeMap<_, u64> =
            lines.map(|(n, name)| (name.to_owned(), n.parse().unwrap())).collect();
        let now = names(&folder);
        for name in then.keys().chain(now.keys()).collect::<BTreeSet<_>>() {
            // The node file names this boot, which a real cut would have ended.
            let luck = if name == "node" { 0.0 } else { luck };
            let path = folder.join(name);
            let survivor =
                if random.random_bool(luck) { &now } else { &then }.get(name).map(|&inode| {
                    let live = kept("live", inode).or_else(|_| fs::read(&path)).unwrap();
                    let mut bytes = kept("data", inode).unwrap_or_default();
                    if random.random_bool(luck) {
                        bytes.resize(live.len(), 0);
                    }
                    for (page, newer) in bytes.chunks_mut(PAGE).zip(live.chunks(PAGE)) {
                        if page.len() <= newer.len() && random.random_bool(luck) {
                            page.copy_from_slice(&newer[..page.len()]);
                        }
                    }
                    bytes
                });
            let _ = fs::remove_file(&path);
            survivor.iter().for_each(|bytes| fs::write(&path, bytes).unwrap());
        }
    }
}

fn survive(far: &str) {
    let mut server = with_failpoints(&(store("8MiB") + far));
    let (mut writers, mut random, rounds) = ([1, 2, 3].map(Writer::new), random(0), scaled(9, 200));
    let mut undone = 0;
    server.stop("KILL");
    settle(&server);
    server.restart();
    for round in 0..rounds {
        writers
            .iter_mut()
            .for_each(|writer| writer.sync_share = if round % 5 < 3 { 0.7 } else { 0.2 });
        workload::until(&mut server, &mut writers, |server| crash(server, round, &mut random));
        cut(&server, [0.0, 0.5, 0.9][round as usize % 3], &mut random);
        settle(&server);
        server.restart();
        for writer in &mut writers {
            undone += writer.lose_power(&server);
            writer.check(&server, round);
        }
    }
    workload::report(&writers, rounds);
    println!("{undone} unsynced changes were undone");
    assert!(undone > 0, "the cuts lose nothing, so they prove nothing");
}

#[test]
fn synced_changes_survive_a_power_cut() {
    survive("[[provider]]\nname = 'far'\ntype = 'memory'\nquality = 1\ncapacity = '64KiB'\n");
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn a_remote_tier_undoes_no_synced_change_after_a_power_cut() {
    let far = Redis::start("");
    survive(&redis(&far));
}
