//! Concurrent writes and reads, while the server is killed again and again.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Call, Client, Endpoint, scaled, seed};
use crate::support::eventually;
use crate::support::stores::ObjectStore;

const WRITERS: usize = 2;
const READERS: u64 = 2;
const WRITES_BETWEEN_KILLS: usize = 12;
/// Several blocks, so that a reply made of two versions would show.
const REPEATS: usize = 2500;

/// One key, which one writer sets to 1, 2, 3 and so on.
#[derive(Default)]
struct Register {
    acknowledged: AtomicUsize,
    /// The values whose writes failed, and so may land at any time.
    in_doubt: Mutex<HashSet<usize>>,
}

/// One round. A kill may leave its keys uncached, so each round has its own.
#[derive(Default)]
struct History {
    registers: [Register; WRITERS],
    is_over: AtomicBool,
    writes: AtomicUsize,
}

/// Stops the clients, even if the test fails.
struct End<'a>(&'a History);

impl Drop for End<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

impl History {
    fn write(&self, s3: &Client, key: &str, register: &Register, mut random: SmallRng) -> usize {
        let mut hits = 0;
        for value in (1..).take_while(|_| !self.is_over.load(SeqCst)) {
            let put = Call::object("PUT", key).body(format!("{value:08}").repeat(REPEATS));
            if s3.try_send(put).is_ok_and(|reply| reply.status == 200) {
                register.acknowledged.store(value, SeqCst);
                // However slow the upstream is, the next write then has a copy to invalidate.
                hits += (0..2).filter(|_| read(s3, key, register)).count();
                self.writes.fetch_add(1, SeqCst);
            } else {
                register.in_doubt.lock().unwrap().insert(value);
            }
            std::thread::sleep(std::time::Duration::from_millis(random.random_range(0..60)));
        }
        hits
    }
}

/// Checks one read, and says whether it was a hit.
fn read(s3: &Client, key: &str, register: &Register) -> bool {
    let least = register.acknowledged.load(SeqCst);
    let Ok(reply) = s3.try_send(Call::object("GET", key)) else { return false };
    if reply.status != 200 {
        assert!(reply.status == 503 || least == 0, "{key} lost {least}: {reply:?}");
        return false;
    }
    let text = reply.text();
    let value: usize = text[..8].parse().unwrap();
    assert!(text == text[..8].repeat(REPEATS), "{key} is made of two versions");
    let may_be_late = register.in_doubt.lock().unwrap().contains(&value);
    assert!(value >= least || may_be_late, "{key} is {value} after {least} was acknowledged");
    reply.is_hit()
}

#[test]
#[ignore = "needs moto; run tests/run"]
fn no_read_is_older_than_a_write_that_was_acknowledged_before_it() {
    let store = ObjectStore::moto();
    let mut endpoint = Endpoint::before(&store, "ttl = '1h'\nblock_size = '8KiB'");
    let s3 = &endpoint.client.clone();
    let seed = seed();
    let hits = &AtomicUsize::new(0);
    let mut rounds = Vec::new();
    for round in 0..scaled(4, 60) {
        let history = History::default();
        let keys: [_; WRITERS] = std::array::from_fn(|n| format!("{round}-{n}"));
        std::thread::scope(|threads| {
            let history = &history;
            let keys = &keys;
            let _end = End(history);
            let random = |n: u64| SmallRng::seed_from_u64(seed << 32 | round << 8 | n);
            for (n, (key, register)) in keys.iter().zip(&history.registers).enumerate() {
                let random = random(n as u64);
                threads.spawn(move || {
                    hits.fetch_add(history.write(s3, key, register, random), SeqCst)
                });
            }
            for mut random in (0..READERS).map(|n| random(100 + n)) {
                threads.spawn(move || {
                    while !history.is_over.load(SeqCst) {
                        let n = random.random_range(0..WRITERS);
                        hits.fetch_add(read(s3, &keys[n], &history.registers[n]).into(), SeqCst);
                        std::thread::sleep(std::time::Duration::from_millis(2));
                    }
                });
            }
            let wait_for = |writes| {
                eventually("more is written", || history.writes.load(SeqCst) >= writes);
            };
            wait_for(WRITES_BETWEEN_KILLS);
            endpoint.server.stop("KILL");
            endpoint.server.restart();
            wait_for(history.writes.load(SeqCst) + WRITES_BETWEEN_KILLS / 3);
        });
        rounds.push((keys, history));
    }
    endpoint.server.stop("KILL");
    endpoint.server.restart();
    for (keys, history) in &rounds {
        keys.iter().zip(&history.registers).for_each(|(key, register)| _ = read(s3, key, register));
    }
    let writes: usize = rounds.iter().map(|(_, history)| history.writes.load(SeqCst)).sum();
    println!("{} kills, {writes} acknowledged writes, {hits:?} hits", rounds.len());
    assert!(hits.load(SeqCst) > 0, "nothing was cached, so nothing was shown");
}
