//! Histories of the real server, while its files stall and fail and its policy is reloaded.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

use rand::Rng;

use super::checker::{History, Op, Totals};
use super::workload::{number_of, value};
use super::{EIO, ENOSPC, FILES, clear, random, redis, scaled, set, store, with_failpoints};
use crate::support::Terrace;
use crate::support::stores::Redis;

const CLIENTS: u64 = 4;
const KEYS: usize = 3;
const STEPS: u64 = 80;

fn client(server: &Terrace, round: u64, id: u64, histories: &[History; KEYS]) {
    let mut random = random(round << 8 | id);
    for step in 0..STEPS {
        let which = random.random_range(0..KEYS);
        let (key, history, number) =
            (format!("{round}-{which}"), &histories[which], id * STEPS + step);
        let (began, object) = (history.now(), |method| server.object(method, &key, &[]));
        let op = match random.random_range(0..20) {
            0..4 => {
                let size = if random.random_ratio(1, 20) { 300_000 } else { 100 };
                let status = object("PUT").body(value(&key, number, size)).send().unwrap().status();
                if status == 201 { Op::Put(number) } else { Op::MaybePut(number) }
            }
            4 if object("DELETE").send().unwrap().status() == 204 => Op::Delete,
            4..8 => {
                server.request("POST", &format!("/v1/admin/evict/{key}")).send().unwrap();
                Op::Nothing
            }
            _ => {
                let body = object("GET").send().and_then(|reply| reply.error_for_status()?.bytes());
                body.map_or(Op::Nothing, |body| Op::Hit(number_of(&key, &body)))
            }
        };
        history.record(began, op);
    }
}

fn meddle(server: &Terrace, config: &str, far: Option<&Redis>, done: &AtomicBool) {
    let mut random = random(u64::MAX);
    while !done.load(SeqCst) {
        let path = ["/disk/", "/far/", "/journal"][random.random_range(0..3)];
        match (random.random_range(0..6), far) {
            (0, _) => set(server, "fail", format!("write {EIO} {path}")),
            (1, _) => set(server, "fail", format!("write {ENOSPC} {path}")),
            (2, Some(far)) => drop(far.cli("client pause 150 write")),
            (3, Some(far)) => drop(far.cli("client kill type normal")),
            (2..5, _) => set(server, "fail", format!("write 0 {path}")),
            _ => {
                let policy = ["inclusive", "cascade", "frequency"][random.random_range(0..3)];
                fs::write(
                    server.path("terrace.toml"),
                    format!("oracle.policy = '{policy}'\n{config}"),
                )
                .unwrap();
                assert_eq!(
                    server.request("POST", "/v1/admin/reload").send().unwrap().status(),
                    200
                );
            }
        }
        sleep(Duration::from_millis(random.random_range(5..150)));
        clear(server, "fail");
        sleep(Duration::from_millis(random.random_range(50..400)));
    }
}

fn run(far: Option<&Redis>) {
    let last = far.map_or(FILES.to_owned(), redis);
    let config = format!("{}timeout = '100ms'\n{last}timeout = '100ms'\n", store("1GiB"));
    let (server, done, mut totals) =
        (with_failpoints(&config), AtomicBool::new(false), Totals::default());
    let rounds = || {
        for round in 0.. {
            let histories = [(); KEYS].map(|()| History::default());
            scope(|threads| {
                let (server, histories) = (&server, &histories);
                (0..CLIENTS).for_each(|id| {
                    drop(threads.spawn(move || client(server, round, id, histories)))
                });
            });
            for history in &histories {
                history
                    .check(&mut totals)
                    .unwrap_or_else(|steps| panic!("round {round}:\n{steps}"));
            }
            if totals.checked >= scaled(2000, 100_000) {
                break;
            }
        }
    };
    scope(|threads| {
        threads.spawn(|| meddle(&server, &config, far, &done));
        let outcome = threads.spawn(rounds).join();
        done.store(true, SeqCst);
        outcome.unwrap();
    });
    println!("{totals:?}");
    assert!(totals.hits > totals.checked / 4);
}

#[test]
fn histories_over_disk_and_files_are_linearizable() {
    run(None);
}

#[test]
#[ignore = "needs Redis; run tests/run"]
fn histories_over_disk_and_redis_are_linearizable() {
    run(Some(&Redis::start("")));
}
