//! Remote tiers that are slow, down or wrong.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use terrace_oracle::{Cascade, IdSet, Inclusive};
use terrace_tiers::blob::{BlobOptions, Blobs};
use terrace_tiers::testing::{head, key};
use terrace_tiers::{Layout, Medium, Provider};

use super::rig::{Gated, Rig, policy, ram, spec};
use crate::engine::{
    Change, Condition, Error, Get, Limits, Lookup, Policy, ProviderSpec, Put, ReadMode, Tags, Ttl,
    Unreachable,
};

fn over(far: &Arc<Gated>) -> Vec<ProviderSpec> {
    vec![ram(1 << 20), far.spec("far", 1)]
}

fn synced() -> Put {
    Put { change: Change { sync: true, ..Change::default() }, ..Put::default() }
}

#[tokio::test]
async fn a_queued_write_does_not_hold_the_buffer_that_it_arrived_in() {
    let far = Gated::new(Medium::Remote);
    let buffer = bytes::Bytes::from(vec![7; 8192]);
    let rig = Rig::new(over(&far), policy(Inclusive)).await;
    far.writes.shut();
    let put = Put { size: Some(10), ..Put::default() };
    rig.try_put("k", buffer.slice(..10), put).await.unwrap();
    far.writes.holds_a_call().await;
    assert!(buffer.is_unique());
}

#[tokio::test]
async fn a_remote_tier_is_written_behind_unless_the_client_asks_to_wait() {
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(over(&far), policy(Inclusive)).await;
    far.writes.shut();
    rig.put("behind", "v").await;
    assert_eq!(rig.engine.stats().tiers[1].journal_notes, 1);
    far.writes.open();
    rig.drain().await;
    assert!(far.has("behind") && rig.engine.stats().tiers[1].journal_notes == 0);
    rig.try_put("synced", "v", synced()).await.unwrap();
    assert!(far.has("synced"));
    far.down.store(true, SeqCst);
    assert!(matches!(rig.try_put("k", "v", synced()).await, Err(Error::NotStored(_))));
}

#[tokio::test]
async fn a_listing_leaves_out_a_deleted_key_whose_invalidation_is_confirmed_meanwhile() {
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(over(&far), policy(Inclusive)).await;
    rig.try_put("k", "v", synced()).await.unwrap();
    far.down.store(true, SeqCst);
    rig.delete("k").await;
    rig.drain().await;
    far.down.store(false, SeqCst);
    far.lists.shut();
    let confirm = async {
        far.lists.holds_a_call().await;
        assert!(far.has("k"));
        rig.drain().await;
        assert!(!far.has("k"));
        far.lists.open();
    };
    let (listing, ()) = tokio::join!(rig.engine.list(b"", None, 10, IdSet::ALL), confirm);
    assert!(listing.unwrap().objects.is_empty());
}

#[tokio::test]
async fn what_changed_during_an_outage_is_not_served_after_a_crash() {
    for (journal, lost_file) in [(1 << 20, None), (1 << 20, Some("journal-a")), (1, None)] {
        let far = Gated::new(Medium::Remote);
        let rig =
            Rig::limited(over(&far), policy(Inclusive), Limits { journal, ..Limits::default() })
                .await;
        for name in ["replaced", "deleted", "untouched"] {
            rig.put(name, "old").await;
        }
        rig.drain().await;
        far.down.store(true, SeqCst);
        rig.put("replaced", "new").await;
        rig.delete("deleted").await;
        rig.drain().await;
        lost_file.iter().for_each(|name| std::fs::remove_file(rig.dir.path().join(name)).unwrap());

        let rig = rig.crash(over(&far), policy(Inclusive)).await;
        far.down.store(false, SeqCst);
        rig.engine.core().volumes[1].probe().await;
        assert!(far.has("replaced") && far.has("deleted"));
        assert_eq!((rig.read("replaced").await, rig.read("deleted").await), (None, None));
        rig.drain().await;
        // A journal with no room has collapsed into distrust of everything older.
        let collapsed = journal == 1;
        assert_eq!(rig.read("untouched").await.is_none(), collapsed);
        assert_eq!(far.has("deleted"), collapsed);
    }
}

#[tokio::test]
async fn a_hung_tier_costs_its_deadline_until_the_breaker_opens_and_is_taken_back() {
    let far = Gated::new(Medium::Remote);
    let hasty = ProviderSpec { timeout: Some(Duration::from_millis(20)), ..far.spec("far", 1) };
    let strict = Policy { unreachable: Unreachable::Error, ..policy(Inclusive) };
    let rig = Rig::new(vec![ram(1 << 20), hasty], strict).await;
    rig.engine.0.background.lock().abort_all();
    rig.put("hot", "v").await;
    far.reads.shut();
    for _ in 0..10 {
        assert!(matches!(
            rig.engine.get(&key("cold"), Get::default()).await,
            Err(Error::Unreachable(_))
        ));
        assert_eq!(rig.tier_of("hot").await, "ram");
    }
    let stats = &rig.engine.stats().tiers[1];
    assert_eq!(
        (stats.up, stats.timeouts, stats.errors, far.reads.calls.load(SeqCst)),
        (false, 3, 7, 3)
    );
    far.reads.open();
    rig.engine.core().volumes[1].probe().await;
    assert_eq!(rig.read("cold").await, None);
}

#[tokio::test]
async fn a_write_moves_on_from_a_dead_tier_and_a_refused_one_loses_nothing() {
    let near = Gated::new(Medium::Remote);
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![near.spec("near", 2), far.spec("far", 1)], policy(Cascade)).await;
    near.down.store(true, SeqCst);
    rig.put("k", "old").await;
    far.down.store(true, SeqCst);
    assert!(matches!(rig.try_put("k", "new", Put::default()).await, Err(Error::NotStored(_))));
    far.down.store(false, SeqCst);
    rig.engine.core().volumes[1].probe().await;
    rig.drain().await;
    assert_eq!(rig.read("k").await.unwrap(), "old");
}

#[tokio::test]
async fn race_and_hedge_do_not_wait_for_a_stalled_tier() {
    for read in [ReadMode::Race, ReadMode::Hedge] {
        let near = Gated::new(Medium::Remote);
        let far = Gated::new(Medium::Remote);
        let rig = Rig::new(
            vec![near.spec("near", 2), far.spec("far", 1)],
            Policy { read, ..policy(Inclusive) },
        )
        .await;
        rig.try_put("k", "v", synced()).await.unwrap();
        near.reads.shut();
        assert_eq!(rig.tier_of("k").await, "far");
        assert_eq!(rig.engine.stats().tiers[0].timeouts, 0);
    }
}

#[tokio::test]
async fn wrong_bytes_from_a_store_are_counted_and_repaired() {
    let near = Gated::new(Medium::Remote);
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![near.spec("near", 2), far.spec("far", 1)], policy(Inclusive)).await;
    let stored = rig.try_put("k", "right", synced()).await.unwrap();
    near.store().unwrap().put_now(&key("k"), &stored, &"wrong".into()).unwrap().unwrap();
    assert_eq!(rig.read("k").await.unwrap(), "right");
    rig.drain().await;
    assert_eq!((rig.tier_of("k").await, rig.engine.stats().tiers[0].corrupt), ("near".into(), 1));
}

#[tokio::test]
async fn a_read_only_provider_is_read_last_and_never_changed() {
    let old = Gated::new(Medium::Remote);
    let read_only = ProviderSpec { read_only: true, ..old.spec("old", 99) };
    let rig = Rig::new(vec![ram(1 << 20), read_only], policy(Inclusive)).await;
    old.store()
        .unwrap()
        .put_now(&key("k"), &head(1, b"theirs"), &"theirs".into())
        .unwrap()
        .unwrap();
    rig.put("k", "ours").await;
    assert_eq!(rig.read("k").await.unwrap(), "ours");
    rig.delete("k").await;
    rig.drain().await;
    assert_eq!((rig.read("k").await.unwrap(), old.writes.calls.load(SeqCst)), ("theirs".into(), 0));
}

#[tokio::test]
async fn writes_go_on_and_the_queue_stays_bounded_while_a_tier_hangs() {
    let far = Gated::new(Medium::Remote);
    let limits = Limits { queue: 100_000, ..Limits::default() };
    let rig = Rig::limited(over(&far), policy(Inclusive), limits).await;
    rig.try_put("50", "old", synced()).await.unwrap();
    far.writes.shut();
    for n in 0..200 {
        rig.put(&n.to_string(), vec![0; 10_000]).await;
        assert!(rig.engine.stats().tiers[1].queue_bytes < limits.queue + 20_000);
    }
    // Its only copy goes while there is no room to keep its body.
    rig.evict("50", 0).await;
    far.writes.open();
    rig.drain().await;
    assert!(far.has("0") && !far.has("50"), "a dropped write must take the old version with it");
}

#[tokio::test]
async fn a_new_expiry_does_not_lift_another_programs_stale_copy_over_the_floor() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().to_owned();
    let mut options = BlobOptions::default();
    options.layout = Layout::Raw;
    let raw = spec("raw", 1, |context| Ok(Arc::new(Blobs::folder(path, options, context))));
    let limits = Limits { journal: 1, ..Limits::default() };
    let rig = Rig::limited(vec![ram(1 << 20), raw], policy(Cascade), limits).await;
    let written = rig.try_put("k", "new", Put::default()).await.unwrap();
    // As if the store had been down during that write.
    std::fs::write(dir.path().join("k"), "old").unwrap();
    rig.engine.core().volumes[1].log.invalidate(&key("k"), written.version);
    assert!(rig.engine.retime(&key("k"), Ttl::Never, Change::default()).await.unwrap());
    let stored = Get { scope: [1].into_iter().collect(), ..Get::default() };
    assert!(matches!(rig.engine.get(&key("k"), stored).await, Ok(Lookup::Miss(_))));
}

#[tokio::test]
async fn a_lack_of_descriptors_is_taken_neither_for_absence_nor_for_a_failed_tier() {
    let disk = Gated::new(Medium::Disk);
    let rig = Rig::new(vec![disk.spec("disk", 1)], policy(Inclusive)).await;
    rig.put("k", "v").await;
    disk.is_starved.store(true, SeqCst);
    for _ in 0..5 {
        let read = rig.engine.get(&key("k"), Get::default()).await;
        assert!(matches!(read, Err(Error::Unavailable(_))), "{read:?}");
    }
    let condition = Condition { if_none_match: Some(Tags::Any), ..Condition::default() };
    let create = Put { change: Change { condition, ..Change::default() }, ..Put::default() };
    assert!(matches!(rig.try_put("k", "other", create).await, Err(Error::Unavailable(_))));
    disk.is_starved.store(false, SeqCst);
    assert_eq!(rig.read("k").await.unwrap(), "v");
}
