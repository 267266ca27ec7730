use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;

const EVICTING: [Algorithm; 4] =
    [Algorithm::Lru, Algorithm::Arc, Algorithm::S3Fifo, Algorithm::Sieve];

struct Cache {
    evictor: Evictor,
    /// Each key's id and size.
    held: BTreeMap<u64, (u32, u64)>,
    evicted: Vec<u64>,
}

impl Cache {
    fn new(algorithm: Algorithm, capacity: u64) -> Self {
        Self { evictor: Evictor::new(algorithm, capacity), held: BTreeMap::new(), evicted: vec![] }
    }

    fn read(&mut self, key: u64, size: u64) {
        if let Some(&(id, _)) = self.held.get(&key) {
            return self.evictor.touch(id);
        }
        let admission = self.evictor.admit(key, size);
        while self.evictor.bytes() + size > self.evictor.capacity {
            let victim = self.evictor.victim().unwrap();
            let key = self.evictor.nodes[victim as usize].hash;
            assert_eq!(self.held.remove(&key).unwrap().0, victim);
            self.evictor.remove(victim);
            self.evicted.push(key);
        }
        self.held.insert(key, (self.evictor.insert(admission), size));
    }

    fn read_all(&mut self, keys: impl IntoIterator<Item = u64>) {
        keys.into_iter().for_each(|key| self.read(key, 1));
    }
}

#[test]
fn lru_evicts_the_least_recently_used_until_the_object_fits() {
    let mut cache = Cache::new(Algorithm::Lru, 3);
    cache.read_all([1, 2, 3, 1]);
    cache.read(4, 2);
    assert_eq!(cache.evicted, [2, 3]);
}

#[test]
fn sieve_keeps_its_hand_where_it_stopped() {
    let mut cache = Cache::new(Algorithm::Sieve, 3);
    cache.read_all([1, 2, 3, 1, 4, 5, 6]);
    assert_eq!(cache.evicted, [2, 3, 4]);
}

#[test]
fn a_scan_flushes_lru_but_not_the_others() {
    for algorithm in EVICTING {
        let mut cache = Cache::new(algorithm, 100);
        cache.read_all((0..50).cycle().take(150).chain(1000..2000));
        let survivors = cache.held.range(..50).count();
        assert_eq!(survivors, if algorithm == Algorithm::Lru { 0 } else { 50 }, "{algorithm:?}");
    }
}

#[test]
fn a_key_that_returns_soon_after_eviction_is_proven() {
    for algorithm in [Algorithm::Arc, Algorithm::S3Fifo] {
        let mut cache = Cache::new(algorithm, 100);
        cache.read_all((0..50).cycle().take(150).chain(1000..1100));
        let returning = *cache.evicted.last().unwrap();
        cache.read_all([returning].into_iter().chain(2000..3000));
        assert!(cache.held.contains_key(&returning), "{algorithm:?}");
    }
}

#[test]
fn none_names_no_victim() {
    let mut cache = Cache::new(Algorithm::None, 1);
    cache.read(1, 1);
    assert_eq!(cache.evictor.victim(), None);
}

#[test]
fn random_use_is_deterministic_and_keeps_the_books() {
    let run = |algorithm| {
        let (mut cache, mut rng) = (Cache::new(algorithm, 1000), SmallRng::seed_from_u64(7));
        for _ in 0..5000 {
            let (key, size) = (rng.random_range(0..200), rng.random_range(1..50));
            match (rng.random_range(0..10), cache.held.get(&key).copied()) {
                (0, Some((id, _))) => {
                    cache.held.remove(&key);
                    cache.evictor.remove(id);
                }
                (1, Some((id, _))) => {
                    cache.held.insert(key, (id, size));
                    cache.evictor.replace(id, size);
                }
                _ => cache.read(key, size),
            }
            assert_eq!(
                cache.evictor.bytes(),
                cache.held.values().map(|(_, size)| size).sum::<u64>()
            );
            assert!(
                cache
                    .evictor
                    .ghosts
                    .iter()
                    .all(|ghost| ghost.len() <= cache.evictor.nodes.len() + 1)
            );
        }
        cache.evicted
    };
    EVICTING.into_iter().for_each(|algorithm| assert_eq!(run(algorithm), run(algorithm)));
}
