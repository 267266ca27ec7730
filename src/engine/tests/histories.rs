//! Clients on a few keys while tiers stall, fail and return, and the policy changes.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use rand::Rng;
use terrace_oracle::{IdSet, Inclusive};
use terrace_tiers::Medium;
use terrace_tiers::testing::{body, key};

use super::checker::{History, Op, Totals, random, scaled};
use super::model::swap_policy;
use super::rig::{Gated, Rig, policy, ram};
use crate::engine::{Change, Get, Lookup, Put, Ttl};

const CLIENTS: u64 = 5;
const KEYS: usize = 3;
const STEPS: u64 = 50;

fn value(number: u64) -> Vec<u8> {
    [&number.to_le_bytes(), &body(number, 100)[..]].concat()
}

async fn client(rig: Rig, round: u64, id: u64, histories: Arc<[History; KEYS]>) {
    let mut random = random(round << 8 | id);
    for step in 0..STEPS {
        let which = random.random_range(0..KEYS);
        let name = format!("{round}/{which}");
        let history = &histories[which];
        let number = id * STEPS + step;
        let key = key(&name);
        let began = history.now();
        let change = Change { sync: random.random_ratio(1, 20), ..Change::default() };
        let op = match random.random_range(0..20) {
            0..4 => match rig.try_put(&name, value(number), Put { change, ..Put::default() }).await
            {
                Ok(_) => Op::Put(number),
                Err(_) => Op::MaybePut(number),
            },
            4 => rig.engine.delete(&key, change).await.map_or(Op::Nothing, |()| Op::Delete),
            5 => {
                let ttl = Ttl::After(Duration::from_secs(3600));
                rig.engine.retime(&key, ttl, change).await.map_or(Op::Nothing, |_| Op::Nothing)
            }
            6..9 => rig.engine.evict(&key, IdSet::ALL).await.map_or(Op::Nothing, |()| Op::Nothing),
            _ => match rig.engine.get(&key, Get::default()).await {
                Ok(Lookup::Hit(hit)) => {
                    let bytes = hit.body.into_bytes().await.unwrap();
                    let number = u64::from_le_bytes(*bytes.first_chunk().unwrap());
                    assert_eq!(bytes, value(number));
                    Op::Hit(number)
                }
                _ => Op::Nothing,
            },
        };
        history.record(began, op);
    }
}

async fn meddle(rig: Rig, tiers: [Arc<Gated>; 2]) {
    let mut random = random(u64::MAX);
    let pause = || tokio::time::sleep(Duration::from_millis(1));
    loop {
        let which = random.random_range(0..2);
        let tier = &tiers[which];
        match random.random_range(0..8) {
            0..3 => tier.reads.shut(),
            3..5 => tier.writes.shut(),
            5 => tier.down.store(true, SeqCst),
            6 => tier.fails_late.store(true, SeqCst),
            _ => swap_policy(&rig, random.random_range(0..4)),
        }
        pause().await;
        tier.reads.open();
        tier.writes.open();
        tier.down.store(false, SeqCst);
        tier.fails_late.store(false, SeqCst);
        rig.engine.core().volumes[1 + which].probe().await;
        pause().await;
    }
}

async fn run(operations: u64, fenced: bool) -> Result<Totals, String> {
    let tiers = [Gated::new(Medium::Disk), Gated::new(Medium::Remote)];
    let providers = vec![ram(1 << 20), tiers[0].spec("disk", 2), tiers[1].spec("far", 1)];
    let rig = Rig::new(providers, policy(Inclusive)).await;
    let mut totals = Totals::default();
    rig.engine.core().fence.disabled.store(!fenced, SeqCst);
    let meddler = tokio::spawn(meddle(rig.clone(), tiers));
    for round in 0.. {
        let histories = Arc::new([(); KEYS].map(|()| History::default()));
        let clients =
            (0..CLIENTS).map(|id| tokio::spawn(client(rig.clone(), round, id, histories.clone())));
        join_all(clients).await.into_iter().for_each(Result::unwrap);
        histories.iter().try_for_each(|history| history.check(&mut totals))?;
        if round % 500 == 499 {
            println!("so far: {totals:?}");
        }
        if totals.checked >= operations {
            break;
        }
    }
    meddler.abort();
    Ok(totals)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn every_history_is_linearizable() {
    let totals = run(scaled(10_000, 1_000_000), true).await.unwrap_or_else(|h| panic!("{h}"));
    println!("{totals:?}");
    assert!(totals.hits > totals.checked / 3 && totals.failed_writes > 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn without_the_version_fence_the_checker_finds_a_stale_read() {
    assert!(run(100_000, false).await.is_err());
}
