use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_oracle::{Cascade, IdSet, Op, Volume};
use terrace_tiers::eviction::Algorithm;
use terrace_tiers::model::{Design, Manner};
use xxhash_rust::xxh3::xxh3_64;

use super::*;

fn two_tiers(capacities: [u64; 2]) -> (Topology, [Store; 2]) {
    let volumes = vec![Volume::new("a", "memory", Some(2)), Volume::new("b", "memory", Some(1))];
    let stores = capacities.map(|capacity| {
        let (manner, capacity) = (Manner::Memory(Algorithm::Lru), Some(capacity));
        let design = Design { manner, capacity, max_items: None, max_object_size: None };
        Store { design, max_ttl: None }
    });
    (Topology::new(volumes).unwrap(), stores)
}

fn trial() -> Trial {
    Trial { name: LIVE.into(), policy: "c".into(), oracle: Arc::new(Cascade), eviction: None }
}

#[test]
fn only_a_heavy_load_is_scored_in_stints_and_they_stay_close_to_the_truth() {
    for (batch, batches, is_heavy) in [(2 * pace::HEAVY, 130, true), (pace::HEAVY - 1, 70, false)] {
        let (topology, stores) = two_tiers([100, 400]);
        let [mut whole, paced] = [(); 2].map(|()| Replica::new(trial(), &topology, &stores, true));
        let (mut paced, mut pace, mut rests) = ([paced], Pace::default(), 0);
        let mut rng = SmallRng::seed_from_u64(2);
        for _ in 0..batches {
            for _ in 0..batch {
                let key = (5000f64.powf(rng.random()) as u64).to_le_bytes();
                let mut request = Request::new(Op::Read, &key, xxh3_64(&key), Duration::ZERO);
                request.size = Some(1);
                let hit = Event::Hit { volume: 0, copied_to: IdSet::EMPTY };
                let access = Access::observed(&request, hit).unwrap();
                whole.play(&access);
                if !pace.is_resting() {
                    paced[0].play(&access);
                }
            }
            rests += usize::from(pace.is_resting());
            pace.account(batch as f64, batch, &mut paced);
        }
        assert_eq!(rests, if is_heavy { 96 } else { 0 });
        let [estimate, truth] = [&paced[0], &whole].map(|it| it.score.report(&it.trial, &topology));
        assert_eq!(estimate.requests, truth.requests);
        for (estimate, truth) in estimate.tiers.iter().zip(&truth.tiers) {
            assert!((estimate.hit_ratio - truth.hit_ratio).abs() < 0.01, "{estimate:?} {truth:?}");
        }
    }
}

/// Keys are long, so that a few thousand of them outgrow a replica.
#[test]
fn a_sample_stays_within_its_memory_and_close_to_the_truth() {
    let (topology, stores) = two_tiers([20 << 20, 150 << 20]);
    let mut whole = Replica::new(trial(), &topology, &stores, false);
    let shadows = start(vec![trial()], &topology, &stores).unwrap();
    let (mut rng, mut key) = (SmallRng::seed_from_u64(1), [0; 4000]);
    for step in 0..200_000 {
        let id = 1e6f64.powf(rng.random()) as u64;
        key[..8].copy_from_slice(&id.to_le_bytes());
        let mut request = Request::new(Op::Read, &key, xxh3_64(&key[..8]), Duration::ZERO);
        request.size = Some(1000);
        let event = Event::Hit { volume: 0, copied_to: IdSet::EMPTY };
        whole.play(&Access::observed(&request, event).unwrap());
        shadows.observe(&request, event);
        if step % 1000 == 999 {
            shadows.flush();
        }
    }
    let (estimate, truth) = (&shadows.shadows()[0], whole.score.report(&whole.trial, &topology));
    assert!(whole.footprint() > 4 * MAX_REPLICA_BYTES);
    assert_eq!((estimate.sample_rate, estimate.score.requests), (0.125, 200_000));
    for (estimate, truth) in estimate.score.tiers.iter().zip(&truth.tiers) {
        assert!((estimate.hit_ratio - truth.hit_ratio).abs() < 0.03, "{estimate:?} {truth:?}");
    }
}
