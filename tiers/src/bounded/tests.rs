use std::path::Path;

use futures::future::join_all;

use super::*;
use crate::Clock;
use crate::blob::{BlobOptions, Blobs};
use crate::testing::{Bench, body, head, key, put, read};

fn folder(bench: &Bench, path: &Path) -> Arc<dyn Provider> {
    Arc::new(Blobs::folder(path.into(), BlobOptions::default(), bench.context()))
}

fn open(bench: &Bench, bounds: Bounds) -> (Bounded, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    (Bounded::new(folder(bench, dir.path()), bounds, bench.context()), dir)
}

fn items(most: u64) -> Bounds {
    Bounds { max_items: Some(most), ..Bounds::default() }
}

async fn held(store: &dyn Provider) -> Vec<String> {
    let listed = store.list(b"", None, 100).await.unwrap().objects;
    listed.iter().map(|listed| listed.key.to_string()).collect()
}

crate::provider_contract!(async |bench: &Bench| open(bench, items(1000)));

#[tokio::test]
async fn the_oldest_write_makes_room_and_is_demoted() {
    let bench = Bench::default();
    let (store, _dir) = open(&bench, Bounds { capacity: Some(3500), ..Bounds::default() });
    for (n, name) in (1..).zip(["a", "b", "c", "a", "d"]) {
        put(&store, &key(name), n, &body(n, 1000)).await;
    }
    assert_eq!(held(&store).await, ["a", "c", "d"]);
    assert_eq!(bench.sink.demoted(), [(key("b"), head(2, &body(2, 1000)), body(2, 1000))]);
    assert_eq!((store.usage().objects, store.usage().evictions), (Some(3), 1));
}

#[tokio::test]
async fn concurrent_writes_keep_to_the_budget() {
    let (store, _dir) = open(&Bench::default(), items(2));
    let store = &store;
    join_all((0..20).map(|n| async move { put(store, &key(n.to_string()), n, &body(n, 9)).await }))
        .await;
    assert_eq!(held(store).await.len(), 2);
}

#[test]
fn a_write_that_lands_during_a_scan_stays_counted() {
    let mut index = Index::default();
    let name = key("k");
    index.add_newest(&name, Entry { writing: true, ..Entry::new(&name, &head(1, b"v")) });
    let began = index.first_unfinished();
    index.set(&name, index.get(&name).map(|entry| Entry { writing: false, ..entry }));
    index.reconcile(HashMap::new(), began, crate::Timestamp(0));
    assert_eq!(index.objects(), 1);
}

#[tokio::test]
async fn a_store_that_never_evicts_refuses_until_something_expires() {
    let bench = Bench::default();
    let (store, _dir) = open(&bench, Bounds { refuse_when_full: true, ..items(1) });
    let brief = Head { expires_at: Some(bench.clock.now().after(TICK)), ..head(1, b"v") };
    let lasting = head(2, b"v");
    let payload = Payload::Bytes("v".into());
    store.put(&key("a"), &brief, &payload, Durability::Process).await.unwrap();
    let refused = store.put(&key("b"), &lasting, &payload, Durability::Process).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Full);
    bench.clock.advance(TICK);
    store.put(&key("b"), &lasting, &payload, Durability::Process).await.unwrap();
    assert_eq!(read(&store, &key("b")).await.unwrap(), "v");
    assert_eq!((bench.sink.demoted().len(), store.usage().objects), (0, Some(1)));
}

#[tokio::test]
async fn what_was_there_at_start_up_is_counted_oldest_first() {
    let bench = Bench::default();
    let dir = tempfile::tempdir().unwrap();
    let unbounded = folder(&bench, dir.path());
    for (n, name) in (1..).zip(["c", "a", "d", "b"]) {
        put(&*unbounded, &key(name), n, &body(n, 9)).await;
    }
    let store = Bounded::new(unbounded, items(2), bench.context());
    store.inner.scan().await.unwrap();
    while store.inner.trim().await.unwrap() {}
    assert_eq!(held(&store).await, ["b", "d"]);
}

#[tokio::test]
async fn what_another_process_has_renewed_outlives_its_old_expiry() {
    let bench = Bench::default();
    let (store, dir) = open(&bench, items(2));
    let brief = Head { expires_at: Some(bench.clock.now().after(TICK)), ..head(1, b"v") };
    store.put(&key("k"), &brief, &Payload::Bytes("v".into()), Durability::Process).await.unwrap();
    put(&*folder(&bench, dir.path()), &key("k"), 2, &"renewed".into()).await;
    bench.clock.advance(TICK);
    while store.inner.trim().await.unwrap() {}
    assert_eq!(read(&store, &key("k")).await.unwrap(), "renewed");
}

#[tokio::test]
async fn a_smaller_budget_takes_effect_while_it_runs() {
    let (store, _dir) = open(&Bench::default(), items(3));
    for (n, name) in (1..).zip(["a", "b", "c"]) {
        put(&store, &key(name), n, &body(n, 9)).await;
    }
    assert!(store.resize(Resize { max_items: Some(1), ..Resize::default() }).await.unwrap());
    while store.inner.trim().await.unwrap() {}
    assert_eq!(held(&store).await, ["c"]);
}
