//! Clients that change objects until the server dies, and know what it may hold afterwards.

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use reqwest::blocking::Client;

use crate::support::{Terrace, body, client};

const KEYS: usize = 12;

/// A body that names its key and write, so that any other bytes show.
pub fn value(key: &str, number: u64, size: usize) -> Vec<u8> {
    [format!("{key} {number}\n").as_bytes(), &body(number, size)].concat()
}

/// Which write of `key` these bytes are. It fails if they are not all of one.
pub fn number_of(key: &str, bytes: &[u8]) -> u64 {
    let line = bytes.split(|&byte| byte == b'\n').next().unwrap();
    let number = String::from_utf8_lossy(line).rsplit(' ').next().unwrap().parse().unwrap();
    assert!(bytes == value(key, number, bytes.len() - line.len() - 1), "{key} has wrong bytes");
    number
}

/// What a key may hold: the number of a write, or nothing.
#[derive(Clone)]
struct Allowed {
    after_kill: Vec<Option<u64>>,
    after_power_cut: Vec<Option<u64>>,
}

pub struct Writer {
    id: u64,
    random: SmallRng,
    client: Client,
    keys: Vec<Allowed>,
    writes: u64,
    pub acknowledged: u64,
    /// How often a key was checked that could hold only one thing.
    pub certain: u64,
    /// The chance that a change asks to survive a power cut.
    pub sync_share: f64,
    pub sizes: &'static [usize],
    /// If there are any, each write has one of them. None may pass during a test.
    pub ttls: &'static [&'static str],
    /// Whether any read may miss just now, since a disk is being taken away.
    pub may_lose: bool,
}

impl Writer {
    pub fn new(id: u64) -> Self {
        let empty = Allowed { after_kill: vec![None], after_power_cut: vec![None] };
        Self {
            id,
            random: super::random(id),
            client: client(),
            keys: vec![empty; KEYS],
            writes: 0,
            acknowledged: 0,
            certain: 0,
            sync_share: 0.05,
            sizes: &[0, 100, 3000, 20_000, 50_000, 200_000],
            ttls: &[],
            may_lose: false,
        }
    }

    pub fn run_until_dead(&mut self, address: &str) {
        while self.step(address).is_ok() {}
    }

    fn step(&mut self, address: &str) -> reqwest::Result<()> {
        let index = self.random.random_range(0..KEYS);
        let (key, client) = (format!("{}/{index}", self.id), &self.client);
        let (url, admin) =
            (format!("http://{address}/v1/objects/{key}"), format!("http://{address}/v1/admin"));
        let (request, new) = match self.random.random_range(0..40) {
            0..20 => {
                self.writes += 1;
                let size = self.sizes[self.random.random_range(0..self.sizes.len())];
                let mut put = client.put(url).body(value(&key, self.writes, size));
                if let Some(ttl) = self.ttls.choose(&mut self.random) {
                    put = put.header("x-terrace-ttl", *ttl);
                }
                (put, Some(self.writes))
            }
            20..25 => (client.delete(url), None),
            25..27 => return client.patch(url).header("x-terrace-ttl", "1000h").send().map(drop),
            27..32 => {
                return client.post(format!("{admin}/evict/{key}?provider=ram")).send().map(drop);
            }
            32 => return client.post(format!("{admin}/copy?from=disk&to=far")).send().map(drop),
            _ => {
                let reply = client.get(url).send()?;
                // A server that is stopping may answer with an error.
                if matches!(reply.status().as_u16(), 200 | 404) {
                    let found = number_in(&key, reply)?;
                    let is_right = self.keys[index].after_kill.contains(&found);
                    assert!(is_right || self.may_lose && found.is_none(), "{key} is {found:?}");
                }
                return Ok(());
            }
        };
        let (allowed, sync) = (&mut self.keys[index], self.random.random_bool(self.sync_share));
        allowed.after_kill.push(new);
        allowed.after_power_cut.extend([new, None]);
        let request = if sync { request.header("x-terrace-sync", "all") } else { request };
        if request.send()?.status().is_success() {
            self.acknowledged += 1;
            allowed.after_kill = vec![new];
            if sync {
                allowed.after_power_cut = vec![new];
            }
        }
        Ok(())
    }

    /// Allows for a power cut, and gives the number of acknowledged changes that it undid.
    pub fn lose_power(&mut self, server: &Terrace) -> usize {
        let mut undone = 0;
        for (index, allowed) in self.keys.iter_mut().enumerate() {
            let key = format!("{}/{index}", self.id);
            let reply = server.object("GET", &key, &[("x-terrace-providers", "disk")]).send();
            let found = number_in(&key, reply.unwrap()).unwrap();
            undone += usize::from(!allowed.after_kill.contains(&found));
            allowed.after_kill = allowed.after_power_cut.clone();
        }
        undone
    }

    /// The cache as a whole must have what was acknowledged, or after a loss nothing.
    pub fn check_cache(&mut self, server: &Terrace, round: u64, is_lossy: bool) {
        for (index, Allowed { after_kill: allowed, .. }) in self.keys.iter_mut().enumerate() {
            allowed.extend(is_lossy.then_some(None));
            let key = format!("{}/{index}", self.id);
            let found = number_in(&key, server.object("GET", &key, &[]).send().unwrap()).unwrap();
            assert!(allowed.contains(&found), "round {round}: {key} is {found:?}, not {allowed:?}");
            self.certain += u64::from(allowed.len() == 1);
        }
    }

    /// The disk must have what was acknowledged, and no tier anything older.
    pub fn check(&mut self, server: &Terrace, round: u64) {
        if self.id == 1 && round % 20 == 19 {
            println!("round {}", round + 1);
        }
        for (index, Allowed { after_kill: allowed, .. }) in self.keys.iter().enumerate() {
            let key = format!("{}/{index}", self.id);
            for tiers in ["disk", "far", "ram,disk,far"] {
                let reply = server.object("GET", &key, &[("x-terrace-providers", tiers)]).send();
                let found = number_in(&key, reply.unwrap()).unwrap();
                let is_right = allowed.contains(&found) || tiers == "far" && found.is_none();
                assert!(is_right, "round {round}: {key} in {tiers} is {found:?}, not {allowed:?}");
            }
            self.certain += u64::from(allowed.len() == 1);
        }
    }
}

fn number_in(key: &str, reply: reqwest::blocking::Response) -> reqwest::Result<Option<u64>> {
    if reply.status() == 404 {
        return Ok(None);
    }
    Ok(Some(number_of(key, &reply.error_for_status()?.bytes()?)))
}

/// Runs the writers while `end` ends the server.
pub fn until(server: &mut Terrace, writers: &mut [Writer], end: impl FnOnce(&mut Terrace)) {
    let address = server.address.clone();
    std::thread::scope(|threads| {
        for writer in writers {
            threads.spawn(|| writer.run_until_dead(&address));
        }
        let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| end(server)));
        if !server.has_ended() {
            server.stop("KILL");
        }
        ended.unwrap();
    });
}

pub fn report(writers: &[Writer], rounds: u64) {
    let sum = |figure: fn(&Writer) -> u64| writers.iter().map(figure).sum::<u64>();
    let (acknowledged, certain) = (sum(|w| w.acknowledged), sum(|w| w.certain));
    println!("{rounds} rounds, {acknowledged} changes acknowledged, {certain} exact checks");
    assert!(acknowledged > rounds && certain > rounds);
}
