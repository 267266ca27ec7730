//! Random concurrent use, checked against a reference map.
//!
//! Each key has one writer, which numbers its changes. A read must give a change between the last
//! one known to be done when the read began and the last one begun when it ended. Whatever a read
//! gives is known to be done from then on. The lowest tiers have room for everything, so a miss is
//! right only if one of those changes is a delete.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_oracle::{Cascade, Frequency, Inclusive, Rule, Rules, Verdict};
use terrace_tiers::Medium;
use terrace_tiers::disk::{Disk, DiskOptions};
use terrace_tiers::testing::{body, key};

use super::rig::{Gated, Rig, policy, ram, spec};
use crate::engine::{Change, Ttl};

const CLIENTS: usize = 6;
const KEYS: usize = 24;
const STEPS: usize = 1200;

#[derive(Default)]
struct History {
    changes: Vec<Option<Bytes>>,
    done: usize,
}

async fn check_read(rig: &Rig, name: &str, history: &Mutex<History>) {
    let earliest = history.lock().done;
    let read = rig.read(name).await;
    let mut history = history.lock();
    let Some(offset) = history.changes[earliest..].iter().position(|change| *change == read) else {
        let which = history.changes.iter().rposition(|change| *change == read);
        panic!(
            "{name}: read change {which:?} (a miss: {}) after change {earliest}",
            read.is_none()
        );
    };
    history.done = history.done.max(earliest + offset);
}

pub fn swap_policy(rig: &Rig, choice: u32) {
    let mut no_disk_writes = Rule::default();
    no_disk_writes.verdicts = vec![("disk".into(), Verdict::Read)];
    let rules =
        || Rules::new(vec![no_disk_writes], Arc::new(Cascade), &rig.engine.topology()).unwrap();
    rig.engine.set_policy(match choice {
        0 => policy(Inclusive),
        1 => policy(Frequency::new(2)),
        2 if rig.engine.topology().tiers().len() > 2 => policy(rules()),
        _ => policy(Cascade),
    });
}

async fn client(rig: Rig, id: usize, seed: u64, model: Arc<[Mutex<History>]>) {
    let mut rng = SmallRng::seed_from_u64(seed * 100 + id as u64);
    for _ in 0..STEPS {
        let any = rng.random_range(0..KEYS);
        let own = rng.random_range(0..KEYS / CLIENTS) * CLIENTS + id;
        match rng.random_range(0..100) {
            0..50 => check_read(&rig, &any.to_string(), &model[any]).await,
            50..82 => {
                let size =
                    if rng.random_ratio(1, 40) { 300_000 } else { rng.random_range(8..2000) };
                let value = rng.random_ratio(3, 4).then(|| body(rng.random::<u32>().into(), size));
                model[own].lock().changes.push(value.clone());
                match value {
                    Some(value) => rig.put(&own.to_string(), value).await,
                    None => rig.delete(&own.to_string()).await,
                }
                let mut history = model[own].lock();
                history.done = history.changes.len() - 1;
            }
            82..92 => rig.evict(&any.to_string(), 0).await,
            92..96 => {
                _ = rig
                    .engine
                    .retime(&key(any.to_string()), Ttl::Never, Change::default())
                    .await
                    .unwrap()
            }
            _ => swap_policy(&rig, rng.random_range(0..4)),
        }
    }
}

async fn run(seed: u64, third: Option<Medium>) {
    let dir = tempfile::tempdir().unwrap();
    let options = DiskOptions::new(dir.path().into(), 1 << 30);
    let disk = spec("disk", 5, |context| Ok(Arc::new(Disk::open(options, context)?)));
    let third = third.map(|medium| Gated::new(medium).spec("third", 1));
    let rig =
        Rig::new([ram(16_000), disk].into_iter().chain(third).collect(), policy(Cascade)).await;
    let absent = |_| Mutex::new(History { changes: vec![None], done: 0 });
    let model: Arc<[_]> = (0..KEYS).map(absent).collect();
    let clients =
        (0..CLIENTS).map(|id| tokio::spawn(client(rig.clone(), id, seed, Arc::clone(&model))));
    join_all(clients).await.into_iter().for_each(Result::unwrap);
    for (name, history) in model.iter().enumerate() {
        check_read(&rig, &name.to_string(), history).await;
    }
    assert!(
        rig.engine.stats().copies.iter().any(|copies| copies.reason == "demote" && copies.ok > 0)
    );
    rig.engine.close().await;
    assert_eq!(rig.engine.core().fence.len(), 0, "the fence holds state only for keys in flight");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_read_is_stale_wrong_or_lost() {
    let seeds = std::env::var("TERRACE_MODEL_SEEDS").map_or(6, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        run(seed, [None, Some(Medium::Disk), Some(Medium::Remote)][seed as usize % 3]).await;
    }
}
