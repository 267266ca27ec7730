//! Clients that share a few keys, and record what they see.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::reliability::checker::{History, Op, Totals, random};
use crate::support::client;

pub const CLIENTS: u64 = 8;
const KEYS: usize = 12;
const PATIENCE: Duration = Duration::from_millis(1500);
const PAUSE: Duration = Duration::from_millis(15);

/// One set of keys. The checker's work grows faster than a history does, so each round has new ones.
#[derive(Default)]
pub struct Round {
    pub number: u64,
    /// Where the nodes are, whether or not they can serve.
    pub addresses: Mutex<Vec<String>>,
    pub is_over: AtomicBool,
    histories: [History; KEYS],
    values: AtomicU64,
}

impl Round {
    pub fn new(number: u64) -> Self {
        Self { number, ..Self::default() }
    }

    pub fn run(&self, id: u64) {
        let client = client();
        let mut random = random(1 + self.number * CLIENTS + id);
        while !self.is_over.load(SeqCst) {
            std::thread::sleep(PAUSE);
            let Some(address) = self.addresses.lock().choose(&mut random).cloned() else {
                continue;
            };
            let key = random.random_range(0..KEYS);
            let url = format!("http://{address}/v1/objects/{}-{key}", self.number);
            // Half of the keys change seldom, so that old copies of them lie around for long.
            let choice = random.random_range(0..if key % 2 == 0 { 10 } else { 60 });
            let value = self.values.fetch_add(1, SeqCst);
            let request = match choice {
                0 => client.delete(url),
                1 | 2 => client.put(url).body(value.to_string()),
                _ => client.get(url),
            };
            let history = &self.histories[key];
            let called = history.now();
            let reply = request.timeout(PATIENCE).send();
            let reply = reply.and_then(|reply| Ok((reply.status().as_u16(), reply.text()?)));
            let op = match (choice, reply) {
                (_, Ok((200, text))) => Op::Hit(text.parse().unwrap()),
                (_, Ok((201, _))) => Op::Put(value),
                (_, Ok((204, _))) => Op::Delete,
                (1 | 2, _) => Op::MaybePut(value),
                _ => Op::Nothing,
            };
            history.record(called, op);
        }
    }

    pub fn check(&self, totals: &mut Totals) {
        for (key, history) in self.histories.iter().enumerate() {
            if let Err(history) = history.check(totals) {
                panic!("the key {}-{key} had a stale read:\n{history}", self.number);
            }
        }
    }
}
