use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_oracle::{Cascade, IdSet, Op, Volume};
use terrace_tiers::eviction::{Algorithm, Objective};
use terrace_tiers::model::{EvictionModel, ModelOptions};
use xxhash_rust::xxh3::xxh3_64;

use super::*;

fn two_tiers(capacities: [u64; 2]) -> (Topology, [SimulatedStore; 2]) {
    let volumes = vec![Volume::new("a", "memory", Some(2)), Volume::new("b", "memory", Some(1))];
    let stores = capacities.map(|capacity| {
        let eviction = EvictionModel::Memory(Algorithm::Lru, Objective::Requests);
        let capacity = Some(capacity);
        let options = ModelOptions { eviction, capacity, max_items: None, max_object_size: None };
        SimulatedStore { options, max_ttl: None }
    });
    (Topology::new(volumes).unwrap(), stores)
}

fn trial() -> Trial {
    Trial { name: LIVE.into(), policy: "c".into(), oracle: Arc::new(Cascade), eviction: None }
}

#[test]
fn only_a_heavy_load_is_scored_part_of_the_time_and_they_stay_close_to_the_truth() {
    for (batch, batches, is_heavy) in
        [(2 * duty_cycle::HEAVY, 130, true), (duty_cycle::HEAVY - 1, 70, false)]
    {
        let (topology, stores) = two_tiers([100, 400]);
        let [mut whole, sampled] =
            [(); 2].map(|()| SimulatedCache::new(trial(), &topology, &stores, true));
        let mut sampled = [sampled];
        let mut duty = DutyCycle::default();
        let mut rests = 0;
        let mut rng = SmallRng::seed_from_u64(2);
        for _ in 0..batches {
            for _ in 0..batch {
                let key = (5000f64.powf(rng.random()) as u64).to_le_bytes();
                let mut request = Request::new(Op::Read, &key, xxh3_64(&key), Duration::ZERO);
                request.size = Some(1);
                let hit = Event::Hit { volume: 0, copied_to: IdSet::EMPTY };
                let access = TraceRequest::observed(&request, hit).unwrap();
                whole.play(&access);
                if !duty.is_resting() {
                    sampled[0].play(&access);
                }
            }
            rests += usize::from(duty.is_resting());
            duty.account(batch as f64, batch, &mut sampled);
        }
        assert_eq!(rests, if is_heavy { 96 } else { 0 });
        let [estimate, truth] =
            [&sampled[0], &whole].map(|it| it.score.report(&it.trial, &topology));
        assert_eq!(estimate.requests, truth.requests);
        for (estimate, truth) in estimate.tiers.iter().zip(&truth.tiers) {
            assert!((estimate.hit_ratio - truth.hit_ratio).abs() < 0.01, "{estimate:?} {truth:?}");
        }
    }
}

/// Keys are long, so that a few thousand of them outgrow a simulated cache.
#[test]
fn a_sample_stays_within_its_memory_and_close_to_the_truth() {
    let (topology, stores) = two_tiers([20 << 20, 150 << 20]);
    let mut whole = SimulatedCache::new(trial(), &topology, &stores, false);
    let shadows = start(vec![trial()], &topology, &stores).unwrap();
    let mut rng = SmallRng::seed_from_u64(1);
    let mut key = [0; 4000];
    for step in 0..200_000 {
        let id = 1e6f64.powf(rng.random()) as u64;
        key[..8].copy_from_slice(&id.to_le_bytes());
        let mut request = Request::new(Op::Read, &key, xxh3_64(&key[..8]), Duration::ZERO);
        request.size = Some(1000);
        let event = Event::Hit { volume: 0, copied_to: IdSet::EMPTY };
        whole.play(&TraceRequest::observed(&request, event).unwrap());
        shadows.observe(&request, event);
        if step % 1000 == 999 {
            shadows.flush();
        }
    }
    let estimate = &shadows.shadows()[0];
    let truth = whole.score.report(&whole.trial, &topology);
    assert!(whole.footprint() > 4 * MAX_CACHE_BYTES);
    assert_eq!((estimate.sample_rate, estimate.score.requests), (0.125, 200_000));
    for (estimate, truth) in estimate.score.tiers.iter().zip(&truth.tiers) {
        assert!((estimate.hit_ratio - truth.hit_ratio).abs() < 0.03, "{estimate:?} {truth:?}");
    }
}
