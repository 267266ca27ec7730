//! Purges, racing with reads, copies and outages.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::poll;
use terrace_oracle::{IdSet, Inclusive};
use terrace_tiers::Medium;
use terrace_tiers::testing::key;

use super::rig::{Gated, Rig, policy, ram};
use crate::engine::{Change, Error, ProviderSpec, PurgeReach, Ttl};

impl Rig {
    async fn purge(&self, prefix: &str) {
        self.engine.purge(prefix.into(), Default::default(), false).await.unwrap();
    }

    fn is_purging(&self) -> bool {
        self.dir.path().join("purges").exists()
    }

    async fn forgets_its_purges(&self) {
        let forgotten = async {
            while self.is_purging() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(120), forgotten).await.unwrap();
    }
}

async fn over(medium: Medium) -> (Rig, Arc<Gated>) {
    let lower = Gated::new(medium);
    (Rig::new(vec![ram(1 << 20), lower.spec("lower", 1)], policy(Inclusive)).await, lower)
}

#[tokio::test]
async fn the_reply_waits_for_no_store_and_a_crash_undoes_nothing() {
    let (rig, far) = over(Medium::Remote).await;
    for name in ["p/old", "p/again", "q"] {
        rig.put(name, "old").await;
    }
    rig.drain().await;
    far.lists.shut();
    rig.purge("p/").await;
    rig.put("p/again", "new").await;
    assert!(!rig.engine.retime(&key("p/old"), Ttl::Never, Change::default()).await.unwrap());
    rig.drain().await;

    let rig = rig.crash(vec![ram(1 << 20), far.spec("lower", 1)], policy(Inclusive)).await;
    assert!(far.has("p/old") && rig.read("p/old").await.is_none());
    far.lists.open();
    // The crash may have come before the journal had the confirmation of the last write.
    rig.drain().await;
    let listed = rig.engine.list(b"p/", None, 10, IdSet::ALL).await.unwrap().objects;
    assert_eq!(listed.into_iter().map(|it| it.key).collect::<Vec<_>>(), [key("p/again")]);
    rig.forgets_its_purges().await;
    assert!(!far.has("p/old"));
    assert_eq!([rig.read("p/again").await.unwrap(), rig.read("q").await.unwrap()], ["new", "old"]);
}

#[tokio::test]
async fn a_read_from_before_is_not_joined_and_its_copy_is_refused() {
    let (rig, slow) = over(Medium::Disk).await;
    rig.put("k", "old").await;
    rig.evict("k", 0).await;
    slow.reads.shut();
    let later = async {
        slow.reads.holds_a_call().await;
        rig.purge("k").await;
        let mut read = pin!(rig.read("k"));
        assert!(poll!(&mut read).is_pending());
        slow.reads.open();
        read.await
    };
    assert_eq!(tokio::join!(rig.read("k"), later), (Some("old".into()), None));
    rig.drain().await;
    assert_eq!(rig.engine.stats().copies[0].superseded, 1);
    rig.forgets_its_purges().await;
    assert_eq!(rig.read("k").await, None);
}

#[tokio::test]
async fn a_write_behind_that_is_under_way_is_swept_after_it_lands() {
    let (rig, far) = over(Medium::Remote).await;
    far.writes.shut();
    rig.put("k", "old").await;
    far.writes.holds_a_call().await;
    rig.purge("k").await;
    assert_eq!(rig.read("k").await, None);
    // Long enough for a sweep that did not wait to have found the store empty.
    tokio::time::sleep(Duration::from_millis(1500)).await;
    assert!(rig.is_purging());
    far.writes.open();
    rig.forgets_its_purges().await;
    rig.drain().await;
    assert!(!far.has("k") && rig.read("k").await.is_none());
}

#[tokio::test]
async fn a_source_keeps_its_objects_and_still_gets_its_queued_writes() {
    let source = Gated::new(Medium::Remote);
    let spec = ProviderSpec {
        purge_reach: PurgeReach::Nothing,
        max_concurrency: Some(2),
        ..source.spec("source", 1)
    };
    let rig = Rig::new(vec![ram(1 << 20), spec], policy(Inclusive)).await;
    source.writes.shut();
    rig.put("p/landing", "v").await;
    source.writes.holds_a_call().await;
    rig.put("p/queued", "v").await;
    rig.purge("p/").await;
    source.writes.open();
    rig.drain().await;
    rig.forgets_its_purges().await;
    assert_eq!([rig.tier_of("p/landing").await, rig.tier_of("p/queued").await], ["source"; 2]);
}

#[tokio::test]
async fn the_number_pending_is_bounded_and_a_wider_purge_replaces_them() {
    let (rig, far) = over(Medium::Remote).await;
    far.down.store(true, SeqCst);
    futures::future::join_all((0..1000).map(async |n| rig.purge(&format!("p/{n}/")).await)).await;
    let refused = rig.engine.purge("q/".into(), Default::default(), false).await;
    assert!(matches!(refused, Err(Error::Unavailable(cause)) if cause.contains("1000 purges")));
    rig.purge("p/7/").await;
    rig.purge("p/").await;
    rig.purge("q/").await;
}
