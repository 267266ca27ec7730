//! Stores and files that do not hold what they were given.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use terrace_oracle::Inclusive;
use terrace_tiers::testing::{body, head, key};
use terrace_tiers::{ByteRange, Medium, Provider, Timestamp, Version, Want};

use super::rig::{Gated, Rig, policy, ram, ttl};
use crate::engine::{Get, Lookup, Put};

const MIB: u64 = 1 << 20;

/// The range, or `None` for a miss or a broken transfer.
async fn range(rig: &Rig, start: u64, end: u64) -> Option<Bytes> {
    let want = Want::Range(ByteRange::Span { start, end });
    match rig.engine.get(&key("k"), Get { want, ..Get::default() }).await.unwrap() {
        Lookup::Hit(hit) => hit.body.into_bytes().await.ok(),
        Lookup::Miss(_) => None,
    }
}

#[tokio::test]
async fn a_range_from_a_store_that_checks_nothing_is_checked() {
    for size in [1000, 2 * MIB, 5 * MIB + 7] {
        let far = Gated::new(Medium::Remote);
        let right = body(1, size as usize);
        let rig = Rig::new(vec![far.spec("far", 1)], policy(Inclusive)).await;
        rig.put("k", right.clone()).await;
        for (start, end) in [(0, 1), (size / 5, size / 2), (size - 3, size), (0, size)] {
            assert!(
                range(&rig, start, end).await == Some(right.slice(start as usize..end as usize))
            );
        }
        let store = far.store().unwrap();
        let mut wrong = right.to_vec();
        let stored = store.get(&key("k"), Want::Head).await.unwrap().unwrap().head;
        wrong[size as usize - 2] ^= 1;
        store.put_now(&key("k"), &stored, &wrong.into()).unwrap().unwrap();
        if size > 4 * MIB {
            assert!(range(&rig, 1, 5 * MIB).await.is_some(), "only the blocks in range are read");
        }
        assert_eq!(range(&rig, size - 3, size - 1).await, None);
        rig.drain().await;
        assert_eq!(rig.engine.stats().tiers[0].corrupt, 1);
    }
}

#[tokio::test]
async fn a_lost_journal_uncovers_no_older_version_and_spares_tiers_without_notes() {
    let harms: [fn(&mut Vec<u8>); 3] =
        [Vec::clear, |file| file.truncate(file.len() - 1), |file| *file.last_mut().unwrap() ^= 1];
    for harm in harms.map(Some).into_iter().chain([None]) {
        let near = Gated::new(Medium::Remote);
        let far = Gated::new(Medium::Remote);
        let tiers = || vec![ram(MIB), near.spec("near", 2), far.spec("far", 1)];
        let rig = Rig::new(tiers(), policy(Inclusive)).await;
        rig.put("deleted", "old").await;
        rig.put("untouched", "old").await;
        rig.drain().await;
        far.down.store(true, SeqCst);
        rig.delete("deleted").await;
        rig.drain().await;
        rig.engine.0.background.lock().abort_all();
        rig.engine.core().journal.flush(Default::default()).await.unwrap();
        for path in ["journal-a", "journal-b"].map(|name| rig.dir.path().join(name)) {
            let mut file = fs::read(&path).unwrap();
            fs::remove_file(&path).unwrap();
            if let Some(harm) = harm {
                harm(&mut file);
                fs::write(path, file).unwrap();
            }
        }
        far.down.store(false, SeqCst);
        let rig = rig.crash(tiers(), policy(Inclusive)).await;
        assert_eq!(rig.engine.core().journal.damaged_files, 2);
        assert_eq!(rig.read("deleted").await, None);
        if cfg!(target_os = "linux") {
            assert_eq!(rig.tier_of("untouched").await, "near");
        }
        let rig = rig.crash(tiers(), policy(Inclusive)).await;
        assert_eq!((rig.engine.core().journal.damaged_files, rig.read("deleted").await), (0, None));
    }
}

#[tokio::test]
async fn a_write_that_fails_after_landing_leaves_the_tiers_in_agreement() {
    let disk = Gated::new(Medium::Disk);
    let rig = Rig::new(vec![ram(MIB), disk.spec("disk", 1)], policy(Inclusive)).await;
    rig.put("k", "old").await;
    disk.fails_late.store(true, SeqCst);
    rig.try_put("k", "new", Put::default()).await.unwrap_err();
    assert_eq!(rig.read("k").await.unwrap(), "new");
}

#[tokio::test]
async fn another_nodes_fast_clock_orders_versions_but_expires_nothing() {
    let far: Arc<Gated> = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![far.spec("far", 1)], policy(Inclusive)).await;
    rig.try_put("ours", "v", ttl(3600)).await.unwrap();
    let mut theirs = head(1, b"v");
    theirs.version = Version { time: Timestamp(1 << 60), node: 1 };
    far.store().unwrap().put_now(&key("theirs"), &theirs, &"v".into()).unwrap().unwrap();
    rig.read("theirs").await.unwrap();
    rig.engine.close().await;
    let rig = rig.crash(vec![far.spec("far", 1)], policy(Inclusive)).await;
    assert!(rig.read("ours").await.is_some());
    assert!(rig.try_put("theirs", "w", Put::default()).await.unwrap().version > theirs.version);
}
