//! Eviction, reclaiming and the capacity.

use std::os::unix::fs::MetadataExt;

use super::*;

#[tokio::test]
async fn eviction_holds_the_capacity_keeps_what_is_read_and_signals_the_rest() {
    let rig = Rig::new(MIB);
    let disk = rig.open();
    let body = |name| filler(name, if name % 20 == 1 { 50_000 } else { 2000 });
    for name in 0..1000 {
        put(&disk, name, body(name)).await;
        for hot in 0..name.min(2) {
            assert_eq!(get(&disk, hot).await, Some(body(hot)));
        }
        rig.assert_within_capacity(&disk);
    }
    disk.close().await.unwrap();
    let usage = disk.usage();
    let claimed = rig.bench.sink.demoted();
    assert!(usage.bytes.unwrap() > MIB * 3 / 4);
    assert_eq!(usage.evictions + usage.objects.unwrap(), 1000);
    for name in (0..1000).filter(|name| disk.presence(&key(name)) == Some(false)) {
        assert!(claimed.contains(&(key(name), head(&body(name)), body(name))), "{name}");
    }
}

#[tokio::test]
async fn dead_and_expired_space_goes_before_any_live_object() {
    for evict in [true, false] {
        let mut rig = Rig::new(MIB);
        rig.options.evict = evict;
        let disk = rig.open();
        put(&disk, "cold", "body").await;
        for round in 0..400 {
            put(&disk, "busy", filler(round, 5000)).await;
            put(&disk, round, filler(round, 5000)).await;
            let change = expire_at(round + 1);
            assert!(disk.retime(&key(round), change, Durability::Process).await.unwrap());
            rig.bench.clock.set(Timestamp(round + 1));
        }
        rig.assert_within_capacity(&disk);
        assert_eq!(get(&disk, "cold").await.unwrap(), "body");
        assert_eq!((disk.usage().evictions, rig.bench.sink.demoted().len()), (0, 0));
    }
}

#[tokio::test]
async fn a_full_store_refuses_puts_until_deletes_make_room() {
    for size in [300, 40_000] {
        let mut rig = Rig::new(MIB);
        rig.options.evict = false;
        let disk = rig.open();
        let mut held = 0;
        while try_put(&disk, held, filler(held, size)).await.is_ok() {
            held += 1;
        }
        let error = try_put(&disk, 0, filler(9, size)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Full);
        assert!(disk.retime(&key(0), expire_at(9), Durability::Power).await.unwrap());
        for name in (1..held).step_by(2) {
            delete(&disk, name).await;
        }
        for name in held..held + held / 3 {
            put(&disk, name, filler(name, size)).await;
        }
        rig.assert_within_capacity(&disk);
        for name in (0..held).step_by(2) {
            assert_eq!(get(&disk, name).await, Some(filler(name, size)));
        }
    }
}

#[tokio::test]
async fn max_items_holds() {
    for evict in [true, false] {
        let mut rig = Rig::new(MIB);
        (rig.options.max_items, rig.options.evict) = (Some(10), evict);
        let disk = rig.open();
        for name in 0..30 {
            assert_eq!(try_put(&disk, name, "body").await.is_ok(), evict || name < 10);
            assert_eq!(disk.usage().objects, Some(10.min(name + 1)));
        }
        put(&disk, 0, "replaced").await;
    }
}

#[tokio::test]
async fn the_largest_object_fits_a_tier_that_is_full_of_small_ones() {
    let rig = Rig::new(MIB);
    let disk = rig.open();
    futures::future::join_all((0..9000).map(|name| put(&disk, name, ""))).await;
    disk.close().await.unwrap();
    let disk = rig.open();
    let most = disk.profile().max_object_size;
    let error = try_put(&disk, "a", filler(1, most + 1)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);
    tokio::join!(put(&disk, "a", filler(1, most)), put(&disk, "a", filler(1, most)));
    assert_eq!(get(&disk, "a").await, Some(filler(1, most)));
    rig.assert_within_capacity(&disk);
}

#[tokio::test]
async fn a_spooled_body_is_linked_or_copied_and_streams_on_after_its_delete() {
    for linkable in [true, false] {
        let rig = Rig::new(8 * MIB);
        let disk = rig.open();
        let body = filler(3, 700_000);
        let path = rig.folder.path().join("spool");
        fs::write(&path, &body).unwrap();
        let file = fs::File::open(&path).unwrap();
        let inode = file.metadata().unwrap().ino();
        if !linkable {
            fs::remove_file(&path).unwrap();
        }
        let payload = Payload::File(Arc::new(PayloadFile::new(file, path, ())));
        disk.put(&key("a"), &head(&body), &payload, Durability::Power).await.unwrap();
        assert!(disk.retime(&key("a"), expire_at(9), Durability::Process).await.unwrap());
        assert_eq!(rig.files(".body")[0].metadata().unwrap().ino() == inode, linkable);
        let object = disk.get(&key("a"), Want::Whole).await.unwrap().unwrap();
        delete(&disk, "a").await;
        assert!(rig.files(".body").is_empty());
        assert_eq!(object.body.into_bytes().await.unwrap(), body);
    }
}

#[tokio::test]
async fn eviction_outlives_a_sink_that_panics() {
    struct Broken;
    impl EvictionSink for Broken {
        fn evicting(&self, _key: &Key, _head: &Head) -> Option<Box<dyn Demotion>> {
            std::panic::resume_unwind(Box::new("broken sink"))
        }
    }
    let rig = Rig::new(MIB);
    let context = Context::new("disk", rig.bench.clock.clone(), Arc::new(Broken));
    let disk = Disk::open(rig.options.clone(), context).unwrap();
    for name in 0..20 {
        put(&disk, name, filler(name, 100_000)).await;
    }
    assert!(disk.usage().evictions >= 10);
}
