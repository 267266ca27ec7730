//! Crashes and damage.

use super::*;
use crate::disk::record::{DEAD_MARK, HEADER_BYTES};

#[tokio::test]
async fn overwrites_and_deletes_survive_a_crash_with_or_without_a_snapshot() {
    for (snapshot, size) in [(false, 100), (true, 100), (false, 300_000), (true, 300_000)] {
        let rig = Rig::new(8 * MIB);
        let mut disk = rig.open();
        for name in ["kept", "replaced", "deleted"] {
            put(&disk, name, filler(1, size)).await;
        }
        if snapshot {
            disk.close().await.unwrap();
            disk = rig.open();
        }
        put(&disk, "replaced", filler(2, size)).await;
        delete(&disk, "deleted").await;
        drop(disk);
        let disk = rig.open();
        assert_eq!(disk.presence(&key("deleted")), Some(false));
        assert_eq!(get(&disk, "kept").await, Some(filler(1, size)));
        assert_eq!(get(&disk, "replaced").await, Some(filler(2, size)));
        assert_eq!((disk.usage().objects, disk.usage().corrupt), (Some(2), 0));
        assert_eq!(rig.files(".body").len(), if size == 100 { 0 } else { 2 });
    }
}

/// The state that a crash leaves between appending a record and marking the old one.
async fn crash_before_the_mark(rig: &Rig) -> Vec<u8> {
    let disk = rig.open();
    put(&disk, "a", "old").await;
    let bytes = fs::read(&rig.files(".segment")[0]).unwrap();
    put(&disk, "a", "new").await;
    drop(disk);
    let marked = fs::read(&rig.files(".segment")[0]).unwrap();
    assert!(marked.starts_with(&DEAD_MARK));
    [&bytes, &marked[bytes.len()..]].concat()
}

#[tokio::test]
async fn a_torn_tail_loses_only_the_unacknowledged_write() {
    let rig = Rig::new(MIB);
    let bytes = crash_before_the_mark(&rig).await;
    for length in bytes.len() / 2..bytes.len() {
        fs::write(&rig.files(".segment")[0], &bytes[..length]).unwrap();
        let disk = rig.open();
        assert_eq!(get(&disk, "a").await.unwrap(), "old");
        assert_eq!(disk.usage().corrupt, 0);
    }
}

#[tokio::test]
async fn recovery_finishes_an_interrupted_overwrite() {
    let rig = Rig::new(MIB);
    let bytes = crash_before_the_mark(&rig).await;
    fs::write(&rig.files(".segment")[0], bytes).unwrap();
    assert_eq!(get(&rig.open(), "a").await.unwrap(), "new");
    rig.flip(b"new", 0);
    assert_eq!(get(&rig.open(), "a").await, None);
}

#[tokio::test]
async fn no_flipped_bit_uncovers_an_older_version_or_loses_two_objects() {
    let rig = Rig::new(MIB);
    let disk = rig.open();
    for (name, body) in [("a", "old"), ("gone", "old"), ("a", "new"), ("b", "new"), ("c", "new")] {
        put(&disk, name, body).await;
    }
    delete(&disk, "gone").await;
    drop(disk);
    let path = &rig.files(".segment")[0];
    let sound = fs::read(path).unwrap();
    for at in 0..sound.len() {
        let mut bytes = sound.clone();
        bytes[at] ^= 1 << (at % 8);
        fs::write(path, bytes).unwrap();
        let disk = rig.open();
        let mut lost = 0;
        assert_eq!(get(&disk, "gone").await, None);
        for name in ["a", "b", "c"] {
            get(&disk, name).await.map_or_else(|| lost += 1, |body| assert_eq!(body, "new"));
        }
        assert!(lost <= disk.usage().corrupt.min(1), "byte {at}");
    }
}

#[tokio::test]
async fn a_missing_or_truncated_segment_never_uncovers_an_older_version() {
    for case in 0..8 {
        let missing = case & 1 > 0;
        let first_snapshot = case & 2 > 0;
        let last_snapshot = case & 4 > 0;
        let rig = Rig::new(MIB);
        let disk = rig.open();
        for name in ["kept", "replaced", "deleted"] {
            put(&disk, name, "old").await;
        }
        if first_snapshot {
            disk.close().await.unwrap();
        }
        drop(disk);
        let disk = rig.open();
        put(&disk, "replaced", "new").await;
        delete(&disk, "deleted").await;
        if last_snapshot {
            disk.close().await.unwrap();
        }
        drop(disk);
        let newer = &rig.files(".segment")[1];
        if missing { fs::remove_file(newer) } else { fs::write(newer, b"") }.unwrap();
        let disk = rig.open();
        assert_eq!(get(&disk, "kept").await.unwrap(), "old");
        assert_eq!((get(&disk, "replaced").await, get(&disk, "deleted").await), (None, None));
        assert_eq!(disk.usage().corrupt, u64::from(last_snapshot));
    }
}

#[tokio::test]
async fn a_body_that_holds_a_segment_does_not_fool_recovery() {
    let rig = Rig::new(MIB);
    let disk = rig.open();
    put(&disk, "gone", "secret").await;
    let segment = fs::read(&rig.files(".segment")[0]).unwrap();
    delete(&disk, "gone").await;
    // One of these copies lies on a record boundary.
    let copies: Vec<u8> = (0..16).flat_map(|_| [&segment[..], b"+"].concat()).collect();
    put(&disk, "carrier", copies).await;
    put(&disk, "after", "fine").await;
    drop(disk);
    rig.flip(b"carrier", 8 - HEADER_BYTES as isize);
    let disk = rig.open();
    assert_eq!(get(&disk, "after").await.unwrap(), "fine");
    assert_eq!((disk.usage().objects, disk.usage().corrupt), (Some(1), 1));
}

#[tokio::test]
async fn damage_found_by_a_read_is_counted_and_dropped_for_good() {
    let rig = Rig::new(8 * MIB);
    let disk = rig.open();
    let large = filler(7, 600_000);
    put(&disk, "small", "precious").await;
    put(&disk, "large", large.clone()).await;
    rig.flip(b"precious", 7);
    rig.flip(&large[300_000..300_016], 0);
    let span = |start, end| Want::Range(ByteRange::Span { start, end });
    assert_eq!(try_get(&disk, "large", span(5, 99)).await.unwrap(), Some(large.slice(5..99)));
    for (name, want) in [("small", span(0, 1)), ("large", span(400_000, 400_001))] {
        assert_eq!(try_get(&disk, name, want).await.unwrap_err().kind(), ErrorKind::Corrupt);
        assert_eq!(disk.presence(&key(name)), Some(false));
    }
    assert_eq!(disk.usage().corrupt, 2);
    drop(disk);
    // Even if the damage was only passing.
    rig.flip(b"preciou", 7);
    assert_eq!(rig.open().usage().objects, Some(0));
}

#[tokio::test]
async fn a_missing_or_short_body_is_damage() {
    let rig = Rig::new(MIB);
    let disk = rig.open();
    for name in ["missing", "short"] {
        put(&disk, name, filler(1, 100_000)).await;
    }
    let bodies = rig.files(".body");
    fs::remove_file(&bodies[0]).unwrap();
    fs::write(&bodies[1], filler(1, 99_999)).unwrap();
    assert_eq!((salvage(&disk, "missing").await, salvage(&disk, "short").await), (None, None));
    assert_eq!((disk.usage().objects, disk.usage().corrupt), (Some(0), 2));
}

#[tokio::test]
async fn a_snapshot_spares_the_scan_and_a_damaged_one_falls_back_to_it() {
    let rig = Rig::new(MIB);
    let disk = rig.open();
    for name in 0..300 {
        put(&disk, name, filler(name, 100)).await;
    }
    disk.close().await.unwrap();
    assert_eq!(rig.open().store.log.lock().replay_bytes, 0);
    let path = &rig.files(".index")[0];
    let sound = fs::read(path).unwrap();
    for at in (0..sound.len()).step_by(997) {
        let mut flipped = sound.clone();
        flipped[at] ^= 0x80;
        for bytes in [&flipped[..], &sound[..at]] {
            fs::write(path, bytes).unwrap();
            let disk = rig.open();
            assert!(disk.store.log.lock().replay_bytes > 0);
            assert_eq!(disk.usage().objects, Some(300));
            assert_eq!(get(&disk, 299).await, Some(filler(299, 100)));
        }
    }
}

#[tokio::test]
async fn a_delete_queues_behind_a_put_that_was_given_up_on() {
    let rig = Rig::new(MIB);
    let disk = rig.open();
    {
        let _stalled = disk.store.log.lock();
        assert!(futures::FutureExt::now_or_never(try_put(&disk, "a", "late")).is_none());
        assert_eq!(disk.presence(&key("a")), Some(true));
    }
    delete(&disk, "a").await;
    assert_eq!((disk.presence(&key("a")), get(&disk, "a").await), (Some(false), None));
}

#[tokio::test]
async fn a_failing_filesystem_gives_errors_while_reads_and_deletes_go_on() {
    let mut rig = Rig::new(MIB);
    rig.options.path.push("tier");
    let disk = rig.open();
    put(&disk, "kept", "body").await;
    put(&disk, "deleted", "body").await;
    disk.store.log.lock().seal();
    // No file can be made while the folder is away, but those that are open still work.
    let away = rig.folder.path().join("away");
    fs::rename(&rig.options.path, &away).unwrap();
    let error = try_put(&disk, "new", "body").await.unwrap_err();
    assert!(error.to_string().contains("cannot write: No such file"), "{error}");
    assert!(disk.ping().await.is_err());
    assert_eq!(get(&disk, "kept").await.unwrap(), "body");
    delete(&disk, "deleted").await;
    fs::rename(away, &rig.options.path).unwrap();
    disk.ping().await.unwrap();
    put(&disk, "new", "body").await;
    drop(disk);
    let disk = rig.open();
    assert_eq!((get(&disk, "deleted").await, disk.usage().objects), (None, Some(2)));
}

#[tokio::test]
async fn snapshots_taken_under_load_bound_the_replay_after_a_crash() {
    let rig = Rig::new(256 * MIB);
    let disk = rig.open();
    let padding = filler(0, 100_000);
    let body = |round: u64| [&round.to_le_bytes()[..], &padding].concat();
    for round in 0..800 {
        put(&disk, round % 500, body(round)).await;
    }
    {
        let mut log = disk.store.log.lock();
        let patience = std::time::Duration::from_secs(60);
        disk.store.room.wait_while_for(&mut log, |log| log.space.snapshot_bytes == 0, patience);
    }
    drop(disk);
    let disk = rig.open();
    assert!(disk.store.log.lock().replay_bytes < 16 * MIB);
    for round in 300..800 {
        assert!(get(&disk, round % 500).await.unwrap() == body(round));
    }
}

#[tokio::test]
async fn a_segment_reclaimed_since_the_snapshot_is_not_counted_as_damage() {
    let mut rig = Rig::new(MIB);
    let disk = rig.open();
    put(&disk, "a", filler(1, 700_000)).await;
    disk.close().await.unwrap();
    rig.options.capacity = MIB / 2;
    let disk = rig.open();
    disk.start();
    disk.store.room.wait_while(&mut disk.store.log.lock(), |log| log.space.objects > 0);
    drop(disk);
    let usage = rig.open().usage();
    assert_eq!((usage.objects, usage.corrupt), (Some(0), 0));
}
