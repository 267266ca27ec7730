//! Random changes of the providers, live and across restarts, under load.
//!
//! Each key has one client, so a hit must be that client's last write. A miss is wrong too, except
//! for an object that has expired, or that may have been only in a disk which was taken away.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use futures::future::join_all;
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use terrace_oracle::{Cascade, Inclusive};
use terrace_tiers::disk::{Disk, DiskOptions};
use terrace_tiers::memory::{Memory, MemoryOptions};
use terrace_tiers::testing::body;
use terrace_tiers::{Medium, Resize};

use super::checker::{random, scaled};
use super::rig::{Gated, Rig, policy, spec, ttl};
use crate::engine::{Policy, ProviderSpec, Put, StoreConfig};

const CLIENTS: u64 = 3;
const KEYS: usize = 16;
const STEPS: usize = 24;
const TTL_SECONDS: u64 = 100_000;

/// One provider that the config may have.
#[derive(Debug, Clone)]
struct Choice {
    medium: Medium,
    /// Tells its store from the others.
    number: u64,
    name: String,
    capacity: u64,
    is_in: bool,
    /// Whether a disk's folder has been moved aside, as if it were not mounted.
    is_unmounted: bool,
}

struct World {
    choices: Vec<Choice>,
    is_cascade: bool,
    dir: tempfile::TempDir,
    far: Arc<Gated>,
}

impl World {
    fn new() -> Self {
        use Medium::{Disk, Memory, Remote};
        let choice = |(number, medium)| Choice {
            medium,
            number,
            name: format!("p{number}"),
            capacity: if medium == Memory { 16_000 } else { 16 << 20 },
            is_in: true,
            is_unmounted: false,
        };
        Self {
            choices: (0..).zip([Memory, Memory, Disk, Disk, Disk, Remote]).map(choice).collect(),
            is_cascade: true,
            dir: tempfile::tempdir().unwrap(),
            far: Gated::new(Remote),
        }
    }

    fn folder(&self, choice: &Choice) -> PathBuf {
        self.dir.path().join(choice.number.to_string())
    }

    fn providers(&self) -> Vec<ProviderSpec> {
        let provider = |choice: &Choice| {
            let Choice { name, capacity, .. } = choice.clone();
            let folder = self.folder(choice);
            let store = StoreConfig {
                keys: [("number".to_owned(), choice.number)].into(),
                limits: Resize { capacity: Some(capacity), ..Resize::default() },
                ..StoreConfig::default()
            };
            let (kind, spec) = match choice.medium {
                Medium::Memory => (
                    "memory",
                    spec(&name, 9, move |context| {
                        Ok(Arc::new(Memory::new(MemoryOptions::new(capacity), context)))
                    }),
                ),
                Medium::Disk => (
                    "disk",
                    spec(&name, 5, move |context| {
                        Ok(Arc::new(Disk::open(DiskOptions::new(folder, capacity), context)?))
                    }),
                ),
                Medium::Remote => ("far", self.far.spec(&name, 1)),
            };
            ProviderSpec { kind: kind.into(), store, ..spec }
        };
        self.choices.iter().filter(|choice| choice.is_in).map(provider).collect()
    }

    fn policy(&self) -> Policy {
        if self.is_cascade { policy(Cascade) } else { policy(Inclusive) }
    }

    /// Makes one change to the config, and says whether it takes a disk's contents away.
    fn change(&mut self, round: u64, random: &mut SmallRng) -> bool {
        let disks = self.choices.iter().filter(|it| it.is_in && it.medium == Medium::Disk).count();
        let which = random.random_range(0..self.choices.len());
        let choice = &mut self.choices[which];
        let is_disk = choice.medium == Medium::Disk;
        match random.random_range(0..10) {
            0..4 if !(is_disk && choice.is_in && disks == 1) => {
                choice.is_in = !choice.is_in;
                return is_disk && !choice.is_in;
            }
            4..6 => choice.name = format!("p{}-{round}", choice.number),
            6..8 if is_disk => choice.capacity = random.random_range(8..64) << 20,
            6..8 if choice.medium == Medium::Memory => {
                choice.capacity = random.random_range(4_000..40_000)
            }
            8 => self.is_cascade = !self.is_cascade,
            _ => self.choices.shuffle(random),
        }
        false
    }

    /// Hides a disk's folder, or brings it back in place of the one that was made meanwhile.
    fn flip_mount(&self, choice: &Choice) {
        let folder = self.folder(choice);
        let aside = folder.with_extension("aside");
        if choice.is_unmounted {
            let _ = fs::remove_dir_all(&folder);
            fs::rename(aside, folder).unwrap();
        } else {
            fs::rename(folder, aside).unwrap();
        }
    }
}

#[derive(Clone, Default)]
struct Expected {
    value: Option<Bytes>,
    expires: bool,
    may_be_lost: bool,
}

struct Client {
    id: u64,
    random: SmallRng,
    keys: Vec<Expected>,
    sure_hits: u64,
}

impl Client {
    async fn check(&mut self, rig: &Rig, index: usize, round: u64) -> bool {
        let name = format!("{}/{index}", self.id);
        let read = rig.read(&name).await;
        let expected = &self.keys[index];
        match &read {
            Some(_) => assert!(read == expected.value, "round {round}: {name} is stale"),
            None if expected.may_be_lost => {}
            None => assert!(expected.value.is_none(), "round {round}: {name} is lost"),
        }
        self.sure_hits += u64::from(read.is_some() && !expected.may_be_lost);
        read.is_some()
    }

    async fn work(mut self, rig: Rig, round: u64, is_lossy: bool) -> Self {
        for _ in 0..STEPS {
            let index = self.random.random_range(0..KEYS);
            let name = format!("{}/{index}", self.id);
            match self.random.random_range(0..10) {
                0..3 => {
                    let size = self.random.random_range(8..1500);
                    let value = body(self.random.random::<u32>().into(), size);
                    let expires = self.random.random_ratio(1, 3);
                    let put = if expires { ttl(TTL_SECONDS) } else { Put::default() };
                    rig.try_put(&name, value.clone(), put).await.unwrap();
                    self.keys[index] =
                        Expected { value: Some(value), expires, may_be_lost: is_lossy };
                }
                3 => {
                    rig.delete(&name).await;
                    self.keys[index] = Expected::default();
                }
                _ => _ = self.check(&rig, index, round).await,
            }
            tokio::task::yield_now().await;
        }
        self
    }

    /// With nothing else running, what is there now must stay.
    async fn check_all(&mut self, rig: &Rig, round: u64) {
        for index in 0..KEYS {
            let is_there = self.check(rig, index, round).await;
            rig.drain().await;
            let name = format!("{}/{index}", self.id);
            if self.keys[index].may_be_lost && is_there && is_on_this_machine(rig, &name).await {
                self.keys[index].may_be_lost = false;
            }
        }
    }
}

async fn is_on_this_machine(rig: &Rig, name: &str) -> bool {
    let core = rig.engine.core();
    let name = terrace_tiers::testing::key(name);
    let local = core.volumes.iter().filter(|volume| !volume.is_remote());
    join_all(local.map(|volume| volume.holds(&name))).await.contains(&Some(true))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn nothing_is_stale_or_lost_as_providers_change() {
    let mut world = World::new();
    let mut rig = Rig::new(world.providers(), world.policy()).await;
    let client =
        |id| Client { id, random: random(id), keys: vec![Expected::default(); KEYS], sure_hits: 0 };
    let mut clients: Vec<_> = (0..CLIENTS).map(client).collect();
    let mut random = random(u64::MAX);
    let rounds = scaled(60, 1000);
    for round in 0..rounds {
        let mut is_lossy = world.change(round, &mut random);
        let restarts = random.random_ratio(1, 3);
        let which = random.random_range(0..world.choices.len());
        let disk = world.choices[which].clone();
        let flips = restarts && disk.medium == Medium::Disk && world.folder(&disk).exists();
        let flips = flips && random.random_ratio(1, 2);
        is_lossy |= flips;
        for expected in clients.iter_mut().flat_map(|client| &mut client.keys) {
            expected.may_be_lost |= is_lossy;
        }

        let load = clients.drain(..).map(|it| tokio::spawn(it.work(rig.clone(), round, is_lossy)));
        let load = join_all(load.collect::<Vec<_>>());
        if !restarts {
            assert_eq!(rig.reload(world.providers(), world.policy()).await, [""; 0]);
        }
        clients = load.await.into_iter().map(Result::unwrap).collect();
        if restarts {
            let meanwhile = || {
                if flips {
                    world.flip_mount(&disk);
                }
            };
            rig = rig.restart(meanwhile, world.providers(), world.policy()).await;
            world.choices[which].is_unmounted ^= flips;
        }

        // An outage of the remote store lasts until after the next change.
        world.far.down.store(false, SeqCst);
        for volume in rig.engine.core().volumes.iter().filter(|volume| volume.is_remote()) {
            volume.probe().await;
        }
        if random.random_ratio(1, 10) {
            rig.advance(10 * TTL_SECONDS);
            let all = clients.iter_mut().flat_map(|client| &mut client.keys);
            all.filter(|it| it.expires).for_each(|it| *it = Expected::default());
        }
        for client in &mut clients {
            client.check_all(&rig, round).await;
        }
        world.far.down.store(random.random_ratio(1, 3), SeqCst);
    }
    let sure_hits: u64 = clients.iter().map(|client| client.sure_hits).sum();
    println!("{rounds} rounds, {sure_hits} reads that had to hit");
    assert!(sure_hits > rounds * 10);
    rig.engine.close().await;
}
