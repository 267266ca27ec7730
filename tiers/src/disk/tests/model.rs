//! Random changes, crashes and damage, against a map.

use std::collections::HashMap;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::*;

const KEYS: u64 = 120;

async fn run(seed: u64, evict: bool, damage: bool) {
    let mut random = SmallRng::seed_from_u64(seed);
    let mut rig = Rig::new(if evict { MIB / 2 } else { 2 * MIB });
    rig.options.evict = evict;
    let mut disk = rig.open();
    let mut model = HashMap::new();
    for step in 0..3000 {
        let name = random.random_range(0..KEYS);
        match random.random_range(0..200) {
            0..90 => {
                let most = if random.random_ratio(1, 10) { 90_000 } else { 6000 };
                let body = filler(step, random.random_range(0..most));
                put(&disk, name, body.clone()).await;
                model.insert(name, body);
            }
            90..110 => {
                // As in the engine, a key that is said to be absent gets no delete.
                if disk.presence(&key(name)) == Some(true) {
                    delete(&disk, name).await;
                }
                model.remove(&name);
            }
            110..120 => {
                let changed = disk.retime(&key(name), expire_at(1), Durability::Process).await;
                assert!(evict || damage || changed.unwrap() == model.contains_key(&name));
            }
            120..198 => match salvage(&disk, name).await {
                None if evict || damage => drop(model.remove(&name)),
                found => assert!(found.as_ref() == model.get(&name), "seed {seed}, step {step}"),
            },
            stop => {
                rig.assert_within_capacity(&disk);
                assert!(damage || disk.usage().corrupt == 0, "seed {seed}, step {step}");
                if stop == 199 {
                    disk.close().await.unwrap();
                }
                drop(disk);
                if damage {
                    harm(&rig, &mut random);
                }
                disk = rig.open();
            }
        }
    }
}

fn harm(rig: &Rig, random: &mut SmallRng) {
    let files = rig.files("");
    let path = &files[random.random_range(0..files.len())];
    let mut bytes = fs::read(path).unwrap();
    let at = random.random_range(0..=bytes.len());
    match random.random_range(0..3) {
        0 => return fs::remove_file(path).unwrap(),
        1 => bytes.truncate(at),
        _ => bytes[at..].iter_mut().take(512).for_each(|byte| *byte = random.random()),
    }
    fs::write(path, bytes).unwrap();
}

#[tokio::test]
async fn a_store_matches_the_model_across_crashes() {
    run(1, false, false).await;
}

#[tokio::test]
async fn a_cache_is_never_stale_across_crashes() {
    run(2, true, false).await;
}

#[tokio::test]
async fn damage_never_makes_a_read_stale_or_wrong() {
    run(3, true, true).await;
    run(4, false, true).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn readers_never_miss_a_key_that_is_being_replaced_and_moved() {
    let mut rig = Rig::new(MIB);
    rig.options.evict = false;
    let disk = Arc::new(rig.open());
    let body = |round| filler(round, if round % 8 == 0 { 30_000 } else { 3000 });
    put(&disk, "a", body(0)).await;
    let writing = disk.clone();
    let writer = tokio::spawn(async move {
        for round in 1..1500 {
            put(&writing, "a", body(round)).await;
            put(&writing, round, "pins a segment").await;
        }
    });
    let mut seen = 0;
    while !writer.is_finished() {
        let found = get(&disk, "a").await.unwrap();
        let round = u64::from_le_bytes(found[..8].try_into().unwrap()) >> 32;
        assert!(round >= seen && found == body(round));
        seen = round;
    }
    writer.await.unwrap();
    assert_eq!((disk.usage().objects, disk.usage().corrupt), (Some(1500), 0));
}
