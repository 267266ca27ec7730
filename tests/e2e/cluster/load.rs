//! Writes, deletes and reads through random nodes, each checked against what was acknowledged.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, RwLock};
use std::thread::JoinHandle;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use reqwest::blocking::Client;

use super::Cluster;
use crate::support::{client, eventually};

const CLIENTS: usize = 4;
const KEYS_EACH: usize = 200;
pub const KEYS: f64 = (CLIENTS * KEYS_EACH) as f64;

pub struct Load {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    /// The addresses to use, and whether requests may fail. Each request holds it for reading.
    plan: RwLock<(Vec<String>, bool)>,
    requests: AtomicU64,
    stop: AtomicBool,
}

/// One key, which one client alone changes.
struct Tracked {
    name: String,
    /// What a read may give. A change that failed may have been made all the same.
    possible: BTreeSet<Option<String>>,
}

impl Load {
    /// Returns once every key has been written.
    pub fn start(cluster: &Cluster, through: &[usize]) -> Self {
        let mut load = Self { shared: Arc::default(), clients: Vec::new() };
        load.aim(cluster, through, false);
        for id in 0..CLIENTS {
            let shared = Arc::clone(&load.shared);
            load.clients.push(std::thread::spawn(move || shared.run(id)));
        }
        load.wait_for(KEYS as u64 + 100);
        load
    }

    /// Returns once the requests under the plan before have ended.
    pub fn aim(&self, cluster: &Cluster, through: &[usize], may_fail: bool) {
        let addresses = through.iter().map(|&node| cluster.address(node)).collect();
        *self.shared.plan.write().unwrap() = (addresses, may_fail);
    }

    pub fn wait_for(&self, requests: u64) {
        let goal = self.shared.requests.load(SeqCst) + requests;
        eventually("the clients have got on", || {
            assert!(!self.clients.iter().any(JoinHandle::is_finished), "a client failed");
            self.shared.requests.load(SeqCst) >= goal
        });
    }

    /// Stops, after a last read of every key.
    pub fn finish(mut self) {
        self.shared.stop.store(true, SeqCst);
        std::mem::take(&mut self.clients).into_iter().for_each(|client| client.join().unwrap());
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
    }
}

impl Shared {
    fn run(&self, id: usize) {
        let client = client();
        let mut random = SmallRng::seed_from_u64(id as u64);
        let tracked = |n| Tracked { name: format!("load/{id}/{n}"), possible: [None].into() };
        let mut keys: Vec<_> = (0..KEYS_EACH).map(tracked).collect();
        keys.iter_mut().for_each(|key| self.request(&client, &mut random, "PUT", key));
        while !self.stop.load(SeqCst) {
            // Half of the keys are left alone, and a few are hot.
            let among = *[4, KEYS_EACH / 2].choose(&mut random).unwrap();
            let key = &mut keys[random.random_range(0..among)];
            let methods = ["GET", "GET", "GET", "GET", "PUT", "PUT", "PUT", "DELETE"];
            let method = methods.choose(&mut random).unwrap();
            self.request(&client, &mut random, method, key);
        }
        keys.iter_mut().for_each(|key| self.request(&client, &mut random, "GET", key));
    }

    fn request(&self, client: &Client, random: &mut SmallRng, method: &str, key: &mut Tracked) {
        let plan = self.plan.read().unwrap();
        let url = format!("http://{}/v1/objects/{}", plan.0.choose(random).unwrap(), key.name);
        let number = self.requests.fetch_add(1, SeqCst);
        // One value in a hundred is too large to travel with its message.
        let padding = " ".repeat(if number.is_multiple_of(100) { 200_000 } else { 0 });
        let value = (method == "PUT").then(|| format!("{} at {number}", key.name));
        let request = client.request(method.parse().unwrap(), &url);
        let request = request.body(value.clone().map(|it| it + &*padding).unwrap_or_default());
        let reply = request.send().and_then(|reply| {
            let degraded = reply.headers().contains_key("x-terrace-degraded");
            Ok((reply.status().as_u16(), degraded, reply.text()?.trim_end().to_owned()))
        });
        match (method, reply) {
            ("GET", Ok((status @ (200 | 404), false, text))) => {
                let read = (status == 200).then_some(text);
                assert!(
                    key.possible.contains(&read),
                    "{url} gave {read:?}, not {:?}",
                    key.possible
                );
            }
            (_, Ok((201 | 204, ..))) => key.possible = [value].into(),
            (_, failed) => {
                assert!(plan.1, "{method} {url} failed: {failed:?}");
                key.possible.extend((method != "GET").then_some(value));
            }
        }
    }
}
