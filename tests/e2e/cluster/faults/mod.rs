//! Random faults, drawn from a seed, in a cluster with etcd and Redis on a network that is really cut.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

mod clients;
mod network;

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use serde_json::json;

use crate::reliability::checker::{Totals, random, scaled};
use crate::support::stores::{Etcd, Redis};
use crate::support::{Terrace, eventually, two_tiers};
use clients::{CLIENTS, Round};
use network::{Block, ETCD, Network, REDIS};

const HOSTS: usize = 5;
const MAX_NODES: usize = 4;
const FAULTS_AT_ONCE: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Cut,
    OneWayCut,
    Reject,
    Freeze,
    Kill,
    Stop,
    Wipe,
    Join,
    Leave,
    EtcdOutage,
    EtcdWipe,
}

const KINDS: [Kind; 13] = {
    use Kind::*;
    [
        Cut, Cut, OneWayCut, Reject, Reject, Freeze, Kill, Stop, Wipe, Join, Leave, EtcdOutage,
        EtcdWipe,
    ]
};

/// A fault that has yet to be healed.
#[derive(Debug)]
enum Fault {
    Blocked(Vec<Block>),
    Frozen(String),
    Ended(String),
}

struct Node {
    host: usize,
    process: Terrace,
}

struct Site {
    random: SmallRng,
    /// Those that should be in the ring, by label.
    nodes: BTreeMap<String, Node>,
    faults: Vec<Fault>,
    joins: usize,
    etcd: Etcd,
    redis: Redis,
    network: Network,
}

impl Site {
    fn new() -> Self {
        let network = Network::new(HOSTS);
        let mut site = Self {
            random: random(0),
            nodes: BTreeMap::new(),
            faults: Vec::new(),
            joins: 0,
            etcd: Etcd::start_with("--listen-client-urls http://0.0.0.0:{port}"),
            redis: Redis::start("bind 0.0.0.0\nprotected-mode no\nsave ''"),
            network,
        };
        (0..3).for_each(|_| site.join());
        site
    }

    fn config(&self, label: &str, host: usize) -> String {
        format!(
            "data_dir = 'data'\n{}\
             [[provider]]\nname = 'redis'\ntype = 'redis'\nquality = 0\ntimeout = '500ms'\nurl = 'redis://{REDIS}:{}'\n\
             [http]\nlisten = '{}:5632'\nworkers = 1\n\
             [cluster]\nme = '{label}'\nsecret = 'a secret for tests'\netcd = ['{}']\netcd_lease = 2\n\
             timeout = '700ms'\nhot_lease = '700ms'\nforget_after = 6\n",
            two_tiers("inclusive", "16MiB", "64MiB"),
            self.redis.port,
            network::address(host),
            self.etcd.url().replace("127.0.0.1", ETCD),
        )
    }

    /// It may be one that a node in the ring had before.
    fn free_host(&mut self) -> usize {
        let is_free = |host: &usize| self.nodes.values().all(|node| node.host != *host);
        (0..HOSTS).filter(is_free).choose(&mut self.random).unwrap()
    }

    fn join(&mut self) {
        self.joins += 1;
        let label = format!("n{}", self.joins);
        let host = self.free_host();
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("flags"), "--open").unwrap();
        let process =
            Terrace::start_after(&self.network.enter(host), dir, &self.config(&label, host));
        self.nodes.insert(label, Node { host, process });
    }

    /// Half of the time it comes back at another address.
    fn restart(&mut self, label: &str) {
        let host = if self.random.random() { self.nodes[label].host } else { self.free_host() };
        let config = self.config(label, host);
        let node = self.nodes.get_mut(label).unwrap();
        node.host = host;
        node.process.wait();
        fs::write(node.process.path("terrace.toml"), config).unwrap();
        fs::write(
            node.process.path("launch"),
            format!("{}\nexec \"$@\"", self.network.enter(host)),
        )
        .unwrap();
        node.process.restart();
    }

    /// Cuts some nodes off from some of the other nodes, etcd and Redis.
    fn cut(&mut self, kind: Kind) -> Vec<Block> {
        let hosts: Vec<_> = self.nodes.values().map(|node| network::address(node.host)).collect();
        if kind == Kind::EtcdOutage {
            let rejects = self.random.random();
            return hosts
                .into_iter()
                .map(|from| Block { from, to: ETCD.into(), rejects })
                .collect();
        }
        let count = self.random.random_range(1..hosts.len());
        let side: Vec<_> = hosts.choose_multiple(&mut self.random, count).collect();
        let mut others: Vec<_> =
            hosts.iter().filter(|host| !side.contains(host)).map(String::as_str).collect();
        others.extend([ETCD, REDIS]);
        others.retain(|_| self.random.random_bool(0.7));
        let is_outward: bool = self.random.random();
        let mut blocks = Vec::new();
        for (near, far) in
            side.iter().flat_map(|near| others.iter().map(move |&far| (near.as_str(), far)))
        {
            for (from, to, outward) in [(near, far, true), (far, near, false)] {
                if kind != Kind::OneWayCut || outward == is_outward {
                    blocks.push(Block {
                        from: from.into(),
                        to: to.into(),
                        rejects: kind == Kind::Reject,
                    });
                }
            }
        }
        blocks
    }

    /// Gives `None` if no node is left that it could happen to.
    fn inject(&mut self, kind: Kind) -> Option<()> {
        let is_faulty = |label: &String| {
            self.faults
                .iter()
                .any(|it| matches!(it, Fault::Frozen(it) | Fault::Ended(it) if it == label))
        };
        let label =
            self.nodes.keys().filter(|label| !is_faulty(label)).choose(&mut self.random)?.clone();
        let process = &mut self.nodes.get_mut(&label)?.process;
        let fault = match kind {
            Kind::Cut | Kind::OneWayCut | Kind::Reject | Kind::EtcdOutage => {
                Fault::Blocked(self.cut(kind))
            }
            Kind::Freeze => {
                process.signal("STOP");
                Fault::Frozen(label)
            }
            Kind::Kill | Kind::Stop => {
                process.signal(if kind == Kind::Kill { "KILL" } else { "TERM" });
                Fault::Ended(label)
            }
            Kind::Wipe => {
                process.stop("KILL");
                ["data", "disk"]
                    .iter()
                    .for_each(|it| fs::remove_dir_all(process.path(it)).unwrap());
                Fault::Ended(label)
            }
            Kind::Join => return (self.nodes.len() < MAX_NODES).then(|| self.join()),
            Kind::Leave => {
                (self.nodes.len() > 2).then_some(())?;
                self.nodes.remove(&label)?.process.stop(["TERM", "KILL"].choose(&mut self.random)?);
                return Some(());
            }
            Kind::EtcdWipe => {
                // Only the nodes then know the ring, and what a shared tier has yet to confirm.
                self.faults.is_empty().then_some(())?;
                self.settle();
                self.etcd.wipe();
                self.settle();
                return Some(());
            }
        };
        self.faults.push(fault);
        self.apply_blocks();
        Some(())
    }

    fn heal(&mut self, place: usize) {
        match self.faults.remove(place) {
            Fault::Blocked(_) => self.apply_blocks(),
            Fault::Frozen(label) => self.nodes[&label].process.signal("CONT"),
            Fault::Ended(label) => self.restart(&label),
        }
    }

    fn apply_blocks(&self) {
        let blocks = self.faults.iter().flat_map(|fault| match fault {
            Fault::Blocked(blocks) => blocks.clone(),
            _ => Vec::new(),
        });
        self.network.block(&blocks.collect::<Vec<_>>());
    }

    /// Waits until every node is a ready member, in a ring of them and no others.
    fn settle(&self) {
        let expected: Vec<_> =
            self.nodes.keys().map(|label| json!([label, "member", "up"])).collect();
        eventually("no node is left out", || {
            std::thread::sleep(Duration::from_millis(100));
            self.nodes.values().all(|Node { process, .. }| {
                let cluster = &process.json("/v1/stats")["cluster"];
                let nodes = cluster["nodes"].as_array().unwrap().iter();
                nodes.map(|it| json!([it["label"], it["role"], it["health"]])).eq(expected.clone())
                    && cluster["migration"]["state"] == "idle"
                    && process.request("GET", "/readyz").send().unwrap().status() == 200
            })
        });
    }

    fn run(&mut self, round: &Round, faults: u64, counts: &mut BTreeMap<Kind, u64>) {
        let started = Instant::now();
        let mut injected = 0;
        while injected < faults {
            self.aim(round);
            std::thread::sleep(Duration::from_millis(self.random.random_range(200..1400)));
            while self.faults.len() >= FAULTS_AT_ONCE
                || !self.faults.is_empty() && self.random.random_bool(0.4)
            {
                let place = self.random.random_range(0..self.faults.len());
                self.heal(place);
            }
            let kind = *KINDS.choose(&mut self.random).unwrap();
            if self.inject(kind).is_some() {
                println!("{:5.1?} {kind:?}, leaving {:?}", started.elapsed(), self.faults);
                *counts.entry(kind).or_default() += 1;
                injected += 1;
            }
        }
        while !self.faults.is_empty() {
            self.heal(0);
        }
        self.aim(round);
        self.settle();
    }

    fn aim(&self, round: &Round) {
        *round.addresses.lock() =
            self.nodes.values().map(|it| it.process.address.clone()).collect();
    }
}

/// Ends the clients even if the round fails.
struct Ending<'a>(&'a Round);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

#[test]
#[ignore = "needs etcd, Redis, nft and user namespaces; run tests/run"]
fn no_read_is_stale_and_no_node_is_left_out() {
    if !network::is_inside() {
        return;
    }
    let mut site = Site::new();
    site.settle();
    let mut totals = Totals::default();
    let mut counts = BTreeMap::new();
    for number in 0..scaled(1, 20) {
        let round = &Round::new(number);
        std::thread::scope(|scope| {
            let _ending = Ending(round);
            (0..CLIENTS).for_each(|id| _ = scope.spawn(move || round.run(id)));
            site.run(round, scaled(12, 25), &mut counts);
        });
        round.check(&mut totals);
        println!("after round {number}: {counts:?}, {totals:?}");
    }
    assert!(totals.hits > 0 && totals.failed_writes > 0, "{totals:?}");
}
