//! Expiry, resizing, slow readers and a folder that vanishes.

use std::time::Duration;

use futures::StreamExt;
use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::*;
use crate::disk::log::Log;

const SECOND: u64 = 1_000_000;

async fn put_until(disk: &Disk, name: impl ToString, body: Bytes, deadline: u64) {
    let head = Head { expires_at: Some(Timestamp(deadline)), ..head(&body) };
    disk.put(&key(name), &head, &Payload::Bytes(body), Durability::Process).await.unwrap();
}

fn wait_until(disk: &Disk, is_done: impl Fn(&Log) -> bool) {
    let mut log = disk.store.log.lock();
    disk.store.room.wait_while_for(&mut log, |log| !is_done(log), Duration::from_secs(60));
    assert!(is_done(&log));
}

fn held(disk: &Disk, names: impl Iterator<Item = impl ToString>) -> usize {
    names.map(key).filter(|key| disk.presence(key) == Some(true)).count()
}

#[tokio::test]
async fn expired_objects_go_first_though_mixed_with_later_deadlines_and_across_restarts() {
    for (size, restarts) in [(2000, false), (2000, true), (20_000, true)] {
        let rig = Rig::new(2 * MIB);
        let mut disk = rig.open();
        let per_round = 200_000 / size;
        for round in 0..30 {
            put_until(&disk, round, filler(round, 2000), 86_400 * SECOND).await;
            for brief in 0..per_round {
                put_until(&disk, format!("{round}-{brief}"), filler(0, size), (round + 1) * SECOND)
                    .await;
                put_until(&disk, format!("pin-{round}-{brief}"), Bytes::new(), 86_400 * SECOND)
                    .await;
            }
            if restarts && round % 5 == 4 {
                disk.close().await.unwrap();
                disk = rig.open();
            }
            rig.bench.clock.set(Timestamp((round + 1) * SECOND + SECOND / 10));
        }
        assert_eq!((held(&disk, 0..30), rig.bench.sink.demoted().len()), (30, 0), "{size}");
        assert_eq!(disk.usage().corrupt, 0);
    }
}

#[tokio::test]
async fn an_expired_copy_is_absent_and_makes_room_in_a_full_store() {
    let mut rig = Rig::new(MIB);
    (rig.options.evict, rig.options.max_items) = (false, Some(2));
    let disk = rig.open();
    put_until(&disk, "brief", filler(1, 100), SECOND).await;
    put_until(&disk, "long", filler(1, 100), 100 * SECOND).await;
    rig.bench.clock.set(Timestamp(SECOND - 1));
    assert_eq!(held(&disk, ["brief", "long"].iter()), 2);
    rig.bench.clock.set(Timestamp(SECOND + SECOND / 50));
    assert_eq!(disk.presence(&key("brief")), Some(false));
    put(&disk, "next", "body").await;
    assert_eq!(disk.usage().expired, 1);
}

#[tokio::test]
async fn a_full_store_writes_under_20_bytes_for_each_that_it_takes() {
    let mut rig = Rig::new(8 * MIB);
    rig.options.evict = false;
    let disk = rig.open();
    let mut count = 0;
    while try_put(&disk, count, filler(count, 2000)).await.is_ok() {
        count += 1;
    }
    assert!(count * 2000 > 8 * MIB * 4 / 5, "{count}");
    delete(&disk, count - 1).await;
    delete(&disk, count - 2).await;
    let mut random = SmallRng::seed_from_u64(1);
    let mut rewritten = Vec::new();
    for _ in 0..2 {
        for _ in 0..1000 {
            let name = random.random_range(0..count - 2);
            delete(&disk, name).await;
            put(&disk, name, filler(name, 2000)).await;
        }
        rewritten.push(disk.usage().rewritten_bytes);
    }
    assert!((1..19 * 1000 * 2000).contains(&(rewritten[1] - rewritten[0])), "{rewritten:?}");
}

#[tokio::test]
async fn a_cache_that_nobody_reads_is_a_queue_and_writes_nothing_twice() {
    let rig = Rig::new(MIB);
    let disk = rig.open();
    for name in 0..2000 {
        put(&disk, name, filler(name, 500 + name % 7 * 500)).await;
    }
    assert_eq!((held(&disk, 0..1400), held(&disk, 1700..2000)), (0, 300));
    assert_eq!(disk.usage().rewritten_bytes, 0);
}

#[tokio::test]
async fn hits_elsewhere_keep_objects_through_a_scan_within_the_budget_for_writes() {
    let rig = Rig::new(MIB);
    let disk = rig.open();
    let mut random = SmallRng::seed_from_u64(1);
    for name in 0..3000 {
        put(&disk, name, filler(name, 2000)).await;
        if name % 2 == 0 {
            disk.touch(&key(random.random_range(0..50)));
        }
    }
    assert!(held(&disk, 0..50) >= 45, "{}", held(&disk, 0..50));
    assert!(disk.usage().rewritten_bytes < 2 * 3000 * 2000);
}

#[tokio::test]
async fn a_smaller_capacity_demotes_the_excess_but_only_once_started() {
    for is_live in [true, false] {
        let mut rig = Rig::new(8 * MIB);
        let mut disk = rig.open();
        futures::future::join_all((0..1000).map(|name| put(&disk, name, filler(name, 5000)))).await;
        rig.options.capacity = 2 * MIB;
        if is_live {
            assert!(
                disk.resize(Resize { capacity: Some(2 * MIB), ..Resize::default() }).await.unwrap()
            );
        } else {
            drop(disk);
            disk = rig.open();
            // The first round of upkeep shows that the reclaimer has had its chance.
            disk.store.room.wait(&mut disk.store.log.lock());
            assert_eq!(disk.usage().objects, Some(1000));
            disk.start();
        }
        assert_eq!(disk.profile().capacity, Some(2 * MIB));
        wait_until(&disk, |log| !log.is_pressed() && !log.is_shrinking());
        rig.assert_within_capacity(&disk);
        assert_eq!(held(&disk, 0..1000) + rig.bench.sink.demoted().len(), 1000);
        assert!(disk.resize(Resize { capacity: Some(1), ..Resize::default() }).await.is_err());
    }
}

#[tokio::test]
async fn a_write_does_not_wait_for_a_tier_to_shrink() {
    struct Gated(crossbeam::channel::Receiver<()>);
    impl EvictionSink for Gated {
        fn evicting(&self, _key: &Key, _head: &Head) -> Option<Box<dyn Demotion>> {
            self.0.recv().ok().and(None)
        }
    }
    let rig = Rig::new(8 * MIB);
    let (_shut, gate) = crossbeam::channel::bounded(0);
    let context = Context::new("disk", rig.bench.clock.clone(), Arc::new(Gated(gate)));
    let disk = Disk::open(rig.options.clone(), context).unwrap();
    futures::future::join_all((0..1000).map(|name| put(&disk, name, filler(name, 5000)))).await;
    disk.resize(Resize { capacity: Some(2 * MIB), ..Resize::default() }).await.unwrap();
    put(&disk, "meanwhile", filler(1, 5000)).await;
    assert_eq!(disk.usage().objects, Some(1001));
}

#[tokio::test]
async fn a_refusal_by_the_filesystem_lowers_the_limit_and_evicts() {
    let rig = Rig::new(8 * MIB);
    let disk = rig.open();
    futures::future::join_all((0..400).map(|name| put(&disk, name, filler(name, 5000)))).await;
    disk.store.note_refusal(&mut disk.store.log.lock());
    put(&disk, "after", filler(1, 5000)).await;
    assert!(disk.usage().evictions > 0);
    assert_eq!(disk.profile().capacity, Some(8 * MIB));
}

#[tokio::test]
async fn a_listing_reads_no_bodies_and_still_finds_long_keys_and_damage() {
    let rig = Rig::new(8 * MIB);
    let disk = rig.open();
    let long = "k".repeat(3000);
    for (seed, name) in [long.as_str(), "short", "broken-key"].into_iter().enumerate() {
        put(&disk, name, filler(seed as u64 + 1, 50_000)).await;
    }
    rig.flip(&filler(1, 50_000)[40_000..40_016], 0);
    rig.flip(b"broken-key", 0);
    let mut listed = disk.list(b"", None, 10).await.unwrap().objects;
    listed.sort_by_key(|object| object.key.as_bytes().len());
    let listed: Vec<_> = listed.into_iter().map(|object| (object.key, object.size)).collect();
    assert_eq!(listed, [(key("short"), 50_000), (key(long), 50_000)]);
    assert_eq!(disk.usage().corrupt, 1);
}

#[tokio::test]
async fn readers_hold_no_more_removed_bodies_than_the_capacity() {
    let rig = Rig::new(2 * MIB);
    let disk = rig.open();
    let mut readers = Vec::new();
    for name in 0..12 {
        put(&disk, name, filler(name, 600_000)).await;
        readers.push(disk.get(&key(name), Want::Whole).await.unwrap().unwrap().body);
        delete(&disk, name).await;
    }
    disk.store.release_stalled_readers();
    let mut finished = 0;
    for (name, reader) in (0..).zip(readers) {
        match reader.into_bytes().await {
            Ok(body) => finished += u64::from(body == filler(name, 600_000)),
            Err(error) => assert!(error.to_string().contains("stalled"), "{error}"),
        }
    }
    assert!(finished <= 3, "{finished}");
}

#[tokio::test]
async fn a_reader_whose_file_was_closed_goes_on_with_the_same_body_only() {
    let rig = Rig::new(MIB * 8);
    let disk = rig.open();
    let mut readers = Vec::new();
    for name in ["moved", "replaced"] {
        put(&disk, name, filler(1, 600_000)).await;
        readers.push(disk.get(&key(name), Want::Whole).await.unwrap().unwrap().body.into_stream());
    }
    assert!(disk.retime(&key("moved"), expire_at(SECOND), Durability::Process).await.unwrap());
    put(&disk, "replaced", filler(2, 600_000)).await;
    disk.store.limits.lock().capacity = 0;
    disk.store.release_stalled_readers();
    disk.store.limits.lock().capacity = 8 * MIB;
    assert!(filler(1, 600_000).starts_with(&readers[0].next().await.unwrap().unwrap()));
    assert_eq!(readers[1].next().await.unwrap().unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn a_folder_keeps_its_id_until_it_is_removed_and_made_again() {
    let mut rig = Rig::new(MIB);
    rig.options.path.push("first");
    let id = rig.open().store_id().unwrap();
    let path = rig.folder.path().join("second");
    fs::rename(std::mem::replace(&mut rig.options.path, path.clone()), &path).unwrap();
    for keeps_folder in [true, false] {
        let disk = rig.open();
        assert_eq!(disk.store_id().unwrap(), id);
        put(&disk, "old", "body").await;
        {
            let _still = disk.store.log.lock();
            path.read_dir()
                .unwrap()
                .for_each(|file| fs::remove_file(file.unwrap().path()).unwrap());
            if !keeps_folder {
                fs::remove_dir(&path).unwrap();
            }
        }
        wait_until(&disk, |log| log.space.objects == 0);
        assert_eq!(disk.store_id().unwrap() == id, keeps_folder);
        put(&disk, "new", "body").await;
        drop(disk);
        let disk = rig.open();
        assert_eq!((get(&disk, "old").await, get(&disk, "new").await), (None, Some("body".into())));
    }
}

#[tokio::test]
async fn a_store_waits_for_its_folder_and_writes_nothing_into_another() {
    let mut rig = Rig::new(MIB);
    rig.options.evict = false;
    rig.options.path.push("tier");
    let path = &rig.options.path;
    let away = rig.folder.path().join("away");
    let disk = rig.open();
    let id = disk.store_id();
    put(&disk, "kept", "body").await;
    fs::rename(path, &away).unwrap();
    fs::create_dir(path).unwrap();
    let checked_at = std::time::Instant::now();
    wait_until(&disk, |_| checked_at.elapsed() > Duration::from_millis(1500));
    assert!(
        try_put(&disk, "large", filler(1, 100_000)).await.is_err() && disk.ping().await.is_err()
    );
    fs::remove_dir(path).unwrap();
    fs::rename(away, path).unwrap();
    put(&disk, "large", filler(1, 100_000)).await;
    assert_eq!((disk.store_id(), get(&disk, "kept").await), (id, Some("body".into())));
}

#[tokio::test]
async fn a_folder_that_holds_a_tier_is_never_made_again() {
    let mut rig = Rig::new(MIB);
    rig.options.path.push("tier");
    let path = &rig.options.path;
    let away = rig.folder.path().join("away");
    put(&rig.open(), "old", "body").await;
    fs::rename(path, &away).unwrap();
    let disk = rig.open();
    {
        let _still = disk.store.log.lock();
        fs::remove_dir_all(path).unwrap();
        fs::rename(away, path).unwrap();
        assert!(disk.store.folder.remake().unwrap_err().to_string().contains("restart"));
    }
    assert!(try_put(&disk, "new", "body").await.is_err());
}
