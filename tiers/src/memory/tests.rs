use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::testing::{Bench, body, head, key, put, read};
use crate::{Clock, Demotion, ErrorKind, EvictionSink, Version};

fn memory(bench: &Bench, capacity: u64, eviction: Algorithm) -> Memory {
    Memory::new(MemoryOptions { eviction, ..MemoryOptions::new(capacity) }, bench.context())
}

macro_rules! contract {
    ($($name:ident: $capacity:expr, $algorithm:ident;)*) => {$(
        mod $name {
            use super::*;
            crate::provider_contract!(async |bench: &Bench| (memory(bench, $capacity, Algorithm::$algorithm), ()));
        }
    )*};
}

contract! {
    sharded: 1 << 30, Auto;
    lru: 64 << 20, Lru;
    arc: 64 << 20, Arc;
    sieve: 64 << 20, Sieve;
    none: 64 << 20, None;
}

#[tokio::test]
async fn the_budget_holds_and_every_object_is_either_kept_or_signalled() {
    for algorithm in [Algorithm::Lru, Algorithm::Arc, Algorithm::S3Fifo, Algorithm::Sieve] {
        let bench = Bench::default();
        let mut rng = SmallRng::seed_from_u64(1);
        let memory = memory(&bench, 20_000, algorithm);
        let sizes: Vec<usize> = (0..300).map(|_| rng.random_range(0..2000)).collect();
        for (n, &size) in sizes.iter().enumerate() {
            put(&memory, &key(n.to_string()), n as u64, &body(n as u64, size)).await;
            read(&memory, &key(rng.random_range(0..=n).to_string())).await;
            assert!(memory.usage().bytes.unwrap() <= 20_000);
        }
        let demoted = bench.sink.demoted();
        assert_eq!(memory.usage().evictions, demoted.len() as u64);
        for (n, &size) in sizes.iter().enumerate() {
            let name = key(n.to_string());
            let signalled =
                demoted.iter().filter(|(key, ..)| *key == name).map(|(.., body)| body.clone());
            let copies: Vec<_> = signalled.chain(read(&memory, &name).await).collect();
            assert_eq!(copies, [body(n as u64, size)], "{algorithm:?}");
        }
    }
}

#[tokio::test]
async fn a_large_put_evicts_in_batches_and_keeps_its_room_until_it_is_cancelled() {
    let bench = Bench::default();
    let large = body(1, 900_000);
    let memory = memory(&bench, 1 << 20, Algorithm::Lru);
    let small = async |n: u64| put(&memory, &key(n.to_string()), n, &body(n, 1)).await;
    let name = key("large");
    let evictions = || memory.usage().evictions;
    let mut count = 0;
    for is_cancelled in [true, false] {
        let full = evictions();
        while evictions() == full {
            count += 1;
            small(count).await;
        }
        let before = evictions();
        let mut putting = Box::pin(put(&memory, &name, 1, &large));
        while evictions() == before {
            tokio::task::yield_now().await;
            assert!(futures::poll!(&mut putting).is_pending());
        }
        assert_eq!(evictions() - before, room::BATCH as u64);
        let left = memory.usage().bytes.unwrap();
        for _ in 0..10 {
            count += 1;
            small(count).await;
        }
        assert!(memory.usage().bytes.unwrap() <= left);
        if !is_cancelled {
            putting.await;
        }
    }
    assert!(read(&memory, &name).await == Some(large));
}

#[tokio::test]
async fn max_items_holds() {
    let options = MemoryOptions { max_items: Some(3), ..MemoryOptions::new(1 << 30) };
    let memory = Memory::new(options, Bench::default().context());
    for n in 0..10 {
        put(&memory, &key(n.to_string()), n, &body(n, 1)).await;
    }
    assert_eq!(memory.usage().objects, Some(3));
}

#[tokio::test]
async fn a_full_store_keeps_the_old_version_and_reuses_expired_space() {
    let bench = Bench::default();
    let memory = memory(&bench, 3000, Algorithm::None);
    let mut brief = head(1, &body(1, 1500));
    brief.expires_at = Some(bench.clock.now().after(Duration::from_secs(1)));
    memory.put_now(&key("brief"), &brief, &body(1, 1500)).unwrap().unwrap();
    put(&memory, &key("k"), 2, &body(2, 10)).await;
    let grow = || memory.put_now(&key("k"), &head(3, &body(3, 2000)), &body(3, 2000)).unwrap();
    assert_eq!(grow().unwrap_err().kind(), ErrorKind::Full);
    assert_eq!(read(&memory, &key("k")).await, Some(body(2, 10)));
    bench.clock.advance(Duration::from_secs(1));
    grow().unwrap();
    assert!(bench.sink.demoted().is_empty());
}

#[tokio::test]
async fn a_victim_that_is_deleted_after_the_signal_is_not_delivered() {
    struct Deleting(OnceLock<Arc<Memory>>, Bench);
    impl EvictionSink for Deleting {
        fn evicting(&self, key: &Key, head: &Head) -> Option<Box<dyn Demotion>> {
            let memory = self.0.get().unwrap();
            assert_eq!(memory.presence(key), Some(true));
            let delete = memory.delete(key, Removal::Below(Version::UNKNOWN), Durability::Process);
            futures::executor::block_on(delete).unwrap();
            self.1.sink.evicting(key, head)
        }
    }
    let sink = Arc::new(Deleting(OnceLock::new(), Bench::default()));
    let context = Context::new("ram", sink.1.clock.clone(), sink.clone());
    let memory = sink.0.get_or_init(|| Arc::new(Memory::new(MemoryOptions::new(1500), context)));
    put(&**memory, &key("a"), 1, &body(1, 1000)).await;
    put(&**memory, &key("b"), 2, &body(2, 1000)).await;
    assert_eq!((memory.presence(&key("a")), sink.1.sink.demoted().len()), (Some(false), 0));
}

#[tokio::test]
async fn readers_share_the_stored_body() {
    let memory = memory(&Bench::default(), 1 << 20, Algorithm::Auto);
    put(&memory, &key("k"), 1, &body(1, 100)).await;
    let first = read(&memory, &key("k")).await;
    let second = read(&memory, &key("k")).await;
    assert_eq!(first.unwrap().as_ptr(), second.unwrap().as_ptr());
}

#[tokio::test]
async fn expired_objects_go_before_any_live_one_in_any_shard() {
    let bench = Bench::default();
    let options = MemoryOptions { max_items: Some(SMALL_ITEMS + 1), ..MemoryOptions::new(1 << 30) };
    let memory = Memory::new(options, bench.context());
    memory.resize(Resize { max_items: Some(1000), ..Resize::default() }).await.unwrap();
    for n in 0..1000 {
        let mut head = head(n, &body(n, 10));
        head.expires_at =
            Some(bench.clock.now().after(Duration::from_secs(if n % 50 == 7 { 1 } else { 99 })));
        memory.put_now(&key(n.to_string()), &head, &body(n, 10)).unwrap().unwrap();
    }
    bench.clock.advance(Duration::from_secs(1));
    for n in 1000..1020 {
        put(&memory, &key(n.to_string()), n, &body(n, 10)).await;
    }
    let Usage { evictions, expired, body_bytes, .. } = memory.usage();
    assert_eq!(
        (memory.shards.len(), evictions, expired, body_bytes),
        (SHARDS, 0, 20, Some(10_000))
    );
}

#[tokio::test]
async fn a_smaller_budget_takes_puts_at_once_and_demotes_the_excess_behind() {
    let bench = Bench::default();
    let memory = Memory::shared(MemoryOptions::new(1 << 20), bench.context());
    for n in 0..800 {
        put(&*memory, &key(n.to_string()), n, &body(n, 1000)).await;
    }
    memory.resize(Resize { capacity: Some(1 << 17), ..Resize::default() }).await.unwrap();
    memory.put_now(&key("meanwhile"), &head(1, &body(1, 1000)), &body(1, 1000)).unwrap().unwrap();
    assert!(memory.usage().evictions <= 2);
    assert_eq!(memory.profile().max_object_size, 1 << 14);
    while memory.usage().bytes > Some(1 << 17) {
        tokio::task::yield_now().await;
    }
    assert_eq!(memory.usage().objects.unwrap() + bench.sink.demoted().len() as u64, 801);
    assert!(memory.usage().bytes > Some(1 << 16));
}

#[tokio::test]
async fn an_outsized_object_is_demoted_at_once_only_if_it_would_displace_many_that_are_read() {
    for is_read in [true, false] {
        let bench = Bench::default();
        let memory = memory(&bench, 100_000, Algorithm::Auto);
        for n in 0..2000 {
            let name = key((n % 80).to_string());
            if !is_read || read(&memory, &name).await.is_none() {
                put(&memory, &name, n, &body(n, 1000)).await;
            }
        }
        put(&memory, &key("large"), 1, &body(1, 60_000)).await;
        assert_eq!(memory.presence(&key("large")), Some(!is_read));
        assert_eq!(bench.sink.demoted().iter().any(|(name, ..)| *name == key("large")), is_read);
    }
}
