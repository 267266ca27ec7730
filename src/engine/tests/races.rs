//! Copies, racing with changes.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use futures::{FutureExt, poll};
use terrace_oracle::{Cascade, Inclusive};
use terrace_tiers::eviction::Algorithm;
use terrace_tiers::memory::{Memory, MemoryOptions};
use terrace_tiers::testing::{body, key};
use terrace_tiers::{Clock, Medium, Timestamp};

use super::rig::{Gated, Rig, policy, ram, spec, ttl};
use crate::engine::{Change, Condition, Limits, ProviderSpec, Put, Tags, Ttl};

/// `k` is in the slow tier alone.
async fn cold(put: Put) -> (Rig, Arc<Gated>) {
    let slow = Gated::new(Medium::Disk);
    let rig = Rig::new(vec![ram(1 << 20), slow.spec("slow", 1)], policy(Inclusive)).await;
    rig.try_put("k", "old", put).await.unwrap();
    rig.evict("k", 0).await;
    (rig, slow)
}

#[tokio::test]
async fn a_slow_promotion_never_brings_back_a_deleted_or_replaced_object() {
    for replacement in [None, Some("new")] {
        let (rig, slow) = cold(Put::default()).await;
        slow.reads.shut();
        let change = async {
            slow.reads.holds_a_call().await;
            match replacement {
                Some(body) => rig.put("k", body).await,
                None => rig.delete("k").await,
            }
            slow.reads.open();
        };
        assert_eq!(tokio::join!(rig.read("k"), change).0.unwrap(), "old");
        rig.drain().await;
        assert_eq!(rig.read("k").await, replacement.map(Into::into));
        assert_eq!(rig.engine.stats().copies[0].superseded, 1);
    }
}

#[tokio::test]
async fn a_read_after_a_write_does_not_join_a_read_from_before_it() {
    let (rig, slow) = cold(Put::default()).await;
    slow.reads.shut();
    let later = async {
        slow.reads.holds_a_call().await;
        rig.delete("k").await;
        let mut read = pin!(rig.read("k"));
        assert!(poll!(&mut read).is_pending());
        slow.reads.open();
        read.await
    };
    assert_eq!(tokio::join!(rig.read("k"), later), (Some("old".into()), None));
}

#[tokio::test]
async fn concurrent_misses_share_one_read_that_outlives_its_client() {
    let (rig, slow) = cold(Put::default()).await;
    let before = slow.reads.calls.load(SeqCst);
    slow.reads.shut();
    assert!(rig.read("k").now_or_never().is_none());
    slow.reads.holds_a_call().await;
    let mut readers: Vec<_> = (0..100).map(|_| Box::pin(rig.read("k"))).collect();
    for reader in &mut readers {
        assert!(poll!(tokio::task::unconstrained(reader)).is_pending());
    }
    slow.reads.open();
    assert!(join_all(readers).await.iter().all(|body| body.as_deref() == Some(b"old")));
    assert_eq!(slow.reads.calls.load(SeqCst), before + 1);
    assert_eq!(rig.tier_of("k").await, "ram");
}

#[tokio::test]
async fn a_copy_does_not_delay_the_client() {
    let upper = Gated::new(Medium::Disk);
    let lower = Gated::new(Medium::Disk);
    let rig =
        Rig::new(vec![upper.spec("upper", 2), lower.spec("lower", 1)], policy(Inclusive)).await;
    rig.put("k", "v").await;
    rig.evict("k", 0).await;
    upper.writes.shut();
    assert_eq!(rig.tier_of("k").await, "lower");
    upper.writes.holds_a_call().await;
    upper.writes.open();
    rig.drain().await;
    assert!(upper.has("k"));
}

#[tokio::test]
async fn a_queued_demotion_is_readable_and_does_not_outlive_a_delete() {
    let slow = Gated::new(Medium::Disk);
    let one_at_a_time = ProviderSpec { max_concurrency: Some(2), ..slow.spec("slow", 1) };
    let mut oldest_first = MemoryOptions::new(1 << 20);
    oldest_first.eviction = Algorithm::Lru;
    let ram = spec("ram", 9, |context| Ok(Arc::new(Memory::new(oldest_first, context))));
    let rig = Rig::new(vec![ram, one_at_a_time], policy(Cascade)).await;
    slow.writes.shut();
    for name in ["ahead", "deleted", "retimed"] {
        rig.try_put(name, "v", ttl(10)).await.unwrap();
    }
    // Eviction by the operator waits for the key's own copy, so these are evicted for space.
    for n in 0..20 {
        rig.try_put(&n.to_string(), body(n, 100_000), Put { volatile: true, ..Put::default() })
            .await
            .unwrap();
    }
    slow.writes.holds_a_call().await;
    assert_eq!(rig.engine.core().volumes[0].provider.presence(&key("deleted")), Some(false));
    assert_eq!(rig.read("deleted").await.unwrap(), "v");
    rig.delete("deleted").await;
    assert!(rig.engine.retime(&key("retimed"), Ttl::Never, Change::default()).await.unwrap());
    slow.writes.open();
    rig.drain().await;
    assert!(slow.has("ahead") && !slow.has("deleted") && !slow.has("0"));
    rig.advance(11);
    assert_eq!((rig.read("ahead").await, rig.read("retimed").await), (None, Some("v".into())));
}

#[tokio::test]
async fn writers_wait_while_the_demotion_queue_is_full() {
    let slow = Gated::new(Medium::Disk);
    let limits = Limits { queue: 1, ..Limits::default() };
    let rig = Rig::limited(vec![ram(8000), slow.spec("slow", 1)], policy(Cascade), limits).await;
    slow.writes.shut();
    let mut written = 0;
    while rig.engine.stats().tiers[1].queue_bytes == 0 {
        rig.put(&written.to_string(), body(written, 1000)).await;
        written += 1;
    }
    let mut waiting = pin!(rig.put("last", "v"));
    assert!(poll!(&mut waiting).is_pending());
    slow.writes.open();
    waiting.await;
    for n in 0..written {
        assert_eq!(rig.read(&n.to_string()).await, Some(body(n, 1000)));
    }
}

#[tokio::test]
async fn a_write_whose_client_leaves_is_still_finished_everywhere() {
    let (rig, slow) = cold(Put::default()).await;
    assert_eq!(rig.tier_of("k").await, "slow");
    slow.writes.shut();
    assert!(rig.put("k", "new").now_or_never().is_none());
    slow.writes.open();
    rig.drain().await;
    assert_eq!(rig.read("k").await.unwrap(), "new");
}

#[tokio::test]
async fn one_of_many_concurrent_creations_wins() {
    let (rig, _slow) = cold(Put::default()).await;
    let condition = Condition { if_none_match: Some(Tags::Any), ..Condition::default() };
    let put = Put { change: Change { condition, ..Change::default() }, ..Put::default() };
    let results = join_all((0..20).map(|n| rig.try_put("new", body(n, 8), put.clone()))).await;
    let winners: Vec<_> =
        (0..).zip(results).filter_map(|(n, result)| result.ok().map(|_| n)).collect();
    assert_eq!(winners.len(), 1);
    assert_eq!(rig.read("new").await, Some(body(winners[0], 8)));
}

#[tokio::test]
async fn no_copy_extends_expiry_and_a_clock_jump_revives_nothing() {
    let (rig, _slow) = cold(ttl(100)).await;
    let start = rig.wall.now();
    rig.advance(60);
    assert_eq!((rig.tier_of("k").await, rig.tier_of("k").await), ("slow".into(), "ram".into()));
    rig.advance(60);
    assert_eq!(rig.read("k").await, None);
    rig.wall.set(Timestamp(start.0 - 1));
    rig.advance(0);
    assert_eq!(rig.read("k").await, None);
}

#[tokio::test]
async fn max_ttl_shortens_only_its_own_copy() {
    let brief = ProviderSpec { max_ttl: Some(Duration::from_secs(10)), ..ram(1 << 20) };
    let rig =
        Rig::new(vec![brief, Gated::new(Medium::Disk).spec("slow", 1)], policy(Cascade)).await;
    rig.try_put("k", "v", ttl(100)).await.unwrap();
    rig.evict("k", 0).await;
    rig.drain().await;
    assert_eq!((rig.tier_of("k").await, rig.tier_of("k").await), ("slow".into(), "ram".into()));
    rig.advance(50);
    assert_eq!(rig.tier_of("k").await, "slow");
}

#[tokio::test]
async fn a_providers_default_ttl_runs_from_the_write_and_spares_objects_with_an_expiry() {
    let brief = ProviderSpec { default_ttl: Some(Duration::from_secs(10)), ..ram(1 << 20) };
    let rig =
        Rig::new(vec![brief, Gated::new(Medium::Disk).spec("slow", 1)], policy(Inclusive)).await;
    rig.put("default", "v").await;
    rig.try_put("own", "v", ttl(100)).await.unwrap();
    rig.advance(50);
    assert_eq!(
        (rig.tier_of("default").await, rig.tier_of("default").await),
        ("slow".into(), "slow".into())
    );
    assert_eq!(rig.tier_of("own").await, "ram");
}

/// An export that asked the journal only after its read would find the invalidation confirmed.
#[tokio::test]
async fn a_handover_exports_no_copy_whose_invalidation_is_confirmed_while_it_reads() {
    let store = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![ram(1 << 20), store.spec("store", 1)], policy(Inclusive)).await;
    rig.put("k", "old").await;
    rig.drain().await;
    store.down.store(true, SeqCst);
    rig.delete("k").await;
    rig.drain().await;
    let own = rig.engine.volumes(|_| true);
    let name = key("k");
    assert!(store.has("k") && !rig.engine.is_flushed(&name, own));

    store.down.store(false, SeqCst);
    store.reads.shut();
    let confirm = async {
        while !rig.engine.is_flushed(&name, own) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        store.reads.open();
    };
    let (exported, ()) =
        tokio::join!(rig.engine.export(&name, terrace_tiers::Want::Whole, own), confirm);
    assert!(exported.unwrap().is_none());
}
