//! `kill -9`, at random moments and at chosen ones.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::Rng;
use rand::rngs::SmallRng;

use super::workload::{self, Writer};
use super::{FILES, clear, random, redis, scaled, set, store, verify, with_failpoints};
use crate::support::stores::Redis;
use crate::support::{PATIENCE, Terrace};

/// Ends the server in one of the ways, in turn.
pub fn crash(server: &mut Terrace, round: u64, random: &mut SmallRng) {
    let mut at = |call, most: u32, path| {
        set(server, "crash", format!("{call} {} {path}", random.random_range(1..=most)));
    };
    match round % 8 {
        1 => at("write", 60, ".segment"),
        3 => at("unlink", 3, ".segment"),
        5 => at(["rename", "unlink"][round as usize / 8 % 2], 4, ".body"),
        _ => {
            sleep(Duration::from_millis(random.random_range(20..300)));
            if round % 8 != 7 {
                server.stop("KILL");
                return;
            }
            // A clean stop writes a snapshot, in 514 writes.
            set(server, "crash", format!("write {} .tmp", random.random_range(1..700)));
            server.signal("TERM");
        }
    }
    server.wait();
    clear(server, "crash");
}

fn survive(far: &str, rounds: u64) {
    let mut server = with_failpoints(&(store("8MiB") + far));
    let (mut writers, mut random) = ([1, 2, 3].map(Writer::new), random(0));
    for round in 0..rounds {
        workload::until(&mut server, &mut writers, |server| crash(server, round, &mut random));
        if round % 8 == 7 {
            let (status, output) = verify(&server);
            assert_eq!(status, 0, "round {round}: {output}");
        }
        server.restart();
        writers.iter_mut().for_each(|writer| writer.check(&server, round));
    }
    workload::report(&writers, rounds);
}

#[test]
fn no_acknowledged_change_is_lost_or_undone() {
    survive(FILES, scaled(8, 200));
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn no_remote_tier_serves_what_was_replaced_before_a_crash() {
    let far = Redis::start("");
    survive(&redis(&far), scaled(8, 200));
}

#[test]
fn a_crash_around_a_snapshot_under_load_loses_nothing() {
    let far = "[[provider]]\nname = 'far'\ntype = 'memory'\nquality = 1\ncapacity = '64KiB'\n";
    let (mut server, mut writers) =
        (with_failpoints(&(store("1GiB") + far)), [1, 2, 3].map(Writer::new));
    writers.iter_mut().for_each(|writer| (writer.sizes, writer.sync_share) = (&[125_000], 0.0));
    let rounds = scaled(1, 9);
    for round in 0..rounds {
        workload::until(&mut server, &mut writers, |server| {
            let folder = server.path(super::DISK);
            let index = || super::files(folder.clone(), ".index").pop();
            let stamp = || index().and_then(|index| index.metadata().ok()?.modified().ok());
            let (before, started) = (stamp(), Instant::now());
            match round % 3 {
                1 => set(server, "crash", format!("write {} .tmp", 50 * round)),
                2 => set(server, "crash", "rename 1 .index"),
                _ => {}
            }
            while !server.has_ended() && stamp() == before {
                assert!(started.elapsed() < 5 * PATIENCE, "no snapshot was begun");
                sleep(Duration::from_millis(10));
            }
        });
        clear(&server, "crash");
        server.restart();
        writers.iter_mut().for_each(|writer| writer.check(&server, round));
    }
    workload::report(&writers, rounds);
}
