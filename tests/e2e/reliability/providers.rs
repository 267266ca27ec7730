//! `kill -9` under load, while providers come and go, and a filesystem fills.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use super::workload::{self, Writer};
use super::{ENOSPC, clear, random, scaled, set, with_failpoints};
use crate::support::Terrace;

/// One volume of the disk tier.
struct Disk {
    folder: String,
    name: String,
    mebibytes: u32,
    is_in: bool,
}

fn config(disks: &[Disk]) -> String {
    let ram = "[[provider]]\nname = 'ram'\ntype = 'memory'\nquality = 3\ncapacity = '1MiB'\n";
    let section = |Disk { folder, name, mebibytes, .. }: &Disk| {
        format!(
            "[[provider]]\nname = '{name}'\ntype = 'disk'\nquality = 2\npath = '{folder}'\n\
             capacity = '{mebibytes}MiB'\neviction = 'none'\n"
        )
    };
    ram.to_owned() + &*disks.iter().filter(|disk| disk.is_in).map(section).collect::<String>()
}

/// Makes one change, and says whether it takes a disk's contents away.
fn change(disks: &mut [Disk], round: u64, random: &mut SmallRng) -> bool {
    let is_last = disks.iter().filter(|disk| disk.is_in).count() == 1;
    let disk = &mut disks[random.random_range(0..3)];
    match random.random_range(0..5) {
        0..2 if !(disk.is_in && is_last) => {
            disk.is_in = !disk.is_in;
            return !disk.is_in;
        }
        2 => disk.name = format!("{}-{round}", disk.folder),
        3 => disk.mebibytes = random.random_range(24..96),
        _ => disks.shuffle(random),
    }
    false
}

fn save(server: &Terrace, config: &str) {
    fs::write(server.path("draft.toml"), config).unwrap();
    fs::rename(server.path("draft.toml"), server.path("terrace.toml")).unwrap();
}

#[test]
fn no_acknowledged_change_is_undone_and_none_is_lost_with_its_disk_in_place() {
    let disk = |number| {
        let folder = format!("volume{number}");
        Disk { name: folder.clone(), folder, mebibytes: 32, is_in: true }
    };
    let mut disks = [1, 2, 3].map(disk);
    let mut server = with_failpoints(&config(&disks));
    let mut writers = [1, 2, 3].map(Writer::new);
    writers.iter_mut().for_each(|writer| writer.ttls = &["never", "1000h", "2000h"]);
    let mut random = random(0);
    let mut unmounted: Option<String> = None;
    let rounds = scaled(10, 1000);
    for round in 0..rounds {
        let takes_away = change(&mut disks, round, &mut random);
        let is_live = random.random_ratio(1, 2);
        writers.iter_mut().for_each(|writer| writer.may_lose = takes_away);
        workload::until(&mut server, &mut writers, |server| {
            if random.random_ratio(1, 4) {
                let full = &disks[random.random_range(0..3)].folder;
                set(server, "fail", format!("write {ENOSPC} {full}"));
            }
            sleep(Duration::from_millis(random.random_range(10..80)));
            clear(server, "fail");
            if is_live {
                save(server, &config(&disks));
                let reply = server.request("POST", "/v1/admin/reload").send().unwrap();
                assert_eq!(reply.text().unwrap(), r#"{"notices":[]}"#);
            }
            sleep(Duration::from_millis(random.random_range(0..40)));
        });
        save(&server, &config(&disks));

        let aside = server.path("unmounted");
        let mut is_lossy = takes_away || unmounted.is_some();
        if let Some(folder) = unmounted.take() {
            let _ = fs::remove_dir_all(server.path(&folder));
            fs::rename(&aside, server.path(&folder)).unwrap();
        } else if random.random_ratio(1, 6) {
            let folder = disks[random.random_range(0..3)].folder.clone();
            fs::rename(server.path(&folder), &aside).unwrap();
            unmounted = Some(folder);
            is_lossy = true;
        }
        server.restart();
        writers.iter_mut().for_each(|writer| writer.check_cache(&server, round, is_lossy));
    }
    workload::report(&writers, rounds);
}
