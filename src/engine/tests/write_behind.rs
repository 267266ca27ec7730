//! Writes that a remote tier does not take at once.

use std::sync::atomic::Ordering::SeqCst;

use terrace_oracle::{Cascade, Inclusive};
use terrace_tiers::testing::{key, read};
use terrace_tiers::{ByteRange, Medium, Want};

use super::rig::{Gated, Rig, policy, ram};
use crate::engine::{Change, Error, Get, Lookup, Put};

async fn stored(far: &Gated, name: &str) -> Option<bytes::Bytes> {
    read(far.store().unwrap(), &key(name)).await
}

fn kept_bodies(rig: &Rig, name: &str) -> usize {
    rig.engine.core().fence.enter(&key(name)).pending_copies().len()
}

/// Ends the outage, and waits for what was pending.
async fn recover(rig: &Rig, far: &Gated, volume: usize) {
    far.down.store(false, SeqCst);
    rig.engine.core().volumes[volume].probe().await;
    rig.drain().await;
}

#[tokio::test]
async fn writes_made_during_an_outage_land_unless_they_were_superseded() {
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![ram(1 << 20), far.spec("far", 1)], policy(Inclusive)).await;
    far.down.store(true, SeqCst);
    for name in ["kept", "replaced", "deleted", "confined"] {
        rig.put(name, "first").await;
        rig.drain().await;
    }
    assert!(!rig.engine.stats().tiers[1].up);
    rig.put("replaced", "second").await;
    rig.delete("deleted").await;
    let only_ram = Change { scope: [0].into_iter().collect(), ..Change::default() };
    rig.try_put("confined", "second", Put { change: only_ram, ..Put::default() }).await.unwrap();
    rig.evict("kept", 0).await;
    recover(&rig, &far, 1).await;
    assert_eq!(stored(&far, "kept").await.unwrap(), "first");
    assert_eq!(stored(&far, "replaced").await.unwrap(), "second");
    assert!(!far.has("deleted") && !far.has("confined"));
    assert_eq!(rig.engine.stats().tiers[1].journal_notes, 0);
}

#[tokio::test]
async fn a_write_on_disk_holds_no_body_and_survives_a_crash() {
    let disk = Gated::new(Medium::Disk);
    let far = Gated::new(Medium::Remote);
    let providers = || vec![disk.spec("disk", 2), far.spec("far", 1)];
    let rig = Rig::new(providers(), policy(Inclusive)).await;
    rig.put("deleted", "old").await;
    rig.drain().await;
    far.down.store(true, SeqCst);
    rig.put("k", "v").await;
    rig.delete("deleted").await;
    let only_disk = Change { scope: [0].into_iter().collect(), ..Change::default() };
    rig.try_put("confined", "v", Put { change: only_disk, ..Put::default() }).await.unwrap();
    rig.drain().await;
    assert_eq!(kept_bodies(&rig, "k"), 0);

    let rig = rig.crash(providers(), policy(Inclusive)).await;
    recover(&rig, &far, 1).await;
    assert_eq!(stored(&far, "k").await.unwrap(), "v");
    assert!(!far.has("deleted") && !far.has("confined"));
}

#[tokio::test]
async fn evicting_the_local_copy_of_a_pending_write_loses_nothing() {
    let disk = Gated::new(Medium::Disk);
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![disk.spec("disk", 2), far.spec("far", 1)], policy(Inclusive)).await;
    far.down.store(true, SeqCst);
    rig.put("k", "v").await;
    rig.drain().await;
    rig.evict("k", 0).await;
    assert!(!disk.has("k"));
    recover(&rig, &far, 1).await;
    assert_eq!(stored(&far, "k").await.unwrap(), "v");
}

#[tokio::test]
async fn a_demotion_that_fails_is_tried_again() {
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![ram(1 << 20), far.spec("far", 1)], policy(Cascade)).await;
    rig.put("k", "v").await;
    rig.drain().await;
    far.down.store(true, SeqCst);
    rig.evict("k", 0).await;
    rig.drain().await;
    recover(&rig, &far, 1).await;
    assert_eq!(stored(&far, "k").await.unwrap(), "v");
}

#[tokio::test]
async fn a_synced_delete_fails_if_a_tier_does() {
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![ram(1 << 20), far.spec("far", 1)], policy(Inclusive)).await;
    rig.put("k", "v").await;
    rig.drain().await;
    far.down.store(true, SeqCst);
    let deleted = rig.engine.delete(&key("k"), Change { sync: true, ..Change::default() }).await;
    assert!(matches!(deleted, Err(Error::NotStored(_))));
    recover(&rig, &far, 1).await;
    assert!(!far.has("k"));
}

#[tokio::test]
async fn a_range_of_an_object_whose_head_is_known_takes_one_call() {
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![far.spec("far", 1)], policy(Inclusive)).await;
    let body = terrace_tiers::testing::body(1, 5 << 20);
    rig.put("k", body.clone()).await;
    let want = Want::Range(ByteRange::Span { start: 2_000_000, end: 2_200_000 });
    let before = far.reads.calls.load(SeqCst);
    let found = rig.engine.get(&key("k"), Get { want, ..Get::default() }).await;
    let Ok(Lookup::Hit(hit)) = found else { panic!("it is a miss") };
    assert!(hit.body.into_bytes().await.unwrap() == want.slice(body));
    assert_eq!(far.reads.calls.load(SeqCst) - before, 1);
}
