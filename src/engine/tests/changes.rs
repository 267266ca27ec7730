//! Providers that are added, removed, renamed or left behind, and tiers of several volumes.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::{FutureExt, poll};
use terrace_oracle::{Cascade, IdSet, Inclusive};
use terrace_tiers::testing::{head, key};
use terrace_tiers::{Medium, Provider};

use super::rig::{Gated, Rig, policy, ram};
use crate::engine::{Change, Limits, ProviderSpec, Put};

const MIB: u64 = 1 << 20;

fn synced() -> Put {
    Put { change: Change { sync: true, ..Change::default() }, ..Put::default() }
}

fn names() -> impl Iterator<Item = String> {
    (0..40).map(|number| format!("k{number}"))
}

async fn put_all(rig: &Rig, body: &'static str) {
    for name in names() {
        rig.try_put(&name, body, synced()).await.unwrap();
    }
}

async fn assert_all_read(rig: &Rig, body: &str) {
    for name in names() {
        assert_eq!(rig.read(&name).await.as_deref(), Some(body.as_bytes()), "{name}");
    }
}

fn lasting(seconds: u64, spec: ProviderSpec) -> ProviderSpec {
    ProviderSpec { max_ttl: Some(Duration::from_secs(seconds)), ..spec }
}

#[tokio::test]
async fn a_read_only_volume_is_read_after_its_writable_sibling() {
    let old = Gated::new(Medium::Disk);
    let new = Gated::new(Medium::Disk);
    let rig = Rig::new(vec![old.spec("old", 1)], policy(Inclusive)).await;
    put_all(&rig, "v1").await;
    let both = vec![ProviderSpec { read_only: true, ..old.spec("old", 1) }, new.spec("new", 1)];
    let rig = rig.crash(both, policy(Inclusive)).await;
    assert_all_read(&rig, "v1").await;
    put_all(&rig, "v2").await;
    assert_all_read(&rig, "v2").await;
    assert!(names().all(|name| new.has(&name)));
}

#[tokio::test]
async fn keys_are_found_once_after_a_volume_is_added() {
    let a = Gated::new(Medium::Remote);
    let b = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![a.spec("a", 1)], policy(Inclusive)).await;
    put_all(&rig, "v").await;
    rig.reload(vec![b.spec("b", 1), a.spec("a", 1)], policy(Inclusive)).await;
    assert_all_read(&rig, "v").await;
    rig.drain().await;
    assert!(!names().any(|name| b.has(&name)), "a tier needs no second copy");
    let tier = &rig.engine.stats().tiers[0];
    assert_eq!((tier.hits, tier.misses), (40, 0));
}

#[tokio::test]
async fn a_sibling_takes_the_writes_of_a_failed_volume() {
    for medium in [Medium::Disk, Medium::Remote] {
        let a = Gated::new(medium);
        let b = Gated::new(medium);
        let providers = vec![ram(MIB), a.spec("a", 1), b.spec("b", 1)];
        let rig = Rig::new(providers, policy(Inclusive)).await;
        put_all(&rig, "v1").await;
        a.fails_late.store(true, SeqCst);
        put_all(&rig, "v2").await;
        for name in names() {
            assert_eq!(rig.read_in("b", &name).await.unwrap(), "v2");
        }
    }
}

#[tokio::test]
async fn a_renamed_store_keeps_its_invalidations() {
    let far = Gated::new(Medium::Remote);
    let other = Gated::new(Medium::Remote);
    let providers = vec![ram(MIB), far.spec("far", 1), other.spec("other", 2)];
    let rig = Rig::new(providers, policy(Inclusive)).await;
    put_all(&rig, "v").await;
    far.down.store(true, SeqCst);
    rig.delete("k0").await;
    rig.drain().await;
    let swapped = vec![ram(MIB), far.spec("other", 1), other.spec("far", 2)];
    let rig = rig.crash(swapped, policy(Inclusive)).await;
    far.down.store(false, SeqCst);
    rig.engine.core().volumes[1].probe().await;
    assert_eq!(rig.read("k0").await, None);
    assert!(rig.read_in("other", "k1").await.is_some());
}

#[tokio::test]
async fn a_store_that_missed_a_run_is_hidden_takes_old_objects_and_can_be_trusted() {
    let near = Gated::new(Medium::Disk);
    let far = Gated::new(Medium::Remote);
    let both = || vec![near.spec("near", 2), far.spec("far", 1)];
    let rig = Rig::new(both(), policy(Cascade)).await;
    rig.engine.set_policy(policy(Inclusive));
    put_all(&rig, "v1").await;
    rig.reload(vec![near.spec("near", 2)], policy(Cascade)).await;
    rig.put("k0", "v2").await;
    rig.reload(both(), policy(Cascade)).await;
    assert_eq!((rig.read_in("far", "k0").await, rig.read_in("far", "k1").await), (None, None));

    rig.evict("k1", 0).await;
    rig.drain().await;
    let rig = rig.crash(both(), policy(Cascade)).await;
    assert_eq!(rig.read_in("far", "k1").await.unwrap(), "v1");
    let listing = rig.engine.list(b"", None, 100, [1].into_iter().collect()).await.unwrap();
    assert_eq!((listing.objects.len(), rig.read_in("far", "k2").await), (1, None));

    rig.engine.trust(1).await.unwrap();
    let rig = rig.crash(both(), policy(Cascade)).await;
    assert_eq!(rig.read_in("far", "k2").await.unwrap(), "v1");
}

#[tokio::test]
async fn a_store_that_answers_slows_its_writers_and_is_never_distrusted() {
    let far = Gated::new(Medium::Remote);
    let limits = Limits { journal: 1000, ..Limits::default() };
    let rig = Rig::limited(vec![ram(MIB), far.spec("far", 1)], policy(Inclusive), limits).await;
    rig.try_put("kept", "v", synced()).await.unwrap();
    far.writes.shut();
    let mut written = 0;
    while !rig.engine.core().volumes[1].log.is_crowded() {
        assert!(written < 10, "the journal has no room for this many");
        rig.put(&format!("k{written}"), "v").await;
        written += 1;
    }
    let mut waiting = std::pin::pin!(rig.put("last", "v"));
    assert!(poll!(&mut waiting).is_pending());
    far.writes.open();
    waiting.await;
    assert!(far.has("last") && rig.read_in("far", "kept").await.is_some());
}

#[tokio::test]
async fn after_an_overflow_a_store_takes_older_objects_again() {
    let far = Gated::new(Medium::Remote);
    let limits = Limits { journal: 1000, ..Limits::default() };
    let rig = Rig::limited(vec![ram(MIB), far.spec("far", 1)], policy(Inclusive), limits).await;
    rig.try_put("old", "v", synced()).await.unwrap();
    put_all(&rig, "v").await;
    far.down.store(true, SeqCst);
    for name in names() {
        rig.delete(&name).await;
    }
    far.down.store(false, SeqCst);
    rig.engine.core().volumes[1].probe().await;
    rig.drain().await;
    assert_eq!(rig.read_in("far", "old").await, None);
    rig.engine.set_policy(policy(Cascade));
    rig.evict("old", 0).await;
    rig.drain().await;
    assert_eq!(rig.read_in("far", "old").await.unwrap(), "v");
    for name in names() {
        assert_eq!(rig.read(&name).await, None);
    }
}

#[tokio::test]
async fn local_tiers_keep_a_shared_stores_object_for_the_longest_max_ttl_and_no_longer() {
    let far = Gated::new(Medium::Remote);
    let disk = Gated::new(Medium::Disk);
    let providers =
        vec![lasting(200, ram(MIB)), lasting(300, disk.spec("disk", 2)), far.spec("far", 1)];
    let rig = Rig::new(providers, policy(Cascade)).await;
    let share = |version, body: &'static str| {
        let head = head(version, body.as_bytes());
        far.store().unwrap().put_now(&key("k"), &head, &body.into()).unwrap().unwrap();
    };
    share(1, "v1");
    assert_eq!(rig.tier_of("k").await, "far");
    share(2, "v2");
    for (seconds, expected) in [(120, "v1"), (120, "v1"), (70, "v2")] {
        rig.drain().await;
        rig.evict("k", 0).await;
        rig.drain().await;
        rig.advance(seconds);
        assert_eq!(rig.read("k").await.unwrap(), expected);
    }
}

#[tokio::test]
async fn removed_memory_is_read_and_changed_until_it_has_been_emptied() {
    let disk = Gated::new(Medium::Disk);
    let rig = Rig::new(vec![ram(MIB), disk.spec("disk", 1)], policy(Cascade)).await;
    put_all(&rig, "v").await;
    rig.put("deleted", "v").await;
    disk.reads.shut();
    rig.reload(vec![disk.spec("disk", 1)], policy(Cascade)).await;
    assert_eq!(rig.read("k0").now_or_never().flatten().unwrap(), "v");
    rig.delete("deleted").await;
    disk.reads.open();
    while !rig.engine.core().volumes.leaving.is_empty() {
        tokio::task::yield_now().await;
    }
    assert_all_read(&rig, "v").await;
    assert_eq!(rig.read("deleted").await, None);
}

#[tokio::test]
async fn what_removed_memory_evicts_before_it_is_empty_is_kept() {
    let disk = Gated::new(Medium::Disk);
    let rig = Rig::new(vec![ram(MIB), disk.spec("disk", 1)], policy(Cascade)).await;
    put_all(&rig, "v").await;
    disk.reads.shut();
    rig.reload(vec![disk.spec("disk", 1)], policy(Cascade)).await;
    disk.reads.holds_a_call().await;
    for name in names() {
        rig.evict(&name, 0).await;
    }
    disk.reads.open();
    rig.drain().await;
    assert_all_read(&rig, "v").await;
}

#[tokio::test]
async fn a_read_from_before_a_reload_finds_what_was_written_after_it() {
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![far.spec("far", 1)], policy(Cascade)).await;
    far.reads.shut();
    let change = async {
        far.reads.holds_a_call().await;
        rig.reload(vec![ram(MIB), far.spec("far", 1)], policy(Cascade)).await;
        rig.put("k", "v").await;
        far.reads.open();
    };
    assert_eq!(tokio::join!(rig.read("k"), change).0.unwrap(), "v");
}

#[tokio::test]
async fn a_read_from_before_a_reload_gets_nothing_from_a_removed_store() {
    let near = Gated::new(Medium::Remote);
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![near.spec("near", 2), far.spec("far", 1)], policy(Inclusive)).await;
    rig.try_put("k", "old", synced()).await.unwrap();
    let before = rig.engine.core();
    rig.reload(vec![far.spec("far", 1)], policy(Inclusive)).await;
    rig.put("k", "new").await;
    let stale = before.volumes[0].get_trusted(&key("k"), terrace_tiers::Want::Whole).await;
    assert!(near.has("k") && stale.unwrap().is_none());
}

#[tokio::test]
async fn a_read_of_a_copy_is_not_trusted_because_its_removal_was_confirmed_meanwhile() {
    let far = Gated::new(Medium::Remote);
    let rig = Rig::new(vec![far.spec("far", 1)], policy(Inclusive)).await;
    rig.engine.0.background.lock().abort_all();
    let stored = rig.try_put("k", "old", synced()).await.unwrap();
    let log = Arc::clone(&rig.engine.core().volumes[0].log);
    log.invalidate(&key("k"), stored.version.successor());
    far.reads.shut();
    let name = key("k");
    let export = rig.engine.export(&name, terrace_tiers::Want::Whole, IdSet::ALL);
    // This runs only if the handover reads the stale copy.
    let confirm = async {
        far.reads.holds_a_call().await;
        log.confirm(&name, stored.version.successor());
        far.reads.open();
        std::future::pending::<()>().await;
    };
    tokio::select! {
        exported = export => assert!(exported.unwrap().is_none()),
        () = confirm => unreachable!(),
    }
}

#[tokio::test]
async fn a_stuck_remote_queue_holds_up_neither_the_saving_of_memory_nor_the_stop() {
    let (rig, _) = stuck().await;
    rig.engine.close_within(Duration::from_millis(10)).await;

    let (rig, disk) = stuck().await;
    let saved = async {
        while !names().all(|name| disk.has(&name)) {
            tokio::task::yield_now().await;
        }
    };
    tokio::select! { () = saved => {} () = rig.engine.close() => panic!("the stop gave up first"), }
}

/// Memory alone holds every key, and the remote tier hangs with its queue full.
async fn stuck() -> (Rig, Arc<Gated>) {
    let disk = Gated::new(Medium::Disk);
    let far = Gated::new(Medium::Remote);
    let patient = ProviderSpec { timeout: Some(Duration::from_secs(3600)), ..far.spec("far", 1) };
    let providers = vec![ram(MIB), disk.spec("disk", 2), patient];
    let limits = Limits { queue: 10_000, ..Limits::default() };
    let rig = Rig::limited(providers, policy(Inclusive), limits).await;
    far.writes.shut();
    for name in names() {
        rig.put(&format!("queued-{name}"), "v").await;
    }
    rig.engine.set_policy(policy(Cascade));
    for name in names() {
        rig.put(&name, "v").await;
    }
    (rig, disk)
}
