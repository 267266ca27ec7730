use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;

const EVICTING: [Algorithm; 5] =
    [Algorithm::Auto, Algorithm::Lru, Algorithm::Arc, Algorithm::S3Fifo, Algorithm::Sieve];

struct Cache {
    evictor: Evictor,
    /// Each key's id and size.
    held: BTreeMap<u64, (u32, u64)>,
    evicted: Vec<u64>,
    keys: BTreeMap<u32, u64>,
    capacity: u64,
    hits: usize,
}

impl Cache {
    fn new(algorithm: Algorithm, capacity: u64) -> Self {
        Self {
            evictor: Evictor::new(algorithm, Objective::Requests, capacity),
            held: BTreeMap::new(),
            evicted: Vec::new(),
            keys: BTreeMap::new(),
            capacity,
            hits: 0,
        }
    }

    fn read(&mut self, key: u64, size: u64) {
        if let Some(&(id, _)) = self.held.get(&key) {
            self.hits += 1;
            return self.evictor.touch(id);
        }
        let admission = self.evictor.admit(key, size);
        while self.bytes() + size > self.capacity {
            let victim = self.evictor.victim().unwrap();
            let key = self.keys[&victim];
            assert_eq!(self.held.remove(&key).unwrap().0, victim);
            self.evictor.remove(victim);
            self.evicted.push(key);
        }
        let id = self.evictor.insert(admission);
        self.held.insert(key, (id, size));
        self.keys.insert(id, key);
    }

    fn bytes(&self) -> u64 {
        self.held.values().map(|(_, size)| size).sum()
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
fn a_scan_flushes_lru_but_no_other_textbook_algorithm() {
    for algorithm in EVICTING.into_iter().filter(|&algorithm| algorithm != Algorithm::Auto) {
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
fn random_use_is_deterministic_and_keeps_its_counts() {
    let run = |algorithm| {
        let mut cache = Cache::new(algorithm, 1000);
        let mut rng = SmallRng::seed_from_u64(7);
        for _ in 0..5000 {
            let key = rng.random_range(0..200);
            let size = rng.random_range(1..50);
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
            match &cache.evictor {
                Evictor::Lists(lists) => {
                    assert_eq!(lists.bytes(), cache.bytes());
                    assert!(lists.ghosts.iter().all(|ghost| ghost.len() <= cache.keys.len() + 1));
                }
                Evictor::Density(density) => assert_eq!(density.live, cache.held.len()),
            }
        }
        cache.evicted
    };
    EVICTING.into_iter().for_each(|algorithm| assert_eq!(run(algorithm), run(algorithm)));
}

/// The hit ratio over the second half of 20,000 reads.
fn settled(algorithm: Algorithm, capacity: u64, mut next: impl FnMut(u64) -> (u64, u64)) -> f64 {
    let mut cache = Cache::new(algorithm, capacity);
    for step in 0..20_000 {
        cache.hits *= usize::from(step != 10_000);
        let (key, size) = next(step);
        cache.read(key, size);
    }
    cache.hits as f64 / 10_000.0
}

#[test]
fn auto_keeps_part_of_a_loop_that_is_longer_than_the_cache() {
    let looping = |step| (step % 200, 1);
    assert_eq!(settled(Algorithm::Lru, 100, looping), 0.0);
    let ratio = settled(Algorithm::Auto, 100, looping);
    assert!(ratio > 0.4, "{ratio}, where the most is 0.5");
}

#[test]
fn auto_keeps_a_working_set_through_the_first_scan_it_sees() {
    let mut cache = Cache::new(Algorithm::Auto, 500);
    let mut rng = SmallRng::seed_from_u64(1);
    cache.read_all((0..5000).map(|_| rng.random_range(0..250)).chain(1000..6000));
    assert!(cache.held.range(..250).count() >= 245);
}

#[test]
fn auto_prefers_many_small_objects_to_one_large() {
    let mut rng = SmallRng::seed_from_u64(1);
    let ratio = settled(Algorithm::Auto, 150, |_| match rng.random_range(0..200) {
        small @ ..100 => (small, 1),
        large => (large, 50),
    });
    assert!(ratio > 0.48, "{ratio}, where the small ones give 0.5");
}

#[test]
fn auto_follows_a_working_set_that_moves() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut moving = |step| (step / 2000 * 1000 + rng.random_range(0..80), 1);
    let ratio = settled(Algorithm::Auto, 100, &mut moving);
    assert!(ratio > 0.93, "{ratio}, where the most is 0.96");
}

#[test]
fn aiming_at_bytes_keeps_the_large_objects_that_are_read_more_often() {
    let bytes_hit = |objective| {
        let evictor = Evictor::new(Algorithm::Auto, objective, 500);
        let mut cache = Cache { evictor, ..Cache::new(Algorithm::Auto, 500) };
        let mut rng = SmallRng::seed_from_u64(1);
        let mut bytes = 0;
        for step in 0..20_000 {
            let (keys, size) = if step % 8 == 0 { (1000..1020, 25) } else { (0..500, 1) };
            let key = rng.random_range(keys);
            bytes += if cache.held.contains_key(&key) { size } else { 0 };
            cache.read(key, size);
        }
        bytes
    };
    assert!(bytes_hit(Objective::Bytes) > 2 * bytes_hit(Objective::Requests));
}
